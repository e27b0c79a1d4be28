// Moving the kept modes between an interleaved complex array (planes, *extent) and the planar
// spectra (modes, 2, planes) that mixing reads. Both directions are 32 x 32 tiled transposes, so
// reads and writes are coalesced. Grids are padded to three axes at the front.
#pragma once

#include "launch.cuh"

namespace nstagger {

struct Window {
  Index extent[3], kept[3], lowest[3];  // mode j of an axis lies at (lowest + j) mod extent
  Index last_points;                    // of the grid, to find Nyquist
  double real_scale, paired_scale;      // for columns that are their own conjugate, and the rest

  __host__ __device__ Index modes() const { return kept[0] * kept[1] * kept[2]; }
  __host__ __device__ Index size() const { return extent[0] * extent[1] * extent[2]; }
  __device__ bool self_conjugate(Index column) const {
    return column == 0 || 2 * column == last_points;
  }

  __device__ Index position(Index mode) const {
    const Index x = wrap(mode / kept[2] / kept[1] + lowest[0], 0),
                y = wrap(mode / kept[2] % kept[1] + lowest[1], 1);
    return (x * extent[1] + y) * extent[2] + mode % kept[2];
  }

  // The mode at these frequencies, or -1.
  __device__ Index mode(Index x, Index y, Index z) const {
    const Index i = wrap(x - lowest[0], 0), j = wrap(y - lowest[1], 1);
    return i < kept[0] && j < kept[1] && z < kept[2] ? (i * kept[1] + j) * kept[2] + z : -1;
  }

  __device__ Index wrap(Index k, int axis) const {
    return (k % extent[axis] + extent[axis]) % extent[axis];
  }
};

constexpr int kSide = 32, kRowsAtOnce = kThreads / kSide;

template <class T>
__global__ void __launch_bounds__(kThreads)
    truncate_kernel(Window w, Index planes, const T* full, T* spectra) {
  __shared__ T tile[2][kSide][kSide + 1];
  const int lane = threadIdx.x % kSide, first = threadIdx.x / kSide;
  const Index modes = w.modes(), across = ceil_div(modes, kSide);
  for (Index t = blockIdx.x; t < across * ceil_div(planes, kSide); t += gridDim.x) {
    const Index mode = t % across * kSide, plane = t / across * kSide;
    if (mode + lane < modes) {
      const Index position = w.position(mode + lane);
      const T scale =
          T(w.self_conjugate((mode + lane) % w.kept[2]) ? w.real_scale : w.paired_scale);
      for (int r = first; r < kSide && plane + r < planes; r += kRowsAtOnce)
        for (int part = 0; part < 2; ++part)
          tile[part][r][lane] = scale * full[2 * ((plane + r) * w.size() + position) + part];
    }
    __syncthreads();
    for (int r = first; r < kSide && mode + r < modes && plane + lane < planes; r += kRowsAtOnce)
      for (int part = 0; part < 2; ++part)
        spectra[(2 * (mode + r) + part) * planes + plane + lane] = tile[part][lane][r];
    __syncthreads();
  }
}

// Writes every entry, zeros too. cuFFT's result is undefined unless the self-conjugate columns are
// Hermitian, so `hermitian` writes their Hermitian part, which is all that a CPU's irfft sees.
template <class T>
__global__ void __launch_bounds__(kThreads)
    pad_kernel(Window w, Index planes, bool hermitian, const T* spectra, T* full) {
  __shared__ T tile[2][kSide][kSide + 1];
  const int lane = threadIdx.x % kSide, first = threadIdx.x / kSide;
  const Index size = w.size(), across = ceil_div(size, kSide);
  for (Index t = blockIdx.x; t < across * ceil_div(planes, kSide); t += gridDim.x) {
    const Index position = t % across * kSide, plane = t / across * kSide;
    for (int r = first; r < kSide && position + r < size && plane + lane < planes;
         r += kRowsAtOnce) {
      const Index z = (position + r) % w.extent[2], line = (position + r) / w.extent[2];
      const Index x = line / w.extent[1], y = line % w.extent[1];
      const bool averaged = hermitian && w.self_conjugate(z);
      const Index own = w.mode(x, y, z), opposite = averaged ? w.mode(-x, -y, z) : -1;
      const T scale =
          T((w.self_conjugate(z) ? w.real_scale : w.paired_scale) * (averaged ? 0.5 : 1.0));
      for (int part = 0; part < 2; ++part) {
        const T value = own < 0 ? T(0) : spectra[(2 * own + part) * planes + plane + lane];
        const T mirrored =
            opposite < 0 ? T(0) : spectra[(2 * opposite + part) * planes + plane + lane];
        tile[part][r][lane] = scale * (part ? value - mirrored : value + mirrored);
      }
    }
    __syncthreads();
    for (int r = first; r < kSide && plane + r < planes && position + lane < size; r += kRowsAtOnce)
      for (int part = 0; part < 2; ++part)
        full[2 * ((plane + r) * size + position + lane) + part] = tile[part][lane][r];
    __syncthreads();
  }
}

template <class T>
void truncate(const Queue& queue, const Window& w, Index planes, const T* full, T* spectra) {
  queue.launch(truncate_kernel<T>, ceil_div(w.modes(), kSide) * ceil_div(planes, kSide), w, planes,
               full, spectra);
}

template <class T>
void pad(const Queue& queue, const Window& w, Index planes, bool hermitian, const T* spectra,
         T* full) {
  queue.launch(pad_kernel<T>, ceil_div(w.size(), kSide) * ceil_div(planes, kSide), w, planes,
               hermitian, spectra, full);
}

}  // namespace nstagger

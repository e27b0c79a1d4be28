// Moving the kept modes between an interleaved complex array (planes, *extent) and the planar
// spectra (modes, 2, planes) that mixing reads. Both directions are 32 x 32 tiled transposes, so
// reads and writes are coalesced. A thread locates its mode once for a whole run of planes.
// Grids are padded to three axes at the front.
#pragma once

#include "launch.cuh"

namespace nstagger {

constexpr int kSide = 32, kRowsAtOnce = kThreads / kSide, kPlanesPerRun = 8 * kSide;

struct Window {
  Index extent[3], kept[3], lowest[2];  // mode j of a leading axis lies at (lowest + j) mod extent
  Index last_points;                    // of the grid, to find Nyquist
  double real_scale, paired_scale;      // for columns that are their own conjugate, and the rest

  struct Place {
    Index position, opposite_position, opposite_mode;  // of frequency -k; -1 if that is not kept
    bool self_conjugate;
  };

  __host__ __device__ Index modes() const { return kept[0] * kept[1] * kept[2]; }
  __host__ __device__ Index size() const { return extent[0] * extent[1] * extent[2]; }
  __host__ __device__ Index tiles(Index planes) const {
    return ceil_div(modes(), kSide) * ceil_div(planes, kPlanesPerRun);
  }

  __device__ Place locate(Index mode) const {
    const Index z = mode % kept[2], line = mode / kept[2];
    const Index x = line / kept[1] + lowest[0], y = line % kept[1] + lowest[1];
    const Index i = wrap(-x - lowest[0], 0), j = wrap(-y - lowest[1], 1);
    return {(wrap(x, 0) * extent[1] + wrap(y, 1)) * extent[2] + z,
            (wrap(-x, 0) * extent[1] + wrap(-y, 1)) * extent[2] + z,
            i < kept[0] && j < kept[1] ? (i * kept[1] + j) * kept[2] + z : -1,
            z == 0 || 2 * z == last_points};
  }

  __device__ Index wrap(Index k, int axis) const {
    return (k % extent[axis] + extent[axis]) % extent[axis];
  }
};

template <class T>
struct alignas(2 * sizeof(T)) Pair {
  T real, imaginary;
};

template <class T>
__global__ void __launch_bounds__(kThreads)
    truncate_kernel(Window w, Index planes, const T* full, T* spectra) {
  __shared__ T tile[2][kSide][kSide + 1];
  const int lane = threadIdx.x % kSide, first = threadIdx.x / kSide;
  const Index modes = w.modes(), across = ceil_div(modes, kSide);
  for (Index t = blockIdx.x; t < w.tiles(planes); t += gridDim.x) {
    const Index mode = t % across * kSide, begin = t / across * kPlanesPerRun;
    const Window::Place own = w.locate(mode + lane);
    const T scale = T(own.self_conjugate ? w.real_scale : w.paired_scale);
    for (Index plane = begin; plane < begin + kPlanesPerRun && plane < planes; plane += kSide) {
      for (int r = first; r < kSide && plane + r < planes && mode + lane < modes;
           r += kRowsAtOnce) {
        const auto value =
            reinterpret_cast<const Pair<T>*>(full)[(plane + r) * w.size() + own.position];
        tile[0][r][lane] = scale * value.real, tile[1][r][lane] = scale * value.imaginary;
      }
      __syncthreads();
      for (int r = first; r < kSide && mode + r < modes && plane + lane < planes; r += kRowsAtOnce)
        for (int part = 0; part < 2; ++part)
          spectra[(2 * (mode + r) + part) * planes + plane + lane] = tile[part][lane][r];
      __syncthreads();
    }
  }
}

// Into an array of zeros. cuFFT's result is undefined unless the self-conjugate columns are
// Hermitian, so they get their Hermitian part, which is all that a CPU's irfft sees.
template <class T>
__global__ void __launch_bounds__(kThreads)
    pad_kernel(Window w, Index planes, const T* spectra, T* full) {
  __shared__ T tile[2][kSide][kSide + 1];
  const int lane = threadIdx.x % kSide, first = threadIdx.x / kSide;
  const Index modes = w.modes(), across = ceil_div(modes, kSide);
  for (Index t = blockIdx.x; t < w.tiles(planes); t += gridDim.x) {
    const Index mode = t % across * kSide, begin = t / across * kPlanesPerRun;
    const Window::Place own = w.locate(mode + lane);
    const T scale = T(own.self_conjugate ? w.real_scale / 2 : w.paired_scale);
    for (Index plane = begin; plane < begin + kPlanesPerRun && plane < planes; plane += kSide) {
      for (int r = first; r < kSide && mode + r < modes && plane + lane < planes; r += kRowsAtOnce)
        for (int part = 0; part < 2; ++part)
          tile[part][r][lane] = spectra[(2 * (mode + r) + part) * planes + plane + lane];
      __syncthreads();
      for (int r = first; r < kSide && plane + r < planes && mode + lane < modes;
           r += kRowsAtOnce) {
        Pair<T> value = {tile[0][lane][r], tile[1][lane][r]};
        Pair<T>* out = reinterpret_cast<Pair<T>*>(full) + (plane + r) * w.size();
        if (own.self_conjugate && own.opposite_mode < 0) {
          out[own.opposite_position] = {scale * value.real, -scale * value.imaginary};
        } else if (own.self_conjugate) {
          value.real += spectra[2 * own.opposite_mode * planes + plane + r];
          value.imaginary -= spectra[(2 * own.opposite_mode + 1) * planes + plane + r];
        }
        out[own.position] = {scale * value.real, scale * value.imaginary};
      }
      __syncthreads();
    }
  }
}

}  // namespace nstagger

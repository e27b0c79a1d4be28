// Between a real field (planes, *grid) and its kept modes (modes, 2, planes), by either route:
//
//   analyse:     X(k) = scale(k) sum_x field(x) exp(-i k.x)
//   synthesise:  field(x) = Re sum_k scale(k) X(k) exp(+i k.x)
//
// With a plan, cuFFT transforms everything. Without, a matrix product per axis makes the kept
// modes.
#pragma once

#include "fft.cuh"
#include "modes.cuh"
#include "product.cuh"

namespace nstagger {

// exp(-2 pi i k j / points) as (points, kept), interleaved. The angle is reduced in integers.
template <class T>
__global__ void __launch_bounds__(kThreads)
    twiddle_kernel(Index points, Index kept, Index lowest, T* table) {
  for (Index e = Index(blockIdx.x) * kThreads + threadIdx.x; e < points * kept;
       e += Index(gridDim.x) * kThreads) {
    double sine, cosine;
    sincospi(2.0 * double(e / kept * (e % kept + lowest) % points) / double(points), &sine,
             &cosine);
    table[2 * e] = T(cosine), table[2 * e + 1] = T(-sine);
  }
}

template <class T>
struct Transform {
  Index planes;
  Triple grid, kept, shifts;
  double real_scale, paired_scale;

  // In elements of T. With a plan, its own work area is separate.
  Index workspace_size(bool fft) const {
    return fft ? 2 * planes * window(true).size() : 2 * stage_size() + table_size();
  }

  void analyse(const Queue& queue, const FftPlan<T>* plan, T* field, T* spectra, T* workspace,
               void* fft_work) const {
    T* current = workspace;
    if (plan) {
      plan->run(queue, field, current, fft_work);
    } else {
      T* other = workspace + stage_size();
      multiply<T>(queue, {1, lines(), kept[2], grid[2]}, {field, 0, 0, grid[2], 1},
                  table(queue, 2, workspace), slabs(current, 1, kept[2]));
      for (int a : {1, 0}) {
        if (grid[a] == 1) continue;
        multiply<T>(queue, {outer(a), kept[a], inner(a), grid[a]},
                    table(queue, a, workspace).transposed(), slabs(current, grid[a], inner(a)),
                    slabs(other, kept[a], inner(a)));
        std::swap(current, other);
      }
    }
    truncate<T>(queue, window(plan), planes, current, spectra);
  }

  void synthesise(const Queue& queue, const FftPlan<T>* plan, T* spectra, T* field, T* workspace,
                  void* fft_work) const {
    Window modes = window(plan);
    if (plan) modes.paired_scale /= 2;  // cuFFT adds each paired column's conjugate
    pad<T>(queue, modes, planes, plan != nullptr, spectra, workspace);
    if (plan) return plan->run(queue, workspace, field, fft_work);
    T *current = workspace, *other = workspace + stage_size();
    for (int a : {0, 1}) {
      if (grid[a] == 1) continue;
      multiply<T>(queue, {outer(a), grid[a], inner(a), kept[a]},
                  table(queue, a, workspace).adjoint().transposed(),
                  slabs(current, kept[a], inner(a)), slabs(other, grid[a], inner(a)));
      std::swap(current, other);
    }
    multiply<T>(queue, {1, lines(), grid[2], kept[2]}, slabs(current, 1, kept[2]),
                table(queue, 2, workspace).adjoint(), {field, 0, 0, grid[2], 1});
  }

 private:
  Index lowest(int a) const { return (a == 2 ? 0 : -(kept[a] / 2)) + shifts[a]; }
  Index lines() const { return planes * grid[0] * grid[1]; }
  Index outer(int a) const { return a == 1 ? planes * grid[0] : planes; }
  Index inner(int a) const { return a == 1 ? kept[2] : kept[1] * kept[2]; }
  Index stage_size() const { return 2 * lines() * kept[2]; }
  Index table_size() const {
    return 2 * std::max({grid[0] * kept[0], grid[1] * kept[1], grid[2] * kept[2]});
  }

  static Matrices<T> slabs(T* data, Index rows, Index columns) {
    return {data, 1, 2 * rows * columns, 2 * columns, 2};
  }

  Window window(bool fft) const {
    if (fft)
      return {{grid[0], grid[1], grid[2] / 2 + 1},
              {kept[0], kept[1], kept[2]},
              {lowest(0), lowest(1), 0},
              grid[2],
              real_scale,
              paired_scale};
    return {{kept[0], kept[1], kept[2]},
            {kept[0], kept[1], kept[2]},
            {0, 0, 0},
            grid[2],
            real_scale,
            paired_scale};
  }

  // Made anew on the caller's stream: it is tiny, and a cached one would cross streams.
  Matrices<T> table(const Queue& queue, int a, T* workspace) const {
    T* data = workspace + 2 * stage_size();
    queue.launch(twiddle_kernel<T>, ceil_div(grid[a] * kept[a], kThreads), grid[a], kept[a],
                 lowest(a), data);
    return {data, 1, 0, 2 * kept[a], 2};
  }
};

}  // namespace nstagger

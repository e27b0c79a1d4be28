// Between a real field (planes, *grid) and its kept modes (modes, 2, planes):
//
//   analyse:     X(k) = scale(k) sum_x field(x) exp(-i k.x)
//   synthesise:  field(x) = Re sum_k scale(k) X(k) exp(+i k.x)
#pragma once

#include "fft.cuh"
#include "modes.cuh"

namespace nstagger {

template <class T>
struct Transform {
  Index planes;
  Triple grid, kept, shifts;
  double real_scale, paired_scale;

  // In elements of T. The plan's own work area is separate.
  Index workspace_size() const { return 2 * planes * window().size(); }

  void analyse(const Queue& queue, const FftPlan<T>& plan, T* field, T* spectra, T* workspace,
               void* fft_work) const {
    plan.run(queue, field, workspace, fft_work);
    queue.launch(truncate_kernel<T>, window().tiles(planes), window(), planes, workspace, spectra);
  }

  void synthesise(const Queue& queue, const FftPlan<T>& plan, T* spectra, T* field, T* workspace,
                  void* fft_work) const {
    Window modes = window();
    modes.paired_scale /= 2;  // cuFFT adds each paired column's conjugate
    check(cudaMemsetAsync(workspace, 0, workspace_size() * sizeof(T), queue.stream));
    queue.launch(pad_kernel<T>, modes.tiles(planes), modes, planes, spectra, workspace);
    plan.run(queue, workspace, field, fft_work);
  }

 private:
  Window window() const {
    return {{grid[0], grid[1], grid[2] / 2 + 1},
            {kept[0], kept[1], kept[2]},
            {shifts[0] - kept[0] / 2, shifts[1] - kept[1] / 2},
            grid[2],
            real_scale,
            paired_scale};
  }
};

}  // namespace nstagger

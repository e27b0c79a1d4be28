// One batched cuFFT plan over all planes, in cuFFT's basic layout: real (planes, *grid) and
// complex (planes, *grid[:-1], grid[-1] / 2 + 1). The caller supplies the work area.
#pragma once

#include <cufft.h>

#include <array>

#include "launch.cuh"

namespace nstagger {

using Triple = std::array<Index, 3>;

inline void check(cufftResult status) {
  if (status != CUFFT_SUCCESS)
    throw std::runtime_error("cuFFT failed with status " + std::to_string(int(status)));
}

template <class T>
class FftPlan {
 public:
  std::size_t work_bytes = 0;

  FftPlan(int device, Triple grid, Index planes, bool inverse) : inverse_(inverse) {
    long long sizes[3];
    int rank = 0;
    for (Index n : grid)
      if (n > 1) sizes[rank++] = n;
    if (grid[2] < 2) throw std::invalid_argument("the FFT route needs two points on the last axis");
    constexpr bool single = sizeof(T) == 4;
    const cufftType type =
        inverse ? (single ? CUFFT_C2R : CUFFT_Z2D) : (single ? CUFFT_R2C : CUFFT_D2Z);
    check(cudaSetDevice(device));
    check(cufftCreate(&handle_));
    try {
      check(cufftSetAutoAllocation(handle_, 0));
      check(cufftMakePlanMany64(handle_, rank, sizes, nullptr, 1, 0, nullptr, 1, 0, type, planes,
                                &work_bytes));
    } catch (...) {
      cufftDestroy(handle_);
      throw;
    }
  }
  FftPlan(const FftPlan&) = delete;
  ~FftPlan() { cufftDestroy(handle_); }

  // The inverse overwrites its input.
  void run(const Queue& queue, T* in, T* out, void* work) const {
    check(cufftSetStream(handle_, queue.stream));
    if (work_bytes) check(cufftSetWorkArea(handle_, work));
    if constexpr (sizeof(T) == 4)
      check(inverse_ ? cufftExecC2R(handle_, reinterpret_cast<cufftComplex*>(in), out)
                     : cufftExecR2C(handle_, in, reinterpret_cast<cufftComplex*>(out)));
    else
      check(inverse_ ? cufftExecZ2D(handle_, reinterpret_cast<cufftDoubleComplex*>(in), out)
                     : cufftExecD2Z(handle_, in, reinterpret_cast<cufftDoubleComplex*>(out)));
  }

 private:
  cufftHandle handle_;
  bool inverse_;
};

}  // namespace nstagger

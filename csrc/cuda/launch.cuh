// Launching a kernel over any number of tiles.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>
#include <cstdint>
#include <stdexcept>
#include <string>

namespace nstagger {

using Index = std::int64_t;
constexpr int kThreads = 256;

__host__ __device__ constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

inline void check(cudaError_t status) {
  if (status != cudaSuccess)
    throw std::runtime_error(std::string("CUDA: ") + cudaGetErrorString(status));
}

// The caller's device and stream. The runtime is linked statically and torch's worker threads may
// have no current context yet, so the device is set on every call.
struct Queue {
  cudaStream_t stream;
  int processors = 0;

  Queue(int device, std::uintptr_t handle) : stream(reinterpret_cast<cudaStream_t>(handle)) {
    check(cudaSetDevice(device));
    check(cudaDeviceGetAttribute(&processors, cudaDevAttrMultiProcessorCount, device));
  }

  // Kernels stride over their tiles on a one-dimensional grid, so no grid limit can be reached.
  template <class... Parameters, class... Arguments>
  void launch(void (*kernel)(Parameters...), Index tiles, Arguments... arguments) const {
    if (tiles <= 0) return;
    cudaLaunchConfig_t config = {};
    config.gridDim = dim3(unsigned(std::min<Index>(tiles, Index(32) * processors)));
    config.blockDim = dim3(kThreads);
    config.stream = stream;
    check(cudaLaunchKernelEx(&config, kernel, arguments...));
  }
};

}  // namespace nstagger

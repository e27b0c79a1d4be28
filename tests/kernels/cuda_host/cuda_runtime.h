// Enough of the CUDA runtime to run csrc/cuda on the host. Each CUDA thread is a real thread,
// __syncthreads is a real barrier, and blocks run one after another, so a static is shared memory.
#pragma once

#include <barrier>
#include <cstdint>
#include <cstring>
#include <thread>
#include <vector>

#define __global__
#define __device__
#define __host__
#define __shared__ static
#define __launch_bounds__(threads)

struct dim3 {
  unsigned x, y, z;
  dim3(unsigned a = 1, unsigned b = 1, unsigned c = 1) : x(a), y(b), z(c) {}
};
using cudaStream_t = struct Stream*;
enum cudaError_t {
  cudaSuccess,
  cudaErrorInvalidConfiguration,
  cudaErrorInvalidDevice,
  cudaErrorWrongStream
};
enum cudaDeviceAttr { cudaDevAttrMultiProcessorCount };
struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  cudaStream_t stream;
};

// The handle that the test's stand-in for torch.cuda reports as the current stream.
inline bool is_current(cudaStream_t stream) {
  return reinterpret_cast<std::uintptr_t>(stream) == 0x5eed;
}

inline thread_local dim3 threadIdx, blockIdx;
inline dim3 gridDim, blockDim;
inline std::barrier<>* block_barrier;

inline void __syncthreads() { block_barrier->arrive_and_wait(); }

inline const char* cudaGetErrorString(cudaError_t status) {
  return status == cudaErrorWrongStream ? "not the current stream"
                                        : "invalid configuration or device";
}
inline cudaError_t cudaSetDevice(int device) {
  return device == 0 ? cudaSuccess : cudaErrorInvalidDevice;
}
inline cudaError_t cudaMemsetAsync(void* at, int value, std::size_t bytes, cudaStream_t stream) {
  std::memset(at, value, bytes);
  return is_current(stream) ? cudaSuccess : cudaErrorWrongStream;
}
inline cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr, int) {
  *value = 1;  // few blocks, so that they must stride over their tiles
  return cudaSuccess;
}

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments&&... arguments) {
  gridDim = config->gridDim, blockDim = config->blockDim;
  if (gridDim.x < 1 || gridDim.x > 0x7fffffff || gridDim.y * gridDim.z != 1 || blockDim.x < 1 ||
      blockDim.x > 1024 || blockDim.y * blockDim.z != 1)
    return cudaErrorInvalidConfiguration;
  if (!is_current(config->stream)) return cudaErrorWrongStream;
  std::barrier<> within(blockDim.x), between(blockDim.x);
  block_barrier = &within;
  std::vector<std::jthread> threads;
  for (unsigned thread = 0; thread < blockDim.x; ++thread)
    threads.emplace_back([&, thread] {
      threadIdx = dim3(thread, 0, 0);
      for (unsigned block = 0; block < gridDim.x; ++block) {
        blockIdx = dim3(block, 0, 0);
        kernel(arguments...);
        between.arrive_and_wait();
      }
    });
  return cudaSuccess;
}

// What the bindings know of the kernels. The Python launchers check and allocate every tensor.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

namespace nstagger {

struct Call {
  int threads;
  std::vector<std::int64_t> sizes;
  std::vector<double> numbers;
  std::vector<std::uintptr_t> addresses;
};

struct Kernel {
  const char* name;
  std::size_t sizes, numbers, addresses;  // how many of each it reads
  void (*run)(const Call&);
  bool reads_more = false;  // as many as its sizes say, and it checks those itself
};

struct KernelSet {
  std::vector<Kernel> kernels;
  // From the grid and the shifts, three each; then for each box and axis, a count and frequencies.
  std::shared_ptr<void> (*dft_plan)(const std::vector<std::int64_t>&);
  const char* thread_source;
};

// kernels.cpp is compiled once for each.
KernelSet float32_kernels();
KernelSet float64_kernels();

}  // namespace nstagger

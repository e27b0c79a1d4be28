// The bindings. They are compiled once, for the oldest CPU, and linked into the module of each
// instruction set.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "kernels.h"

namespace py = pybind11;
using namespace nstagger;

namespace {

// Each kernel becomes name(threads, sizes, numbers, addresses).
void bind(py::module_ m, const KernelSet& set) {
  for (const Kernel& kernel : set.kernels)
    m.def(
        kernel.name,
        [kernel](int threads, std::vector<std::int64_t> sizes, std::vector<double> numbers,
                 std::vector<std::uintptr_t> addresses) {
          const auto fits = [&](const auto& given, std::size_t count) {
            return kernel.reads_more ? given.size() >= count : given.size() == count;
          };
          if (!fits(sizes, kernel.sizes) || !fits(numbers, kernel.numbers) ||
              !fits(addresses, kernel.addresses))
            throw std::invalid_argument("the C++ kernels are out of date; reinstall nstagger");
          kernel.run({threads, std::move(sizes), std::move(numbers), std::move(addresses)});
        },
        py::call_guard<py::gil_scoped_release>());
  // The plan's address, and an object that keeps it alive.
  m.def("dft_plan", [make = set.dft_plan](const std::vector<std::int64_t>& sizes) {
    auto* plan = new std::shared_ptr<void>(make(sizes));
    const py::capsule owner(plan, [](void* p) { delete static_cast<std::shared_ptr<void>*>(p); });
    return py::make_tuple(reinterpret_cast<std::uintptr_t>(plan->get()), owner);
  });
}

std::vector<std::string> supported_instruction_sets() {
  std::vector<std::string> names{"baseline"};
#if defined(__x86_64__)
  // By hand, because __builtin_cpu_supports needs a runtime library that clang lacks on Windows.
  unsigned a = 0, b = 0, c = 0, d = 0;
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_FMA)) return names;
  unsigned saved_registers = 0;
  asm("xgetbv" : "=a"(saved_registers), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2) || !has(saved_registers, 0x6))
    return names;
  names.push_back("avx2");
  if (has(b, bit_AVX512F | bit_AVX512DQ) && has(saved_registers, 0xE6)) names.push_back("avx512");
#endif
  return names;
}

void fill(py::module_& m, const std::string& instruction_set) {
  // Tools that inspect a package import every module in it.
  const std::vector<std::string> supported = supported_instruction_sets();
  if (std::find(supported.begin(), supported.end(), instruction_set) == supported.end())
    throw py::import_error("this CPU does not run " + instruction_set);
  bind(m.def_submodule("float32"), float32_kernels());
  bind(m.def_submodule("float64"), float64_kernels());
  m.def("supported_instruction_sets", supported_instruction_sets);
  m.attr("thread_source") = float32_kernels().thread_source;
}

}  // namespace

// Python calls the one that matches the file's name.
PYBIND11_MODULE(_cpu_baseline, m) { fill(m, "baseline"); }
PYBIND11_MODULE(_cpu_avx2, m) { fill(m, "avx2"); }
PYBIND11_MODULE(_cpu_avx512, m) { fill(m, "avx512"); }

// The bindings. They are compiled once, for the oldest CPU, and linked into the module of each
// instruction set.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <cstring>
#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "kernels.h"

namespace py = pybind11;
using namespace nstagger;

namespace {

using Kind = Argument::Kind;
using Owner = std::shared_ptr<void>;

// The extension knows nothing of torch.
struct Tensors {
  py::handle type, address_of;
};

[[noreturn]] void mismatch(const char* name) {
  throw std::invalid_argument(std::string("the C++ kernels do not fit their argument '") + name +
                              "'; they are out of date, so reinstall nstagger");
}

// It borrows the names, so `value` must outlive it.
Argument converted(py::handle value, const char* name, const Tensors& tensors) {
  Argument found;
  found.name = name;
  PyObject* object = value.ptr();
  if (value.is_none()) return found;
  if (PyLong_Check(object)) {
    found.kind = Kind::whole, found.whole = value.cast<std::int64_t>();
  } else if (PyFloat_Check(object)) {
    found.kind = Kind::real, found.real = PyFloat_AS_DOUBLE(object);
  } else if (PyDict_Check(object)) {
    found.kind = Kind::record;
    found.members.reserve(py::len(value));
    for (const auto& [key, member] : py::reinterpret_borrow<py::dict>(value)) {
      const char* text = PyUnicode_AsUTF8(key.ptr());
      if (!text) throw py::error_already_set();
      found.members.push_back(converted(member, text, tensors));
    }
  } else if (PyTuple_Check(object) || PyList_Check(object)) {
    found.kind = Kind::list;
    found.members.reserve(py::len(value));
    for (const py::handle item : value) found.members.push_back(converted(item, name, tensors));
  } else if (PyCapsule_CheckExact(object)) {
    const auto* plan = py::reinterpret_borrow<py::capsule>(value).get_pointer<Owner>();
    found.kind = Kind::address, found.whole = reinterpret_cast<std::intptr_t>(plan->get());
  } else if (tensors.type && py::isinstance(value, tensors.type)) {
    found.kind = Kind::address, found.whole = tensors.address_of(value).cast<std::int64_t>();
  } else if (PyIndex_Check(object)) {  // as NumPy's integers are
    found.kind = Kind::whole, found.whole = value.cast<std::int64_t>();
  } else {
    found.kind = Kind::real, found.real = value.cast<double>();
  }
  return found;
}

// Each kernel becomes name(threads, arguments, the type of tensors, address_of).
void bind(py::module_ m, const KernelSet& set) {
  for (const Kernel& kernel : set.kernels)
    m.def(kernel.name,
          [kernel](int threads, py::dict given, py::type tensor, py::function address_of) {
            const Argument arguments = converted(given, kernel.name, {tensor, address_of});
            const py::gil_scoped_release others_may_run;
            kernel.run(threads, arguments);
          });
  m.def("dft_plan", [make = set.dft_plan](py::kwargs given) {
    auto* plan = new Owner(make(converted(given, "dft_plan", {})));
    return py::capsule(plan, [](void* owner) { delete static_cast<Owner*>(owner); });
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

const Argument& Argument::as(Kind wanted) const {
  if (kind != wanted) mismatch(name);
  return *this;
}

const Argument& Argument::operator[](const char* member) const {
  for (const Argument& each : as(Kind::record).members)
    if (!std::strcmp(each.name, member)) return each;
  mismatch(member);
}

Argument::operator std::array<std::int64_t, 3>() const {
  if (items().size() != 3) mismatch(name);
  return {members[0], members[1], members[2]};
}

// Python calls the one that matches the file's name.
PYBIND11_MODULE(_cpu_baseline, m) { fill(m, "baseline"); }
PYBIND11_MODULE(_cpu_avx2, m) { fill(m, "avx2"); }
PYBIND11_MODULE(_cpu_avx512, m) { fill(m, "avx512"); }

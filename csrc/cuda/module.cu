// Bindings. Arguments are raw addresses, sizes and a stream: the Python launcher checks and
// allocates every tensor. Calls only enqueue work and keep the GIL, which guards the shared plans.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "transform.cuh"

namespace py = pybind11;
using namespace nstagger;

namespace {

using Address = std::uintptr_t;

template <class T>
T* at(Address address) {
  return reinterpret_cast<T*>(address);
}

// (modes, 2, rows, columns)
template <class T>
Matrices<T> per_mode(Address address, Index rows, Index columns) {
  return {at<T>(address), rows * columns, 2 * rows * columns, columns, 1};
}

template <class T>
void bind(py::module_ m) {
  py::class_<FftPlan<T>>(m, "FftPlan")
      .def(py::init<int, Triple, Index, bool>())
      .def_readonly("work_bytes", &FftPlan<T>::work_bytes);
  py::class_<Transform<T>>(m, "Transform")
      .def(py::init([](Index planes, Triple grid, Triple kept, Triple shifts, double real_scale,
                       double paired_scale) {
        return Transform<T>{planes, grid, kept, shifts, real_scale, paired_scale};
      }))
      .def("workspace_size", &Transform<T>::workspace_size)
      .def("run", [](const Transform<T>& self, const Queue& queue, bool inverse,
                     const FftPlan<T>* plan, std::array<Address, 4> p) {
        (self.*(inverse ? &Transform<T>::synthesise : &Transform<T>::analyse))(
            queue, plan, at<T>(p[0]), at<T>(p[1]), at<T>(p[2]), at<void>(p[3]));
      });
  m.def("mix", [](const Queue& queue, Index modes, Index batch, Index in, Index out,
                  std::array<Address, 3> p) {
    multiply<T>(queue, {modes, batch, out, in}, per_mode<T>(p[0], batch, in),
                per_mode<T>(p[1], in, out), per_mode<T>(p[2], batch, out));
  });
  m.def("mix_input_gradient", [](const Queue& queue, Index modes, Index batch, Index in, Index out,
                                 std::array<Address, 3> p) {
    multiply<T>(queue, {modes, batch, in, out}, per_mode<T>(p[0], batch, out),
                per_mode<T>(p[1], in, out).adjoint(), per_mode<T>(p[2], batch, in));
  });
  m.def("mix_weight_gradient", [](const Queue& queue, Index modes, Index batch, Index in, Index out,
                                  std::array<Address, 3> p) {
    multiply<T>(queue, {modes, in, out, batch}, per_mode<T>(p[0], batch, in).adjoint(),
                per_mode<T>(p[1], batch, out), per_mode<T>(p[2], in, out));
  });
}

}  // namespace

PYBIND11_MODULE(_cuda, m) {
  py::class_<Queue>(m, "Queue").def(py::init<int, Address>());
  bind<float>(m.def_submodule("float32"));
  bind<double>(m.def_submodule("float64"));
  m.attr("architectures") = NSTAGGER_ARCHITECTURES;
}

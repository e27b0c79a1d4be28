// Bindings. Arguments are raw addresses, sizes and a stream: the Python launcher checks and
// allocates every tensor. Calls only enqueue work and keep the GIL, which guards the shared plans.
#include "transform.cuh"

template struct nstagger::Transform<float>;
template struct nstagger::Transform<double>;

// nvcc reads this file once more for each architecture, and pybind11 is most of that time.
#ifndef __CUDA_ARCH__
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

namespace py = pybind11;
using namespace nstagger;

namespace {

using Address = std::uintptr_t;

template <class T>
T* at(Address address) {
  return reinterpret_cast<T*>(address);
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
                     const FftPlan<T>& plan, std::array<Address, 4> p) {
        (self.*(inverse ? &Transform<T>::synthesise : &Transform<T>::analyse))(
            queue, plan, at<T>(p[0]), at<T>(p[1]), at<T>(p[2]), at<void>(p[3]));
      });
}

}  // namespace

PYBIND11_MODULE(_cuda, m) {
  py::class_<Queue>(m, "Queue").def(py::init<int, Address>());
  bind<float>(m.def_submodule("float32"));
  bind<double>(m.def_submodule("float64"));
  m.attr("architectures") = NSTAGGER_ARCHITECTURES;
}
#endif

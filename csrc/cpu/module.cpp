// Bindings, compiled once per instruction set. Arguments are raw addresses and sizes: the Python
// launchers check and allocate every tensor.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "block.h"
#include "mac.h"
#include "pointwise.h"
#include "vorticity.h"

namespace py = pybind11;
using namespace nstagger;

namespace {

using Address = std::uintptr_t;
template <std::size_t N>
using Addresses = std::array<Address, N>;
using WithoutGil = py::call_guard<py::gil_scoped_release>;

template <class T>
T* at(Address address) {
  return reinterpret_cast<T*>(address);
}

template <class T>
MlpInputs<T> mlp_inputs(std::array<Index, 4> n, bool activate, int threads, Addresses<7> p) {
  return {n[0],        n[1],        n[2],        n[3],        activate,    threads,    at<T>(p[0]),
          at<T>(p[1]), at<T>(p[2]), at<T>(p[3]), at<T>(p[4]), at<T>(p[5]), at<T>(p[6])};
}

template <class T>
VorticityInputs<T> vorticity_inputs(std::array<Index, 6> n, std::array<double, 4> c, bool walls,
                                    int threads, Addresses<3> p) {
  return {n[0], n[1], n[2],  n[3],    n[4],        n[5],        c[0],       c[1],
          c[2], c[3], walls, threads, at<T>(p[0]), at<T>(p[1]), at<T>(p[2])};
}

// n is the batch, the frames and the grid's axes; p begins with the lanes and the weights.
template <class T, bool Adjoint>
void run_mac(Triple n, Triple grid, Triple factors, std::array<double, 3> c, int threads,
             Addresses<Adjoint ? 6 : 5> p) {
  const MacInputs<T> inputs{n[0], n[1], grid,    factors,     c[0],
                            c[1], c[2], threads, at<T>(p[0]), at<T>(p[1])};
  const auto run = [&](const auto& kernel) {
    if constexpr (Adjoint)
      kernel.backward(at<T>(p[2]), at<T>(p[3]), at<T>(p[4]), at<T>(p[5]));
    else
      kernel.forward(at<T>(p[2]), at<T>(p[3]), at<T>(p[4]));
  };
  Arena arena;
  n[2] == 2 ? run(Mac<T, 2>(arena, inputs, Adjoint)) : run(Mac<T, 3>(arena, inputs, Adjoint));
}

template <class T>
void bind(py::module_ m) {
  py::class_<DftPlan<T>>(m, "DftPlan", py::module_local()).def(py::init<Triple, Triple, Triple>());
  m.def(
      "block_forward",
      [](const DftPlan<T>& plan, Triple n, int activations, int threads, Addresses<8> p) {
        block_forward<T>(plan, {n[0], n[1], n[2], activations, threads}, at<T>(p[0]), at<T>(p[1]),
                         at<T>(p[2]), at<T>(p[3]), at<T>(p[4]), at<T>(p[5]), at<T>(p[6]),
                         at<T>(p[7]));
      },
      WithoutGil());
  m.def(
      "block_backward",
      [](const DftPlan<T>& plan, Triple n, int activations, int threads, Addresses<12> p) {
        block_backward<T>(plan, {n[0], n[1], n[2], activations, threads}, at<T>(p[0]), at<T>(p[1]),
                          at<T>(p[2]), at<T>(p[3]), at<T>(p[4]), at<T>(p[5]), at<T>(p[6]),
                          at<T>(p[7]), at<T>(p[8]), at<T>(p[9]), at<T>(p[10]), at<T>(p[11]));
      },
      WithoutGil());
  m.def(
      "mlp_forward",
      [](std::array<Index, 4> n, bool activate, int threads, Addresses<7> p, Address y) {
        Arena arena;
        Mlp<T>(arena, mlp_inputs<T>(n, activate, threads, p)).forward(at<T>(y));
      },
      WithoutGil());
  m.def(
      "mlp_backward",
      [](std::array<Index, 4> n, bool activate, int threads, Addresses<7> p, Address grad,
         Addresses<7> d) {
        Arena arena;
        Mlp<T>(arena, mlp_inputs<T>(n, activate, threads, p))
            .backward(at<T>(grad), {at<T>(d[0]), at<T>(d[1]), at<T>(d[2]), at<T>(d[3]), at<T>(d[4]),
                                    at<T>(d[5]), at<T>(d[6])});
      },
      WithoutGil());
  m.def(
      "vorticity_forward",
      [](std::array<Index, 6> n, std::array<double, 4> c, bool walls, int threads, Addresses<3> p,
         Addresses<2> r) {
        Arena arena;
        const VorticityInputs<T> inputs = vorticity_inputs<T>(n, c, walls, threads, p);
        const Vorticity<T> kernel(arena, inputs);
        if (inputs.frames == 1) return kernel.forward_still(at<T>(r[0]), at<T>(r[1]));
        kernel.forward(at<T>(r[0]), at<T>(r[1]));
      },
      WithoutGil());
  m.def(
      "vorticity_backward",
      [](std::array<Index, 6> n, std::array<double, 4> c, bool walls, int threads, Addresses<3> p,
         Addresses<5> r) {
        Arena arena;
        Vorticity<T>(arena, vorticity_inputs<T>(n, c, walls, threads, p))
            .backward(at<T>(r[0]), at<T>(r[1]), at<T>(r[2]), at<T>(r[3]), at<T>(r[4]));
      },
      WithoutGil());
  m.def("mac_forward", run_mac<T, false>, WithoutGil());
  m.def("mac_backward", run_mac<T, true>, WithoutGil());
  m.def(
      "stagger_copy",
      [](bool to_lanes, Address from, Address to, Index batch, Index channels, Triple coarse,
         Triple factors, int threads) {
        (to_lanes ? stagger_copy<true, T> : stagger_copy<false, T>)(at<T>(from), at<T>(to), batch,
                                                                    channels, coarse, factors,
                                                                    threads);
      },
      WithoutGil());
}

std::vector<std::string> supported_instruction_sets() {
  std::vector<std::string> names{"baseline"};
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    names.push_back("avx2");
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
      names.push_back("avx512");
  }
#endif
  return names;
}

}  // namespace

PYBIND11_MODULE(NSTAGGER_MODULE, m) {
  bind<float>(m.def_submodule("float32"));
  bind<double>(m.def_submodule("float64"));
  m.def("supported_instruction_sets", supported_instruction_sets);
#ifdef _OPENMP
  m.attr("threaded") = true;
#else
  m.attr("threaded") = false;
#endif
}

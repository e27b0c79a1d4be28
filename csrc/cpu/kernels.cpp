// The table of kernels, compiled once per instruction set and precision.
#include "kernels.h"

#include "block.h"
#include "mac.h"
#include "pointwise.h"
#include "vorticity.h"

namespace nstagger {
namespace {

#ifdef NSTAGGER_FLOAT64
using T = double;
#define NSTAGGER_KERNEL_SET float64_kernels
#else
using T = float;
#define NSTAGGER_KERNEL_SET float32_kernels
#endif

struct Pointers {
  const Call& call;
  T* operator[](int index) const { return reinterpret_cast<T*>(call.addresses[index]); }
};

Triple triple(const std::vector<Index>& n, int first) {
  return {n[first], n[first + 1], n[first + 2]};
}

std::shared_ptr<void> make_dft_plan(const std::vector<Index>& n) {
  if (n.size() != 9) throw std::invalid_argument("a plan takes nine sizes");
  return std::make_shared<DftPlan<T>>(triple(n, 0), triple(n, 3), triple(n, 6));
}

const DftPlan<T>& plan(const Call& c) { return *reinterpret_cast<DftPlan<T>*>(c.addresses[0]); }

BlockShape block_shape(const Call& c) {
  const auto& n = c.sizes;
  return {n[0], n[1], n[2], int(n[3]), bool(n[4]), c.threads};
}

void run_block_forward(const Call& c) {
  const Pointers p{c};
  block_forward<T>(plan(c), block_shape(c), p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8]);
}

void run_block_backward(const Call& c) {
  const Pointers p{c};
  block_backward<T>(plan(c), block_shape(c), p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8], p[9],
                    p[10], p[11], p[12]);
}

MlpInputs<T> mlp_inputs(const Call& c) {
  const auto& n = c.sizes;
  const Pointers p{c};
  return {n[0], n[1], n[2], n[3], bool(n[4]), c.threads, p[0], p[1], p[2], p[3], p[4], p[5], p[6]};
}

void run_mlp_forward(const Call& c) {
  Arena arena;
  Mlp<T>(arena, mlp_inputs(c)).forward(Pointers{c}[7]);
}

void run_mlp_backward(const Call& c) {
  Arena arena;
  const Pointers p{c};
  Mlp<T>(arena, mlp_inputs(c)).backward(p[7], {p[8], p[9], p[10], p[11], p[12], p[13], p[14]});
}

template <bool Backward>
void run_gelu(const Call& c) {
  constexpr Index kWorthThreads = 1 << 14;
  const Pointers p{c};
  parallel(c.sizes[0] < kWorthThreads ? 1 : c.threads, [&](Team team) {
    team.each_part(c.sizes[0], [&](int, Range range) {
      const Index at = range.begin, count = range.end - at;
      if constexpr (Backward)
        gelu_backward(count, p[0] + at, p[1] + at, p[2] + at);
      else
        gelu(count, p[0] + at, p[1] + at);
    });
  });
}

VorticityInputs<T> vorticity_inputs(const Call& c) {
  const auto& n = c.sizes;
  const auto& x = c.numbers;
  const Pointers p{c};
  return {n[0], n[1], n[2],       n[3],      n[4], n[5], x[0], x[1],
          x[2], x[3], bool(n[6]), c.threads, p[0], p[1], p[2]};
}

template <void (Vorticity<T>::*Pass)(T*, T*) const>
void run_vorticity(const Call& c) {
  Arena arena;
  (Vorticity<T>(arena, vorticity_inputs(c)).*Pass)(Pointers{c}[3], Pointers{c}[4]);
}

void run_vorticity_backward(const Call& c) {
  Arena arena;
  const Pointers p{c};
  Vorticity<T>(arena, vorticity_inputs(c)).backward(p[3], p[4], p[5], p[6], p[7]);
}

// The sizes are the batch, the frames, the number of axes, the grid and the factors.
template <bool Adjoint>
void run_mac(const Call& c) {
  const auto& n = c.sizes;
  const auto& x = c.numbers;
  const Pointers p{c};
  const MacInputs<T> inputs{n[0], n[1], triple(n, 3), triple(n, 6), x[0],
                            x[1], x[2], c.threads,    p[0],         p[1]};
  const auto run = [&](const auto& kernel) {
    if constexpr (Adjoint)
      kernel.backward(p[2], p[3], p[4], p[5]);
    else
      kernel.forward(p[2], p[3], p[4]);
  };
  Arena arena;
  n[2] == 2 ? run(Mac<T, 2>(arena, inputs, Adjoint)) : run(Mac<T, 3>(arena, inputs, Adjoint));
}

template <bool ToLanes>
void run_stagger(const Call& c) {
  const auto& n = c.sizes;
  const Pointers p{c};
  stagger_copy<ToLanes, T>(p[0], p[1], n[0], n[1], triple(n, 2), triple(n, 5), c.threads);
}

}  // namespace

KernelSet NSTAGGER_KERNEL_SET() {
  return {{
              {"block_forward", 5, 0, 9, run_block_forward},
              {"block_backward", 5, 0, 13, run_block_backward},
              {"mlp_forward", 5, 0, 8, run_mlp_forward},
              {"mlp_backward", 5, 0, 15, run_mlp_backward},
              {"gelu_forward", 1, 0, 2, run_gelu<false>},
              {"gelu_backward", 1, 0, 3, run_gelu<true>},
              {"vorticity_forward", 7, 4, 5, run_vorticity<&Vorticity<T>::forward>},
              {"vorticity_still", 7, 4, 5, run_vorticity<&Vorticity<T>::forward_still>},
              {"vorticity_backward", 7, 4, 8, run_vorticity_backward},
              {"mac_forward", 9, 3, 5, run_mac<false>},
              {"mac_backward", 9, 3, 6, run_mac<true>},
              {"decompose", 8, 0, 2, run_stagger<true>},
              {"reconstruct", 8, 0, 2, run_stagger<false>},
          },
          make_dft_plan,
          threads::kSource};
}

}  // namespace nstagger

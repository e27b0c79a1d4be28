// The table of kernels, compiled once per instruction set and precision.
#include "kernels.h"

#include "fno.h"
#include "inputs.h"
#include "mac.h"
#include "unet.h"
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
  std::vector<Box> boxes;
  for (std::size_t at = 6; at < n.size();)
    for (std::vector<Index>& frequencies : boxes.emplace_back())
      for (Index left = n.at(at++); left > 0; --left) frequencies.push_back(n.at(at++));
  if (boxes.empty()) throw std::invalid_argument("a plan takes a grid, shifts and frequencies");
  return std::make_shared<DftPlan<T>>(triple(n, 0), triple(n, 3), boxes);
}

// Takes a call's sizes and addresses in the order in which the launcher lists them.
class Reader {
 public:
  explicit Reader(const Call& call) : call_(call) {}

  Index size() { return call_.sizes.at(sizes_++); }
  T* data() { return reinterpret_cast<T*>(call_.addresses.at(addresses_++)); }
  const DftPlan<T>& plan() { return *reinterpret_cast<DftPlan<T>*>(data()); }

  template <int N>
  std::array<T*, N> fields() {
    std::array<T*, N> found;
    for (T*& field : found) field = data();
    return found;
  }

  // Braces evaluate from left to right.
  MlpWeights<T> mlp() {
    return {size(), size(), size(), bool(size()), Activation(size()),
            data(), data(), data(), data(),       data()};
  }
  LinearWeights<T> linear() { return {size(), size(), data(), data()}; }
  MlpGradients<T> mlp_gradients() { return {data(), data(), data(), data(), data()}; }
  SpectralWeight<T> spectral(Index corners) {
    SpectralWeight<T> found{corners, {}};
    for (Index i = 0; i < std::max<Index>(corners, 1); ++i) found.parts.at(i) = data();
    return found;
  }
  BlockWeights<T> block() {
    return {size(),           size(), int(size()), Activation(size()),
            spectral(size()), data(), data(),      mlp()};
  }
  BlockGradients<T> block_gradients(const BlockWeights<T>& of) {
    return {spectral(of.weight.corners), data(), data(), mlp_gradients()};
  }

 private:
  const Call& call_;
  std::size_t sizes_ = 0, addresses_ = 0;
};

void run_block_forward(const Call& c) {
  Reader next(c);
  const auto& plan = next.plan();
  const auto weights = next.block();
  const auto [x, y, before_gelu, spectra, mixed] = next.fields<5>();
  block_forward<T>(plan, weights, c.threads, next.size(), x, y, before_gelu, spectra, mixed);
}

void run_block_backward(const Call& c) {
  Reader next(c);
  const auto& plan = next.plan();
  const auto weights = next.block();
  const auto [grad, x, before_gelu, spectra, grad_mixed, grad_spectra, grad_x] = next.fields<7>();
  block_backward<T>(plan, weights, c.threads, next.size(), grad, x, before_gelu, spectra, grad_x,
                    next.block_gradients(weights), grad_mixed, grad_spectra);
}

void run_mlp_forward(const Call& c) {
  Reader next(c);
  const auto weights = next.mlp();
  const auto [x, residual, y] = next.fields<3>();
  mlp_forward<T>(weights, c.threads, next.size(), x, residual, y);
}

void run_mlp_backward(const Call& c) {
  Reader next(c);
  const auto weights = next.mlp();
  const auto [x, residual, grad, grad_x, grad_residual] = next.fields<5>();
  mlp_backward<T>(weights, c.threads, next.size(), x, residual, grad, grad_x, grad_residual,
                  next.mlp_gradients());
}

// The sizes are the points, and the channels in and out.
void run_linear_forward(const Call& c) {
  const auto [weight, bias, x, y] = Reader(c).fields<4>();
  linear_forward<T>(c.threads, c.sizes[0], c.sizes[1], c.sizes[2], weight, bias, x, y);
}

void run_linear_backward(const Call& c) {
  const auto [weight, x, grad, grad_x, grad_weight, grad_bias] = Reader(c).fields<6>();
  linear_backward<T>(c.threads, c.sizes[0], c.sizes[1], c.sizes[2], weight, x, grad, grad_x,
                     grad_weight, grad_bias);
}

// The sizes are the batch and the channels.
template <auto Transform>
void run_truncated(const Call& c) {
  Reader next(c);
  const auto& plan = next.plan();
  const auto [from, to] = next.fields<2>();
  Transform(plan, c.threads, c.sizes[0], c.sizes[1], from, to);
}

// The sizes are the batch, the channels in and out, and the modes.
void run_mode_product(const Call& c) {
  const auto& n = c.sizes;
  const auto [x, weight, y, grad, grad_x, grad_weight] = Reader(c).fields<6>();
  mode_product<T>(c.threads, n[0], n[1], n[2], n[3], x, weight, y, grad, grad_x, grad_weight);
}

Fno<T> read_fno(Reader& next) {
  Fno<T> network{next.plan(), next.mlp(), next.mlp(), bool(next.size()), {}};
  for (Index left = next.size(); left > 0; --left) network.blocks.push_back(next.block());
  return network;
}

std::vector<Saved<T>> read_saved(Reader& next, const Fno<T>& network) {
  std::vector<Saved<T>> saved(network.blocks.size() + 1);
  for (Saved<T>& each : saved) each = {next.data(), next.data(), next.data()};
  return saved;
}

void run_fno_forward(const Call& c) {
  Reader next(c);
  const Fno<T> network = read_fno(next);
  const auto [x, y, mixed, merged] = next.fields<4>();
  const Index batch = next.size(), group = next.size();
  network.forward(c.threads, batch, group, x, y, read_saved(next, network), mixed, merged);
}

void run_fno_backward(const Call& c) {
  Reader next(c);
  const Fno<T> network = read_fno(next);
  const auto [x, grad, field, spectra, merged] = next.fields<5>();
  const auto saved = read_saved(next, network);
  FnoGradients<T> d{next.data(), next.mlp_gradients(), next.mlp_gradients(), {}};
  for (const auto& block : network.blocks) d.blocks.push_back(next.block_gradients(block));
  network.backward(c.threads, next.size(), x, grad, saved, d, field, spectra, merged);
}

void run_unet(const Call& c) {
  Reader next(c);
  UNet<T> network{next.size(), next.linear(), next.linear(), {}};
  Triple grid{next.size(), next.size(), next.size()};
  for (Index left = next.size(); left > 0; --left, grid = halved(grid)) {
    auto& level = network.levels.emplace_back();
    level.grid = grid, level.down = {next.data(), next.mlp()};
    if (left > 1) level.up = {next.data(), next.mlp()}, level.narrow = next.linear();
  }
  const Index batch = next.size(), group = next.size(), room = next.size();
  const T* x = next.data();
  T* y = next.data();
  in_groups(c.threads, batch, group, next.data(), room,
            [&](int own, Index first, Index count, T* workspace) {
              network.forward(own, first, count, x, y, workspace);
            });
}

// The sizes are the batch, the number of axes, the grid, and the channels in and out.
template <bool Backward>
void run_convolution(const Call& c) {
  const auto& n = c.sizes;
  const Pointers p{c};
  with_convolution<T>(n[1], n[0], triple(n, 2), c.threads, [&](const auto& kernel) {
    if constexpr (Backward) {
      if (p[3]) kernel.forward(p[2], n[6], p[1], true, p[3], n[5]);
      if (p[4]) kernel.weight_gradient(p[0], n[5], p[2], n[6], p[4]);
    } else {
      kernel.forward(p[0], n[5], p[1], false, p[2], n[6]);
    }
  });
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
  const MacInputs<T> inputs{n[0], n[1],      triple(n, 3), triple(n, 6), x[0], x[1],
                            x[2], x[3] != 0, c.threads,    p[0],         p[1]};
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

void run_surroundings(const Call& c) {
  const auto& n = c.sizes;
  const Pointers p{c};
  surroundings<T>(p[0], p[1], n[0], n[1], triple(n, 2), triple(n, 5), n[8], n[9], c.threads);
}

void run_derivatives(const Call& c) {
  const auto& n = c.sizes;
  const Pointers p{c};
  derivatives<T>(p[0], p[1], n[0], n[1], n[2], triple(n, 3), c.threads);
}

void run_solid_faces(const Call& c) {
  const auto& n = c.sizes;
  const Pointers p{c};
  solid_faces<T>(p[0], p[1], p[2], n[0], n[1], n[2], triple(n, 3), c.threads);
}

template <auto Move>
void run_layout(const Call& c) {
  const Pointers p{c};
  Move(c.threads, c.sizes[0], c.sizes[1], c.sizes[2], p[0], p[1]);
}

}  // namespace

KernelSet NSTAGGER_KERNEL_SET() {
  return {{
              {"block_forward", 11, 0, 14, run_block_forward},
              {"block_backward", 11, 0, 24, run_block_backward},
              {"mlp_forward", 6, 0, 8, run_mlp_forward},
              {"mlp_backward", 6, 0, 15, run_mlp_backward},
              {"linear_forward", 3, 0, 4, run_linear_forward},
              {"linear_backward", 3, 0, 6, run_linear_backward},
              {"truncated_dft", 2, 0, 3, run_truncated<truncated_dft<T>>},
              {"truncated_dft_adjoint", 2, 0, 3, run_truncated<truncated_dft_adjoint<T>>},
              {"mode_product", 4, 0, 6, run_mode_product},
              {"fno_forward", 14, 0, 15, run_fno_forward, true},
              {"fno_backward", 13, 0, 16, run_fno_backward, true},
              {"unet_network", 12, 0, 7, run_unet, true},
              {"convolution_forward", 7, 0, 3, run_convolution<false>},
              {"convolution_backward", 7, 0, 5, run_convolution<true>},
              {"gelu_forward", 1, 0, 2, run_gelu<false>},
              {"gelu_backward", 1, 0, 3, run_gelu<true>},
              {"vorticity_forward", 7, 4, 5, run_vorticity<&Vorticity<T>::forward>},
              {"vorticity_still", 7, 4, 5, run_vorticity<&Vorticity<T>::forward_still>},
              {"vorticity_backward", 7, 4, 8, run_vorticity_backward},
              {"mac_forward", 9, 4, 5, run_mac<false>},
              {"mac_backward", 9, 4, 6, run_mac<true>},
              {"decompose", 8, 0, 2, run_stagger<true>},
              {"reconstruct", 8, 0, 2, run_stagger<false>},
              {"surroundings", 10, 0, 2, run_surroundings},
              {"derivatives", 6, 0, 2, run_derivatives},
              {"solid_faces", 6, 0, 3, run_solid_faces},
              {"to_channels_last", 3, 0, 2, run_layout<to_channels_last<T>>},
              {"to_channels_first", 3, 0, 2, run_layout<to_channels_first<T>>},
          },
          make_dft_plan,
          threads::kSource};
}

}  // namespace nstagger

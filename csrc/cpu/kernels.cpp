// The table of kernels, compiled once per instruction set and precision.
#include "kernels.h"

#include "flow_cavity.h"
#include "flow_channel.h"
#include "flow_duct.h"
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

using Call = const Argument&;

std::shared_ptr<void> make_dft_plan(Call a) {
  std::vector<Box> boxes;
  for (Call given : a["boxes"].items()) {
    Box& box = boxes.emplace_back();
    for (int axis = 0; axis < 3; ++axis)
      for (const Index frequency : given.items().at(axis).items()) box[axis].push_back(frequency);
  }
  if (boxes.empty()) throw std::invalid_argument("a plan needs frequencies");
  const Triple grid = a["grid"], shifts = a["shifts"];
  return std::make_shared<DftPlan<T>>(grid, shifts, boxes);
}

const DftPlan<T>& plan(Call a) {
  const DftPlan<T>* found = a["plan"];
  return *found;
}

MlpWeights<T> mlp(Call a) {
  if (a.is_none()) return {};
  return {a["inputs"], a["hidden"], a["outputs"], a["activate"], a["kind"],
          a["w1"],     a["b1"],     a["w2"],      a["b2"],       a["gate"]};
}

MlpGradients<T> mlp_gradients(Call a) {
  if (a.is_none()) return {};
  return {a["w1"], a["b1"], a["w2"], a["b2"], a["gate"]};
}

LinearWeights<T> linear(Call a) { return {a["inputs"], a["outputs"], a["weight"], a["bias"]}; }

SpectralWeight<T> spectral(Index corners, Call parts) {
  SpectralWeight<T> found{corners, {}};
  for (Index i = 0; i < std::max<Index>(corners, 1); ++i) found.parts.at(i) = parts.items().at(i);
  return found;
}

BlockWeights<T> block(Call a) {
  return {
      a["inputs"], a["outputs"], a["activations"], a["kind"], spectral(a["corners"], a["parts"]),
      a["skip"],   a["bias"],    mlp(a["mlp"])};
}

BlockGradients<T> block_gradients(Call a, const BlockWeights<T>& of) {
  return {spectral(of.weight.corners, a["parts"]), a["skip"], a["bias"], mlp_gradients(a["mlp"])};
}

void run_block_forward(int threads, Call a) {
  block_forward<T>(plan(a), block(a["block"]), threads, a["batch"], a["x"], a["y"],
                   a["before_gelu"], a["spectra"], a["mixed"]);
}

void run_block_backward(int threads, Call a) {
  const auto weights = block(a["block"]);
  block_backward<T>(plan(a), weights, threads, a["batch"], a["grad"], a["x"], a["before_gelu"],
                    a["spectra"], a["grad_x"], block_gradients(a["gradients"], weights),
                    a["grad_mixed"], a["grad_spectra"]);
}

void run_mlp_forward(int threads, Call a) {
  mlp_forward<T>(mlp(a["mlp"]), threads, a["points"], a["x"], a["residual"], a["y"]);
}

void run_mlp_backward(int threads, Call a) {
  mlp_backward<T>(mlp(a["mlp"]), threads, a["points"], a["x"], a["residual"], a["grad"],
                  a["grad_x"], a["grad_residual"], mlp_gradients(a["gradients"]));
}

void run_linear_forward(int threads, Call a) {
  const auto layer = linear(a["layer"]);
  linear_forward<T>(threads, a["points"], layer.in, layer.out, layer.weight, layer.bias, a["x"],
                    a["y"]);
}

void run_linear_backward(int threads, Call a) {
  const auto layer = linear(a["layer"]);
  linear_backward<T>(threads, a["points"], layer.in, layer.out, layer.weight, a["x"], a["grad"],
                     a["grad_x"], a["grad_weight"], a["grad_bias"]);
}

template <auto Transform>
void run_truncated(int threads, Call a) {
  Transform(plan(a), threads, a["batch"], a["channels"], a["source"], a["target"]);
}

void run_mode_product(int threads, Call a) {
  mode_product<T>(threads, a["batch"], a["inputs"], a["outputs"], a["modes"], a["x"], a["weight"],
                  a["y"], a["grad"], a["grad_x"], a["grad_weight"]);
}

Fno<T> fno(Call a) {
  Fno<T> network{plan(a), mlp(a["lifting"]), mlp(a["head"]), a["merges"], {}};
  for (Call each : a["blocks"].items()) network.blocks.push_back(block(each));
  return network;
}

// For each block, and then for the head.
std::vector<Saved<T>> saved(Call a, const Fno<T>& network) {
  std::vector<Saved<T>> found;
  for (std::size_t layer = 0; layer <= network.blocks.size(); ++layer) {
    Call each = a.items().at(layer);
    found.push_back({each["input"], each["before_gelu"], each["spectra"]});
  }
  return found;
}

void run_fno_forward(int threads, Call a) {
  const Fno<T> network = fno(a["network"]);
  network.forward(threads, a["batch"], a["group"], a["x"], a["y"], saved(a["saved"], network),
                  a["spectra"], a["merged"]);
}

void run_fno_backward(int threads, Call a) {
  const Fno<T> network = fno(a["network"]);
  Call to = a["gradients"];
  FnoGradients<T> d{to["x"], mlp_gradients(to["lifting"]), mlp_gradients(to["head"]), {}};
  for (const auto& weights : network.blocks)
    d.blocks.push_back(block_gradients(to["blocks"].items().at(d.blocks.size()), weights));
  network.backward(threads, a["batch"], a["x"], a["grad"], saved(a["saved"], network), d,
                   a["field"], a["spectra"], a["merged"]);
}

UNet<T> unet(Call a) {
  const auto convolving = [](Call each) {
    return UNet<T>::Block{each["kernel"], mlp(each["mlp"])};
  };
  UNet<T> network{a["dims"], linear(a["lifting"]), linear(a["head"]), {}};
  Triple grid = a["grid"];
  for (Call given : a["levels"].items()) {
    auto& level = network.levels.emplace_back();
    level.grid = grid, level.down = convolving(given["down"]);
    if (network.levels.size() < a["levels"].items().size())
      level.up = convolving(given["up"]), level.narrow = linear(given["narrow"]);
    grid = halved(grid);
  }
  return network;
}

void run_unet(int threads, Call a) {
  const UNet<T> network = unet(a["network"]);
  const T* x = a["x"];
  T *y = a["y"], *workspace = a["workspace"];
  in_groups(threads, a["batch"], a["group"], workspace, a["room"],
            [&](int own, Index first, Index count, T* part) {
              network.forward(own, first, count, x, y, part);
            });
}

template <bool Backward>
void run_convolution(int threads, Call a) {
  const Index inputs = a["inputs"], outputs = a["outputs"];
  const T *x = a["x"], *weight = a["weight"];
  with_convolution<T>(a["dims"], a["batch"], a["grid"], threads, [&](const auto& kernel) {
    if constexpr (Backward) {
      const T* grad = a["grad"];
      if (T* to = a["grad_x"]) kernel.forward(grad, outputs, weight, true, to, inputs);
      if (T* to = a["grad_weight"]) kernel.weight_gradient(x, inputs, grad, outputs, to);
    } else {
      kernel.forward(x, inputs, weight, false, a["y"], outputs);
    }
  });
}

void run_gelu(int threads, Call a) {
  constexpr Index kWorthThreads = 1 << 14;
  const Index size = a["size"];
  const T *x = a["x"], *grad = a["grad"];
  T* result = a["result"];
  parallel(size < kWorthThreads ? 1 : threads, [&](Team team) {
    team.each_part(size, [&](int, Range range) {
      const Index at = range.begin, count = range.end - at;
      grad ? gelu_backward(count, x + at, grad + at, result + at)
           : gelu(count, x + at, result + at);
    });
  });
}

VorticityInputs<T> vorticity_inputs(int threads, Call a) {
  return {a["batch"], a["frames"],  a["nx"],  a["ny"],        a["sx"],
          a["sy"],    a["spacing"], a["dt"],  a["viscosity"], a["lid_speed"],
          a["walls"], threads,      a["psi"], a["omega"],     a["forcing"]};
}

template <void (Vorticity<T>::*Pass)(T*, T*) const>
void run_vorticity(int threads, Call a) {
  Arena arena;
  (Vorticity<T>(arena, vorticity_inputs(threads, a)).*Pass)(a["residual"], a["losses"]);
}

void run_vorticity_backward(int threads, Call a) {
  Arena arena;
  Vorticity<T>(arena, vorticity_inputs(threads, a))
      .backward(a["residual"], a["grad_residual"], a["grad_losses"], a["grad_psi"],
                a["grad_omega"]);
}

template <bool Adjoint>
void run_mac(int threads, Call a) {
  const Triple grid = a["grid"], factors = a["factors"];
  const MacInputs<T> inputs{a["batch"], a["frames"],  grid,           factors,
                            a["dt"],    a["density"], a["viscosity"], a["conservative"],
                            threads,    a["lanes"],   a["weights"]};
  const auto run = [&](const auto& kernel) {
    if constexpr (Adjoint)
      kernel.backward(a["residual"], a["grad_residual"], a["grad_losses"], a["grad_lanes"]);
    else
      kernel.forward(a["wall_velocity"], a["residual"], a["losses"]);
  };
  Arena arena;
  const int dims = a["dims"];
  dims == 2 ? run(Mac<T, 2>(arena, inputs, Adjoint)) : run(Mac<T, 3>(arena, inputs, Adjoint));
}

template <bool ToLanes>
void run_stagger(int threads, Call a) {
  stagger_copy<ToLanes, T>(a["source"], a["target"], a["batch"], a["channels"], a["coarse"],
                           a["factors"], threads);
}

void run_surroundings(int threads, Call a) {
  surroundings<T>(a["x"], a["lanes"], a["batch"], a["channels"], a["coarse"], a["factors"],
                  a["averages"], a["neighbours"], threads);
}

void run_derivatives(int threads, Call a) {
  derivatives<T>(a["lanes"], a["result"], a["count"], a["channels"], a["dims"], a["grid"], threads);
}

void run_solid_faces(int threads, Call a) {
  solid_faces<T>(a["solids"], a["faces"], a["velocities"], a["batch"], a["stride"], a["dims"],
                 a["grid"], threads);
}

flow::PlaneTables<T> plane_tables(Call a) {
  const auto strip = [](Call s) -> flow::StripTables<T> {
    return {s["transform"], s["sines"], s["gains"]};
  };
  return {strip(a["whole"]), strip(a["last"]), a["transform"], a["gains"], a["ratios"]};
}

template <auto Pass>
void run_channel_flow(int threads, Call a) {
  Pass({threads,
        a["length"],
        a["height"],
        a["outline_count"],
        a["solid_count"],
        a["level_count"],
        a["grip_count"],
        a["most_steps"],
        a["viscosity"],
        a["outflow"],
        a["duration"],
        a["step_share"],
        a["conservative"],
        plane_tables(a["tables"]),
        a["nodes"],
        a["response"],
        a["solid"],
        a["level_of"],
        a["grip_nodes"],
        a["grip_weights"],
        a["log"],
        a["trail"],
        a["potential"],
        a["rate"],
        a["grad_potential"],
        a["grad_outflow"]});
}

template <auto Pass>
void run_cavity_flow(int threads, Call a) {
  Pass({threads, a["side"], a["most_steps"], a["spacing"], a["viscosity"], a["lid_speed"],
        a["duration"], a["step_share"], plane_tables(a["tables"]), a["log"], a["trail"], a["psi"]});
}

void run_duct_flow(int threads, Call a) {
  const Triple grid = a["grid"];
  flow::duct_forward<T>({threads, grid[0], grid[1], grid[2], a["solid_count"], a["most_steps"],
                         a["viscosity"], a["outflow"], a["duration"], a["step_share"],
                         a["conservative"], a["tables_y"], a["tables_z"], a["gains"], a["faces"],
                         a["velocity"], a["felt"], a["log"], a["fields"]});
}

template <auto Move>
void run_layout(int threads, Call a) {
  Move(threads, a["batch"], a["channels"], a["points"], a["source"], a["target"]);
}

}  // namespace

KernelSet NSTAGGER_KERNEL_SET() {
  return {{
              {"block_forward", run_block_forward},
              {"block_backward", run_block_backward},
              {"mlp_forward", run_mlp_forward},
              {"mlp_backward", run_mlp_backward},
              {"linear_forward", run_linear_forward},
              {"linear_backward", run_linear_backward},
              {"truncated_dft", run_truncated<truncated_dft<T>>},
              {"truncated_dft_adjoint", run_truncated<truncated_dft_adjoint<T>>},
              {"mode_product", run_mode_product},
              {"fno_forward", run_fno_forward},
              {"fno_backward", run_fno_backward},
              {"unet_network", run_unet},
              {"convolution_forward", run_convolution<false>},
              {"convolution_backward", run_convolution<true>},
              {"gelu", run_gelu},
              {"vorticity_forward", run_vorticity<&Vorticity<T>::forward>},
              {"vorticity_still", run_vorticity<&Vorticity<T>::forward_still>},
              {"vorticity_backward", run_vorticity_backward},
              {"mac_forward", run_mac<false>},
              {"mac_backward", run_mac<true>},
              {"channel_flow_forward", run_channel_flow<flow::channel_forward<T>>},
              {"channel_flow_backward", run_channel_flow<flow::channel_backward<T>>},
              {"cavity_flow_forward", run_cavity_flow<flow::cavity_forward<T>>},
              {"cavity_flow_backward", run_cavity_flow<flow::cavity_backward<T>>},
              {"duct_flow", run_duct_flow},
              {"decompose", run_stagger<true>},
              {"reconstruct", run_stagger<false>},
              {"surroundings", run_surroundings},
              {"derivatives", run_derivatives},
              {"solid_faces", run_solid_faces},
              {"to_channels_last", run_layout<to_channels_last<T>>},
              {"to_channels_first", run_layout<to_channels_first<T>>},
          },
          make_dft_plan,
          threads::kSource};
}

}  // namespace nstagger

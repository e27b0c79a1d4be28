// The FNO block y = GELU(spectral(x) + x skip^T + bias), channels-last. Skip, bias and GELU are
// each optional; without them this is the spectral convolution. An MLP may follow, with x as its
// gated residual.
//
// Three passes: analyse, mix, synthesise. The pointwise work joins the pass that has its tile in
// cache, and the bias joins the constant Fourier coefficient.
#pragma once

#include <optional>

#include "dft.h"
#include "mixing.h"
#include "pointwise.h"

namespace nstagger {

template <class T>
struct BlockWeights {
  Index in, out;
  int activations;  // how often GELU is applied: 0, 1 or 2; at most 1 before an MLP
  bool modes_last;  // the layout of the weight and its gradient; see mixing.h
  const T *weight, *skip, *bias;
  MlpWeights<T> mlp;  // all null if there is none
};

// Null ones are skipped, but an MLP needs all. The bias's is per sample, (B, out).
template <class T>
struct BlockGradients {
  T *x, *weight, *skip, *bias;
  MlpGradients<T> mlp;
};

constexpr Index kBlockTile = 96;

// `before_gelu` may be null. `spectra` receives the input's modes; `mixed` is workspace.
template <class T>
void block_forward(const DftPlan<T>& plan, const BlockWeights<T>& w, int threads, Index batch,
                   const T* x, T* y, T* before_gelu, T* spectra, T* mixed) {
  Arena arena;
  const BatchDft<T> dft(arena, plan, batch, std::max(w.in, w.out), threads);
  const Mixer<T> mixer(arena, plan.modes, batch, w.in, w.out, w.modes_last, threads);
  T* skip_transposed = arena.take<T>(w.in * w.out);
  if (w.skip) transpose(w.skip, w.out, w.in, skip_transposed);
  std::optional<Mlp<T>> mlp;
  if (w.mlp.w1) mlp.emplace(arena, w.mlp, threads);

  parallel(threads, [&](Team team) {
    const auto finish = [&](Index at, Index rows, T* z) {
      const Index count = rows * w.out;
      T *kept = advanced(before_gelu, at, w.out), *result = mlp ? z : y + at * w.out;
      Lookahead ahead(kept || mlp ? kept : result, count);
      if (w.skip)
        multiply<T>({rows,
                     w.out,
                     w.in,
                     {x + at * w.in, w.in},
                     {skip_transposed, w.out},
                     {z, w.out},
                     {z, w.out},
                     &ahead});
      if (kept) std::copy_n(z, count, kept);
      if (w.activations == 2) gelu(count, z, z);
      if (w.activations)
        gelu(count, z, result);
      else if (!mlp)
        std::copy_n(z, count, result);
      if (mlp) mlp->forward(team.rank, rows, z, x + at * w.in, y + at * w.in);
    };
    dft.analyse(team, w.in, plan.input, spectra, nullptr, x,
                [&](int, Index first, Index, T*) { return x + first * w.in; });
    mixer.forward(team, spectra, w.weight, mixed);
    dft.synthesise(team, w.out, plan.output, mixed, w.bias, {w.skip ? x : nullptr, w.in},
                   [&](Index first, Index points, T* tile) {
                     for (Index p = 0; p < points; p += kBlockTile)
                       finish(first + p, std::min(kBlockTile, points - p), tile + p * w.out);
                   });
  });
}

// The last two are workspace.
template <class T>
void block_backward(const DftPlan<T>& plan, const BlockWeights<T>& w, int threads, Index batch,
                    const T* grad, const T* x, const T* before_gelu, const T* spectra,
                    const BlockGradients<T>& d, T* grad_mixed, T* grad_spectra) {
  Arena arena;
  const BatchDft<T> dft(arena, plan, batch, std::max(w.in, w.out), threads);
  const Mixer<T> mixer(arena, plan.modes, batch, w.in, w.out, w.modes_last, threads);
  Accumulator<T> skip_sum(arena, threads, d.skip ? w.in * w.out : 0);
  const std::vector<T*> slopes = arena.take_each<T>(threads, kBlockTile * w.out);
  std::optional<MlpAdjoint<T>> mlp;
  if (w.mlp.w1) mlp.emplace(arena, w.mlp, threads);
  const bool chains = mlp || w.activations;

  parallel(threads, [&](Team team) {
    // From the result's gradient to that of z, the sum before any GELU.
    const auto chain = [&](int part, Index at, Index rows, T* grad_z) {
      const Index count = rows * w.out;
      const T* z = before_gelu + at * w.out;
      T* slope = slopes[team.rank];
      const bool has_slope = w.activations > (mlp ? 0 : 1);
      if (has_slope) gelu_with_slope(count, z, grad_z, slope), z = grad_z;
      if (mlp)
        mlp->backward(team.rank, part, rows, z, x + at * w.in, grad + at * w.in, grad_z,
                      d.x + at * w.in);
      else
        gelu_backward(count, z, grad + at * w.out, grad_z);
      if (has_slope)
        map(
            count, grad_z, [](Vec<T> a, Vec<T> b) { return a * b; }, grad_z, slope);
    };
    const auto through_skip = [&](int part, Index at, Index rows, const T* grad_z) {
      T* to_x = advanced(d.x, at, w.in);
      const Index next = std::min(rows, batch * plan.points - at - rows);
      Lookahead ahead(advanced(x, mlp ? at + rows : at, w.in), (mlp ? next : rows) * w.in);
      if (w.skip && to_x)
        multiply<T>({rows,
                     w.in,
                     w.out,
                     {grad_z, w.out},
                     {w.skip, w.in},
                     {to_x, w.in},
                     {mlp ? to_x : nullptr, w.in},
                     &ahead});
      if (d.skip)
        add_outer_products(rows, grad_z, w.out, x + at * w.in, w.in, skip_sum.next(part),
                           {advanced(before_gelu, at + rows, w.out), next * w.out});
    };
    dft.analyse(team, w.out, plan.output, grad_mixed, d.bias, mlp ? before_gelu : grad,
                [&](int part, Index first, Index points, T* tile) {
                  const T* grad_z = chains ? tile : grad + first * w.out;
                  for (Index p = 0; p < points; p += kBlockTile) {
                    const Index rows = std::min(kBlockTile, points - p);
                    if (chains) chain(part, first + p, rows, tile + p * w.out);
                    through_skip(part, first + p, rows, grad_z + p * w.out);
                  }
                  return grad_z;
                });
    mixer.backward(team, spectra, w.weight, grad_mixed, d.x ? grad_spectra : nullptr, d.weight);
    if (!d.x) return;
    dft.synthesise(team, w.in, plan.input, grad_spectra, nullptr, {d.x, w.in},
                   [&](Index first, Index points, T* tile) {
                     T* out = d.x + first * w.in;
                     if (w.skip)
                       map(
                           points * w.in, out, [](Vec<T> a, Vec<T> b) { return a + b; }, out, tile);
                     else
                       std::copy_n(tile, points * w.in, out);
                   });
  });
  if (d.skip) skip_sum.write(d.skip);
  if (mlp) mlp->write(d.mlp);
}

}  // namespace nstagger

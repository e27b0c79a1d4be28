// The FNO block y = GELU(spectral(x) + x skip^T + bias), channels-last. Skip, bias and GELU are
// each optional; without them this is the spectral convolution.
//
// Three passes: analyse, mix, synthesise. The pointwise work joins the pass that has its tile in
// cache, and the bias joins the constant Fourier coefficient.
#pragma once

#include "dft.h"
#include "gelu.h"
#include "mixing.h"

namespace nstagger {

struct BlockShape {
  Index batch, in, out;
  int activations;  // how often GELU is applied: 0, 1 or 2
  bool modes_last;  // the layout of the weight and its gradient; see mixing.h
  int threads;
};

constexpr Index kBlockTile = 96;

// `before_gelu` may be null. `spectra` receives the input's modes; `mixed` is workspace.
template <class T>
void block_forward(const DftPlan<T>& plan, BlockShape s, const T* x, const T* weight, const T* skip,
                   const T* bias, T* y, T* before_gelu, T* spectra, T* mixed) {
  Arena arena;
  const BatchDft<T> dft(arena, plan, s.batch, std::max(s.in, s.out), s.threads);
  const Mixer<T> mixer(arena, plan.modes, s.batch, s.in, s.out, s.modes_last, s.threads);
  T* skip_transposed = arena.take<T>(s.in * s.out);
  if (skip) transpose(skip, s.out, s.in, skip_transposed);

  parallel(s.threads, [&](Team team) {
    dft.analyse(team, s.in, plan.input, spectra, nullptr, x,
                [&](int, Index first, Index, T*) { return x + first * s.in; });
    mixer.forward(team, spectra, weight, mixed);
    dft.synthesise(team, s.out, plan.output, mixed, bias, {skip ? x : nullptr, s.in},
                   [&](Index first, Index points, T* tile) {
                     for (Index p = 0; p < points; p += kBlockTile) {
                       const Index rows = std::min(kBlockTile, points - p),
                                   at = (first + p) * s.out;
                       T* z = tile + p * s.out;
                       Lookahead ahead(y + at, rows * s.out);
                       if (skip)
                         multiply<T>({rows,
                                      s.out,
                                      s.in,
                                      {x + (first + p) * s.in, s.in},
                                      {skip_transposed, s.out},
                                      {z, s.out},
                                      {z, s.out},
                                      &ahead});
                       if (before_gelu) std::copy_n(z, rows * s.out, before_gelu + at);
                       if (s.activations == 2) gelu(rows * s.out, z, z);
                       if (s.activations)
                         gelu(rows * s.out, z, y + at);
                       else
                         std::copy_n(z, rows * s.out, y + at);
                     }
                   });
  });
}

// Null gradients are skipped. `grad_bias` is per sample, (B, out). The last two are workspace.
template <class T>
void block_backward(const DftPlan<T>& plan, BlockShape s, const T* grad, const T* x,
                    const T* weight, const T* skip, const T* before_gelu, const T* spectra,
                    T* grad_x, T* grad_weight, T* grad_skip, T* grad_bias, T* grad_mixed,
                    T* grad_spectra) {
  Arena arena;
  const BatchDft<T> dft(arena, plan, s.batch, std::max(s.in, s.out), s.threads);
  const Mixer<T> mixer(arena, plan.modes, s.batch, s.in, s.out, s.modes_last, s.threads);
  Accumulator<T> skip_sum(arena, s.threads, grad_skip ? s.in * s.out : 0);
  const std::vector<T*> slopes = arena.take_each<T>(s.threads, kBlockTile * s.out);

  parallel(s.threads, [&](Team team) {
    dft.analyse(
        team, s.out, plan.output, grad_mixed, grad_bias, grad,
        [&](int part, Index first, Index points, T* tile) {
          const T* grad_z = s.activations ? tile : grad + first * s.out;
          for (Index p = 0; p < points; p += kBlockTile) {
            const Index rows = std::min(kBlockTile, points - p), at = first + p;
            const T* g = grad_z + p * s.out;
            T* chained = tile + p * s.out;
            if (s.activations == 1)
              gelu_backward(rows * s.out, before_gelu + at * s.out, grad + at * s.out, chained);
            if (s.activations == 2) {
              gelu_with_slope(rows * s.out, before_gelu + at * s.out, chained, slopes[team.rank]);
              gelu_backward(rows * s.out, chained, grad + at * s.out, chained);
              map(
                  rows * s.out, chained, [](Vec<T> a, Vec<T> b) { return a * b; }, chained,
                  slopes[team.rank]);
            }
            Lookahead input(x ? x + at * s.in : nullptr, rows * s.in);
            if (skip && grad_x)
              multiply<T>({rows,
                           s.in,
                           s.out,
                           {g, s.out},
                           {skip, s.in},
                           {grad_x + at * s.in, s.in},
                           {},
                           &input});
            if (grad_skip) {
              T* total = skip_sum.next(part);
              multiply<T>({s.out,
                           s.in,
                           rows,
                           {g, 1, s.out},
                           {x + at * s.in, s.in},
                           {total, s.in},
                           {total, s.in}});
            }
          }
          return grad_z;
        });
    mixer.backward(team, spectra, weight, grad_mixed, grad_x ? grad_spectra : nullptr, grad_weight);
    if (!grad_x) return;
    dft.synthesise(team, s.in, plan.input, grad_spectra, nullptr, {grad_x, s.in},
                   [&](Index first, Index points, T* tile) {
                     T* out = grad_x + first * s.in;
                     if (skip)
                       map(points * s.in, out, [](Vec<T> a, Vec<T> b) { return a + b; }, out, tile);
                     else
                       std::copy_n(tile, points * s.in, out);
                   });
  });
  if (grad_skip) skip_sum.write(grad_skip);
}

}  // namespace nstagger

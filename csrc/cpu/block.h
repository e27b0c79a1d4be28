// The FNO block y = a(spectral(x) + x skip^T + bias), channels-last. Skip, bias and the activation
// a are each optional; without them this is the spectral convolution. An MLP may follow, with x as
// its gated residual.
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
  int activations;  // how often it is applied: 0, 1 or 2; at most 1 before an MLP
  Activation kind;
  SpectralWeight<T> weight;
  const T *skip, *bias;
  MlpWeights<T> mlp;  // all null if there is none
};

// Null ones are skipped, but an MLP needs all. The bias's is per sample, (B, out).
template <class T>
struct BlockGradients {
  SpectralWeight<T> weight;
  T *skip, *bias;
  MlpGradients<T> mlp;
};

// A block's work at each point, on a tile of the spectral convolution.
template <class T>
class Epilogue {
 public:
  Epilogue(Arena& arena, const BlockWeights<T>& weights, int threads) : w_(weights) {
    if (w_.skip) skip_.emplace(arena, w_.skip, w_.in, w_.out);
    if (w_.mlp.w1) mlp_.emplace(arena, w_.mlp, threads);
  }

  // The fields begin at the tile's first point. `before_gelu` may be null, and y may be x.
  void forward(const Tile<T>& tile, const T* x, T* before_gelu, T* y) const {
    const Index count = tile.points * w_.out;
    T *const result = mlp_ ? tile.data : y, *z = before_gelu ? before_gelu : tile.data;
    if (skip_)
      skip_->forward(tile.points, x, {tile.data, w_.out}, z, tile.ahead);
    else if (before_gelu)
      std::copy_n(tile.data, count, z);
    if (w_.activations == 2) activate(w_.kind, count, z, tile.data), z = tile.data;
    if (w_.activations) activate(w_.kind, count, z, result), z = result;
    if (mlp_)
      mlp_->forward(tile.rank, tile.points, z, x, y, tile.ahead);
    else if (z != y)
      std::copy_n(z, count, y);
  }

 private:
  const BlockWeights<T> w_;
  std::optional<Linear<T>> skip_;
  std::optional<Mlp<T>> mlp_;
};

template <class T>
class EpilogueAdjoint {
 public:
  EpilogueAdjoint(Arena& arena, const BlockWeights<T>& weights, bool wants_skip, int threads)
      : w_(weights), slopes_(arena.take_each<T>(threads, kMostTilePoints * w_.out)) {
    if (wants_skip) skip_sum_.emplace(arena, threads, w_.in * w_.out);
    if (w_.mlp.w1) mlp_.emplace(arena, w_.mlp, threads);
  }

  // Whether the gradient of z, the sum before any GELU, differs from the result's.
  bool chains() const { return mlp_ || w_.activations; }

  // If it chains, leaves the gradient of z in the tile. `grad_x`, which may be null, gets what
  // reaches x at the same point.
  void backward(const Tile<T>& tile, const T* x, const T* z, const T* grad, T* grad_x) {
    const Index rows = tile.points, count = rows * w_.out;
    T* const slope = slopes_[tile.rank];
    const bool has_slope = w_.activations > (mlp_ ? 0 : 1);
    if (has_slope) activate_with_slope(w_.kind, count, z, tile.data, slope), z = tile.data;
    if (mlp_)
      mlp_->backward(tile.rank, tile.part, rows, z, x, grad, tile.data, grad_x, tile.ahead);
    else if (w_.activations)
      activate_backward(w_.kind, count, z, grad, tile.data);
    if (has_slope)
      map(count, tile.data, [](Vec<T> a, Vec<T> b) { return a * b; }, tile.data, slope);
    const T* grad_z = chains() ? tile.data : grad;
    if (w_.skip && grad_x)
      multiply<T>({rows,
                   w_.in,
                   w_.out,
                   {grad_z, w_.out},
                   {w_.skip, w_.in},
                   {grad_x, w_.in},
                   {mlp_ ? grad_x : nullptr, w_.in},
                   &tile.ahead});
    if (skip_sum_)
      add_outer_products(rows, grad_z, w_.out, x, w_.in, skip_sum_->next(tile.part), tile.ahead);
  }

  void write(const BlockGradients<T>& d) const {
    if (skip_sum_) skip_sum_->write(d.skip);
    if (mlp_) mlp_->write(d.mlp);
  }

 private:
  const BlockWeights<T> w_;
  const std::vector<T*> slopes_;
  std::optional<Accumulator<T>> skip_sum_;
  std::optional<MlpAdjoint<T>> mlp_;
};

template <class T>
void add(Index count, const T* a, const T* b, T* out) {
  map(count, out, [](Vec<T> first, Vec<T> second) { return first + second; }, a, b);
}

// `before_gelu` may be null. `spectra` receives the input's modes; `mixed` is workspace.
template <class T>
void block_forward(const DftPlan<T>& plan, const BlockWeights<T>& w, int threads, Index batch,
                   const T* x, T* y, T* before_gelu, T* spectra, T* mixed) {
  Arena arena;
  const BatchDft<T> dft(arena, plan, batch, std::max(w.in, w.out), threads);
  const Mixer<T> mixer(arena, plan.modes, w.weight.corners, batch, w.in, w.out, threads);
  const Epilogue<T> epilogue(arena, w, threads);
  const Index outputs = w.mlp.w1 ? w.in : w.out;
  parallel(threads, [&](Team team) {
    dft.sweep(team, batch, {}, {&plan.input, w.in, x, spectra}, {{x, w.in}}, [](const Tile<T>&) {});
    mixer.forward(team, batch, spectra, w.weight, mixed);
    dft.sweep(team, batch, {&plan.output, w.out, mixed, w.bias}, {},
              {{w.skip ? x : nullptr, w.in}, {before_gelu, w.out}, {y, outputs}},
              [&](const Tile<T>& t) {
                epilogue.forward(t, x + t.first * w.in, advanced(before_gelu, t.first, w.out),
                                 y + t.first * outputs);
              });
  });
}

// The last two are workspace, and may be the same.
template <class T>
void block_backward(const DftPlan<T>& plan, const BlockWeights<T>& w, int threads, Index batch,
                    const T* grad, const T* x, const T* before_gelu, const T* spectra, T* grad_x,
                    const BlockGradients<T>& d, T* grad_mixed, T* grad_spectra) {
  Arena arena;
  const BatchDft<T> dft(arena, plan, batch, std::max(w.in, w.out), threads);
  const Mixer<T> mixer(arena, plan.modes, w.weight.corners, batch, w.in, w.out, threads);
  EpilogueAdjoint<T> epilogue(arena, w, d.skip, threads);
  const Index outputs = w.mlp.w1 ? w.in : w.out;
  parallel(threads, [&](Team team) {
    dft.sweep(team, batch, {},
              {&plan.output, w.out, epilogue.chains() ? nullptr : grad, grad_mixed, d.bias},
              {{before_gelu, w.out}, {grad, outputs}, {x, w.in}, {w.skip ? grad_x : nullptr, w.in}},
              [&](const Tile<T>& t) {
                epilogue.backward(t, advanced(x, t.first, w.in),
                                  advanced(before_gelu, t.first, w.out), grad + t.first * outputs,
                                  advanced(grad_x, t.first, w.in));
              });
    mixer.backward(team, batch, spectra, w.weight, grad_mixed, grad_x ? grad_spectra : nullptr,
                   d.weight);
    if (!grad_x) return;
    dft.sweep(team, batch, {&plan.input, w.in, grad_spectra}, {}, {{grad_x, w.in}},
              [&](const Tile<T>& t) {
                T* out = grad_x + t.first * w.in;
                if (w.skip)
                  add(t.points * w.in, out, t.data, out);
                else
                  std::copy_n(t.data, t.points * w.in, out);
              });
  });
  epilogue.write(d);
}

}  // namespace nstagger

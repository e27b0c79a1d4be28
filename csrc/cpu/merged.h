// No GELU follows an FNO's last sum, spectral(x) + x skip^T + bias. So the next linear layer W can
// be taken into its terms: into the skip, into the bias, and into the spectra, which have far fewer
// rows than the grid has points. That saves a whole product at each point.
#pragma once

#include "block.h"

namespace nstagger {

template <class T>
class MergedLayer {
 public:
  // W is the first layer of `next`.
  MergedLayer(Arena& arena, const BlockWeights<T>& block, const MlpWeights<T>& next)
      : block_(block), layer_(arena, next.w1, next.in, next.hidden), mlp_(next) {
    const Index width = next.in, hidden = next.hidden;
    T *const skip = arena.take<T>(hidden * width), *const bias = arena.take<T>(hidden);
    multiply<T>({hidden, width, width, {next.w1, width}, {block.skip, width}, {skip, width}});
    Lookahead ahead;
    layer_.forward(1, block.bias, {next.b1, 0}, bias, ahead);
    mlp_.w1 = skip, mlp_.b1 = bias;
  }

  // `next` as a function of the block's input. The spectral term is to be added to its first sums.
  const MlpWeights<T>& mlp() const { return mlp_; }

  // out = spectra W^T
  void forward(Team team, Index rows, const T* spectra, T* out) const {
    const Index in = layer_.in, hidden = layer_.out;
    each_tile<T>(
        team, rows, tile_points(in), {{spectra, in}, {out, hidden}}, [&](const Tile<T>& t) {
          layer_.forward(t.points, spectra + t.first * in, {}, out + t.first * hidden, t.ahead);
        });
  }

 protected:
  const BlockWeights<T> block_;
  const Linear<T> layer_;
  MlpWeights<T> mlp_;
};

template <class T>
class MergedLayerAdjoint : public MergedLayer<T> {
  using MergedLayer<T>::block_, MergedLayer<T>::layer_;

 public:
  MergedLayerAdjoint(Arena& arena, const BlockWeights<T>& block, const MlpWeights<T>& next,
                     int threads)
      : MergedLayer<T>(arena, block, next),
        skip_(arena, block.skip, next.in, next.in),
        merged_(arena.take<T>(next.hidden * next.in)),
        through_modes_(arena, threads, next.hidden * next.in) {}

  void backward(Team team, Index rows, const T* spectra, const T* grad, T* grad_spectra) {
    const Index in = layer_.in, hidden = layer_.out;
    each_tile<T>(team, rows, tile_points(in), {{grad, hidden}, {spectra, in}, {grad_spectra, in}},
                 [&](const Tile<T>& t) {
                   const T* own = grad + t.first * hidden;
                   add_outer_products(t.points, own, hidden, spectra + t.first * in, in,
                                      through_modes_.next(t.part), t.ahead);
                   layer_.backward(t.points, own, {}, grad_spectra + t.first * in, t.ahead);
                 });
  }

  // `next` comes with the gradients of mlp(), and leaves with its own. The first sample gets all of
  // the bias's.
  void write(const MlpGradients<T>& next, const BlockGradients<T>& block, Index batch) const {
    const Index width = layer_.in, hidden = layer_.out;
    Lookahead ahead;
    std::copy_n(next.w1, hidden * width, merged_);
    multiply<T>(
        {width, width, hidden, {layer_.weight, 1, width}, {merged_, width}, {block.skip, width}});
    std::fill_n(block.bias, batch * width, T(0));
    layer_.backward(1, next.b1, {}, block.bias, ahead);
    through_modes_.write(next.w1);
    skip_.forward(hidden, merged_, {next.w1, width}, next.w1, ahead);
    add_outer_products<T>(1, next.b1, hidden, block_.bias, width, next.w1, ahead);
  }

 private:
  const Linear<T> skip_;
  T* const merged_;
  Accumulator<T> through_modes_;
};

}  // namespace nstagger

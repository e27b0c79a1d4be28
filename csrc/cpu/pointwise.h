// The pointwise MLP y = [a](a(x w1^T + b1) w2^T + b2 + gate * residual), channels-last, with an
// activation a.
//
// Points go through both layers a tile at a time, so the hidden layer never leaves the cache.
// The backward pass computes it again, unless the caller has kept it.
#pragma once

#include "activation.h"
#include "gemm.h"
#include "tiles.h"

namespace nstagger {

template <class T>
struct MlpWeights {
  Index in, hidden, out;
  bool activate;
  Activation kind;
  const T *w1, *b1, *w2, *b2, *gate;  // without a gate there is no residual
};

template <class T>
struct MlpGradients {
  T *w1, *b1, *w2, *b2, *gate;
};

// A weight (out, in) with its transpose, since either may be the better operand.
template <class T>
struct Linear {
  Index in, out;
  const T* weight;
  T* transposed;

  Linear(Arena& arena, const T* matrix, Index inputs, Index outputs)
      : in(inputs), out(outputs), weight(matrix), transposed(arena.take<T>(in * out)) {
    transpose(weight, out, in, transposed);
  }

  // y = base + x weight^T
  void forward(Index rows, const T* x, Rows<const T> base, T* y, Lookahead& ahead) const {
    apply(rows, in, out, x, weight, transposed, base, y, ahead);
  }
  void backward(Index rows, const T* grad, Rows<const T> base, T* grad_x, Lookahead& ahead) const {
    apply(rows, out, in, grad, transposed, weight, base, grad_x, ahead);
  }

 private:
  static void apply(Index rows, Index from, Index to, const T* x, const T* by_output,
                    const T* by_input, Rows<const T> base, T* y, Lookahead& ahead) {
    if (to <= 2 && from >= 16)
      multiply_narrow(rows, to, from, x, by_output, base, y);
    else
      multiply<T>({rows, to, from, {x, from}, {by_input, to}, {y, to}, base, &ahead});
  }
};

// total (rows, columns) += left^T right, over the points of a tile.
template <class T>
void add_outer_products(Index points, const T* left, Index rows, const T* right, Index columns,
                        T* total, Lookahead& ahead) {
  multiply<T>({rows,
               columns,
               points,
               {left, 1, rows},
               {right, columns},
               {total, columns},
               {total, columns},
               &ahead});
}

// Works on runs of points, so that a block can call it on a tile that it has in cache.
template <class T>
class Mlp {
 public:
  Mlp(Arena& arena, const MlpWeights<T>& weights, int threads)
      : w_(weights),
        first_(arena, w_.w1, w_.in, w_.hidden),
        second_(arena, w_.w2, w_.hidden, w_.out),
        tile_(w_.hidden > 64   ? 48
              : w_.hidden > 16 ? 96
                               : 192),
        hidden_(arena.take_each<T>(threads, tile_ * w_.hidden)),
        repeated_(arena.take<T>(2 * kGateRows * w_.out)) {
    for (Index row = 0; w_.gate && row < kGateRows; ++row) {
      std::copy_n(w_.gate, w_.out, repeated_ + row * w_.out);
      std::copy_n(w_.b2, w_.out, repeated_ + (kGateRows + row) * w_.out);
    }
  }

  // y may be the residual. `base`, if given, has a row for each point in place of the first bias.
  // `before_gelu`, if given, receives the first layer's sums.
  void forward(int rank, Index points, const T* x, const T* residual, T* y, Lookahead& ahead,
               const T* base = nullptr, T* before_gelu = nullptr) const {
    for (Index at = 0; at < points; at += tile_) {
      const Index rows = std::min(tile_, points - at);
      T *hidden = hidden_[rank], *out = y + at * w_.out;
      T* const sums = before_gelu ? before_gelu + at * w_.hidden : hidden;
      first_.forward(
          rows, x + at * w_.in,
          base ? Rows<const T>{base + at * w_.hidden, w_.hidden} : Rows<const T>{w_.b1, 0}, sums,
          ahead);
      activate(w_.kind, rows * w_.hidden, sums, hidden);
      second_layer(rows, hidden, w_.gate ? residual + at * w_.out : nullptr, out, ahead);
      if (w_.activate) activate(w_.kind, rows * w_.out, out, out);
    }
  }

 protected:
  void second_layer(Index rows, const T* hidden, const T* residual, T* z, Lookahead& ahead) const {
    const Index run = kGateRows * w_.out;
    for (Index at = 0; residual && at < rows * w_.out; at += run)
      map(
          std::min(run, rows * w_.out - at), z + at,
          [](Vec<T> value, Vec<T> gate, Vec<T> bias) { return bias + gate * value; }, residual + at,
          repeated_, repeated_ + run);
    second_.forward(rows, hidden, residual ? Rows<const T>{z, w_.out} : Rows<const T>{w_.b2, 0}, z,
                    ahead);
  }

  static constexpr Index kGateRows = 16;  // gate and bias are repeated, so narrow rows fill vectors
  const MlpWeights<T> w_;
  const Linear<T> first_, second_;
  const Index tile_;
  const std::vector<T*> hidden_;
  T* const repeated_;
};

template <class T>
class MlpAdjoint : Mlp<T> {
  using Mlp<T>::w_, Mlp<T>::first_, Mlp<T>::second_, Mlp<T>::tile_, Mlp<T>::hidden_;

 public:
  MlpAdjoint(Arena& arena, const MlpWeights<T>& weights, int threads)
      : Mlp<T>(arena, weights, threads),
        slopes_(arena.take_each<T>(threads, tile_ * w_.hidden)),
        result_(arena.take_each<T>(threads, tile_ * w_.out)),
        turned_(arena.take<T>(w_.in * w_.hidden)),
        w1_(arena, threads, w_.in * w_.hidden),
        b1_(arena, threads, w_.hidden),
        w2_(arena, threads, w_.out * w_.hidden),
        b2_(arena, threads, w_.out),
        gate_(arena, threads, w_.out) {}

  // grad_x may be null, x itself, or grad_residual, which then receives both. That may not be grad.
  // `before_gelu` is what forward() kept, if it did, and `grad_base` may be null.
  void backward(int rank, int part, Index points, const T* x, const T* residual, const T* grad,
                T* grad_x, T* grad_residual, Lookahead& ahead, const T* before_gelu = nullptr,
                T* grad_base = nullptr) {
    const Index in = w_.in, width = w_.hidden, out = w_.out;
    for (Index at = 0; at < points; at += tile_) {
      const Index rows = std::min(tile_, points - at);
      T* hidden = grad_base ? grad_base + at * width : hidden_[rank];
      T *slope = slopes_[rank], *result = result_[rank];
      const T *inputs = x + at * in, *g = grad + at * out, *gate = w_.gate;
      const T* skipped = gate ? residual + at * out : nullptr;
      T *to_x = grad_x ? grad_x + at * in : nullptr,
        *to_skipped = gate ? grad_residual + at * out : nullptr;
      if (!before_gelu) first_.forward(rows, inputs, {w_.b1, 0}, hidden, ahead);
      activate_with_slope(w_.kind, rows * width, before_gelu ? before_gelu + at * width : hidden,
                          hidden, slope);
      if (w_.activate) {
        this->second_layer(rows, hidden, skipped, result, ahead);
        activate_backward(w_.kind, rows * out, result, g, result);
        g = result;
      }
      add_outer_products(rows, g, out, hidden, width, w2_.next(part), ahead);
      add_column_sums(rows, out, b2_.next(part),
                      [=](Index i, Index, auto read, auto) NS_ALWAYS { return read(g + i); });
      if (gate)
        add_column_sums(rows, out, gate_.next(part),
                        [=](Index i, Index c, auto read, auto write) NS_ALWAYS {
                          const Vec<T> value = read(g + i);
                          write(to_skipped + i, value * read(gate + c));
                          return value * read(skipped + i);
                        });
      second_.backward(rows, g, {}, hidden, ahead);
      add_column_sums(rows, width, b1_.next(part),
                      [=](Index i, Index, auto read, auto write) NS_ALWAYS {
                        const Vec<T> value = read(hidden + i) * read(slope + i);
                        write(hidden + i, value);
                        return value;
                      });
      add_outer_products(rows, inputs, in, hidden, width, w1_.next(part), ahead);
      if (grad_x)
        first_.backward(rows, hidden, {to_x == to_skipped ? to_x : nullptr, in}, to_x, ahead);
    }
  }

  void write(const MlpGradients<T>& d) const {
    w1_.write(turned_), transpose<T>(turned_, w_.in, w_.hidden, d.w1);
    b1_.write(d.b1), w2_.write(d.w2), b2_.write(d.b2);
    if (w_.gate) gate_.write(d.gate);
  }

 private:
  const std::vector<T*> slopes_, result_;
  T* const turned_;  // the first layer's gradient is summed transposed
  Accumulator<T> w1_, b1_, w2_, b2_, gate_;
};

// y = x weight^T + bias. The bias may be null.
template <class T>
void linear_forward(int threads, Index points, Index in, Index out, const T* weight, const T* bias,
                    const T* x, T* y) {
  Arena arena;
  const Linear<T> layer(arena, weight, in, out);
  each_tile<T>(threads, points, tile_points(std::max(in, out)), {{x, in}, {y, out}},
               [&](const Tile<T>& t) {
                 layer.forward(t.points, x + t.first * in, {bias, 0}, y + t.first * out, t.ahead);
               });
}

// `grad_x` may be null.
template <class T>
void linear_backward(int threads, Index points, Index in, Index out, const T* weight, const T* x,
                     const T* grad, T* grad_x, T* grad_weight, T* grad_bias) {
  Arena arena;
  const Linear<T> layer(arena, weight, in, out);
  Accumulator<T> weights(arena, threads, in * out), biases(arena, threads, out);
  const bool turns = in < out;  // so that the wider side fills the vectors
  each_tile<T>(threads, points, tile_points(std::max(in, out)),
               {{x, in}, {grad, out}, {grad_x, in}}, [&](const Tile<T>& t) {
                 const T *own = x + t.first * in, *g = grad + t.first * out;
                 T* const total = weights.next(t.part);
                 turns ? add_outer_products(t.points, own, in, g, out, total, t.ahead)
                       : add_outer_products(t.points, g, out, own, in, total, t.ahead);
                 add_column_sums(t.points, out, biases.next(t.part),
                                 [=](Index i, Index, auto read, auto)
                                     NS_ALWAYS { return read(g + i); });
                 if (grad_x) layer.backward(t.points, g, {}, grad_x + t.first * in, t.ahead);
               });
  biases.write(grad_bias), weights.write(turns ? layer.transposed : grad_weight);
  if (turns) transpose<T>(layer.transposed, in, out, grad_weight);
}

template <class T>
void mlp_forward(const MlpWeights<T>& w, int threads, Index points, const T* x, const T* residual,
                 T* y) {
  Arena arena;
  const Mlp<T> mlp(arena, w, threads);
  each_tile<T>(threads, points, tile_points(w.in),
               {{x, w.in}, {residual == x ? nullptr : residual, w.out}, {y, w.out}},
               [&](const Tile<T>& t) {
                 mlp.forward(t.rank, t.points, x + t.first * w.in,
                             advanced(residual, t.first, w.out), y + t.first * w.out, t.ahead);
               });
}

template <class T>
void mlp_backward(const MlpWeights<T>& w, int threads, Index points, const T* x, const T* residual,
                  const T* grad, T* grad_x, T* grad_residual, const MlpGradients<T>& gradients) {
  Arena arena;
  MlpAdjoint<T> mlp(arena, w, threads);
  each_tile<T>(threads, points, tile_points(w.in),
               {{x, w.in},
                {residual == x ? nullptr : residual, w.out},
                {grad, w.out},
                {grad_residual, w.out},
                {grad_x, w.in}},
               [&](const Tile<T>& t) {
                 mlp.backward(t.rank, t.part, t.points, x + t.first * w.in,
                              advanced(residual, t.first, w.out), grad + t.first * w.out,
                              advanced(grad_x, t.first, w.in),
                              advanced(grad_residual, t.first, w.out), t.ahead);
               });
  mlp.write(gradients);
}

}  // namespace nstagger

// The pointwise MLP y = [GELU](GELU(x w1^T + b1) w2^T + b2 + gate * residual), channels-last.
//
// Points go through both layers a tile at a time, so the hidden layer never leaves the cache.
// The backward pass recomputes it, which costs less than storing and reading it would.
#pragma once

#include "gelu.h"
#include "gemm.h"
#include "parallel.h"

namespace nstagger {

template <class T>
struct MlpWeights {
  Index in, hidden, out;
  bool activate;
  const T *w1, *b1, *w2, *b2, *gate;  // without a gate there is no residual
};

template <class T>
struct MlpGradients {
  T *w1_transposed, *b1, *w2, *b2, *gate;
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

  void forward(Index rows, const T* x, const T* bias, T* y, Lookahead ahead = {}) const {
    apply(rows, in, out, x, weight, transposed, bias, y, ahead);
  }
  void backward(Index rows, const T* grad, T* grad_x, Lookahead ahead = {}) const {
    apply(rows, out, in, grad, transposed, weight, nullptr, grad_x, ahead);
  }

 private:
  static void apply(Index rows, Index from, Index to, const T* x, const T* by_output,
                    const T* by_input, const T* bias, T* y, Lookahead ahead) {
    if (to <= 2 && from >= 16)
      multiply_narrow(rows, to, from, x, by_output, bias, y);
    else
      multiply<T>({rows, to, from, {x, from}, {by_input, to}, {y, to}, {bias, 0}, &ahead});
  }
};

// total (rows, columns) += left^T right, over the points of a tile.
template <class T>
void add_outer_products(Index points, const T* left, Index rows, const T* right, Index columns,
                        T* total, Lookahead ahead = {}) {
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
        tile_(w_.hidden > 64 ? 48 : 96),
        hidden_(arena.take_each<T>(threads, tile_ * w_.hidden)),
        gates_(arena.take<T>(kGateRows * w_.out)) {
    for (Index row = 0; w_.gate && row < kGateRows; ++row)
      std::copy_n(w_.gate, w_.out, gates_ + row * w_.out);
  }

  void forward(int rank, Index points, const T* x, const T* residual, T* y) const {
    for (Index at = 0; at < points; at += tile_) {
      const Index rows = std::min(tile_, points - at), next = std::min(tile_, points - at - rows);
      T *hidden = hidden_[rank], *out = y + at * w_.out;
      first_.forward(rows, x + at * w_.in, w_.b1, hidden, {out, rows * w_.out});
      gelu(rows * w_.hidden, hidden, hidden);
      second_layer(rows, hidden, w_.gate ? residual + at * w_.out : nullptr, out,
                   {x + (at + rows) * w_.in, next * w_.in});
      if (w_.activate) gelu(rows * w_.out, out, out);
    }
  }

 protected:
  void second_layer(Index rows, const T* hidden, const T* residual, T* z, Lookahead ahead) const {
    second_.forward(rows, hidden, w_.b2, z, ahead);
    for (Index at = 0; residual && at < rows * w_.out; at += kGateRows * w_.out)
      map(
          std::min(kGateRows * w_.out, rows * w_.out - at), z + at,
          [](Vec<T> sum, Vec<T> value, Vec<T> gate) { return sum + gate * value; }, z + at,
          residual + at, gates_);
  }

  static constexpr Index kGateRows = 16;  // the gate is repeated, so that narrow rows fill vectors
  const MlpWeights<T> w_;
  const Linear<T> first_, second_;
  const Index tile_;
  const std::vector<T*> hidden_;
  T* const gates_;
};

template <class T>
class MlpAdjoint : Mlp<T> {
  using Mlp<T>::w_, Mlp<T>::first_, Mlp<T>::second_, Mlp<T>::tile_, Mlp<T>::hidden_;

 public:
  MlpAdjoint(Arena& arena, const MlpWeights<T>& weights, int threads)
      : Mlp<T>(arena, weights, threads),
        slopes_(arena.take_each<T>(threads, tile_ * w_.hidden)),
        result_(arena.take_each<T>(threads, tile_ * w_.out)),
        w1_(arena, threads, w_.in * w_.hidden),
        b1_(arena, threads, w_.hidden),
        w2_(arena, threads, w_.out * w_.hidden),
        b2_(arena, threads, w_.out),
        gate_(arena, threads, w_.out) {}

  // grad_x may be null, or x itself.
  void backward(int rank, int part, Index points, const T* x, const T* residual, const T* grad,
                T* grad_x, T* grad_residual) {
    const Index in = w_.in, width = w_.hidden, out = w_.out;
    for (Index at = 0; at < points; at += tile_) {
      const Index rows = std::min(tile_, points - at), next = std::min(tile_, points - at - rows);
      T *hidden = hidden_[rank], *slope = slopes_[rank], *result = result_[rank];
      const T *inputs = x + at * in, *g = grad + at * out, *gate = w_.gate;
      const T* skipped = gate ? residual + at * out : nullptr;
      T *to_x = grad_x ? grad_x + at * in : nullptr,
        *to_skipped = gate ? grad_residual + at * out : nullptr;
      first_.forward(rows, inputs, w_.b1, hidden, {gate ? skipped : g, rows * out});
      gelu_with_slope(rows * width, hidden, hidden, slope);
      if (w_.activate) {
        this->second_layer(rows, hidden, skipped, result, {g, rows * out});
        gelu_backward(rows * out, result, g, result);
        g = result;
      }
      add_outer_products(rows, g, out, hidden, width, w2_.next(part), {to_skipped, rows * out});
      add_column_sums(rows, out, b2_.next(part),
                      [=](Index i, Index, auto read, auto) NS_ALWAYS { return read(g + i); });
      if (gate)
        add_column_sums(rows, out, gate_.next(part),
                        [=](Index i, Index c, auto read, auto write) NS_ALWAYS {
                          const Vec<T> value = read(g + i);
                          write(to_skipped + i, value * read(gate + c));
                          return value * read(skipped + i);
                        });
      second_.backward(rows, g, hidden, {to_x, rows * in});
      add_column_sums(rows, width, b1_.next(part),
                      [=](Index i, Index, auto read, auto write) NS_ALWAYS {
                        const Vec<T> value = read(hidden + i) * read(slope + i);
                        write(hidden + i, value);
                        return value;
                      });
      add_outer_products(rows, inputs, in, hidden, width, w1_.next(part),
                         {inputs + rows * in, next * in});
      if (grad_x) first_.backward(rows, hidden, to_x);
    }
  }

  void write(const MlpGradients<T>& d) const {
    w1_.write(d.w1_transposed), b1_.write(d.b1), w2_.write(d.w2), b2_.write(d.b2);
    if (w_.gate) gate_.write(d.gate);
  }

 private:
  const std::vector<T*> slopes_, result_;
  Accumulator<T> w1_, b1_, w2_, b2_, gate_;
};

// Moves on by whole points, and keeps null as it is.
template <class T>
T* advanced(T* field, Index points, Index channels) {
  return field ? field + points * channels : nullptr;
}

template <class T>
void mlp_forward(const MlpWeights<T>& w, int threads, Index points, const T* x, const T* residual,
                 T* y) {
  Arena arena;
  const Mlp<T> mlp(arena, w, threads);
  parallel(threads, [&](Team team) {
    team.each_part(points, [&](int, Range range) {
      const Index at = range.begin;
      mlp.forward(team.rank, range.end - at, x + at * w.in, advanced(residual, at, w.out),
                  y + at * w.out);
    });
  });
}

template <class T>
void mlp_backward(const MlpWeights<T>& w, int threads, Index points, const T* x, const T* residual,
                  const T* grad, T* grad_x, T* grad_residual, const MlpGradients<T>& gradients) {
  Arena arena;
  MlpAdjoint<T> mlp(arena, w, threads);
  parallel(threads, [&](Team team) {
    team.each_part(points, [&](int part, Range range) {
      const Index at = range.begin;
      mlp.backward(team.rank, part, range.end - at, x + at * w.in, advanced(residual, at, w.out),
                   grad + at * w.out, advanced(grad_x, at, w.in),
                   advanced(grad_residual, at, w.out));
    });
  });
  mlp.write(gradients);
}

}  // namespace nstagger

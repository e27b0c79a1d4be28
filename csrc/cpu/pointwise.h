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
struct MlpInputs {
  Index points, in, hidden, out;
  bool activate;
  int threads;
  const T *x, *w1, *b1, *w2, *b2, *residual, *gate;  // the last two are null together
};

template <class T>
struct MlpGradients {
  T *x, *w1_transposed, *b1, *w2, *b2, *residual, *gate;  // x, residual and gate may be null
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

  void forward(Index rows, const T* x, const T* bias, T* y) const {
    apply(rows, in, out, x, weight, transposed, bias, y);
  }
  void backward(Index rows, const T* grad, T* grad_x) const {
    apply(rows, out, in, grad, transposed, weight, nullptr, grad_x);
  }

 private:
  static void apply(Index rows, Index from, Index to, const T* x, const T* by_output,
                    const T* by_input, const T* bias, T* y) {
    if (to <= 2 && from >= 16)
      multiply_narrow(rows, to, from, x, by_output, bias, y);
    else
      multiply<T>({rows, to, from, {x, from}, {by_input, to}, {y, to}, {bias, 0}});
  }
};

template <class T>
class Mlp {
 public:
  Mlp(Arena& arena, const MlpInputs<T>& inputs)
      : arena_(arena),
        a_(inputs),
        first_(arena, a_.w1, a_.in, a_.hidden),
        second_(arena, a_.w2, a_.hidden, a_.out),
        tile_(a_.hidden > 64 ? 48 : 96),
        hidden_(arena.take_each<T>(a_.threads, tile_ * a_.hidden)),
        result_(arena.take_each<T>(a_.threads, tile_ * a_.out)) {}

  void forward(T* y) const {
    each_tile([&](int rank, int, Index at, Index rows) {
      T *hidden = hidden_[rank], *out = y + at * a_.out;
      first_.forward(rows, a_.x + at * a_.in, a_.b1, hidden);
      gelu(rows * a_.hidden, hidden, hidden);
      second_layer(at, rows, hidden, a_.activate ? result_[rank] : out);
      if (a_.activate) gelu(rows * a_.out, result_[rank], out);
    });
  }

  void backward(const T* grad, const MlpGradients<T>& d) const {
    const Index in = a_.in, width = a_.hidden, out = a_.out;
    const std::vector<T*> slopes = arena_.take_each<T>(a_.threads, tile_ * width);
    Accumulator<T> w1(arena_, a_.threads, in * width), b1(arena_, a_.threads, width);
    Accumulator<T> w2(arena_, a_.threads, out * width), b2(arena_, a_.threads, out),
        gate(arena_, a_.threads, out);
    const auto product = [](Vec<T> u, Vec<T> v) { return u * v; };
    each_tile([&](int rank, int part, Index at, Index rows) {
      T *hidden = hidden_[rank], *slope = slopes[rank], *result = result_[rank];
      const T *x = a_.x + at * in, *g = grad + at * out;
      first_.forward(rows, x, a_.b1, hidden);
      gelu_with_slope(rows * width, hidden, hidden, slope);
      if (a_.activate) {
        second_layer(at, rows, hidden, result);
        gelu_backward(rows * out, result, g, result);
        g = result;
      }
      T* total = w2.next(part);
      multiply<T>({out, width, rows, {g, 1, out}, {hidden, width}, {total, width}, {total, width}});
      add_column_sums(rows, out, g, b2.next(part));
      second_.backward(rows, g, hidden);
      map(rows * width, hidden, product, hidden, slope);
      total = w1.next(part);
      multiply<T>({in, width, rows, {x, 1, in}, {hidden, width}, {total, width}, {total, width}});
      add_column_sums(rows, width, hidden, b1.next(part));
      if (d.x) first_.backward(rows, hidden, d.x + at * in);
      if (!a_.residual) return;
      for (Index r = 0; r < rows; ++r)
        map(out, d.residual + (at + r) * out, product, g + r * out, a_.gate);
      map(rows * out, result, product, g, a_.residual + at * out);
      add_column_sums(rows, out, result, gate.next(part));
    });
    w1.write(d.w1_transposed), b1.write(d.b1), w2.write(d.w2), b2.write(d.b2);
    if (a_.residual) gate.write(d.gate);
  }

 private:
  template <class Body>
  void each_tile(Body body) const {
    parallel(a_.threads, [&](Team team) {
      team.each_part(a_.points, [&](int part, Range range) {
        for (Index at = range.begin; at < range.end; at += tile_)
          body(team.rank, part, at, std::min(tile_, range.end - at));
      });
    });
  }

  void second_layer(Index at, Index rows, const T* hidden, T* z) const {
    second_.forward(rows, hidden, a_.b2, z);
    for (Index r = 0; a_.residual && r < rows; ++r)
      map(
          a_.out, z + r * a_.out,
          [](Vec<T> sum, Vec<T> value, Vec<T> gate) { return sum + gate * value; }, z + r * a_.out,
          a_.residual + (at + r) * a_.out, a_.gate);
  }

  Arena& arena_;
  const MlpInputs<T> a_;
  const Linear<T> first_, second_;
  const Index tile_;
  const std::vector<T*> hidden_, result_;
};

}  // namespace nstagger

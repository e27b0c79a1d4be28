// The truncated DFT along one axis: projections on 1, cos(kx) and sin(kx), k = 1..top.
//
// Points j and n - j have equal cosines and opposite sines. On an even axis, points j and
// j + n/2 also agree for even k, and are opposite for odd k. So a step folds two or four points in
// registers, and takes one product for each row of the result.
#pragma once

#include <array>
#include <cmath>
#include <utility>
#include <vector>

#include "lookahead.h"

namespace nstagger {

// Matrices `pitch` apart, each with one row per point or per coefficient.
template <class T>
struct Lines {
  T* data;
  Index stride, pitch = 0;
};

template <class T>
class Axis {
 public:
  Index n = 1, top = 0;

  Axis() = default;
  Axis(Index points, Index top_frequency)
      : n(points),
        top(top_frequency),
        steps_(n % 2 ? n / 2 + 1 : n / 4 + 1),
        first_pairs_(n % 2 ? top : top / 2),
        weighted_(steps_ * rows()),
        waves_(ceil_div(steps_, kSteps) * kSteps * rows()) {
    for (Index j = 0; j < steps_; ++j)
      for (Index k = 0; k <= top; ++k)
        for (int sine = 0; sine <= (k > 0); ++sine) {
          const Index turn = k * j % n, r = row(k, sine);
          const double angle = 6.283185307179586476925 * double(turn) / double(n);
          const bool is_zero = sine ? 2 * turn % n == 0 : 4 * turn == n || 4 * turn == 3 * n;
          const T wave = is_zero ? T(0) : T(sine ? std::sin(angle) : std::cos(angle));
          waves_[(j / kSteps * rows() + r) * kSteps + j % kSteps] = wave;
          weighted_[j * rows() + r] = j == 0 || 4 * j == n ? wave / 2 : wave;  // folded on itself
        }
  }

  Index rows() const { return 2 * top + 1; }

  // The constant comes first, then pairs (cosine, sine). On an even axis even k go before odd.
  Index row(Index k, bool sine) const {
    return k == 0 ? 0 : sine + (n % 2 ? 2 * k - 1 : k % 2 ? 2 * first_pairs_ + k : k - 1);
  }

  // From n rows to rows(), in each of `count` matrices.
  void analyse(Lines<const T> in, Lines<T> out, Index count, Index columns,
               Lookahead& ahead) const {
    columns < W ? analyse<true>(in, out, count, columns, ahead)
                : analyse<false>(in, out, count, columns, ahead);
  }

  // The transpose of analyse.
  void synthesise(Lines<const T> in, Lines<T> out, Index count, Index columns,
                  Lookahead& ahead) const {
    static constexpr Expansion kernels[2][2] = {
        {&Axis::expand<true, false>, &Axis::expand<true, true>},
        {&Axis::expand<false, false>, &Axis::expand<false, true>}};
    const Expansion kernel = kernels[n % 2][columns < W];
    each_strip<2>(in, out, count, columns,
                  [&](const Strip& strip) { (this->*kernel)(strip, ahead); });
  }

 private:
  static constexpr int W = kWidth<T>, kVectors = kRegisters / 16, kPairs = 6, kSteps = 3;
  enum Fold { kHalves, kEven, kOdd };

  // One or two vectors of columns. A masked one has only `columns` of them.
  struct Strip {
    Rows<const T> in;
    Rows<T> out;
    Index in_second, out_second;
    int columns;

    template <bool Masked>
    NS_INLINE Vec<T> read(const T* at, int v) const {
      return Masked ? load_partial(at + v * in_second, columns) : load(at + v * in_second);
    }
    template <bool Masked>
    NS_INLINE void write(T* at, int v, Vec<T> value) const {
      Masked ? store_partial(at + v * out_second, value, columns)
             : store(at + v * out_second, value);
    }
  };
  using Expansion = void (Axis::*)(const Strip&, Lookahead&) const;

  // A strip may span two matrices. A short last vector steps back over its neighbour.
  template <int V, class Body>
  NS_INLINE static void each_strip(Lines<const T> in, Lines<T> out, Index count, Index columns,
                                   Body body) {
    for (Index line = 0, column = 0; line < count;) {
      Index from[2] = {}, to[2] = {};
      NS_UNROLLED (v, V) {
        const Index c = std::max<Index>(0, std::min(column, columns - W));
        from[v] = line < count ? line * in.pitch + c : from[0];
        to[v] = line < count ? line * out.pitch + c : to[0];
        if ((column += W) >= columns) column = 0, ++line;
      }
      body(Strip{{in.data + from[0], in.stride},
                 {out.data + to[0], out.stride},
                 from[V - 1] - from[0],
                 to[V - 1] - to[0],
                 int(std::min<Index>(columns, W))});
    }
  }

  // Masked strips are rare, so they do with fewer kernels.
  template <bool Masked>
  void analyse(Lines<const T> in, Lines<T> out, Index count, Index columns,
               Lookahead& ahead) const {
    constexpr int kMost = Masked ? 2 : kPairs;
    constexpr auto sizes = std::make_integer_sequence<int, kMost + 1>{};
    static constexpr std::array kernels{projections<kHalves, Masked>(sizes),
                                        projections<kEven, Masked>(sizes),
                                        projections<kOdd, Masked>(sizes)};
    const auto run = [&](const Strip& strip, Fold fold, Index first, Index pairs) NS_ALWAYS {
      do {
        const Index now = pairs <= kMost ? pairs : pairs <= 2 * kMost ? pairs / 2 : kMost;
        (this->*kernels[fold][now])(strip, 1 + 2 * first, ahead);
        first += now, pairs -= now;
      } while (pairs);
    };
    each_strip<kVectors>(in, out, count, columns, [&](const Strip& strip) {
      run(strip, n % 2 ? kHalves : kEven, 0, first_pairs_);
      if (top > first_pairs_) run(strip, kOdd, first_pairs_, top - first_pairs_);
    });
  }

  template <Fold How, bool Masked, int... Pairs>
  static constexpr auto projections(std::integer_sequence<int, Pairs...>) {
    return std::array{&Axis::project<How, Pairs, Masked>...};
  }

  // The rows from `first` on. Unless they are of odd k, the constant is summed beside them.
  template <Fold How, int Pairs, bool Masked>
  void project(const Strip& given, Index first, Lookahead& ahead) const {
    const Strip strip = given;
    constexpr int V = kVectors, kRows = 2 * Pairs;
    // Long sums go in pieces, which keeps their rounding error near an FFT's.
    const Index piece = steps_ <= 40 ? 40 : steps_ <= 2048 ? 24 : 128;
    const Index stride = strip.in.stride, half = n / 2 * stride, next = rows();
    const T *a = strip.in.data, *b = a, *weights = weighted_.data() + first;
    Index back = (n - 1) * stride;
    for (Index begin = 0; begin < steps_; begin += piece) {
      const Index steps = std::min(piece, steps_ - begin);
      ahead.during(steps * kRows * V);
      Vec<T> total[kRows + 1][V];
      NS_UNROLLED (r, kRows + 1)
        NS_UNROLLED (v, V) total[r][v] = Vec<T>{};
      const T* opposite = strip.in.data + half - begin * stride;
      for (Index j = steps; j > 0; --j) {
        Vec<T> folded[2][V];
        NS_UNROLLED (v, V) {
          Vec<T> p = strip.template read<Masked>(a, v), q = strip.template read<Masked>(b, v);
          if constexpr (How != kHalves) {
            const Vec<T> far_p = strip.template read<Masked>(a + half, v),
                         far_q = strip.template read<Masked>(opposite, v);
            p = How == kEven ? p + far_p : p - far_p, q = How == kEven ? q + far_q : q - far_q;
          }
          folded[0][v] = p + q, folded[1][v] = p - q;
        }
        NS_UNROLLED (r, kRows + (How != kOdd)) {
          const Vec<T> factor = splat(r == kRows ? weights[-first] : weights[r]);
          NS_UNROLLED (v, V) total[r][v] += factor * folded[r % 2][v];
        }
        a += stride, b += back, back = -stride, opposite -= stride,
                                weights = opaque(weights + next);
      }
      // A strip that overlaps an earlier one begins afresh, and so writes the same numbers.
      T* out = strip.out[first];
      NS_UNROLLED (r, kRows + (How != kOdd)) {
        if (r == kRows && first > 1) break;
        if (r == kRows) out = strip.out.data;
        if (begin)
          NS_UNROLLED (v, V) {
            const T* known = out + v * strip.out_second;
            total[r][v] += Masked ? load_partial(known, strip.columns) : load(known);
          }
        NS_UNROLLED (v, V) strip.template write<Masked>(out, v, total[r][v]);
        out = opaque(out + strip.out.stride);
      }
    }
  }

  template <bool IsEven, bool Masked>
  void expand(const Strip& given, Lookahead& ahead) const {
    const Strip strip = given;
    const T* waves = waves_.data();
    const Index stride = strip.out.stride, half = n / 2 * stride;
    for (Index begin = 0; begin < steps_; begin += kSteps) {
      ahead.during(2 * kSteps * rows());
      const T* in = strip.in.data;
      // sums[0] becomes the value at j, and sums[1] that at n - j.
      const auto add_pairs = [&](Vec<T>(&sums)[2][kSteps][2], Index pairs) NS_ALWAYS {
        for (; pairs > 0; --pairs)
          NS_UNROLLED (sine, 2) {
            in += strip.in.stride, waves += kSteps;
            Vec<T> operand[2];
            NS_UNROLLED (v, 2) operand[v] = in_register(strip.template read<Masked>(in, v));
            NS_UNROLLED (j, kSteps)
              NS_UNROLLED (v, 2) sums[sine][j][v] += splat(waves[j]) * operand[v];
          }
        NS_UNROLLED (j, kSteps)
          NS_UNROLLED (v, 2) {
            const Vec<T> cosines = sums[0][j][v], sines = sums[1][j][v];
            sums[0][j][v] = cosines + sines, sums[1][j][v] = cosines - sines;
          }
      };
      Vec<T> even[2][kSteps][2], odd[2][kSteps][2];
      NS_UNROLLED (j, kSteps)
        NS_UNROLLED (v, 2) {
          even[0][j][v] = strip.template read<Masked>(in, v);
          even[1][j][v] = odd[0][j][v] = odd[1][j][v] = Vec<T>{};
        }
      add_pairs(even, first_pairs_);
      if (IsEven) add_pairs(odd, top - first_pairs_);
      waves += kSteps;
      NS_UNROLLED (j, kSteps) {
        if (begin + j >= steps_) break;
        const Index offset = (begin + j) * stride;
        T *const out = opaque(strip.out.data),
                 *mirror = begin + j ? out + n * stride - offset : out;
        NS_UNROLLED (v, 2) {
          const Vec<T> a = even[0][j][v], b = even[1][j][v], c = odd[0][j][v], d = odd[1][j][v];
          strip.template write<Masked>(out + offset, v, IsEven ? a + c : a);
          strip.template write<Masked>(mirror, v, IsEven ? b + d : b);
          if (!IsEven) continue;
          strip.template write<Masked>(out + half + offset, v, a - c);
          strip.template write<Masked>(out + half - offset, v, b - d);
        }
      }
    }
  }

  Index steps_ = 0, first_pairs_ = 0;
  std::vector<T> weighted_, waves_;  // (steps, rows), and (steps / kSteps, rows, kSteps)
};

}  // namespace nstagger

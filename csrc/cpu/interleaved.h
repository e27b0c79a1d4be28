// Per-mode complex channel mixing with weights as users store them: (in, out, modes), with real and
// imaginary parts side by side.
//
// A vector holds neighbouring modes, so a weight is streamed once from where it lies, and its
// gradient is written in the same order. Spectra are (B, C, modes) too.
#pragma once

#include <type_traits>
#include <utility>

#include "parallel.h"

namespace nstagger {

// Runs of complex numbers, by two indices.
template <class T>
struct Runs {
  T* data;
  Index outer, inner;
  T* at(Index i, Index j) const { return data + i * outer + j * inner; }
  Runs from(Index i, Index j) const { return {at(i, j), outer, inner}; }
  Runs transposed() const { return {data, inner, outer}; }
};

namespace detail {

// Element i of the result is element (i & Keep) ^ Flip.
template <class T, int Keep, int Flip, int... I>
NS_INLINE Vec<T> rearranged(Vec<T> v, std::integer_sequence<int, I...>) {
  return NS_SHUFFLE(v, v, ((I & Keep) ^ Flip)...);
}

template <class T, int Keep, int Flip>
NS_INLINE Vec<T> rearranged(Vec<T> v) {
  return rearranged<T, Keep, Flip>(v, std::make_integer_sequence<int, kWidth<T>>{});
}

// The real or the imaginary part of each number, twice. These two are plain loads on x86.
template <class T, int Part>
NS_INLINE Vec<T> repeated(Vec<T> v) {
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) return Part ? _mm512_movehdup_ps(v) : _mm512_moveldup_ps(v);
#elif defined(__AVX2__)
  if constexpr (sizeof(T) == 4) return Part ? _mm256_movehdup_ps(v) : _mm256_moveldup_ps(v);
#endif
  return rearranged<T, ~1, Part>(v);
}

// out[r][c] (+)= the sum over k of left[r][k] right[k][c], number by number along each run.
template <class T>
struct LaneProduct {
  Index length, depth;
  Runs<const T> left, right;
  Runs<T> out;
  T sign;  // -1 conjugates `right`
  bool adds;
  Index lead;                // how far ahead in `right` to fetch; 0 for not at all
  bool skips_cache = false;  // `out` does; its runs are then whole, aligned vectors
};

template <class T, int R, int C>
void multiply_lane_tile(const LaneProduct<T>& given, Index row, Index column) {
  const LaneProduct<T> p = given;
  Vec<T> signs;
  NS_UNROLLED (i, kWidth<T>) signs[i] = i % 2 ? p.sign : -p.sign;
  const Index lead = row ? 0 : p.lead;
  each_vector<T>(0, p.length, [&](Index m, auto read, auto write) NS_ALWAYS {
    const T *left = opaque(p.left.at(row, 0) + m), *right = opaque(p.right.at(0, column) + m);
    Vec<T> total[R][C][2];
    NS_UNROLLED (r, R)
      NS_UNROLLED (c, C) total[r][c][0] = total[r][c][1] = Vec<T>{};
    for (Index k = p.depth; k > 0; --k, left += p.left.inner, right += p.right.outer) {
      Vec<T> operand[R];
      NS_UNROLLED (r, R) operand[r] = in_register(read(left + r * p.left.outer));
      NS_UNROLLED (c, C) {
        const T* own = right + c * p.right.inner;
        if (lead) __builtin_prefetch(own + lead, 0, 2);
        const Vec<T> real = in_register(repeated<T, 0>(read(own)));
        NS_UNROLLED (r, R) total[r][c][0] += operand[r] * real;
        const Vec<T> imaginary = in_register(repeated<T, 1>(read(opaque(own))));
        NS_UNROLLED (r, R) total[r][c][1] += operand[r] * imaginary;
      }
    }
    NS_UNROLLED (r, R)
      NS_UNROLLED (c, C) {
        T* const out = opaque(p.out.at(row + r, column + c) + m);
        const Vec<T> value = total[r][c][0] + signs * rearranged<T, ~0, 1>(total[r][c][1]);
        p.skips_cache ? store_uncached(out, value) : write(out, p.adds ? value + read(out) : value);
      }
  });
}

template <class T>
void multiply_lanes(Index rows, Index columns, const LaneProduct<T>& p) {
  static constexpr void (*tiles[3][2])(const LaneProduct<T>&, Index, Index) = {
      {multiply_lane_tile<T, 1, 1>, multiply_lane_tile<T, 1, 2>},
      {multiply_lane_tile<T, 2, 1>, multiply_lane_tile<T, 2, 2>},
      {multiply_lane_tile<T, 3, 1>, multiply_lane_tile<T, 3, 2>}};
  for (Index column = 0; column < columns; column += 2)
    for (Index row = 0, height; row < rows; row += height) {
      height = rows - row == 4 ? 2 : std::min<Index>(3, rows - row);
      tiles[height - 1][column + 1 < columns](p, row, column);
    }
}

}  // namespace detail

// Cuts the work into pieces: some modes of one corner, for some samples.
template <class T>
class InterleavedMixer {
 public:
  struct Piece {
    Index corner, mode, length, sample, rows;  // the length is in real numbers
    bool is_alone;                             // it has all samples
  };

  // `modes` are those of one corner.
  InterleavedMixer(Index corners, Index modes, Index batch, Index in, Index out, int threads)
      : corners_(corners), modes_(modes), in_(in), out_(out) {
    const Index cached = kCachedBytes / (2 * sizeof(T) * rows(batch) * std::max(in, out));
    const Index most =
        std::clamp<Index>(cached, 16, rows(batch) < kManyRows ? kLongest : kStripLength / 2);
    const Index pieces = std::max(ceil_div(modes, most), ceil_div(threads, corners));
    piece_ = ceil_div(modes, 8 * pieces) * 8;
  }

  static Index rows(Index batch) { return std::clamp<Index>(batch, 1, kRows); }
  Index longest() const { return 2 * piece_; }

  // A thread takes all samples of its modes, in order.
  template <class Body>
  void each_piece(Team team, Index batch, Body body) const {
    const Index runs = std::max<Index>(1, ceil_div(batch, kRows));
    const Index pieces = ceil_div(modes_, piece_), even = ceil_div(batch, runs);
    team.each_part(corners_ * pieces, [&](int, Range range) {
      for (Index item = range.begin; item < range.end; ++item) {
        const Index mode = item % pieces * piece_, length = 2 * std::min(piece_, modes_ - mode);
        for (Index sample = 0; sample < batch; sample += even)
          body(Piece{item / pieces, mode, length, sample, std::min(even, batch - sample),
                     runs == 1});
      }
    });
  }

  // y = x w. The spectra begin at the piece, and the weight at its corner.
  void forward(const Piece& p, Runs<const T> x, const T* weight, Runs<T> y) const {
    const Runs<const T> w = runs(weight, p);
    if (p.rows >= kManyRows && p.length <= kStripLength) return forward_by_strips(p, x, w, y);
    // Few samples wait for memory, which serves a few streams best.
    const Index depth = p.rows <= 2 ? kDepth / 4 : kDepth / 2;
    for (Index i = 0; i < in_; i += depth)
      detail::multiply_lanes<T>(p.rows, out_,
                                {p.length, std::min(depth, in_ - i), x.from(0, i), w.from(i, 0), y,
                                 T(1), i > 0, 2 * ceil_div(kLead, p.length) * w.inner});
  }

  // grad_x = grad w^H
  void backward(const Piece& p, Runs<const T> grad, const T* weight, Runs<T> grad_x) const {
    const Runs<const T> w = runs(weight, p).transposed();
    const Index depth = p.rows <= 2 ? kDepth / 4 : kDepth;
    for (Index i = 0; i < in_; i += 2)
      for (Index o = 0; o < out_; o += depth)
        detail::multiply_lanes<T>(p.rows, std::min<Index>(2, in_ - i),
                                  {p.length, std::min(depth, out_ - o), grad.from(0, o),
                                   w.from(o, i), grad_x.from(0, i), T(-1), o > 0, depth * w.outer});
  }

  // grad_weight = x^H grad, added to that of earlier samples.
  void weight_gradient(const Piece& p, Runs<const T> x, Runs<const T> grad, T* grad_weight) const {
    const Runs<T> w = runs(grad_weight, p).transposed();
    const bool is_aligned = 2 * modes_ % kWidth<T> == 0 && p.length % kWidth<T> == 0 &&
                            reinterpret_cast<std::uintptr_t>(w.data) % kVectorBytes == 0;
    const bool skips_cache =
        is_aligned && p.is_alone && p.rows <= 2 && corners_ * modes_ * in_ * out_ >= kUncached;
    const detail::LaneProduct<T> product{p.length,     p.rows, grad.transposed(), x, w, T(-1),
                                         p.sample > 0, 0,      skips_cache};
    if (!skips_cache) return detail::multiply_lanes<T>(out_, in_, product);
    // Such stores want one stream.
    for (Index i = 0; i < in_; ++i)
      for (Index o = 0; o < out_; ++o) detail::multiply_lane_tile<T, 1, 1>(product, o, i);
    finish_uncached();
  }

 private:
  static constexpr Index kUncached = 1 << 22;  // such a gradient overflows any cache
  static constexpr Index kManyRows = 7, kStripLength = 128;
  static constexpr Index kRows = 18, kDepth = 16, kLead = 256;
  static constexpr Index kCachedBytes = 192 << 10, kLongest = 1024;

  // A weight's rows often lie a power of two apart and evict one another, so many samples read a
  // copy of the few that are in use.
  void forward_by_strips(const Piece& p, Runs<const T> x, Runs<const T> w, Runs<T> y) const {
    alignas(64) T strip[kDepth * 2 * (kStripLength + 16)];
    const Index pitch = ceil_div(p.length, 32) * 32 + 16;
    for (Index i = 0; i < in_; i += kDepth)
      for (Index o = 0; o < out_; o += 2) {
        const Index depth = std::min(kDepth, in_ - i), columns = std::min<Index>(2, out_ - o);
        for (Index k = 0; k < depth; ++k)
          for (Index c = 0; c < columns; ++c) {
            copy(p.length, w.at(i + k, o + c), strip + (c * kDepth + k) * pitch);
            prefetch(w.at(i + k, o + c) + 2 * w.inner, p.length);
          }
        detail::multiply_lanes<T>(p.rows, columns,
                                  {p.length,
                                   depth,
                                   x.from(0, i),
                                   {strip, pitch, kDepth * pitch},
                                   y.from(0, o),
                                   T(1),
                                   i > 0,
                                   0});
      }
  }

  template <class U>
  Runs<U> runs(U* weight, const Piece& p) const {
    return {weight + 2 * p.mode, 2 * modes_ * out_, 2 * modes_};
  }

  Index corners_, modes_, in_, out_, piece_;
};

// On spectra (B, C, modes) of one corner. Any result may be null.
template <class T>
void mode_product(int threads, Index batch, Index in, Index out, Index modes, const T* x,
                  const T* weight, T* y, const T* grad, T* grad_x, T* grad_weight) {
  const InterleavedMixer<T> mixer(1, modes, batch, in, out, threads);
  parallel(threads, [&](Team team) {
    mixer.each_piece(team, batch, [&](const auto& p) {
      const auto runs = [&](auto* spectra, Index channels) {
        return Runs<std::remove_pointer_t<decltype(spectra)>>{
            spectra + 2 * (p.sample * channels * modes + p.mode), 2 * channels * modes, 2 * modes};
      };
      if (y) mixer.forward(p, runs(x, in), weight, runs(y, out));
      if (grad_x) mixer.backward(p, runs(grad, out), weight, runs(grad_x, in));
      if (grad_weight) mixer.weight_gradient(p, runs(x, in), runs(grad, out), grad_weight);
    });
  });
}

}  // namespace nstagger

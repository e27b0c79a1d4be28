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

// out[n] (+)= the sum over k < K of passing[n][k] held[k], number by number, for n < count.
template <class T>
struct LaneProduct {
  Index length, count;
  Rows<const T> held;
  Runs<const T> passing;
  Rows<T> out;
  T sign;      // -1 conjugates `held`
  Index lead;  // how far ahead in `held` to fetch
};

template <class T, int K, bool Adds>
void multiply_lanes(const LaneProduct<T>& given) {
  const LaneProduct<T> p = given;
  Vec<T> signs;
  NS_UNROLLED (i, kWidth<T>) signs[i] = i % 2 ? p.sign : -p.sign;
  each_vector<T>(0, p.length, [&](Index m, auto read, auto write) NS_ALWAYS {
    Vec<T> real[K], imaginary[K];
    NS_UNROLLED (k, K) {
      __builtin_prefetch(p.held[k] + m + p.lead);
      const Vec<T> both = read(p.held[k] + m);
      real[k] = rearranged<T, ~1, 0>(both), imaginary[k] = rearranged<T, ~1, 1>(both);
    }
    const T* passing = p.passing.data + m;
    T* out = p.out.data + m;
    for (Index n = p.count; n > 0; --n, passing += p.passing.outer, out += p.out.stride) {
      Vec<T> straight = Adds ? read(out) : Vec<T>{}, crossed;
      NS_UNROLLED (k, K) {
        const Vec<T> operand = in_register(read(passing + k * p.passing.inner));
        straight += operand * real[k];
        crossed = k ? crossed + operand * imaginary[k] : operand * imaginary[k];
      }
      write(out, straight + signs * rearranged<T, ~0, 1>(crossed));
    }
  });
}

constexpr Index kLaneDepth = 4;

template <class T>
void multiply_lanes(Index depth, bool adds, const LaneProduct<T>& p) {
  static constexpr void (*kernels[kLaneDepth][2])(const LaneProduct<T>&) = {
      {multiply_lanes<T, 1, false>, multiply_lanes<T, 1, true>},
      {multiply_lanes<T, 2, false>, multiply_lanes<T, 2, true>},
      {multiply_lanes<T, 3, false>, multiply_lanes<T, 3, true>},
      {multiply_lanes<T, 4, false>, multiply_lanes<T, 4, true>}};
  kernels[std::min(depth, kLaneDepth) - 1][adds](p);
}

}  // namespace detail

// Cuts the work into pieces: some modes of one corner, for some samples.
template <class T>
class InterleavedMixer {
 public:
  struct Piece {
    Index corner, mode, length, sample, rows;  // the length is in real numbers
  };

  // `modes` are those of one corner.
  InterleavedMixer(Index corners, Index modes, Index batch, Index in, Index out, int threads)
      : corners_(corners), modes_(modes), in_(in), out_(out) {
    const Index cached = kCachedBytes / (2 * sizeof(T) * rows(batch) * std::max(in, out));
    const Index most = std::clamp<Index>(cached, 16, kFirstLevelModes / rows(batch));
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
          body(Piece{item / pieces, mode, length, sample, std::min(even, batch - sample)});
      }
    });
  }

  // y = x w. The spectra begin at the piece, and the weight at its corner.
  void forward(const Piece& p, Runs<const T> x, const T* weight, Runs<T> y) const {
    const Runs<const T> w = runs(weight, p);
    for (Index i = 0; i < in_; i += kDepth)
      for (Index o = 0; o < out_; ++o)
        detail::multiply_lanes<T>(in_ - i, i > 0,
                                  {p.length,
                                   p.rows,
                                   {w.at(i, o), w.outer},
                                   {x.at(0, i), x.outer, x.inner},
                                   {y.at(0, o), y.outer},
                                   T(1),
                                   ceil_div(kLead, p.length) * w.inner});
  }

  // grad_x = grad w^H
  void backward(const Piece& p, Runs<const T> grad, const T* weight, Runs<T> grad_x) const {
    const Runs<const T> w = runs(weight, p);
    for (Index i = 0; i < in_; ++i)
      for (Index o = 0; o < out_; o += kDepth)
        detail::multiply_lanes<T>(out_ - o, o > 0,
                                  {p.length,
                                   p.rows,
                                   {w.at(i, o), w.inner},
                                   {grad.at(0, o), grad.outer, grad.inner},
                                   {grad_x.at(0, i), grad_x.outer},
                                   T(-1),
                                   kDepth * ceil_div(kLead, p.length) * w.inner});
  }

  // grad_weight = x^H grad, added to that of earlier samples.
  void weight_gradient(const Piece& p, Runs<const T> x, Runs<const T> grad, T* grad_weight) const {
    const Runs<T> w = runs(grad_weight, p);
    for (Index o = 0; o < out_; o += kDepth)
      for (Index i = 0; i < in_; ++i)
        for (Index b = 0; b < p.rows; b += kDepth)
          detail::multiply_lanes<T>(p.rows - b, p.sample + b > 0,
                                    {p.length,
                                     std::min(kDepth, out_ - o),
                                     {x.at(b, i), x.outer},
                                     {grad.at(b, o), grad.inner, grad.outer},
                                     {w.at(i, o), w.inner},
                                     T(-1),
                                     x.inner});
  }

 private:
  static constexpr Index kRows = 8, kDepth = detail::kLaneDepth, kLead = 256;
  static constexpr Index kCachedBytes = 192 << 10, kFirstLevelModes = 512;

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

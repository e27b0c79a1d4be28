// GELU(x) = x Φ(x) in its exact (erf) form, and its slope Φ(x) + x φ(x).
// In float32, Φ is within 2e-7; bench/fit_gelu.py makes the coefficients. AVX-512 looks it up.
#pragma once

#include <cmath>

#include "gelu_table.h"

namespace nstagger {

// The polynomials are long chains of dependent FMAs. Taking N vectors through each step together
// keeps the pipelines full.
template <int N, class... Rest>
NS_INLINE void horner(Vec<float> (&out)[N], const Vec<float> (&x)[N], float first, Rest... rest) {
  if constexpr (sizeof...(Rest) == 0) {
    NS_UNROLLED (i, N) out[i] = splat(first);
  } else {
    horner(out, x, rest...);
    NS_UNROLLED (i, N) out[i] = out[i] * x[i] + first;
  }
}

// Against a limit that is not negative, floats compare as their bits do, and integer comparisons
// leave the FMA units free.
NS_INLINE Vec<float> at_most(Vec<float> x, float limit) {
  const Ints bits = (Ints)x, bound = (Ints)splat(limit);
  return (Vec<float>)(bits < bound ? bits : bound);
}

NS_INLINE Vec<float> at_least_zero(Vec<float> x) {
  const Ints bits = (Ints)x;
  return (Vec<float>)(bits > 0 ? bits : Ints{});
}

// Past the fitted range the ratio is frozen, so x carries the result beyond [0, 1] and the clamp
// makes it exact. A NaN is lost here; callers multiply by x, which brings it back.
template <int N>
NS_INLINE void normal_cdf(Vec<float> (&out)[N], const Vec<float> (&x)[N]) {
  Vec<float> square[N], q[N];
  NS_UNROLLED (i, N) square[i] = at_most(x[i] * x[i], 5.5f * 5.5f);
  horner(out, square, 3.331506562e+05f, 2.826996875e+04f, 3.905913086e+03f, 1.409844666e+02f,
         5.304502010e+00f, 1.899719425e-02f);
  horner(q, square, 8.350850000e+05f, 2.100425156e+05f, 2.392180078e+04f, 1.573675537e+03f,
         6.150182724e+01f, 1.0f);
  NS_UNROLLED (i, N) out[i] /= q[i];
  NS_UNROLLED (i, N) out[i] = at_least_zero(at_most(x[i] * out[i] + 0.5f, 1.0f));
}

// φ(x) = 2^n 2^f / sqrt(2π) with |f| <= 1/2. Zero below 2^-40, which keeps subnormals out of
// the products that follow.
template <int N>
NS_INLINE void normal_pdf(Vec<float> (&out)[N], const Vec<float> (&x)[N]) {
  using Bits = Vec<std::uint32_t>;
  constexpr float kRounder = 12582912.0f;  // 1.5 * 2^23: adding it leaves n in the low bits
  constexpr float kScale = 0.3989422804f;
  Vec<float> fraction[N], rounded[N];
  NS_UNROLLED (i, N) fraction[i] = x[i] * x[i] * -0.7213475204f;
  NS_UNROLLED (i, N) rounded[i] = fraction[i] + kRounder;
  NS_UNROLLED (i, N) fraction[i] -= rounded[i] - kRounder;
  horner(out, fraction, kScale, kScale * 0.6931471806f, kScale * 0.2402265070f,
         kScale * 0.0555041087f, kScale * 0.0096181291f, kScale * 0.0013333558f,
         kScale * 0.0001540353f);
  NS_UNROLLED (i, N)
    out[i] = (Vec<float>)(((Bits)out[i] + ((Bits)rounded[i] << 23)) &
                          (Bits)(rounded[i] > kRounder - 40));
}

template <int N>
void normal_cdf(Vec<double> (&out)[N], const Vec<double> (&x)[N]) {
  NS_UNROLLED (i, N)
    for (int j = 0; j < kWidth<double>; ++j)
      out[i][j] = 0.5 * std::erfc(x[i][j] * -0.70710678118654752440);
}

template <int N>
void normal_pdf(Vec<double> (&out)[N], const Vec<double> (&x)[N]) {
  NS_UNROLLED (i, N)
    for (int j = 0; j < kWidth<double>; ++j)
      out[i][j] = 0.39894228040143267794 * std::exp(-0.5 * x[i][j] * x[i][j]);
}

// value = GELU(x) and slope = GELU'(x), times `grad` if Chain. Results may overwrite inputs.
template <bool Value, bool Slope, bool Chain, int N, class T, class Read, class Write>
NS_INLINE void gelu_vectors(Index at, const T* x, const T* grad, T* value, T* slope, Read read,
                            Write write) {
  Vec<T> v[N], cdf[N], pdf[N];
  NS_UNROLLED (i, N) v[i] = read(x + at + i * kWidth<T>);
  normal_cdf(cdf, v);
  if constexpr (Slope) {
    normal_pdf(pdf, v);
    NS_UNROLLED (i, N) pdf[i] = cdf[i] + v[i] * pdf[i];
    if constexpr (Chain)
      NS_UNROLLED (i, N) pdf[i] *= read(grad + at + i * kWidth<T>);
    NS_UNROLLED (i, N) write(slope + at + i * kWidth<T>, pdf[i]);
  }
  if constexpr (Value)
    NS_UNROLLED (i, N) write(value + at + i * kWidth<T>, v[i] * cdf[i]);
}

template <bool Value, bool Slope, bool Chain, class T>
void gelu_array(Index count, const T* x, const T* grad, T* value, T* slope) {
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4)
    return look_up_gelu<Value, Slope, Chain>(count, x, grad, value, slope);
#endif
  constexpr int kTogether = 4, W = kWidth<T>;
  const auto read = [](const T* from) { return load(from); };
  const auto write = [](T* to, Vec<T> v) { store(to, v); };
  Index at = 0;
  for (; at + kTogether * W <= count; at += kTogether * W)
    gelu_vectors<Value, Slope, Chain, kTogether>(at, x, grad, value, slope, read, write);
  for (; at + W <= count; at += W)
    gelu_vectors<Value, Slope, Chain, 1>(at, x, grad, value, slope, read, write);
  if (const int rest = int(count - at))
    gelu_vectors<Value, Slope, Chain, 1>(
        at, x, grad, value, slope, [=](const T* from) { return load_partial(from, rest); },
        [=](T* to, Vec<T> v) { store_partial(to, v, rest); });
}

template <class T>
void gelu(Index count, const T* x, T* out) {
  gelu_array<true, false, false, T>(count, x, nullptr, out, nullptr);
}

template <class T>
void gelu_with_slope(Index count, const T* x, T* out, T* slope) {
  gelu_array<true, true, false, T>(count, x, nullptr, out, slope);
}

template <class T>
void gelu_backward(Index count, const T* x, const T* grad, T* out) {
  gelu_array<false, true, true, T>(count, x, grad, nullptr, out);
}

}  // namespace nstagger

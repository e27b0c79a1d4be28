// The activations that join a tile while it is in cache, with their slopes.
#pragma once

#include "gelu.h"

namespace nstagger {

// In the order of nstagger_kernels/pointwise/reference.py.
enum class Activation { kGelu, kRelu, kLeakyRelu, kTanh, kSilu };

namespace detail {

// exp(-x) = scale (1 + rest) for x >= 0, so that exp(-x) - 1 keeps its digits near zero. It is zero
// below 2^-40, which keeps subnormals out of the products that follow.
NS_INLINE void decay(Vec<float> x, Vec<float>& scale, Vec<float>& rest) {
  using Bits = Vec<std::uint32_t>;
  constexpr float kRounder = 12582912.0f;  // 1.5 * 2^23: adding it leaves n in the low bits
  x = at_most(x, 64.0f);
  const Vec<float> rounded = x * -1.4426950409f + kRounder, n = rounded - kRounder;
  const Vec<float> r[1] = {(n * -0.693359375f - x) + n * 2.12194440e-4f};
  Vec<float> series[1];
  horner(series, r, 1.0f / 2, 1.0f / 6, 1.0f / 24, 1.0f / 120, 1.0f / 720, 1.0f / 5040);
  rest = r[0] + r[0] * r[0] * series[0];
  scale = (Vec<float>)(((Bits)splat(1.0f) + ((Bits)rounded << 23)) & (Bits)(n > -40));
}

NS_INLINE void decay(Vec<double> x, Vec<double>& scale, Vec<double>& rest) {
  for (int j = 0; j < kWidth<double>; ++j) {
    scale[j] = x[j] < 1 ? 1 : std::exp(-x[j]);
    rest[j] = x[j] < 1 ? std::expm1(-x[j]) : 0;
  }
}

template <Activation Kind, class T>
NS_INLINE void evaluate(Vec<T> x, Vec<T>& value, Vec<T>& slope) {
  const Vec<T> zero{}, one = splat(T(1));
  if constexpr (Kind == Activation::kRelu) {
    value = x <= zero ? zero : x, slope = x <= zero ? zero : one;
  } else if constexpr (Kind == Activation::kLeakyRelu) {
    slope = x > zero ? one : splat(T(0.01)), value = x * slope;
  } else {
    const Vec<T> size = x < zero ? -x : x;
    Vec<T> scale, rest;
    decay(Kind == Activation::kTanh ? size + size : size, scale, rest);
    const Vec<T> small = scale + scale * rest, share = one / (one + small);
    if constexpr (Kind == Activation::kTanh) {
      const Vec<T> height = ((one - scale) - scale * rest) * share;
      value = x < zero ? -height : x > zero ? height : x;  // the last case keeps a NaN
      slope = one - value * value;
    } else {
      const Vec<T> sigmoid = x < zero ? small * share : share;
      value = x * sigmoid, slope = sigmoid + x * (small * share * share);
    }
  }
}

// body(a function of x, value and slope), for any kind but GELU.
template <class T, class Body>
NS_INLINE void with_function(Activation kind, Body body) {
#define NS_CASE(name)                             \
  if (kind == Activation::name)                   \
  body([](Vec<T> x, Vec<T>& value, Vec<T>& slope) \
           NS_ALWAYS { evaluate<Activation::name, T>(x, value, slope); })
  NS_CASE(kRelu);
  NS_CASE(kLeakyRelu);
  NS_CASE(kTanh);
  NS_CASE(kSilu);
#undef NS_CASE
}

}  // namespace detail

// In all three, a result may take the place of an operand.
template <class T>
void activate(Activation kind, Index count, const T* x, T* out) {
  if (kind == Activation::kGelu) return gelu(count, x, out);
  detail::with_function<T>(kind, [=](auto function) {
    map2<T>(
        count, out, nullptr,
        [=](Vec<T>& value, Vec<T>& slope, Vec<T> own) NS_ALWAYS { function(own, value, slope); },
        x);
  });
}

template <class T>
void activate_with_slope(Activation kind, Index count, const T* x, T* out, T* slopes) {
  if (kind == Activation::kGelu) return gelu_with_slope(count, x, out, slopes);
  detail::with_function<T>(kind, [=](auto function) {
    map2<T>(
        count, out, slopes,
        [=](Vec<T>& value, Vec<T>& slope, Vec<T> own) NS_ALWAYS { function(own, value, slope); },
        x);
  });
}

template <class T>
void activate_backward(Activation kind, Index count, const T* x, const T* grad, T* out) {
  if (kind == Activation::kGelu) return gelu_backward(count, x, grad, out);
  detail::with_function<T>(kind, [=](auto function) {
    const auto chained = [=](Vec<T> own, Vec<T> outer) NS_ALWAYS {
      Vec<T> value, slope;
      function(own, value, slope);
      return slope * outer;
    };
    map(count, out, chained, x, grad);
  });
}

}  // namespace nstagger

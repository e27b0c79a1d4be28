// Copies between a fine grid (B, C, X, Y, Z) and its lanes (B, S, C, X/sx, Y/sy, Z/sz).
// Each fine row is touched once and dealt out to, or merged from, sz lane rows.
#pragma once

#include <array>
#include <utility>

#include "parallel.h"

namespace nstagger {

using Triple = std::array<Index, 3>;

namespace detail {

// A factor known at compile time lets the compiler use shuffles; Factor 0 takes it at run time.
template <bool ToLanes, int Factor, class T>
NS_INLINE void copy_row(const T* __restrict from, T* __restrict to, Index length, Index factor,
                        Index lane_stride) {
  if (Factor) factor = Factor;
#pragma GCC ivdep
  for (Index i = 0; i < length; ++i)
#pragma GCC unroll 16
    for (Index lane = 0; lane < factor; ++lane) {
      if (ToLanes)
        to[lane * lane_stride + i] = from[i * factor + lane];
      else
        to[i * factor + lane] = from[lane * lane_stride + i];
    }
}

// Two lanes, the common case, by whole vectors.
template <bool ToLanes, class T, int... I>
NS_INLINE void copy_pairs(const T* from, T* to, Index length, Index lane_stride,
                          std::integer_sequence<int, I...>) {
  constexpr int W = kWidth<T>;
  if (length < W) return copy_row<ToLanes, 2>(from, to, length, 2, lane_stride);
  for (Index next = 0; next < length; next += W) {
    const Index i = std::min(next, length - W);
    if (ToLanes) {
      const Vec<T> low = load(from + 2 * i), high = load(from + 2 * i + W);
      store(to + i, NS_SHUFFLE(low, high, (2 * I)...));
      store(to + lane_stride + i, NS_SHUFFLE(low, high, (2 * I + 1)...));
    } else {
      const Vec<T> even = load(from + i), odd = load(from + lane_stride + i);
      store(to + 2 * i, NS_SHUFFLE(even, odd, (I / 2 + I % 2 * W)...));
      store(to + 2 * i + W, NS_SHUFFLE(even, odd, (I / 2 + I % 2 * W + W / 2)...));
    }
  }
}

}  // namespace detail

// One fine row of length * factor elements, to or from `factor` lane rows lane_stride apart.
template <bool ToLanes, class T>
NS_INLINE void copy_row(const T* from, T* to, Index length, Index factor, Index lane_stride) {
  switch (factor) {
    case 1:
      return detail::copy_row<ToLanes, 1>(from, to, length, factor, lane_stride);
    case 2:
      return detail::copy_pairs<ToLanes>(from, to, length, lane_stride,
                                         std::make_integer_sequence<int, kWidth<T>>{});
    case 4:
      return detail::copy_row<ToLanes, 4>(from, to, length, factor, lane_stride);
    default:
      for (Index lane = 0; lane < factor; ++lane)
        for (Index i = 0; i < length; ++i) {
          if (ToLanes)
            to[lane * lane_stride + i] = from[i * factor + lane];
          else
            to[i * factor + lane] = from[lane * lane_stride + i];
        }
  }
}

template <bool ToLanes, class T>
void stagger_copy(const T* from, T* to, Index batch, Index channels, Triple coarse, Triple factors,
                  int threads) {
  const Index plane = coarse[0] * coarse[1] * coarse[2],
              lanes = factors[0] * factors[1] * factors[2];
  const Index fine_x = coarse[0] * factors[0], row = coarse[2] * factors[2];
  const Index rows = batch * channels * fine_x * coarse[1];
  parallel(rows * factors[1] * row < 32768 ? 1 : threads, [&](Team team) {
    const Range mine = team.share(rows);
    for (Index at = mine.begin; at < mine.end;) {
      const Index slab = at / coarse[1], x = slab % fine_x, field = slab / fine_x;
      const Index lane = field / channels * lanes + x % factors[0] * factors[1] * factors[2];
      const Index origin =
          (lane * channels + field % channels) * plane + x / factors[0] * coarse[1] * coarse[2];
      for (Index y = at - slab * coarse[1]; y < coarse[1] && at < mine.end; ++y, ++at)
        for (Index j = 0; j < factors[1]; ++j) {
          const Index fine = (at * factors[1] + j) * row;
          const Index staggered = origin + j * factors[2] * channels * plane + y * coarse[2];
          copy_row<ToLanes>(from + (ToLanes ? fine : staggered), to + (ToLanes ? staggered : fine),
                            coarse[2], factors[2], channels * plane);
        }
    }
  });
}

}  // namespace nstagger

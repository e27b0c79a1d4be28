// GELU by piecewise polynomials. AVX-512 picks each element's coefficient out of 32 in one
// instruction, so this takes half the work of one rational function.
#pragma once

#include <cmath>

#include "simd.h"

#if defined(__AVX512F__)
namespace nstagger {

// A function f of a = |x| in [0, 6), such that the wanted one is f for x < 0 and 1 - f otherwise.
// The bits of a + 2 name the piece: sixteen lie below 2, and sixteen above. The last is zero.
template <int Terms>
class Pieces {
 public:
  // Interpolates at Chebyshev's points.
  template <class Function>
  explicit Pieces(Function f) {
    for (int piece = 0; piece < 31; ++piece) {
      const double width = piece < 16 ? 0.125 : 0.25, low = piece * width - (piece < 16 ? 0 : 2);
      double at[Terms], differences[Terms], powers[Terms] = {};
      for (int i = 0; i < Terms; ++i) {
        at[i] = low + width / 2 * (1 + std::cos(3.14159265358979323846 * (i + 0.5) / Terms));
        differences[i] = f(at[i]);
      }
      for (int order = 1; order < Terms; ++order)
        for (int i = Terms - 1; i >= order; --i)
          differences[i] = (differences[i] - differences[i - 1]) / (at[i] - at[i - order]);
      for (int i = Terms - 1; i >= 0; --i)
        for (int t = Terms - 1; t >= 0; --t)
          powers[t] = (t ? powers[t - 1] : differences[i]) - at[i] * powers[t];
      // The constant makes up for the others' rounding.
      const double middle = low + width / 2;
      for (int t = 1; t < Terms; ++t)
        powers[0] += (powers[t] - float(powers[t])) * std::pow(middle, t);
      for (int t = 0; t < Terms; ++t) table_[t][piece / 16][piece % 16] = float(powers[t]);
    }
  }

  NS_INLINE Vec<float> operator()(Vec<float> a, __m512i piece, __mmask16 is_positive) const {
    const auto term = [&](int t) {
      return _mm512_permutex2var_ps(table_[t][0], piece, table_[t][1]);
    };
    Vec<float> f = term(Terms - 1);
    NS_UNROLLED (t, Terms - 1) f = f * a + term(Terms - 2 - t);
    return _mm512_mask_sub_ps(f, is_positive, splat(1.0f), f);
  }

 private:
  Vec<float> table_[Terms][2] = {};
};

struct GeluTables {
  static double tail(double a) { return 0.5 * std::erfc(a * 0.70710678118654752440); }
  Pieces<4> cdf{tail};
  Pieces<5> slope{
      [](double a) { return tail(a) - a * 0.39894228040143267794 * std::exp(-0.5 * a * a); }};
};

// Made on first use: at import, this code might meet a CPU that cannot run it.
inline const GeluTables& gelu_tables() {
  static const GeluTables tables;
  return tables;
}

template <bool Value, bool Slope, bool Chain>
void look_up_gelu(Index count, const float* x, const float* grad, float* value, float* slope) {
  const Pieces<4> cdf = gelu_tables().cdf;  // copies, which stay in registers
  const Pieces<5> rise = gelu_tables().slope;
  each_vector<float>(0, count, [&](Index i, auto read, auto write) NS_ALWAYS {
    const Vec<float> v = read(x + i),
                     a = _mm512_min_ps(splat(5.9f), _mm512_abs_ps(v));  // keeps NaN
    const __m512i piece = _mm512_srli_epi32((__m512i)(a + 2.0f), 19);
    const __mmask16 is_positive = _mm512_cmpgt_epi32_mask((__m512i)v, __m512i{});
    if constexpr (Slope) {
      const Vec<float> found = rise(a, piece, is_positive);
      write(slope + i, Chain ? found * read(grad + i) : found);
    }
    if constexpr (Value) write(value + i, v * cdf(a, piece, is_positive));
  });
}

}  // namespace nstagger
#endif

// The transforms of Winograd's F(2, 3) along each of D axes (Lavin and Gray, 2016). A patch of 4^D
// points gives 2^D results for 4^D products of channel matrices, where the plain sum takes 6^D.
#pragma once

#include "simd.h"

namespace nstagger {
namespace winograd {

constexpr int power(int base, int exponent) {
  return exponent ? base * power(base, exponent - 1) : 1;
}

#define NS_STEP(name, from, to, ...)                            \
  template <class T>                                            \
  struct name {                                                 \
    static constexpr int kFrom = from, kTo = to;                \
    static NS_INLINE void apply(const Vec<T>* v, Vec<T>* out) { \
      const Vec<T> result[] = {__VA_ARGS__};                    \
      NS_UNROLLED (i, to) out[i] = result[i];                   \
    }                                                           \
  }
NS_STEP(Input, 4, 4, v[0] - v[2], v[1] + v[2], v[2] - v[1], v[1] - v[3]);
NS_STEP(Output, 4, 2, v[0] + v[1] + v[2], v[1] - v[2] - v[3]);
NS_STEP(OutputAdjoint, 2, 4, v[0], v[0] + v[1], v[0] - v[1], -v[1]);
NS_STEP(Taps, 3, 4, v[0], T(0.5) * (v[0] + v[2] + v[1]), T(0.5) * (v[0] + v[2] - v[1]), v[2]);
NS_STEP(TapsAdjoint, 4, 3, v[0] + T(0.5) * (v[1] + v[2]), T(0.5) * (v[1] - v[2]),
        T(0.5) * (v[1] + v[2]) + v[3]);
#undef NS_STEP

// Applies a step along each of D axes, for `width` channels: a whole number of vectors. Both are
// cubes, with these distances between neighbours.
template <class Step, int D, class T>
void transform(const T* in, Index from, T* out, Index to, Index width) {
  constexpr int kFrom = Step::kFrom, kTo = Step::kTo, kInner = power(kTo, D - 1);
  Vec<T> line[kFrom], result[kTo];
  alignas(kVectorBytes) T inner[kFrom][kInner][kWidth<T>];
  for (Index c = 0; c < width; c += kWidth<T>) {
    if constexpr (D > 1)
      for (int i = 0; i < kFrom; ++i)
        transform<Step, D - 1>(in + i * power(kFrom, D - 1) * from + c, from, inner[i][0],
                               kWidth<T>, kWidth<T>);
    for (int j = 0; j < kInner; ++j) {
      NS_UNROLLED (i, kFrom) line[i] = load(D > 1 ? inner[i][j] : in + i * from + c);
      Step::apply(line, result);
      NS_UNROLLED (i, kTo) store(out + (i * kInner + j) * to + c, result[i]);
    }
  }
}

// A run of patches along the last axis. Its lines are those of the other axes: four for each, which
// begin a point before the results, or the results' own two.
template <class T, int D, int Side>
struct Run {
  T* lines[power(Side, D - 1)];
  Index corner, patches, length;  // the first result's place on its line, and a line's points
};

// From a field's lines to matrices (4^D, patch, width) that are `pitch` apart. Neighbouring
// patches share the steps along the other axes.
template <class Step, int D, class T>
void to_patches(const Run<const T, D, Step::kFrom>& run, Index channels, T* out, Index width,
                Index pitch) {
  constexpr int kFrom = Step::kFrom;
  const Index length = run.length;
  each_vector<T>(0, channels, [&](Index c, auto read, auto) NS_ALWAYS {
    NS_UNROLLED (plane, D == 3 ? 4 : 1) {
      const auto across = [&](Index point, Vec<T>* found) NS_ALWAYS {
        Vec<T> line[kFrom] = {}, given[kFrom], result[4];
        if (point >= 0 && point < length)
          NS_UNROLLED (j, kFrom) {
            NS_UNROLLED (i, D == 3 ? kFrom : 1)
              given[i] = read(run.lines[i * kFrom + j] + point * channels + c);
            if constexpr (D == 3) Step::apply(given, result);
            line[j] = D == 3 ? result[plane] : given[0];
          }
        Step::apply(line, found);
      };
      Vec<T> window[kFrom][4];
      Index point = run.corner + 1 - kFrom / 2;
      NS_UNROLLED (k, kFrom - 2) across(point++, window[k + 2]);
      for (Index patch = 0; patch < run.patches; ++patch) {
        NS_UNROLLED (k, kFrom - 2)
          NS_UNROLLED (j, 4) window[k][j] = window[k + 2][j];
        NS_UNROLLED (k, 2) across(point++, window[kFrom - 2 + k]);
        T* to = out + plane * 16 * pitch + patch * width + c;
        NS_UNROLLED (j, 4) {
          Vec<T> line[kFrom], result[4];
          NS_UNROLLED (k, kFrom) line[k] = window[k][j];
          Step::apply(line, result);
          NS_UNROLLED (k, 4) store(to, result[k]), to = opaque(to + pitch);
        }
      }
    }
  });
}

// The results of `patches` patches, as (patch, 2^D, channel).
template <int D, class T>
void from_patches(const T* in, Index patches, Index width, Index pitch, T* out, Index channels) {
  for (; patches > 0; --patches, in += width, out += channels << D)
    each_vector<T>(0, channels, [&](Index c, auto, auto write) NS_ALWAYS {
      const T* from = in + c;
      Vec<T> planes[4][4], half[2][4], line[4], result[2];
      NS_UNROLLED (plane, D == 3 ? 4 : 1) {
        NS_UNROLLED (j, 4) {
          NS_UNROLLED (k, 4) line[k] = in_register(load(from)), from = opaque(from + pitch);
          Output<T>::apply(line, result);
          NS_UNROLLED (k, 2) half[k][j] = result[k];
        }
        NS_UNROLLED (k, 2) {
          Output<T>::apply(half[k], result);
          NS_UNROLLED (j, 2) planes[2 * j + k][plane] = result[j];
        }
      }
      NS_UNROLLED (point, 4) {
        if constexpr (D == 3) Output<T>::apply(planes[point], result);
        NS_UNROLLED (i, D - 1)
          write(out + (4 * i + point) * channels + c, D == 3 ? result[i] : planes[point][0]);
      }
    });
}

}  // namespace winograd
}  // namespace nstagger

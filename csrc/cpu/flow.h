// What the explicit flow solvers share: a direct Poisson solve, and the choice of steps.
//
// The solve is a sine or cosine transform across x, and a tridiagonal sweep along it. Each mode is
// even or odd about the middle of its axis, so a folded row takes two half-size products, at any
// size.
#pragma once

#include <utility>
#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#include "gemm.h"
#include "parallel.h"

namespace nstagger::flow {

// A channel's frame, along x and across it.
constexpr Index kEnds = 5, kSides = 3;
// Rows that pass through a stencil and a transform together, while they are in cache.
constexpr Index kBlock = 24;
// Modes are padded to whole vectors of the widest kind.
constexpr Index kPadding = 16;

constexpr Index padded(Index count) { return ceil_div(count, kPadding) * kPadding; }

// A thread needs enough points to outweigh a stage's barriers.
inline int threads_for(Index points, int threads) {
  return int(std::clamp<Index>(points / 16384, 1, threads));
}

template <class T>
T* zeros(Arena& arena, Index count) {
  T* data = arena.take<T>(count);
  std::fill_n(data, count, T(0));
  return data;
}

// A sweep decays exponentially, and x86 is slow on what then underflows.
struct FlushToZero {
#if defined(__SSE2__)
  const unsigned saved = _mm_getcsr();
  FlushToZero() { _mm_setcsr(saved | 0x8040); }
  ~FlushToZero() { _mm_setcsr(saved); }
#endif
};

template <class V>
NS_INLINE V larger(V a, V b) {
  return a > b ? a : b;
}

template <class V>
NS_INLINE V magnitude(V value) {
  return larger(value, -value);
}

template <class T>
NS_INLINE T largest(Vec<T> value) {
  T found = value[0];
  NS_UNROLLED (i, kWidth<T>) found = larger<T>(found, value[i]);
  return found;
}

template <class V, int... I>
NS_INLINE V reversed(V value, std::integer_sequence<int, I...>) {
  return NS_SHUFFLE(value, value, (int(sizeof...(I)) - 1 - I)...);
}

template <class T>
NS_INLINE Vec<T> reversed(Vec<T> value) {
  return reversed(value, std::make_integer_sequence<int, kWidth<T>>{});
}

// body(rows) for this thread's blocks of some rows; then a barrier.
template <class Body>
void each_block(const Team& team, Range rows, Body body) {
  team.each_part(rows.end - rows.begin, [&](int, Range part) {
    for (Index i = part.begin; i < part.end; i += kBlock)
      body(Range{rows.begin + i, rows.begin + std::min(i + kBlock, part.end)});
  });
}

// A line of modes holds the even ones and then the odd ones, `pad` of each.
template <class T>
struct Transform {
  Index points, half = (points + 1) / 2, pad = padded(half), width = 2 * pad;
  const T* tables;  // (analysis or synthesis, even or odd, pad, pad)

  Transform(Index points, const T* tables) : points(points), tables(tables) {}

  const T* analysis(int odd) const { return tables + odd * pad * pad; }
  const T* synthesis(int odd) const { return tables + (2 + odd) * pad * pad; }

  // Along each row. `folded` holds as many lines of modes.
  void rows_to_modes(Rows<const T> in, Index rows, T* folded, T* out) const {
    constexpr int W = kWidth<T>;
    const Index n = points, h = half;
    for (Index r = 0; r < rows; ++r) {
      const T* row = in[r];
      T *even = folded + r * width, *odd = even + pad;
      for (Index j = 0; h < W && j < h; ++j)
        even[j] = row[j] + row[n - 1 - j], odd[j] = row[j] - row[n - 1 - j];
      for (Index start = 0; h >= W && start < h; start += W) {
        const Index j = std::min(start, h - W);
        const Vec<T> low = load(row + j), high = reversed<T>(load(row + n - W - j));
        store(even + j, low + high), store(odd + j, low - high);
      }
    }
    for (int odd = 0; odd < 2; ++odd)
      multiply<T>({rows,
                   pad,
                   half,
                   {folded + odd * pad, width},
                   {analysis(odd), pad},
                   {out + odd * pad, width}});
  }

  void rows_from_modes(const T* in, Index rows, T* folded, Rows<T> out) const {
    constexpr int W = kWidth<T>;
    const Index n = points, h = half;
    for (int odd = 0; odd < 2; ++odd)
      multiply<T>({rows,
                   pad,
                   half,
                   {in + odd * pad, width},
                   {synthesis(odd), pad},
                   {folded + odd * pad, width}});
    for (Index r = 0; r < rows; ++r) {
      T* row = out[r];
      const T *even = folded + r * width, *odd = even + pad;
      for (Index j = 0; h < W && j < h; ++j)
        row[j] = even[j] + odd[j], row[n - 1 - j] = even[j] - odd[j];
      for (Index start = 0; h >= W && start < h; start += W) {
        const Index j = std::min(start, h - W);
        const Vec<T> a = load(even + j), b = load(odd + j);
        store(row + j, a + b), store(row + n - W - j, reversed<T>(a - b));
      }
    }
  }

  // Down each column of rows that are `length` long. Here the modes are not padded: `2 * half`.
  void columns_to_modes(const T* in, Index length, T* folded, T* out) const {
    for (Index j = 0; j < half; ++j)
      butterfly(length, in + j * length, in + (points - 1 - j) * length, folded + j * length,
                folded + (half + j) * length);
    for (Index odd = 0, at = 0; odd < 2; ++odd, at = half * length)
      multiply<T>(
          {half, length, half, {analysis(odd), 1, pad}, {folded + at, length}, {out + at, length}});
  }

  void columns_from_modes(const T* in, Index length, T* folded, T* out) const {
    for (Index odd = 0, at = 0; odd < 2; ++odd, at = half * length)
      multiply<T>(
          {half, length, half, {synthesis(odd), 1, pad}, {in + at, length}, {folded + at, length}});
    for (Index j = 0; j < half; ++j)
      butterfly(length, folded + j * length, folded + (half + j) * length, out + j * length,
                out + (points - 1 - j) * length);
  }

 private:
  static void butterfly(Index count, const T* a, const T* b, T* sums, T* differences) {
    for (Index k = 0; k < count; k += kWidth<T>) {
      const Vec<T> first = load(a + k), second = load(b + k);
      store(sums + k, first + second), store(differences + k, first - second);
    }
  }
};

// Thomas's algorithm on `rows` lines of modes, for the matrix with -1 beside its diagonal.
template <class T>
struct Sweep {
  Index rows, width;
  const T* pivots;  // their reciprocals

  Range share(const Team& team) const {
    const Range groups = team.share(width / kPadding);
    return {groups.begin * kPadding, groups.end * kPadding};
  }

  // A line of the first half. It may be its own source.
  NS_INLINE void eliminate(Index i, Range modes, const T* source, const T* before, T* out) const {
    const T* pivot = pivots + i * width;
    for (Index k = modes.begin; k < modes.end; k += kWidth<T>)
      store(out + k, (load(source + k) + load(before + k)) * load(pivot + k));
  }

  // `lines` has a line of zeros before it and behind it.
  void down(Range modes, T* lines) const {
    for (Index i = 0; i < rows; ++i, lines += width)
      eliminate(i, modes, lines, lines - width, lines);
  }

  // As far back as line `first`. `out` has a line of zeros behind it, and may be `lines`.
  void up(Range modes, const T* lines, T* out, Index first = 0) const {
    const Index next = width;
    const T* pivot = pivots;
    for (Index at = (rows - 1) * next; at >= first * next; at -= next)
      for (Index k = at + modes.begin; k < at + modes.end; k += kWidth<T>)
        store(out + k, load(lines + k) + load(pivot + k) * load(out + k + next));
  }

  T* take_lines(Arena& arena) const { return zeros<T>(arena, (rows + 2) * width) + width; }

  void solve(const Team& team, T* lines) const {
    down(share(team), lines), up(share(team), lines, lines);
    team.barrier();
  }
};

// A row of the log, which the launcher clears.
struct Logged {
  double step, remaining, force[3];
};

// Cuts what remains into equal steps, so that the last one lands.
struct Clock {
  double remaining, step_share;

  // The pace is one over the longest stable step.
  double take_step(double pace) {
    const double count = std::max(1.0, std::ceil(remaining * pace / step_share));
    const double step = remaining / count;
    remaining = count == 1 ? 0 : remaining - step;
    return step;
  }
};

// Runge-Kutta 4: how far along the axes it is stable, and its tableau.
constexpr double kImaginaryReach = 2.8, kRealReach = 2.5;
constexpr double kStageTime[] = {0, 0.5, 0.5, 1, 0};
constexpr double kStageWeight[] = {1 / 6.0, 1 / 3.0, 1 / 3.0, 1 / 6.0};
// An open outlet's upwind difference needs a shorter step than its speed alone would.
constexpr double kOutletMargin = 1.4;

// A value for each thread, on cache lines of their own.
class Maximum {
 public:
  Maximum(Arena& arena, int threads)
      : count_(threads * kApart), values_(zeros<double>(arena, count_)) {}

  void clear(const Team& team) const { values_[team.rank * kApart] = 0; }
  void raise(const Team& team, double value) const {
    values_[team.rank * kApart] = larger(value, values_[team.rank * kApart]);
  }
  double of_all() const { return *std::max_element(values_, values_ + count_); }

 private:
  static constexpr Index kApart = 16;
  Index count_;
  double* values_;
};

}  // namespace nstagger::flow

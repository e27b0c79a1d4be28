// What the explicit flow solvers share: their blocks of rows, and the choice of steps.
#pragma once

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#include "parallel.h"

namespace nstagger::flow {

// A channel's frame, along x and across it.
constexpr Index kEnds = 5, kSides = 3;
// Rows that pass through a stencil and a Poisson solve together, while they are in cache.
constexpr Index kBlock = 33;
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

// body(rows) for this thread's blocks of some rows; then a barrier.
template <class Body>
void each_block(const Team& team, Range rows, Body body) {
  team.each_part(ceil_div(rows.end - rows.begin, kBlock), [&](int, Range part) {
    for (Index i = rows.begin + part.begin * kBlock; part.begin++ < part.end; i += kBlock)
      body(Range{i, std::min(i + kBlock, rows.end)});
  });
}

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

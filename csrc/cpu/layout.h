// Between torch's usual layout (B, C, points) and the kernels' (B, points, C).
#pragma once

#include "parallel.h"

namespace nstagger {

// body(the sample's first point, the run's first within it, its length) for short runs of points.
template <class Body>
void each_run(int threads, Index batch, Index points, Body body) {
  constexpr Index kRun = 192;
  const Index runs = ceil_div(points, kRun);
  parallel(threads, [&](Team team) {
    team.each_part(batch * runs, [&](int, Range range) {
      for (Index run = range.begin; run < range.end; ++run)
        body(run / runs * points, run % runs * kRun, std::min(kRun, points - run % runs * kRun));
    });
  });
}

template <class T>
void to_channels_last(int threads, Index batch, Index channels, Index points, const T* from,
                      T* to) {
  each_run(threads, batch, points, [&](Index origin, Index begin, Index count) {
    transpose<T>({from + origin * channels + begin, points}, channels, count,
                 {to + (origin + begin) * channels, channels});
  });
}

template <class T>
void to_channels_first(int threads, Index batch, Index channels, Index points, const T* from,
                       T* to) {
  // A few channels at a time, since rows a power of two apart would evict one another.
  constexpr Index kChannels = 4;
  each_run(threads, batch, points, [&](Index origin, Index begin, Index count) {
    for (Index c = 0; c < channels; c += kChannels)
      transpose<T>({from + (origin + begin) * channels + c, channels}, count,
                   std::min(kChannels, channels - c),
                   {to + origin * channels + c * points + begin, points});
  });
}

}  // namespace nstagger

// Runs of points, each taken through several layers while it is in cache.
#pragma once

#include "lookahead.h"
#include "parallel.h"

namespace nstagger {

// The most points that pointwise work is given at once.
constexpr Index kMostTilePoints = 192;
constexpr Index tile_points(Index channels) { return kMostTilePoints / (channels <= 32 ? 1 : 2); }

// A thread's turn at a run of points.
template <class T>
struct Tile {
  int rank, part;
  Index first, points;
  T* data;
  Lookahead& ahead;
};

// work(tile) for all points, without data in the tiles.
template <class T, class Work>
void each_tile(Team team, Index points, Index length, std::initializer_list<Touched<T>> touched,
               Work work) {
  Lookahead ahead;
  team.each_part(ceil_div(points, length), [&](int part, Range range) {
    for (Index at = range.begin * length; at < range.end * length; at += length) {
      const Index count = std::min(length, points - at);
      ahead.restart(touched, at + count, std::min(length, points - at - count));
      work(Tile<T>{team.rank, part, at, count, nullptr, ahead});
    }
  });
}

template <class T, class Work>
void each_tile(int threads, Index points, Index length, std::initializer_list<Touched<T>> touched,
               Work work) {
  parallel(threads, [&](Team team) { each_tile<T>(team, points, length, touched, work); });
}

}  // namespace nstagger

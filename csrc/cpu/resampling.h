// Between a grid and the one of half its size, rounded up; channels-last.
#pragma once

#include "stagger.h"

namespace nstagger {

inline Triple halved(Triple grid) {
  return {ceil_div(grid[0], 2), ceil_div(grid[1], 2), ceil_div(grid[2], 2)};
}

// body(rank, sample, i, j, line) for each line along the last axis.
template <class Body>
void each_line(int threads, Index batch, Triple grid, Body body) {
  parallel(threads, [&](Team team) {
    team.each_part(batch * grid[0] * grid[1], [&](int, Range range) {
      for (Index line = range.begin; line < range.end; ++line)
        body(team.rank, line / grid[1] / grid[0], line / grid[1] % grid[0], line % grid[1], line);
    });
  });
}

// Interpolates among the four lines (rows[a], columns[b]) of a sample: `share` of each second one.
template <class T>
void blend_lines(const T* sample, Triple grid, Index width, std::array<Index, 2> rows,
                 std::array<Index, 2> columns, T share, T* out) {
  const Index count = grid[2] * width;
  const auto line = [&](int a, int b) { return sample + (rows[a] * grid[1] + columns[b]) * count; };
  const auto mix = [=](Vec<T> a, Vec<T> b) { return a + share * (b - a); };
  const auto mix_four = [=](Vec<T> a, Vec<T> b, Vec<T> c, Vec<T> d) {
    return mix(mix(a, b), mix(c, d));
  };
  if (rows[0] == rows[1])
    map(count, out, mix, line(0, 0), line(0, 1));
  else
    map(count, out, mix_four, line(0, 0), line(0, 1), line(1, 0), line(1, 1));
}

// The mean of each 2^D points, or of those that exist at an odd end.
template <class T>
void halve(int threads, Index batch, Triple grid, Index width, const T* fine, T* coarse) {
  Arena arena;
  const std::vector<T*> lines = arena.take_each<T>(threads, grid[2] * width);
  const Triple half = halved(grid);
  const auto pair = [&](Index i, int a) {
    return std::array{2 * i, std::min(2 * i + 1, grid[a] - 1)};
  };
  each_line(threads, batch, half, [&](int rank, Index sample, Index i, Index j, Index line) {
    const T* from = lines[rank];
    blend_lines(fine + sample * grid[0] * grid[1] * grid[2] * width, grid, width, pair(i, 0),
                pair(j, 1), T(0.5), lines[rank]);
    for (Index k = 0; k < half[2]; ++k)
      map(
          width, coarse + (line * half[2] + k) * width,
          [](Vec<T> a, Vec<T> b) { return T(0.5) * (a + b); }, from + 2 * k * width,
          from + pair(k, 2)[1] * width);
  });
}

// fine += the linear interpolation of `coarse`, between cell centres and constant past the ends.
template <class T>
void add_doubled(int threads, Index batch, Triple grid, Index width, const T* coarse, T* fine) {
  Arena arena;
  const Triple half = halved(grid);
  const std::vector<T*> lines = arena.take_each<T>(threads, half[2] * width);
  const auto pair = [&](Index i, int a) {
    return std::array{i / 2, std::clamp<Index>(i / 2 + (i % 2 ? 1 : -1), 0, half[a] - 1)};
  };
  each_line(threads, batch, grid, [&](int rank, Index sample, Index i, Index j, Index line) {
    const T* from = lines[rank];
    blend_lines(coarse + sample * half[0] * half[1] * half[2] * width, half, width, pair(i, 0),
                pair(j, 1), T(0.25), lines[rank]);
    T* out = fine + line * grid[2] * width;
    for (Index k = 0; k < grid[2]; ++k, out += width)
      map(
          width, out, [](Vec<T> sum, Vec<T> a, Vec<T> b) { return sum + (a + T(0.25) * (b - a)); },
          out, from + k / 2 * width, from + pair(k, 2)[1] * width);
  });
}

}  // namespace nstagger

// The truncated DFT of a batch, channels-last: (B, *grid, C) <-> spectra (B, modes, 2, C).
//
// A thread takes a sample through all its axes while it is in cache. Samples left over after an
// even split are shared by all threads. The grid side is visited in groups of lines (rows along
// the last axis), so that the caller can fuse pointwise work with it.
#pragma once

#include "dft_plan.h"
#include "tiles.h"

namespace nstagger {

// Spectra to transform back. `bias`, if given, is added everywhere.
template <class T>
struct Synthesis {
  const ModeMap<T>* side = nullptr;
  Index channels = 0;
  const T *spectra = nullptr, *bias = nullptr;
};

// The spectra of `field` or, without one, of what is left in the tiles. `sums`, if given, receives
// each sample's sum over the grid, (B, C).
template <class T>
struct Analysis {
  const ModeMap<T>* side = nullptr;
  Index channels = 0;
  const T* field = nullptr;
  T *spectra = nullptr, *sums = nullptr;
};

template <class T>
class BatchDft {
 public:
  BatchDft(Arena& arena, const DftPlan<T>& plan, Index batch, Index max_channels, int threads)
      : plan_(plan),
        tile_points_(tile_points(max_channels)),
        group_lines_(std::clamp<Index>(tile_points_ / plan.line_length, 1, plan.lines)) {
    const int owners = batch >= threads ? threads : 1;
    tile_ = arena.take_each<T>(threads, group_lines_ * plan.line_length * max_channels);
    for (auto& stage : stages_)
      stage = arena.take_each<T>(owners, plan.stage_rows() * max_channels);
  }

  // One pass over the grid: synthesis into tiles, work(tile), and analysis. Either end may be left
  // out. With both, they have the same channels, and may share their spectra.
  template <class Work>
  void sweep(Team team, Index batch, const Synthesis<T>& from, const Analysis<T>& to,
             std::initializer_list<Touched<T>> touched, Work work) const {
    const Sweep pass{batch,
                     from,
                     to,
                     touched,
                     [](void* own, const Tile<T>& tile) {
                       (*static_cast<Work*>(own))(tile); },
                     &work};
    run(team, pass);
  }

 private:
  static constexpr Index kColumns = 128, kCached = 1 << 16;  // numbers that stay in cache

  struct Sweep {
    Index batch;
    const Synthesis<T>& from;
    const Analysis<T>& to;
    std::initializer_list<Touched<T>> touched;
    void (*work)(void*, const Tile<T>&);
    void* context;
  };

  __attribute__((noinline)) void run(Team team, const Sweep& pass) const {
    Lookahead ahead;
    const Index owned = pass.batch / team.planned * team.planned;
    team.each_part(owned, [&](int part, Range range) {
      for (Index sample = range.begin; sample < range.end; ++sample)
        one_sample(team.alone(), part, team.rank, sample, pass, ahead);
    });
    for (Index sample = owned; sample < pass.batch; ++sample) {
      one_sample(team, 0, 0, sample, pass, ahead);
      team.barrier();
    }
  }

  // A crew of several has yet to cut its own parts.
  __attribute__((noinline)) void one_sample(Team crew, int part, int owner, Index sample,
                                            const Sweep& pass, Lookahead& ahead) const {
    const Synthesis<T>& from = pass.from;
    const Analysis<T>& to = pass.to;
    const Index channels = std::max(from.channels, to.channels), size = 2 * plan_.modes * channels;
    T *current = stages_[0][owner], *other = stages_[1][owner];
    if (from.side) {
      const Range mine = crew.share(plan_.coefficients);
      from.side->from_modes.apply(mine, from.spectra + sample * size, current, channels);
      if (from.bias && mine.begin == 0 && mine.end > 0)
        for (Index c = 0; c < channels; ++c) current[c] += from.bias[c];
      crew.barrier();
      for (int a : {0, 1}) along(crew, a, false, channels, current, other, ahead);
    }
    crew.each_part(plan_.lines, [&](int crew_part, Range range) {
      for (Index line = range.begin; line < range.end; line += group_lines_)
        one_group(crew.rank, part + crew_part, sample, line,
                  std::min(group_lines_, range.end - line), current, pass, ahead);
    });
    if (!to.side) return;
    for (int a : {1, 0}) along(crew, a, true, channels, current, other, ahead);
    to.side->to_modes.apply(crew.share(2 * plan_.modes), current, to.spectra + sample * size,
                            channels);
    if (to.sums && crew.share(1).end > crew.share(1).begin)
      std::copy_n(current, channels, to.sums + sample * channels);
  }

  void one_group(int rank, int part, Index sample, Index line, Index lines, T* stage,
                 const Sweep& pass, Lookahead& ahead) const {
    const Axis<T>& last = plan_.axes[2];
    const Index channels = std::max(pass.from.channels, pass.to.channels);
    const Index points = lines * last.n;
    const Index first = (sample * plan_.lines + line) * last.n, pitch = last.rows() * channels;
    T *const tile = tile_[rank], *const rows = stage + line * pitch;
    if (pass.from.side)
      last.synthesise({rows, channels, pitch}, {tile, channels, last.n * channels}, lines, channels,
                      ahead);
    const Index even_share = ceil_div(points, 6 * ceil_div(points, tile_points_)) * 6;
    for (Index p = 0; p < points; p += even_share) {
      const Index count = std::min(even_share, points - p);
      if (pass.batch * plan_.points * channels > kCached)
        list_next(pass, sample, first + p, count, ahead);
      pass.work(pass.context, {rank, part, first + p, count, tile + p * channels, ahead});
    }
    if (pass.to.side)
      last.analyse(
          {pass.to.field ? pass.to.field + first * channels : tile, channels, last.n * channels},
          {rows, channels, pitch}, lines, channels, ahead);
  }

  // The tile after this one, and this tile's share of the spectra that are next read and written.
  void list_next(const Sweep& pass, Index sample, Index first, Index points,
                 Lookahead& ahead) const {
    const Index next = std::min(points, pass.batch * plan_.points - first - points);
    ahead.restart(pass.touched, first + points, next);
    const Index size = 2 * plan_.modes * std::max(pass.from.channels, pass.to.channels);
    if (size > kCached) return;
    const Index at = first * size / plan_.points, count = points * size / plan_.points;
    if (sample + 1 < pass.batch) ahead.add(pass.from.spectra, at + size, count);
    if (pass.to.spectra != pass.from.spectra) ahead.add(pass.to.spectra, at, count);
  }

  // A leading axis, in slabs of columns. The result is in `current`.
  void along(Team crew, int a, bool analyses, Index channels, T*& current, T*& other,
             Lookahead& ahead) const {
    const Axis<T>& axis = plan_.axes[a];
    if (axis.n == 1) return;
    const Index outer = a == 1 ? plan_.axes[0].n : 1;
    const Index inner = (a == 0 ? plan_.axes[1].rows() : 1) * plan_.axes[2].rows() * channels;
    const Index slabs = std::max<Index>(1, inner / kColumns);
    crew.each_part(outer * slabs, [&](int, Range range) {
      for (Index slab = range.begin; slab < range.end; ++slab) {
        const Index o = slab / slabs, column = slab % slabs * kColumns;
        const Index columns = slab % slabs == slabs - 1 ? inner - column : kColumns;
        const Index points = o * axis.n * inner + column, rows = o * axis.rows() * inner + column;
        if (analyses)
          axis.analyse({current + points, inner}, {other + rows, inner}, 1, columns, ahead);
        else
          axis.synthesise({current + rows, inner}, {other + points, inner}, 1, columns, ahead);
      }
    });
    std::swap(current, other);
  }

  const DftPlan<T>& plan_;
  Index tile_points_, group_lines_;
  std::vector<T*> tile_, stages_[2];
};

// The transform by itself, without the inverse's weights.
template <class T>
void truncated_dft(const DftPlan<T>& plan, int threads, Index batch, Index channels, const T* x,
                   T* spectra) {
  Arena arena;
  const BatchDft<T> dft(arena, plan, batch, channels, threads);
  parallel(threads, [&](Team team) {
    dft.sweep(team, batch, {}, {&plan.input, channels, x, spectra}, {{x, channels}},
              [](const Tile<T>&) {});
  });
}

template <class T>
void truncated_dft_adjoint(const DftPlan<T>& plan, int threads, Index batch, Index channels,
                           const T* spectra, T* x) {
  Arena arena;
  const BatchDft<T> dft(arena, plan, batch, channels, threads);
  parallel(threads, [&](Team team) {
    dft.sweep(team, batch, {&plan.input, channels, spectra}, {}, {}, [&](const Tile<T>& t) {
      std::copy_n(t.data, t.points * channels, x + t.first * channels);
    });
  });
}

}  // namespace nstagger

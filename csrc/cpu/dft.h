// The truncated DFT of a batch, channels-last: (B, *grid, C) <-> spectra (modes, 2, B, C).
//
// A thread takes a sample through all its axes while it is in cache. Samples left over after an
// even split are shared by all threads. The grid side is visited in groups of lines (rows along
// the last axis), so that the caller can fuse pointwise work with it.
#pragma once

#include "dft_plan.h"
#include "parallel.h"

namespace nstagger {

template <class T>
class BatchDft {
 public:
  BatchDft(Arena& arena, const DftPlan<T>& plan, Index batch, Index max_channels, int threads)
      : plan_(plan),
        batch_(batch),
        group_lines_(std::clamp<Index>(kGroupPoints / plan.line_length, 1, plan.lines)) {
    const Index longest = std::max({plan.axes[0].n, plan.axes[1].n, plan.axes[2].n});
    const int owners = batch >= threads ? threads : int(std::max<Index>(batch, 1));
    folded_ = arena.take_each<T>(threads, longest * kColumns);
    tile_ = arena.take_each<T>(threads, group_lines_ * plan.line_length * max_channels);
    for (auto& stage : stages_)
      stage = arena.take_each<T>(owners, plan.stage_rows() * max_channels);
  }

  // source(part, first_point, points, tile) returns those points' data; it may build them in
  // `tile`. `sums`, if given, receives each sample's sum over the grid, (B, C). `upcoming` is the
  // field that the source reads.
  template <class Source>
  void analyse(Team team, Index channels, const ModeMap<T>& side, T* spectra, T* sums,
               const T* upcoming, Source source) const {
    each_sample(team, [&](Team crew, int part, Index sample, T* current, T* other) {
      const Axis<T>& last = plan_.axes[2];
      each_group(crew, [&](int crew_part, Index line, Index lines) {
        const Index first = (sample * plan_.lines + line) * last.n, points = lines * last.n;
        const T* data = source(part + crew_part, first, points, tile_[team.rank]);
        Lookahead ahead(upcoming + (first + points) * channels,
                        std::min(points, batch_ * plan_.points - first - points) * channels);
        for (Index l = 0; l < lines; ++l)
          for (Index c = 0; c < channels; c += kColumns)
            last.analyse(data + l * last.n * channels + c,
                         current + (line + l) * last.rows() * channels + c,
                         std::min(kColumns, channels - c), channels, folded_[team.rank], &ahead);
      });
      for (int a : {1, 0}) {
        const Axis<T>& axis = plan_.axes[a];
        if (axis.n == 1) continue;
        each_slab(crew, a, channels,
                  [&](Index points_at, Index rows_at, Index columns, Index stride) {
                    axis.analyse(current + points_at, other + rows_at, columns, stride,
                                 folded_[team.rank]);
                  });
        std::swap(current, other);
      }
      const Range mine = crew.share(2 * plan_.modes);
      for (Index row = mine.begin; row < mine.end; ++row) {
        if (row + kAhead < mine.end)
          prefetch(spectra + ((row + kAhead) * batch_ + sample) * channels, channels);
        side.to_modes.apply(row, {current, channels}, spectra + (row * batch_ + sample) * channels,
                            channels);
      }
      if (sums && crew.rank == 0) std::copy_n(current, channels, sums + sample * channels);
    });
  }

  // sink(first_point, points, tile) receives the result. `bias`, if given, is added everywhere.
  // `upcoming`, if given, is the field that the sink reads, a point to a row.
  template <class Sink>
  void synthesise(Team team, Index channels, const ModeMap<T>& side, const T* spectra,
                  const T* bias, Rows<const T> upcoming, Sink sink) const {
    each_sample(team, [&](Team crew, int, Index sample, T* current, T* other) {
      const Range mine = crew.share(plan_.coefficients);
      const Rows<const T> modes{spectra + sample * channels, batch_ * channels};
      for (Index row = mine.begin; row < mine.end; ++row) {
        if (row + kAhead < mine.end)
          for (const auto& term : side.from_modes.rows[row + kAhead])
            prefetch(modes[term.source], channels);
        side.from_modes.apply(row, modes, current + row * channels, channels);
      }
      if (bias && mine.begin == 0 && mine.end > 0)
        for (Index c = 0; c < channels; ++c) current[c] += bias[c];
      crew.barrier();
      for (int a : {0, 1}) {
        const Axis<T>& axis = plan_.axes[a];
        if (axis.n == 1) continue;
        each_slab(crew, a, channels,
                  [&](Index points_at, Index rows_at, Index columns, Index stride) {
                    axis.synthesise(current + rows_at, other + points_at, columns, stride);
                  });
        std::swap(current, other);
      }
      const Axis<T>& last = plan_.axes[2];
      T* tile = tile_[team.rank];
      each_group(crew, [&](int, Index line, Index lines) {
        const Index first = (sample * plan_.lines + line) * last.n, points = lines * last.n;
        Lookahead ahead(upcoming.data ? upcoming[first] : nullptr, points * upcoming.stride);
        for (Index l = 0; l < lines; ++l)
          last.synthesise(current + (line + l) * last.rows() * channels,
                          tile + l * last.n * channels, channels, channels, &ahead);
        sink(first, points, tile);
      });
    });
  }

 private:
  static constexpr Index kColumns = 64, kGroupPoints = 96, kAhead = 8;

  // body(crew, part, sample, two stage buffers). A crew of several has yet to cut its own parts.
  template <class Body>
  void each_sample(Team team, Body body) const {
    const Index owned = batch_ / team.planned * team.planned;
    team.each_part(owned, [&](int part, Range range) {
      for (Index sample = range.begin; sample < range.end; ++sample)
        body(Team{}, part, sample, stages_[0][team.rank], stages_[1][team.rank]);
    });
    for (Index sample = owned; sample < batch_; ++sample) {
      body(team, 0, sample, stages_[0][0], stages_[1][0]);
      team.barrier();
    }
  }

  template <class Body>
  void each_group(Team crew, Body body) const {
    crew.each_part(plan_.lines, [&](int part, Range range) {
      for (Index line = range.begin; line < range.end; line += group_lines_)
        body(part, line, std::min(group_lines_, range.end - line));
    });
  }

  // Visits a leading axis in slabs of columns.
  template <class Body>
  void each_slab(Team crew, int a, Index channels, Body body) const {
    const Axis<T>& axis = plan_.axes[a];
    const Index outer = a == 1 ? plan_.axes[0].n : 1;
    const Index inner = (a == 0 ? plan_.axes[1].rows() : 1) * plan_.axes[2].rows() * channels;
    const Index slabs = ceil_div(inner, kColumns);
    crew.each_part(outer * slabs, [&](int, Range range) {
      for (Index slab = range.begin; slab < range.end; ++slab) {
        const Index o = slab / slabs, column = slab % slabs * kColumns;
        body(o * axis.n * inner + column, o * axis.rows() * inner + column,
             std::min(kColumns, inner - column), inner);
      }
    });
  }

  const DftPlan<T>& plan_;
  Index batch_, group_lines_;
  std::vector<T*> folded_, tile_, stages_[2];
};

}  // namespace nstagger

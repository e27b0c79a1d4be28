// Direct Poisson solves: a sine or cosine transform along one axis, and a tridiagonal sweep along
// another. Each mode is even or odd about the middle of its axis, so a folded line takes two
// half-size products, at any size.
#pragma once

#include <utility>

#include "flow.h"
#include "gemm.h"

namespace nstagger::flow {

template <class V, int... I>
NS_INLINE V reversed(V value, std::integer_sequence<int, I...>) {
  return NS_SHUFFLE(value, value, (int(sizeof...(I)) - 1 - I)...);
}

template <class T>
NS_INLINE Vec<T> reversed(Vec<T> value) {
  return reversed(value, std::make_integer_sequence<int, kWidth<T>>{});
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
  void columns_to_modes(Rows<const T> in, Index length, Rows<T> folded, Rows<T> out) const {
    for (Index j = 0; j < half; ++j)
      butterfly(length, in[j], in[points - 1 - j], folded[j], folded[half + j]);
    for (Index odd = 0, at = 0; odd < 2; ++odd, at = half)
      multiply<T>({half,
                   length,
                   half,
                   {analysis(odd), 1, pad},
                   {folded[at], folded.stride},
                   {out[at], out.stride}});
  }

  void columns_from_modes(Rows<const T> in, Index length, Rows<T> folded, Rows<T> out) const {
    for (Index odd = 0, at = 0; odd < 2; ++odd, at = half)
      multiply<T>({half,
                   length,
                   half,
                   {synthesis(odd), 1, pad},
                   {in[at], in.stride},
                   {folded[at], folded.stride}});
    for (Index j = 0; j < half; ++j)
      butterfly(length, folded[j], folded[half + j], out[j], out[points - 1 - j]);
  }

 private:
  static NS_INLINE void butterfly(Index count, const T* a, const T* b, T* sums, T* differences) {
    using V = Vec<T>;
    const auto both = [](V& sum, V& difference, V first, V second)
                          NS_ALWAYS { sum = first + second, difference = first - second; };
    map2<T>(count, sums, differences, both, a, b);
  }
};

// Thomas's algorithm on `rows` lines of modes, for a symmetric tridiagonal matrix.
template <class T>
struct Sweep {
  Index rows, width;
  const T* gains;   // the pivots' reciprocals
  const T* ratios;  // those times minus the entry beside the diagonal

  T* take_lines(Arena& arena) const { return zeros<T>(arena, (rows + 2) * width) + width; }

  // `out` is from take_lines, and may be `source`. Then a barrier.
  void solve(const Team& team, const T* source, T* out) const {
    const Range groups = team.share(width / kPadding);
    const Index next = width, end = rows * next;
    const Index first = groups.begin * kPadding, last = groups.end * kPadding;
    const T *gain = gains, *ratio = ratios;
    for (Index at = 0; at < end; at += next)
      for (Index k = at + first; k < at + last; k += kWidth<T>)
        store(out + k, load(source + k) * load(gain + k) + load(ratio + k) * load(out + k - next));
    for (Index at = end - next; at >= 0; at -= next)
      for (Index k = at + first; k < at + last; k += kWidth<T>)
        store(out + k, load(out + k) + load(ratio + k) * load(out + k + next));
    team.barrier();
  }
};

constexpr Index kStrip = kBlock - 1;

template <class T>
struct StripTables {
  const T* transform;
  const T* sines;  // (lines, kStrip): what a unit source on each line adds to the modes
  const T* gains;  // (points, kStrip)
};

template <class T>
struct PlaneTables {
  StripTables<T> whole, last;
  const T *seam_transform, *seam_gains, *seam_ratios;
};

// -Δ⁻¹ on `lines` lines of `points` nodes, with zeros around them.
//
// A transform over a whole side would cost each node as many products as that side has nodes. So
// each block of lines is a strip and then one line, its seam. A strip is transformed across its few
// lines and swept along them, in cache. Only the seams are transformed along their length, and the
// sweep across them solves their Schur complement. A solve is `take` for each block, `join`, and
// `give` for each block.
template <class T>
class PlanePoisson {
  using V = Vec<T>;
  static constexpr int W = kWidth<T>, kVectors = kStrip / W;

 public:
  struct Node {
    Index line, point;
  };

  PlanePoisson(Arena& arena, int threads, Index lines, Index points, const PlaneTables<T>& tables)
      : tables_(tables),
        lines_(lines),
        points_(points),
        pitch_(padded(points) | kPadding),  // an odd count of cache lines
        along_(points, tables.seam_transform),
        sweep_{lines / kBlock, along_.width, tables.seam_gains, tables.seam_ratios},
        modes_(arena.take<T>(ceil_div(lines, kBlock) * points * kStrip)),
        edges_{zeros<T>(arena, 2 * (sweep_.rows + 1) * pitch_), pitch_},
        sources_{arena.take<T>(sweep_.rows * pitch_), pitch_},
        seams_{zeros<T>(arena, (sweep_.rows + 2) * pitch_) + pitch_, pitch_},
        folded_(arena.take<T>(sweep_.rows * along_.width)),
        seam_modes_(arena.take<T>(sweep_.rows * along_.width)),
        solved_(sweep_.take_lines(arena)) {
    for (int rank = 0; rank < threads; ++rank)
      scratch_.push_back({zeros<T>(arena, 2 * kStrip * pitch_), pitch_});
  }

  // The source on the block that begins with this line.
  void take(const Team& team, Index line, Rows<const T> source) const {
    const Strip strip = strip_at(line);
    const Rows<T> folded = scratch_[team.rank], modes{folded[kStrip], pitch_};
    strip.across.columns_to_modes(source, points_, folded, modes);
    transpose<T>({modes.data, pitch_}, kStrip, points_, {strip.modes, kStrip});
    if (strip.number < sweep_.rows) copy(points_, source[kStrip], sources_[strip.number]);
    find_edges(strip, folded.data);
  }

  // Solves for the seams, where only the `changed` lines have a new source, and only the `wanted`
  // ones will be read. Then a barrier.
  void join(const Team& team, Range changed, Range wanted) const {
    const Index width = along_.width;
    Range own = share_of_seams(team, changed);
    const auto add = [](V a, V b, V c) NS_ALWAYS { return a + b + c; };
    for (Index j = own.begin; j < own.end; ++j)
      map<T>(points_, seams_[j], add, sources_[j], edges_[2 * j + 1], edges_[2 * j + 2]);
    along_.rows_to_modes({seams_[own.begin], pitch_}, own.end - own.begin,
                         folded_ + own.begin * width, seam_modes_ + own.begin * width);
    team.barrier();
    sweep_.solve(team, seam_modes_, solved_);
    own = share_of_seams(team, wanted);
    along_.rows_from_modes(solved_ + own.begin * width, own.end - own.begin,
                           folded_ + own.begin * width, {seams_[own.begin], pitch_});
    team.barrier();
  }

  void join(const Team& team) const { join(team, {0, lines_}, {0, lines_}); }

  // The solution on the block that begins with this line.
  void give(const Team& team, Index line, Rows<T> out) const {
    const Strip strip = strip_at(line);
    const Rows<T> swept = scratch_[team.rank], modes{swept[kStrip], pitch_};
    sweep_between_seams(strip, swept.data);
    transpose<T>({swept.data, kStrip}, points_, kStrip, modes);
    strip.across.columns_from_modes({modes.data, pitch_}, points_, swept, out);
    if (strip.number < sweep_.rows) copy(points_, seams_[strip.number], out[kStrip]);
  }

  // The solution on some nodes of one block, which takes no transform.
  void read(const Team& team, const Node* nodes, Index count, T* values) const {
    const Strip strip = strip_at(nodes[0].line);
    T* swept = scratch_[team.rank].data;
    sweep_between_seams(strip, swept);
    for (Index n = 0; n < count; ++n) {
      const Index line = nodes[n].line % kBlock, point = nodes[n].point;
      values[n] = line == kStrip ? seams_[strip.number][point]
                                 : dot(swept + point * kStrip, strip.sines + line * kStrip);
    }
  }

  // Adds to the source on some nodes of one block.
  void add(const Team& team, const Node* nodes, Index count, const T* values) const {
    const Strip strip = strip_at(nodes[0].line);
    for (Index n = 0; n < count; ++n) {
      const Index line = nodes[n].line % kBlock, point = nodes[n].point;
      if (line == kStrip) {
        sources_[strip.number][point] += values[n];
        continue;
      }
      T* modes = strip.modes + point * kStrip;
      const T *sines = strip.sines + line * kStrip, value = values[n];
      NS_UNROLLED (v, kVectors)
        store(modes + v * W, load(modes + v * W) + value * load(sines + v * W));
    }
    find_edges(strip, scratch_[team.rank].data);
  }

 private:
  struct Strip {
    Index number;
    Transform<T> across;
    const T *sines, *gains;
    T* modes;  // (points, kStrip)

    const T* last_sines() const { return sines + (across.points - 1) * kStrip; }
  };

  Strip strip_at(Index line) const {
    const Index number = line / kBlock, lines = std::min(kStrip, lines_ - number * kBlock);
    const StripTables<T>& own = lines == kStrip ? tables_.whole : tables_.last;
    return {
        number, {lines, own.transform}, own.sines, own.gains, modes_ + number * points_ * kStrip};
  }

  // Of those on either side of these lines' strips.
  Range share_of_seams(const Team& team, Range lines) const {
    const Index first = std::max<Index>(lines.begin / kBlock - 1, 0);
    const Range own = team.share(std::min(ceil_div(lines.end, kBlock), sweep_.rows) - first);
    return {first + own.begin, first + own.end};
  }

  static NS_INLINE T dot(const T* a, const T* b) {
    V total = load(a) * load(b);
    NS_UNROLLED (v, kVectors - 1) total += load(a + v * W + W) * load(b + v * W + W);
    return sum<T>(total);
  }

  // Thomas's algorithm along a strip, on source(point, mode). Latency bounds it, so what it carries
  // stays in registers, and meets one instruction a point.
  template <class Source>
  NS_INLINE void sweep(const Strip& strip, T* out, Source source) const {
    const Index points = points_;
    const T* gains = strip.gains;
    V carried[kVectors] = {};
    for (Index j = 0; j < points; ++j)
      NS_UNROLLED (v, kVectors) {
        const V gain = load(gains + j * kStrip + v * W);
        carried[v] = in_register(source(j, v * W) * gain) + carried[v] * gain;
        store(out + j * kStrip + v * W, carried[v]);
      }
    for (Index at = (points - 2) * kStrip; at >= 0; at -= kStrip)
      NS_UNROLLED (v, kVectors) {
        carried[v] = load(out + at + v * W) + load(gains + at + v * W) * carried[v];
        store(out + at + v * W, carried[v]);
      }
  }

  // The strip's first and last line if its seams were zero, which is what it adds to their source.
  void find_edges(const Strip& strip, T* swept) const {
    const T *modes = strip.modes, *first = strip.sines, *last = strip.last_sines();
    sweep(strip, swept, [=](Index j, Index k) NS_ALWAYS { return load(modes + j * kStrip + k); });
    T *before = edges_[2 * strip.number], *after = before + pitch_;
    for (Index j = 0; j < points_; ++j, swept += kStrip)
      before[j] = dot(swept, first), after[j] = dot(swept, last);
  }

  void sweep_between_seams(const Strip& strip, T* swept) const {
    const T *modes = strip.modes, *first = strip.sines, *last = strip.last_sines();
    const T *before = seams_[strip.number - 1], *after = seams_[strip.number];
    sweep(strip, swept, [=](Index j, Index k) NS_ALWAYS {
      return load(modes + j * kStrip + k) + before[j] * load(first + k) + after[j] * load(last + k);
    });
  }

  const PlaneTables<T>& tables_;
  const Index lines_, points_, pitch_;
  const Transform<T> along_;
  const Sweep<T> sweep_;
  T* const modes_;
  const Rows<T> edges_, sources_;
  const Rows<T> seams_;  // with a line of zeros before and behind
  T *const folded_, *const seam_modes_, *const solved_;
  std::vector<Rows<T>> scratch_;
};

}  // namespace nstagger::flow

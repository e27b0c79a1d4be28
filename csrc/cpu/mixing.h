// Per-mode complex channel mixing. Spectra are (B, modes, 2, C), real part first. Threads take
// whole modes, so each weight is read from memory once. A result may take the place of its operand.
#pragma once

#include <optional>

#include "complex_gemm.h"
#include "interleaved.h"

namespace nstagger {

// For weights (modes, 2, in, out), whose parts are plain matrices.
template <class T>
class PlanarMixer {
 public:
  // For batches up to this one.
  PlanarMixer(Arena& arena, Index modes, Index batch, Index in, Index out, int threads)
      : modes_(modes),
        in_(in),
        out_(out),
        // Matrices are a cache line further apart, or they would share cache sets.
        padded_(in * out + 64 / sizeof(T)),
        plane_(std::min(batch, kRows) * std::max(in, out)),
        matrices_(arena.take_each<T>(threads, 7 * padded_)),
        planes_(arena.take_each<T>(threads, 7 * plane_)) {}

  // y = x w
  void forward(Team team, Index batch, const T* x, const T* weight, T* y) const {
    each_mode(team, weight, nullptr, [&](Index m, Pair<const T> w, Pair<T>, Lookahead& ahead) {
      T* const combined = matrices_[team.rank];
      if (batch >= kThreeProductBatch) combine(w, T(1), combined);
      each_run(batch, [&](Index first, Index rows) {
        ahead.restart();
        list_next(ahead, x, in_, batch, m, first + rows);
        if (y != x) list_next(ahead, y, out_, batch, m, first + rows);
        const bool streams = batch <= kStreamedBatch;
        if (!streams) list_next_weight(ahead, weight, batch, m, first, rows);
        const Pair<const T> own = rows_of(x, in_, m, first);
        if (batch < kThreeProductBatch)
          return mix_few(team.rank, rows, own, w, in_, out_, T(1), rows_of(y, out_, m, first),
                         ahead, streams && m + 1 < modes_ ? w.real + 2 * in_ * out_ : nullptr);
        gather(own, rows, in_, planes_[team.rank]);
        mix_many(team.rank, rows, w.real, combined, in_, out_, rows_of(y, out_, m, first), ahead);
      });
    });
  }

  // grad_x = grad w^H and grad_weight = x^H grad. Either may be left out.
  void backward(Team team, Index batch, const T* x, const T* weight, const T* grad, T* grad_x,
                T* grad_weight) const {
    if (!grad_x) weight = nullptr;
    each_mode(
        team, weight, grad_weight, [&](Index m, Pair<const T> w, Pair<T> grad_w, Lookahead& ahead) {
          T *const combined = matrices_[team.rank], *const turned = combined + 2 * padded_,
                   *const sums = turned + 2 * padded_, *const planes = planes_[team.rank];
          if (grad_x && grad_weight && (batch == 1 || batch == 2))
            return both_gradients(team.rank, batch, m, x, w, grad, grad_x, grad_w);
          const Pair<const T> adjoint{turned, turned + padded_, in_};
          const bool is_many = batch >= kThreeProductBatch;
          if (grad_x) {
            transpose(w.real, in_, out_, turned),
                transpose(w.imaginary, in_, out_, turned + padded_);
            if (is_many) combine(adjoint, T(-1), combined);
          }
          each_run(batch, [&](Index first, Index rows) {
            ahead.restart();
            list_next(ahead, grad, out_, batch, m, first + rows);
            if (grad_weight) list_next(ahead, x, in_, batch, m, first + rows);
            if (grad_x != grad) list_next(ahead, grad_x, in_, batch, m, first + rows);
            for (const T* each : {weight, static_cast<const T*>(grad_weight)})
              list_next_weight(ahead, each, batch, m, first, rows);
            const Pair<const T> g = rows_of(grad, out_, m, first);
            if (is_many) gather(g, rows, out_, planes);
            if (grad_weight && is_many)
              add_many_outer(team.rank, rows, rows_of(x, in_, m, first), first > 0, sums, ahead);
            else if (grad_weight)
              few_outer(team.rank, rows, rows_of(x, in_, m, first), g, grad_w, ahead);
            if (grad_x && is_many)
              mix_many(team.rank, rows, turned, combined, out_, in_, rows_of(grad_x, in_, m, first),
                       ahead);
            else if (grad_x)
              mix_few(team.rank, rows, g, adjoint, out_, in_, T(-1), rows_of(grad_x, in_, m, first),
                      ahead);
          });
          if (grad_weight && is_many)
            map2(
                in_ * out_, grad_w.real, grad_w.imaginary,
                [](Vec<T>& re, Vec<T>& im, Vec<T> both, Vec<T> a, Vec<T> b) {
                  re = both + a, im = both - b;
                },
                sums, sums + padded_, sums + 2 * padded_);
        });
  }

 private:
  static constexpr Index kRows = 66, kThreeProductBatch = 12, kStreamedBatch = 4;
  static constexpr Index kUncachedWeights = 1 << 21;  // a few such layers overflow any cache

  template <class U>
  Pair<U> rows_of(U* spectra, Index channels, Index mode, Index sample) const {
    U* at = spectra + (sample * modes_ + mode) * 2 * channels;
    return {at, at + channels, modes_ * 2 * channels};
  }

  static Index run_length(Index batch) {
    return batch <= kRows ? batch : ceil_div(batch, 6 * ceil_div(batch, kRows)) * 6;
  }

  // body(first sample, samples). An empty batch has one run, which clears the weight's gradient.
  template <class Body>
  NS_INLINE static void each_run(Index batch, Body body) {
    const Index length = run_length(batch);
    Index first = 0;
    do body(first, std::min(length, batch - first));
    while ((first += length) < batch);
  }

  // The run that begins at this sample, or else the next mode's first.
  void list_next(Lookahead& ahead, const T* spectra, Index channels, Index batch, Index mode,
                 Index sample) const {
    if (sample == batch) sample = 0, ++mode;
    if (mode == modes_ || batch < 4) return;  // the processor follows a few streams by itself
    ahead.add(spectra, (sample * modes_ + mode) * 2 * channels, 2 * channels,
              std::min(run_length(batch), batch - sample), modes_ * 2 * channels);
  }

  // This run's share of the next mode's.
  void list_next_weight(Lookahead& ahead, const T* weight, Index batch, Index mode, Index first,
                        Index rows) const {
    const Index size = 2 * in_ * out_;
    if (mode + 1 == modes_) return;
    if (rows == batch) return ahead.add(weight, (mode + 1) * size, size);
    ahead.add(weight, (mode + 1) * size + size * first / batch, size * rows / batch);
  }

  // body(mode, weight, its gradient, lookahead)
  template <class Body>
  void each_mode(Team team, const T* weight, T* grad, Body body) const {
    const Index size = in_ * out_;
    Lookahead ahead;
    team.each_part(modes_, [&](int, Range range) {
      for (Index m = range.begin; m < range.end; ++m)
        body(m, {advanced(weight, 2 * m, size), advanced(weight, 2 * m + 1, size), out_},
             {advanced(grad, 2 * m, size), advanced(grad, 2 * m + 1, size), out_}, ahead);
      if (grad) finish_uncached();
    });
  }

  // y = x (Re w + i sign Im w)
  void mix_few(int rank, Index rows, Pair<const T> x, Pair<const T> w, Index in, Index out, T sign,
               Pair<T> y, Lookahead& ahead, const T* upcoming = nullptr) const {
    T* const result = planes_[rank];
    const bool is_in_place = x.real == y.real;
    multiply_complex<T>({rows, out, in, x, w, sign,
                         is_in_place ? Pair<T>{result, result + out, 2 * out} : y, ahead,
                         upcoming});
    for (Index r = 0; is_in_place && r < rows; ++r)
      copy<T>(2 * out, result + r * 2 * out, y.real + r * y.stride);
  }

  // So few samples wait for memory alone, so the weight and its gradient are met only once.
  void both_gradients(int rank, Index rows, Index mode, const T* x, Pair<const T> w, const T* grad,
                      T* grad_x, Pair<T> grad_w) const {
    T* const result = planes_[rank];
    const Index size = 2 * in_ * out_;
    const bool is_aligned =
        out_ % kWidth<T> == 0 && reinterpret_cast<std::uintptr_t>(grad_w.real) % kVectorBytes == 0;
    const auto kernel = rows == 1 ? complex_gradients<T, 1> : complex_gradients<T, 2>;
    kernel({in_,
            out_,
            rows_of(x, in_, mode, 0),
            w,
            rows_of(grad, out_, mode, 0),
            {result, result + in_, 2 * in_},
            grad_w,
            mode + 1 < modes_ ? size : 0,
            is_aligned && modes_ * size >= kUncachedWeights});
    for (Index r = 0; r < rows; ++r)
      copy<T>(2 * in_, result + r * 2 * in_, rows_of(grad_x, in_, mode, r).real);
  }

  void few_outer(int rank, Index rows, Pair<const T> x, Pair<const T> g, Pair<T> total,
                 Lookahead& ahead) const {
    T *const left = planes_[rank], *const right = left + 2 * plane_,
             *const rotated = right + 2 * plane_;
    for (Index r = 0; r < rows; ++r) {
      copy(2 * in_, x.real + r * x.stride, left + 2 * r * in_);
      each_vector<T>(0, out_, [&](Index c, auto read, auto write) NS_ALWAYS {
        const Vec<T> re = read(g.real + r * g.stride + c),
                     im = read(g.imaginary + r * g.stride + c);
        write(right + 2 * r * out_ + c, re), write(right + (2 * r + 1) * out_ + c, im);
        write(rotated + 2 * r * out_ + c, im), write(rotated + (2 * r + 1) * out_ + c, -re);
      });
    }
    multiply<T>(
        {in_, out_, 2 * rows, {left, 1, in_}, {right, out_}, {total.real, out_}, {}, &ahead});
    multiply<T>({in_,
                 out_,
                 2 * rows,
                 {left, 1, in_},
                 {rotated, out_},
                 {total.imaginary, out_},
                 {},
                 &ahead});
  }

  // Many samples take Gauss's three real products in place of four, which pays for these sums.
  void combine(Pair<const T> w, T sign, T* combined) const {
    map2(
        in_ * out_, combined, combined + padded_,
        [=](Vec<T>& a, Vec<T>& b, Vec<T> re, Vec<T> im) {
          a = -re - sign * im, b = sign * im - re;
        },
        w.real, w.imaginary);
  }

  // Three dense planes: the real parts, the imaginary ones and their sums.
  void gather(Pair<const T> x, Index rows, Index channels, T* planes) const {
    const Index plane = plane_;
    for (Index r = 0; r < rows; ++r, planes += channels, x.real += x.stride)
      each_vector<T>(0, channels, [&](Index c, auto read, auto write) NS_ALWAYS {
        const Vec<T> re = read(x.real + c), im = read(x.real + channels + c);
        write(planes + c, re), write(planes + plane + c, im),
            write(planes + 2 * plane + c, re + im);
      });
  }

  void mix_many(int rank, Index rows, const T* real, const T* combined, Index in, Index out,
                Pair<T> y, Lookahead& ahead) const {
    T *const x = planes_[rank], *const both = x + 3 * plane_;
    multiply<T>({rows, out, in, {x + 2 * plane_, in}, {real, out}, {both, out}, {}, &ahead});
    multiply<T>({rows,
                 out,
                 in,
                 {x + plane_, in},
                 {combined, out},
                 {y.real, y.stride},
                 {both, out},
                 &ahead});
    multiply<T>({rows,
                 out,
                 in,
                 {x, in},
                 {combined + padded_, out},
                 {y.imaginary, y.stride},
                 {both, out},
                 &ahead});
  }

  // With the gradient g gathered: Re x (Re g + Im g), (Im x - Re x) Im g and (Re x + Im x) Re g.
  void add_many_outer(int rank, Index rows, Pair<const T> x, bool adds, T* sums,
                      Lookahead& ahead) const {
    T *const g = planes_[rank], *const own = g + 4 * plane_;
    gather(x, rows, in_, own);
    map(rows * in_, own + plane_, [](Vec<T> re, Vec<T> im) { return im - re; }, own, own + plane_);
    for (Index i = 0; i < 3; ++i, sums += padded_)
      multiply<T>({in_,
                   out_,
                   rows,
                   {own + i * plane_, 1, in_},
                   {g + (2 - i) * plane_, out_},
                   {sums, out_},
                   {adds ? sums : nullptr, out_},
                   &ahead});
  }

  Index modes_, in_, out_, padded_, plane_;
  std::vector<T*> matrices_, planes_;
};

// Without corners, one planar weight. Otherwise one (in, out, modes, 2) for each corner of the
// spectrum, whose modes follow one another in the spectra. So is its gradient.
template <class T>
struct SpectralWeight {
  Index corners;
  std::array<T*, 4> parts;
};

// For weights in either layout. For corners it transposes the spectra, which are mostly far
// smaller. Where they are not, it transposes a small weight.
template <class T>
class Mixer {
 public:
  // For batches up to this one, and for weights that are planar or have this many corners.
  Mixer(Arena& arena, Index modes, Index corners, Index batch, Index in, Index out, int threads)
      : modes_(modes), in_(in), out_(out), planar_(arena, modes, batch, in, out, threads) {
    if (!corners) return;
    corner_modes_ = modes / corners;
    pitch_ = lanes_.emplace(corners, corner_modes_, batch, in, out, threads).longest();
    pitch_ += pitch_ % 32 ? 0 : 16;  // or the rows would share cache sets
    packed_ = InterleavedMixer<T>::rows(batch) * (std::max(in, out) + 1) * pitch_;
    scratch_ = arena.take_each<T>(threads, 2 * packed_);
    turned_ = arena.take_each<T>(threads, turns_weight(batch) ? 2 * size() : 0);
  }

  void forward(Team team, Index batch, const T* x, const SpectralWeight<T>& w, T* y) const {
    if (!w.corners) return planar_.forward(team, batch, x, w.parts[0], y);
    if (turns_weight(batch)) return planar_.forward(team, batch, x, to_planar(team, w), y);
    lanes_->each_piece(team, batch, [&](const Piece& p) {
      const Runs<T> result = room(team, 1, out_);
      lanes_->forward(p, packed(p, x, in_, room(team, 0, in_)), w.parts[p.corner], result);
      unpack(p, result, out_, y);
    });
  }

  // `grad_x` and the parts of `grad_w` may be null.
  void backward(Team team, Index batch, const T* x, const SpectralWeight<T>& w, const T* grad,
                T* grad_x, const SpectralWeight<T>& grad_w) const {
    if (!w.corners)
      return planar_.backward(team, batch, x, w.parts[0], grad, grad_x, grad_w.parts[0]);
    if (turns_weight(batch)) {
      const bool is_wanted = grad_w.parts != decltype(grad_w.parts){};
      T* const total = is_wanted ? turned(team) + size() : nullptr;
      planar_.backward(team, batch, x, grad_x ? to_planar(team, w) : nullptr, grad, grad_x, total);
      return from_planar(team, total, grad_w);
    }
    lanes_->each_piece(team, batch, [&](const Piece& p) {
      const Runs<const T> g = packed(p, grad, out_, room(team, 0, out_));
      const Runs<T> other = room(team, 1, in_);
      if (T* total = grad_w.parts[p.corner])
        lanes_->weight_gradient(p, packed(p, x, in_, other), g, total);
      if (!grad_x) return;
      lanes_->backward(p, g, w.parts[p.corner], other);
      unpack(p, other, in_, grad_x);
    });
  }

 private:
  using Piece = typename InterleavedMixer<T>::Piece;

  static constexpr Index kSmallWeight = 1 << 19, kManySamples = 16, kBlock = 128;

  Index size() const { return 2 * modes_ * in_ * out_; }
  bool turns_weight(Index batch) const {
    return batch >= kManySamples && 2 * batch >= std::max(in_, out_) && size() <= kSmallWeight;
  }
  T* turned(Team team) const { return turned_[team.size > 1 ? 0 : team.rank]; }

  // body(corner, offset in it, offset in the planar weight, rows, columns). A few columns at a
  // time, since the planar matrices may lie a power of two apart.
  template <class Body>
  void each_block(Team team, Index corners, Body body) const {
    const Index rows = in_ * out_, columns = 2 * corner_modes_, blocks = ceil_div(rows, kBlock);
    team.each_part(corners * blocks, [&](int, Range range) {
      for (Index item = range.begin; item < range.end; ++item)
        for (Index column = 0; column < columns; column += 8) {
          const Index corner = item / blocks, row = item % blocks * kBlock;
          body(corner, row * columns + column, (corner * columns + column) * rows + row,
               std::min(kBlock, rows - row), std::min<Index>(8, columns - column));
        }
    });
  }

  const T* to_planar(Team team, const SpectralWeight<T>& w) const {
    each_block(team, w.corners, [&](Index corner, Index own, Index at, Index rows, Index columns) {
      transpose<T>({w.parts[corner] + own, 2 * corner_modes_}, rows, columns,
                   {turned(team) + at, in_ * out_});
    });
    return turned(team);
  }

  void from_planar(Team team, const T* planar, const SpectralWeight<T>& w) const {
    each_block(team, w.corners, [&](Index corner, Index own, Index at, Index rows, Index columns) {
      if (w.parts[corner])
        transpose<T>({planar + at, in_ * out_}, columns, rows,
                     {w.parts[corner] + own, 2 * corner_modes_});
    });
  }

  Runs<T> room(Team team, int which, Index channels) const {
    return {scratch_[team.rank] + which * packed_, (channels | 1) * pitch_, pitch_};
  }

  Index offset(const Piece& p, Index row, Index channels) const {
    return ((p.sample + row) * modes_ + p.corner * corner_modes_ + p.mode) * 2 * channels;
  }

  Runs<const T> packed(const Piece& p, const T* spectra, Index channels, Runs<T> to) const {
    for (Index row = 0; row < p.rows; ++row)
      transpose<T>({spectra + offset(p, row, channels), channels}, p.length, channels,
                   {to.at(row, 0), to.inner});
    return {to.data, to.outer, to.inner};
  }

  void unpack(const Piece& p, Runs<T> from, Index channels, T* spectra) const {
    for (Index row = 0; row < p.rows; ++row)
      transpose<T>({from.at(row, 0), from.inner}, channels, p.length,
                   {spectra + offset(p, row, channels), channels});
  }

  Index modes_, in_, out_, corner_modes_ = 0, pitch_ = 0, packed_ = 0;
  PlanarMixer<T> planar_;
  std::optional<InterleavedMixer<T>> lanes_;
  std::vector<T*> scratch_, turned_;
};

}  // namespace nstagger

// Per-mode complex channel mixing. Spectra are (B, modes, 2, C), real part first. Weights are
// (modes, 2, in, out) or, as other packages store them, (in, out, modes, 2). Threads take whole
// modes, so each weight is read from memory once. A result may take the place of its operand.
#pragma once

#include "complex_gemm.h"
#include "parallel.h"

namespace nstagger {

template <class T>
class Mixer {
 public:
  // For batches up to this one. `reads_modes_last` if any weight will be stored so.
  Mixer(Arena& arena, Index modes, Index batch, Index in, Index out, bool reads_modes_last,
        int threads)
      : modes_(modes),
        in_(in),
        out_(out),
        // Gathered matrices are a cache line further apart, or they would share cache sets.
        padded_(in * out + 64 / sizeof(T)),
        group_(in * out > 4096 ? 8
               : modes >= 512  ? 32
                               : 16),
        plane_(std::min(batch, kRows) * std::max(in, out)),
        gathered_(arena.take_each<T>(threads, reads_modes_last ? 2 * group_ * padded_ : 0)),
        matrices_(arena.take_each<T>(threads, 7 * padded_)),
        planes_(arena.take_each<T>(threads, 7 * plane_)) {}

  // y = x w
  void forward(Team team, Index batch, const T* x, const T* weight, bool modes_last, T* y) const {
    each_mode(team, weight, modes_last, nullptr,
              [&](Index m, Pair<const T> w, Pair<T>, Lookahead& ahead) {
                T* const combined = matrices_[team.rank];
                if (batch >= kThreeProductBatch) combine(w, T(1), combined);
                each_run(batch, [&](Index first, Index rows) {
                  ahead.restart();
                  list_next(ahead, x, in_, batch, m, first + rows);
                  if (y != x) list_next(ahead, y, out_, batch, m, first + rows);
                  const bool streams = !modes_last && batch <= kStreamedBatch;
                  if (!modes_last && !streams)
                    list_next_weight(ahead, weight, batch, m, first, rows);
                  const Pair<const T> own = rows_of(x, in_, m, first);
                  if (batch < kThreeProductBatch)
                    return mix_few(team.rank, rows, own, w, in_, out_, T(1),
                                   rows_of(y, out_, m, first), ahead,
                                   streams && m + 1 < modes_ ? w.real + 2 * in_ * out_ : nullptr);
                  gather(own, rows, in_, planes_[team.rank]);
                  mix_many(team.rank, rows, w.real, combined, in_, out_, rows_of(y, out_, m, first),
                           ahead);
                });
              });
  }

  // grad_x = grad w^H and grad_weight = x^H grad, in the weight's layout. Either may be left out.
  void backward(Team team, Index batch, const T* x, const T* weight, bool modes_last, const T* grad,
                T* grad_x, T* grad_weight) const {
    if (!grad_x) weight = nullptr;
    each_mode(
        team, weight, modes_last, grad_weight,
        [&](Index m, Pair<const T> w, Pair<T> grad_w, Lookahead& ahead) {
          T *const combined = matrices_[team.rank], *const turned = combined + 2 * padded_,
                   *const sums = turned + 2 * padded_, *const planes = planes_[team.rank];
          if (grad_x && grad_weight && (batch == 1 || batch == 2))
            return both_gradients(team.rank, batch, m, x, w, !modes_last, grad, grad_x, grad_w);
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
              if (!modes_last) list_next_weight(ahead, each, batch, m, first, rows);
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
  static constexpr Index kRows = 66, kThreeProductBatch = 12, kStrip = 16, kStreamedBatch = 4;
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

  // body(mode, weight, its gradient, lookahead). The gradient may take the weight's place, so it
  // must be written last.
  template <class Body>
  void each_mode(Team team, const T* weight, bool modes_last, T* grad, Body body) const {
    const Index group = modes_last ? group_ : 1, size = in_ * out_;
    Lookahead ahead;
    team.each_part(ceil_div(modes_, group), [&](int, Range range) {
      T* gathered = gathered_[team.rank];
      for (Index first = range.begin * group; first < range.end * group; first += group) {
        const Index count = std::min(group, modes_ - first);
        if (modes_last && weight) gather_weights(weight + 2 * first, 2 * count, gathered);
        for (Index m = first; m < first + count; ++m) {
          const auto matrices = [&](auto* all) {
            auto* real =
                modes_last ? gathered + (m - first) * 2 * padded_ : advanced(all, 2 * m, size);
            return Pair<std::remove_pointer_t<decltype(all)>>{
                real, advanced(real, 1, modes_last ? padded_ : size), out_};
          };
          body(m, matrices(weight), matrices(grad), ahead);
        }
        if (modes_last && grad) scatter_weights(gathered, 2 * count, grad + 2 * first);
      }
      if (grad) finish_uncached();
    });
  }

  // The rows lie too far apart for the processor to fetch them ahead by itself.
  template <class Body>
  void each_strip(const T* stored, Index columns, Body body) const {
    const Index rows = in_ * out_;
    for (Index row = 0; row < rows; row += kStrip) {
      for (Index next = row + kStrip; next < std::min(rows, row + 2 * kStrip); ++next) {
        prefetch(stored + next * 2 * modes_, columns);
        prefetch(stored + next * 2 * modes_ + columns - 1, 1);
      }
      body(row, std::min(kStrip, rows - row));
    }
  }

  void gather_weights(const T* stored, Index columns, T* gathered) const {
    each_strip(stored, columns, [&](Index row, Index rows) {
      transpose<T>({stored + row * 2 * modes_, 2 * modes_}, rows, columns,
                   {gathered + row, padded_});
    });
  }

  void scatter_weights(const T* gathered, Index columns, T* stored) const {
    each_strip(stored, columns, [&](Index row, Index rows) {
      transpose<T>({gathered + row, padded_}, columns, rows,
                   {stored + row * 2 * modes_, 2 * modes_});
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
  void both_gradients(int rank, Index rows, Index mode, const T* x, Pair<const T> w, bool is_stored,
                      const T* grad, T* grad_x, Pair<T> grad_w) const {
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
            is_stored && mode + 1 < modes_ ? size : 0,
            is_stored && is_aligned && modes_ * size >= kUncachedWeights});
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

  Index modes_, in_, out_, padded_, group_, plane_;
  std::vector<T*> gathered_, matrices_, planes_;
};

}  // namespace nstagger

// Per-mode complex channel mixing. Spectra are (modes, 2, B, C), real part first. Weights are
// (modes, 2, in, out) or, as other packages store them, (in, out, modes, 2). Threads take whole
// modes, so each weight is read from memory once.
#pragma once

#include "gemm.h"
#include "parallel.h"

namespace nstagger {

template <class T>
class Mixer {
 public:
  Mixer(Arena& arena, Index modes, Index batch, Index in, Index out, bool modes_last, int threads)
      : modes_(modes),
        batch_(batch),
        in_(in),
        out_(out),
        modes_last_(modes_last),
        // Gathered matrices are a cache line further apart, or they would share cache sets.
        pitch_(in * out + (modes_last ? 64 / sizeof(T) : 0)),
        group_(modes_last ? (in * out > 4096 ? 8
                             : modes >= 512  ? 32
                                             : 16)
                          : 1),
        gathered_(arena.take_each<T>(threads, modes_last ? 2 * group_ * pitch_ : 0)),
        weights_(arena.take_each<T>(threads, 2 * in * out)),
        transposed_(arena.take_each<T>(threads, 2 * pitch_)),
        spectra_(arena.take_each<T>(threads, 4 * batch * std::max(in, out))) {}

  // y = x w
  void forward(Team team, const T* x, const T* weight, T* y) const {
    each_mode(team, weight, nullptr, [&](Index m, const T* w, T*) {
      mix(team.rank, x + m * 2 * batch_ * in_, w, in_, out_, T(1), y + m * 2 * batch_ * out_,
          after(m, weight));
    });
  }

  // grad_x = grad w^H and grad_weight = x^H grad, in the weight's layout. Either may be left out.
  void backward(Team team, const T* x, const T* weight, const T* grad, T* grad_x,
                T* grad_weight) const {
    const Index half = batch_ * out_;
    each_mode(team, grad_x ? weight : nullptr, grad_weight, [&](Index m, const T* w, T* grad_w) {
      const T* g = grad + m * 2 * half;
      if (grad_x) {
        T* transposed = transposed_[team.rank];
        for (Index part : {0, 1})
          transpose(w + part * pitch_, in_, out_, transposed + part * pitch_);
        mix(team.rank, g, transposed, out_, in_, T(-1), grad_x + m * 2 * batch_ * in_,
            after(m, weight));
      }
      if (grad_weight) {
        T* rotated = spectra_[team.rank];
        std::copy_n(g + half, half, rotated);
        map(half, rotated + half, [](Vec<T> v) { return -v; }, g);
        for (Index part : {0, 1})
          for (Index k = 0; k == 0 || k < 2 * batch_; k += kDepth) {
            T* result = grad_w + part * pitch_;
            multiply<T>({in_,
                         out_,
                         std::min(kDepth, 2 * batch_ - k),
                         {x + (m * 2 * batch_ + k) * in_, 1, in_},
                         {(part ? rotated : g) + k * out_, out_},
                         {result, out_},
                         {k ? result : nullptr, out_}});
          }
      }
    });
  }

 private:
  static constexpr Index kDepth = 96, kRows = 48, kThreeProductBatch = 12, kStrip = 16;

  // body(mode, weight, its gradient), each as two matrices pitch_ apart. The gradient may take the
  // weight's place, so it must be written last.
  template <class Body>
  void each_mode(Team team, const T* weight, T* grad, Body body) const {
    team.each_part(ceil_div(modes_, group_), [&](int, Range range) {
      T* gathered = gathered_[team.rank];
      for (Index first = range.begin * group_; first < range.end * group_; first += group_) {
        const Index count = std::min(group_, modes_ - first);
        if (modes_last_ && weight) gather(weight + 2 * first, 2 * count, gathered);
        for (Index m = first; m < first + count; ++m) {
          T* own = gathered + (m - first) * 2 * pitch_;
          const auto stored = [&](auto* all) { return all ? all + m * 2 * pitch_ : nullptr; };
          body(m, modes_last_ ? own : stored(weight), modes_last_ ? own : stored(grad));
        }
        if (modes_last_ && grad) scatter(gathered, 2 * count, grad + 2 * first);
      }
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

  void gather(const T* stored, Index columns, T* gathered) const {
    each_strip(stored, columns, [&](Index row, Index rows) {
      transpose<T>({stored + row * 2 * modes_, 2 * modes_}, rows, columns,
                   {gathered + row, pitch_});
    });
  }

  void scatter(const T* gathered, Index columns, T* stored) const {
    each_strip(stored, columns, [&](Index row, Index rows) {
      transpose<T>({gathered + row, pitch_}, columns, rows,
                   {stored + row * 2 * modes_, 2 * modes_});
    });
  }

  Lookahead after(Index mode, const T* weight) const {
    if (modes_last_ || mode + 1 == modes_) return {};
    return {weight + (mode + 1) * 2 * pitch_, 2 * pitch_};
  }

  // y = x (Re w + i sign Im w) for one mode.
  void mix(int rank, const T* x, const T* w, Index in, Index out, T sign, T* y,
           Lookahead weights) const {
    const Index size = in * out;
    T* scratch = spectra_[rank];
    if (batch_ < kThreeProductBatch) {
      const Index half = batch_ * in;
      map2(
          half, scratch, scratch + half,
          [=](Vec<T>& a, Vec<T>& b, Vec<T> re, Vec<T> im) { a = -sign * im, b = sign * re; }, x,
          x + half);
      multiply<T>({2 * batch_, out, in, {x, in}, {w, out}, {y, out}, {}, &weights});
      multiply<T>(
          {2 * batch_, out, in, {scratch, in}, {w + pitch_, out}, {y, out}, {y, out}, &weights});
      weights.fetch(size);
      return;
    }
    // Gauss's three real products in place of four; the batch pays for combining the weights.
    T *for_real = weights_[rank], *for_imaginary = for_real + size;
    map2(
        size, for_real, for_imaginary,
        [=](Vec<T>& a, Vec<T>& b, Vec<T> re, Vec<T> im) {
          a = -re - sign * im, b = sign * im - re;
        },
        w, w + pitch_);
    for (Index row = 0; row < batch_; row += kRows) {
      const Index rows = std::min(kRows, batch_ - row);
      const T *x_re = x + row * in, *x_im = x_re + batch_ * in;
      T *y_re = y + row * out, *y_im = y_re + batch_ * out;
      map(rows * in, scratch, [](Vec<T> re, Vec<T> im) { return re + im; }, x_re, x_im);
      multiply<T>({rows, out, in, {scratch, in}, {w, out}, {y_im, out}, {}, &weights});
      multiply<T>({rows, out, in, {x_im, in}, {for_real, out}, {y_re, out}, {y_im, out}, &weights});
      multiply<T>({rows, out, in, {x_re, in}, {for_imaginary, out}, {y_im, out}, {y_im, out}});
    }
  }

  Index modes_, batch_, in_, out_;
  bool modes_last_;
  Index pitch_, group_;
  std::vector<T*> gathered_, weights_, transposed_, spectra_;
};

}  // namespace nstagger

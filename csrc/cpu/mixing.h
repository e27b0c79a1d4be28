// Per-mode complex channel mixing. Spectra are (modes, 2, B, C) and weights (modes, 2, in, out),
// real part first. Threads take whole modes, so each weight is read from memory once.
#pragma once

#include "gemm.h"
#include "parallel.h"

namespace nstagger {

template <class T>
class Mixer {
 public:
  Mixer(Arena& arena, Index modes, Index batch, Index in, Index out, int threads)
      : modes_(modes),
        batch_(batch),
        in_(in),
        out_(out),
        weights_(arena.take_each<T>(threads, 2 * in * out)),
        transposed_(arena.take_each<T>(threads, 2 * in * out)),
        spectra_(arena.take_each<T>(threads, 4 * batch * std::max(in, out))) {}

  // y = x w
  void forward(Team team, const T* x, const T* weight, T* y) const {
    each_mode(team, [&](Index m) {
      mix(team.rank, x + m * 2 * batch_ * in_, weight + m * 2 * in_ * out_, in_, out_, T(1),
          y + m * 2 * batch_ * out_, after(m, weight));
    });
  }

  // grad_x = grad w^H and grad_weight = x^H grad. Either result may be left out.
  void backward(Team team, const T* x, const T* weight, const T* grad, T* grad_x,
                T* grad_weight) const {
    const Index size = in_ * out_, half = batch_ * out_;
    each_mode(team, [&](Index m) {
      const T* g = grad + m * 2 * half;
      if (grad_x) {
        T* transposed = transposed_[team.rank];
        for (Index part : {0, 1})
          transpose(weight + (2 * m + part) * size, in_, out_, transposed + part * size);
        mix(team.rank, g, transposed, out_, in_, T(-1), grad_x + m * 2 * batch_ * in_,
            after(m, weight));
      }
      if (grad_weight) {
        T* rotated = spectra_[team.rank];
        std::copy_n(g + half, half, rotated);
        map(half, rotated + half, [](Vec<T> v) { return -v; }, g);
        for (Index part : {0, 1})
          for (Index k = 0; k == 0 || k < 2 * batch_; k += kDepth) {
            T* result = grad_weight + (2 * m + part) * size;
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
  static constexpr Index kDepth = 96, kRows = 48, kThreeProductBatch = 12;

  template <class Body>
  void each_mode(Team team, Body body) const {
    team.each_part(modes_, [&](int, Range range) {
      for (Index mode = range.begin; mode < range.end; ++mode) body(mode);
    });
  }

  Lookahead after(Index mode, const T* weight) const {
    return {weight + (mode + 1) * 2 * in_ * out_, mode + 1 < modes_ ? 2 * in_ * out_ : 0};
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
          {2 * batch_, out, in, {scratch, in}, {w + size, out}, {y, out}, {y, out}, &weights});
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
        w, w + size);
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
  std::vector<T*> weights_, transposed_, spectra_;
};

}  // namespace nstagger

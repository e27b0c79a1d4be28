// A convolution over 3^D points with zero padding, channels-last, by Winograd's products.
#pragma once

#include <optional>

#include "pointwise.h"
#include "stagger.h"
#include "winograd.h"

namespace nstagger {

template <class T, int D>
class Convolution {
  static constexpr Index kTaps = winograd::power(3, D), kPatch = winograd::power(4, D);
  static constexpr Index kStrip = D == 2 ? 48 : 24;

 public:
  Convolution(Index batch, Triple grid, int threads) : threads_(threads), patches_(batch) {
    for (int a = 0; a < D; ++a) {
      grid_[a] = grid[3 - D + a];
      patches_ *= ceil_div(grid_[a], 2);
    }
  }

  // The weight is (out, in, 3^D). Its adjoint reads one of (in, out, 3^D), backwards. An MLP may
  // follow, with the convolution as its input and its residual.
  __attribute__((noinline)) void forward(const T* x, Index in, const T* weight, bool adjoint, T* y,
                                         Index out, const MlpWeights<T>* after = nullptr) const {
    Arena arena;
    const Index width = padded(out), size = in * width, strip = strip_length(in, out);
    T *taps = arena.take<T>(kTaps * size), *matrices = arena.take<T>(kPatch * size);
    if (width != out) std::fill_n(taps, kTaps * size, T(0));
    for (Index i = 0; i < in; ++i)
      if (adjoint)
        transpose<T>({weight + i * out * kTaps, kTaps}, out, kTaps,
                     {taps + (kTaps - 1) * size + i * width, -size});
      else
        transpose<T>({weight + i * kTaps, in * kTaps}, out, kTaps, {taps + i * width, size});
    winograd::transform<winograd::Taps<T>, D>(taps, size, matrices, size, size);
    const Strips from(arena, *this, strip, in), to(arena, *this, strip, out);
    const std::vector<T*> results = arena.take_each<T>(threads_, strip * out << D);
    std::optional<Mlp<T>> mlp;
    if (after) mlp.emplace(arena, *after, threads_);
    each_strip(strip, [&](int rank, int, Index first, Index count, Lookahead& ahead) {
      from.template read<winograd::Input<T>>(rank, x, first, count);
      for (Index p = 0; p < kPatch; ++p)
        multiply<T>({count,
                     width,
                     in,
                     {from.at(rank, p), from.width},
                     {matrices + p * size, width},
                     {to.at(rank, p), width}});
      T* const own = results[rank];
      winograd::from_patches<D>(to.at(rank, 0), count, width, to.pitch, own, out);
      if (mlp) mlp->forward(rank, count << D, own, own, own, ahead);
      scatter(own, first, count, y, out);
    });
  }

  __attribute__((noinline)) void weight_gradient(const T* x, Index in, const T* grad, Index out,
                                                 T* grad_weight) const {
    Arena arena;
    const Index width = padded(out), size = in * width, strip = kStrip;
    T *taps = arena.take<T>(kTaps * size), *matrices = arena.take<T>(kPatch * size);
    Accumulator<T> sums(arena, threads_, kPatch * size);
    const Strips from(arena, *this, strip, in), to(arena, *this, strip, out);
    each_strip(strip, [&](int rank, int part, Index first, Index count, Lookahead&) {
      from.template read<winograd::Input<T>>(rank, x, first, count);
      to.template read<winograd::OutputAdjoint<T>>(rank, grad, first, count);
      T* total = sums.next(part);
      for (Index p = 0; p < kPatch; ++p, total += size)
        multiply<T>({in,
                     width,
                     count,
                     {from.at(rank, p), 1, from.width},
                     {to.at(rank, p), width},
                     {total, width},
                     {total, width}});
    });
    sums.write(matrices);
    winograd::transform<winograd::TapsAdjoint<T>, D>(matrices, size, taps, size, size);
    for (Index i = 0; i < in; ++i)
      transpose<T>({taps + i * width, size}, kTaps, out, {grad_weight + i * kTaps, in * kTaps});
  }

 private:
  // Each thread's transformed strip of one field: (4^D, patch, channel).
  struct Strips {
    const Convolution& owner;
    const Index channels, width, pitch;  // a cache line more, or the matrices would share sets
    const std::vector<T*> strips;
    T* const zeros;  // stands for a line outside the grid

    Strips(Arena& arena, const Convolution& convolution, Index length, Index count)
        : owner(convolution),
          channels(count),
          width(padded(count)),
          pitch(length * width + 64 / sizeof(T)),
          strips(arena.take_each<T>(owner.threads_, kPatch * pitch)),
          zeros(arena.take<T>(owner.grid_[D - 1] * count)) {
      std::fill_n(zeros, owner.grid_[D - 1] * count, T(0));
    }

    T* at(int rank, Index p) const { return strips[rank] + p * pitch; }

    template <class Step>
    void read(int rank, const T* field, Index first, Index count) const {
      owner.template each_run<Step::kFrom, const T>(
          field, zeros, channels, first, count, [&](const auto& run, Index done) {
            winograd::to_patches<Step, D>(run, channels, strips[rank] + done * width, width, pitch);
          });
    }
  };

  static Index padded(Index channels) { return ceil_div(channels, kWidth<T>) * kWidth<T>; }

  // Patches are multiplied a strip at a time. A narrow one stays in the first-level cache.
  static Index strip_length(Index in, Index out) { return in + out <= 32 ? 16 : kStrip; }

  // body(run, the patches before it). Lines that the grid does not have are `outside`.
  template <int Side, class U, class Body>
  NS_INLINE void each_run(U* field, U* outside, Index channels, Index first, Index count,
                          Body body) const {
    const Index length = grid_[D - 1], per_line = ceil_div(length, 2);
    for (Index done = 0, line = first / per_line, patch = first % per_line; done < count;
         ++line, patch = 0) {
      winograd::Run<U, D, Side> run{
          {}, 2 * patch, std::min(count - done, per_line - patch), length};
      const Index rows = grid_[D - 2], planes = D == 3 ? grid_[0] : 1;
      const Index slab = line / ceil_div(rows, 2), sample = slab / ceil_div(planes, 2);
      NS_UNROLLED (i, D == 3 ? Side : 1)
        NS_UNROLLED (j, Side) {
          const Index plane = D == 3 ? 2 * (slab % ceil_div(planes, 2)) + 1 - Side / 2 + i : 0;
          const Index row = 2 * (line % ceil_div(rows, 2)) + 1 - Side / 2 + j;
          const bool is_inside = plane >= 0 && plane < planes && row >= 0 && row < rows;
          run.lines[i * Side + j] =
              is_inside ? field + ((sample * planes + plane) * rows + row) * length * channels
                        : outside;
        }
      body(run, done);
      done += run.patches;
    }
  }

  void scatter(const T* results, Index first, Index count, T* field, Index channels) const {
    each_run<2, T>(field, nullptr, channels, first, count, [&](const auto& run, Index done) {
      for (int line = 0; line < 1 << (D - 1); ++line)
        for (Index patch = 0; run.lines[line] && patch < run.patches; ++patch) {
          const Index point = run.corner + 2 * patch;
          copy(std::min<Index>(2, run.length - point) * channels,
               results + (((done + patch) << D) + 2 * line) * channels,
               run.lines[line] + point * channels);
        }
    });
  }

  // body(rank, part, first patch, patches, lookahead)
  template <class Body>
  void each_strip(Index length, Body body) const {
    each_tile<T>(threads_, patches_, length, {},
                 [&](const Tile<T>& t) { body(t.rank, t.part, t.first, t.points, t.ahead); });
  }

  int threads_;
  Index patches_;
  std::array<Index, D> grid_;
};

// body(the convolution of 2 or 3 axes)
template <class T, class Body>
void with_convolution(Index dims, Index batch, Triple grid, int threads, Body body) {
  dims == 2 ? body(Convolution<T, 2>(batch, grid, threads))
            : body(Convolution<T, 3>(batch, grid, threads));
}

}  // namespace nstagger

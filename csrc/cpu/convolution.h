// A convolution over 3^D points with zero padding, channels-last, by Winograd's F(2, 3) along each
// axis (Lavin and Gray, 2016). A patch of 4^D points gives 2^D results for 4^D products of channel
// matrices, where the plain sum takes 6^D.
#pragma once

#include "gemm.h"
#include "stagger.h"

namespace nstagger {
namespace winograd {

constexpr int power(int base, int exponent) {
  return exponent ? base * power(base, exponent - 1) : 1;
}

#define NS_STEP(name, from, to, ...)                            \
  template <class T>                                            \
  struct name {                                                 \
    static constexpr int kFrom = from, kTo = to;                \
    static NS_INLINE void apply(const Vec<T>* v, Vec<T>* out) { \
      const Vec<T> result[] = {__VA_ARGS__};                    \
      NS_UNROLLED (i, to) out[i] = result[i];                   \
    }                                                           \
  }
NS_STEP(Input, 4, 4, v[0] - v[2], v[1] + v[2], v[2] - v[1], v[1] - v[3]);
NS_STEP(Output, 4, 2, v[0] + v[1] + v[2], v[1] - v[2] - v[3]);
NS_STEP(OutputAdjoint, 2, 4, v[0], v[0] + v[1], v[0] - v[1], -v[1]);
NS_STEP(Taps, 3, 4, v[0], T(0.5) * (v[0] + v[2] + v[1]), T(0.5) * (v[0] + v[2] - v[1]), v[2]);
NS_STEP(TapsAdjoint, 4, 3, v[0] + T(0.5) * (v[1] + v[2]), T(0.5) * (v[1] - v[2]),
        T(0.5) * (v[1] + v[2]) + v[3]);
#undef NS_STEP

// Applies a step along each of D axes, for `width` channels: a whole number of vectors. Strides
// are per axis.
template <class Step, int D, class T>
void transform(const T* in, const Index* in_strides, T* out, const Index* out_strides,
               Index width) {
  constexpr int kFrom = Step::kFrom, kTo = Step::kTo;
  const Index a = in_strides[D - 2], b = in_strides[D - 1];
  const Index c = out_strides[D - 2], d = out_strides[D - 1];
  const auto plane = [=](const T* from, auto write) NS_ALWAYS {
    Vec<T> half[kFrom][kTo], line[kFrom], result[kTo];
    NS_UNROLLED (i, kFrom) {
      NS_UNROLLED (j, kFrom) line[j] = load(from + i * a + j * b);
      Step::apply(line, half[i]);
    }
    NS_UNROLLED (j, kTo) {
      NS_UNROLLED (i, kFrom) line[i] = half[i][j];
      Step::apply(line, result);
      NS_UNROLLED (i, kTo) write(i, j, result[i]);
    }
  };
  for (; width > 0; width -= kWidth<T>, in += kWidth<T>, out += kWidth<T>) {
    in = opaque(in), out = opaque(out);
    if constexpr (D == 2) {
      plane(in, [=](int i, int j, Vec<T> v) NS_ALWAYS { store(out + i * c + j * d, v); });
    } else {
      Vec<T> planes[kTo][kTo][kFrom], result[kTo];
      for (int k = 0; k < kFrom; ++k)
        plane(in + k * in_strides[0],
              [&](int i, int j, Vec<T> v) NS_ALWAYS { planes[i][j][k] = v; });
      for (int i = 0; i < kTo; ++i)
        NS_UNROLLED (j, kTo) {
          Step::apply(planes[i][j], result);
          NS_UNROLLED (k, kTo) store(out + k * out_strides[0] + i * c + j * d, result[k]);
        }
    }
  }
}

}  // namespace winograd

template <class T, int D>
class Convolution {
  using Point = std::array<Index, D>;
  static constexpr Index kTaps = winograd::power(3, D), kPatch = winograd::power(4, D);
  // Patches are multiplied a strip at a time, which stays in the second-level cache.
  static constexpr Index kStrip = D == 2 ? 48 : 12;

 public:
  Convolution(Index batch, Triple grid, int threads) : threads_(threads), patches_(batch) {
    for (int a = 0; a < D; ++a) {
      grid_[a] = grid[3 - D + a];
      patches_ *= ceil_div(grid_[a], 2), points_ *= grid_[a];
    }
  }

  // The weight is (out, in, 3^D). Its adjoint reads one of (in, out, 3^D), backwards.
  __attribute__((noinline)) void forward(const T* x, Index in, const T* weight, bool adjoint, T* y,
                                         Index out) const {
    Arena arena;
    const Index width = padded(out), size = in * width;
    T *taps = arena.take<T>(kTaps * size), *matrices = arena.take<T>(kPatch * size);
    std::fill_n(taps, kTaps * size, T(0));
    for (Index i = 0; i < in; ++i)
      for (Index o = 0; o < out; ++o)
        for (Index t = 0; t < kTaps; ++t)
          taps[t * size + i * width + o] =
              weight[adjoint ? (i * out + o + 1) * kTaps - 1 - t : (o * in + i) * kTaps + t];
    apply<winograd::Taps>(taps, cube(3, size), matrices, cube(4, size), size);
    const Strips from(arena, *this, in), to(arena, *this, out);
    each_strip([&](int rank, int, Place first, Index count) {
      from.template read<winograd::Input>(rank, x, first, count);
      for (Index p = 0; p < kPatch; ++p)
        multiply<T>({count,
                     width,
                     in,
                     {from.at(rank, p), from.width},
                     {matrices + p * size, width},
                     {to.at(rank, p), width}});
      to.write(rank, y, first, count);
    });
  }

  void weight_gradient(const T* x, Index in, const T* grad, Index out, T* grad_weight) const {
    Arena arena;
    const Index width = padded(out), size = in * width;
    T *taps = arena.take<T>(kTaps * size), *matrices = arena.take<T>(kPatch * size);
    Accumulator<T> sums(arena, threads_, kPatch * size);
    const Strips from(arena, *this, in), to(arena, *this, out);
    each_strip([&](int rank, int part, Place first, Index count) {
      from.template read<winograd::Input>(rank, x, first, count);
      to.template read<winograd::OutputAdjoint>(rank, grad, first, count);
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
    apply<winograd::TapsAdjoint>(matrices, cube(4, size), taps, cube(3, size), size);
    for (Index o = 0; o < out; ++o)
      for (Index i = 0; i < in; ++i)
        for (Index t = 0; t < kTaps; ++t) *grad_weight++ = taps[t * size + i * width + o];
  }

 private:
  // Of the first of a patch's results.
  struct Place {
    Index sample;
    Point corner;
  };

  // Each thread's transformed strip of one field: (4^D, patch, channel).
  struct Strips {
    const Convolution& owner;
    const Index channels, width, pitch;  // a cache line more, or the matrices would share sets
    const std::vector<T*> strips, borders;
    Point strides;

    Strips(Arena& arena, const Convolution& convolution, Index count)
        : owner(convolution),
          channels(count),
          width(padded(count)),
          pitch(kStrip * width + 64 / sizeof(T)),
          strips(arena.take_each<T>(owner.threads_, kPatch * pitch)),
          borders(arena.take_each<T>(owner.threads_, kPatch * width)) {
      for (int a = D - 1; a >= 0; --a) strides[a] = count, count *= owner.grid_[a];
    }

    T* at(int rank, Index p) const { return strips[rank] + p * pitch; }

    template <template <class> class Step>
    void read(int rank, const T* field, Place place, Index count) const {
      constexpr int kSide = Step<T>::kFrom;
      T* border = borders[rank];
      for (Index i = 0; i < count; ++i, owner.advance(place)) {
        const bool whole = is_whole(place, kSide);
        if (!whole) {
          std::fill_n(border, winograd::power(kSide, D) * width, T(0));
          each_inside(place, kSide, [&](Index own, Index offset) {
            std::copy_n(field + offset, channels, border + own);
          });
        }
        apply<Step>(whole ? field + origin(place, kSide) : border,
                    whole ? strides : cube(kSide, width), strips[rank] + i * width, cube(4, pitch),
                    width);
      }
    }

    void write(int rank, T* field, Place place, Index count) const {
      T* border = borders[rank];
      for (Index i = 0; i < count; ++i, owner.advance(place)) {
        const bool whole = is_whole(place, 2);
        apply<winograd::Output>(strips[rank] + i * width, cube(4, pitch),
                                whole ? field + origin(place, 2) : border,
                                whole ? strides : cube(2, width), width);
        if (!whole)
          each_inside(place, 2, [&](Index own, Index offset) {
            std::copy_n(border + own, channels, field + offset);
          });
      }
    }

   private:
    // A cube of side 4 begins a point before the results, and one of side 2 with them.
    static Index low(const Place& place, int side, int a) { return place.corner[a] + 1 - side / 2; }

    Index origin(const Place& place, int side) const {
      Index offset = place.sample * owner.points_ * channels;
      for (int a = 0; a < D; ++a) offset += low(place, side, a) * strides[a];
      return offset;
    }

    // Whether the cube can be used where it lies: inside the grid, and in whole vectors.
    bool is_whole(const Place& place, int side) const {
      bool whole = width == channels;
      for (int a = 0; a < D; ++a)
        whole &= low(place, side, a) >= 0 && low(place, side, a) + side <= owner.grid_[a];
      return whole;
    }

    // body(offset in a dense copy of the cube, offset in the field) for its points on the grid.
    template <class Body>
    NS_INLINE void each_inside(const Place& place, int side, Body body) const {
      for (int point = 0; point < winograd::power(side, D); ++point) {
        Index offset = origin(place, side);
        bool inside = true;
        for (int a = D - 1, rest = point; a >= 0; --a, rest /= side) {
          const Index position = low(place, side, a) + rest % side;
          inside &= position >= 0 && position < owner.grid_[a];
          offset += rest % side * strides[a];
        }
        if (inside) body(point * width, offset);
      }
    }
  };

  static Index padded(Index channels) { return ceil_div(channels, kWidth<T>) * kWidth<T>; }

  // The strides of a dense cube.
  static Point cube(Index side, Index step) {
    Point strides;
    for (int a = D - 1; a >= 0; --a, step *= side) strides[a] = step;
    return strides;
  }

  template <template <class> class Step>
  static void apply(const T* in, const Point& from, T* out, const Point& to, Index width) {
    winograd::transform<Step<T>, D>(in, from.data(), out, to.data(), width);
  }

  void advance(Place& place) const {
    for (int a = D - 1; a >= 0; --a) {
      if ((place.corner[a] += 2) < grid_[a]) return;
      place.corner[a] = 0;
    }
    ++place.sample;
  }

  // body(rank, part, first patch, patches)
  template <class Body>
  void each_strip(Body body) const {
    parallel(threads_, [&](Team team) {
      team.each_part(ceil_div(patches_, kStrip), [&](int part, Range range) {
        for (Index first = range.begin * kStrip; first < range.end * kStrip; first += kStrip) {
          Place place{first, {}};
          for (int a = D - 1; a >= 0; --a) {
            place.corner[a] = 2 * (place.sample % ceil_div(grid_[a], 2));
            place.sample /= ceil_div(grid_[a], 2);
          }
          body(team.rank, part, place, std::min(kStrip, patches_ - first));
        }
      });
    });
  }

  int threads_;
  Index patches_, points_ = 1;
  Point grid_;
};

// body(the convolution of 2 or 3 axes)
template <class T, class Body>
void with_convolution(Index dims, Index batch, Triple grid, int threads, Body body) {
  dims == 2 ? body(Convolution<T, 2>(batch, grid, threads))
            : body(Convolution<T, 3>(batch, grid, threads));
}

}  // namespace nstagger

// The matrix product that the dense kernels are made of.
//
// Activations are channels-last, so in mode mixing and in a convolution alike, the columns of the
// right operand are contiguous. Elements of the left operand
// are broadcast, so it may have any strides. Operands are tiles already in cache: nothing is
// packed.
#pragma once

#include <algorithm>
#include <array>
#include <utility>

#include "lookahead.h"

namespace nstagger {

template <class T>
struct Strided {
  const T* data;
  Index row_stride, depth_stride = 1;
};

// out = base + left * right. A missing base is zero, and one of stride 0 is a bias. It may be
// `out`.
template <class T>
struct Product {
  Index rows, columns, depth;
  Strided<T> left;
  Rows<const T> right;
  Rows<T> out;
  Rows<const T> base = {};
  Lookahead* ahead = nullptr;
};

namespace detail {

static constexpr int max_tile_rows(int vectors) {
  return std::min(8, (kRegisters - vectors - 1) / vectors);
}

// `tiles` register tiles of R rows by V vectors, one below the other. The last vector of a
// Partial tile holds `tail` columns.
template <class T, int R, int V, bool Partial>
void multiply_tiles(const Product<T>& p, Index row, Index tiles, Index column, int tail) {
  constexpr int W = kWidth<T>;
  // Where there is room, a short last vector steps back over its neighbour and needs no mask.
  constexpr bool kMasked = Partial && V == 1;
  const Index last = (V - 1) * W - (Partial && !kMasked ? W - tail : 0);
  const auto read = [&](const T* from, int v) NS_ALWAYS {
    return kMasked ? load_partial(from, tail) : load(from + (v == V - 1 ? last : v * W));
  };
  const auto write = [&](T* to, int v, Vec<T> value) NS_ALWAYS {
    if (kMasked) return store_partial(to, value, tail);
    store(to + (v == V - 1 ? last : v * W), value);
  };
  for (; tiles > 0; --tiles, row += R) {
    if (p.ahead) p.ahead->during(p.depth * R * V);
    Vec<T> total[R][V];
    NS_UNROLLED (r, R)
      NS_UNROLLED (v, V) total[r][v] = Vec<T>{};
    const T *left = opaque(p.left.data + row * p.left.row_stride), *right = p.right.data + column;
    const Index down = p.left.row_stride, along = p.left.depth_stride, next = p.right.stride;
    for (Index k = p.depth; k > 0; --k, left = opaque(left + along), right += next) {
      Vec<T> operand[V];
      NS_UNROLLED (v, V) operand[v] = in_register(read(right, v));
      NS_UNROLLED (r, R) {
        const Vec<T> factor = splat(left[r * down]);
        NS_UNROLLED (v, V) total[r][v] += factor * operand[v];
      }
    }
    T* out = p.out[row] + column;
    const Index out_stride = p.out.stride, base_stride = p.base.stride;
    if (p.base.data) {
      const T* base = p.base[row] + column;
      NS_UNROLLED (r, R) {
        NS_UNROLLED (v, V) total[r][v] += read(base, v);
        base = opaque(base + base_stride);
      }
    }
    NS_UNROLLED (r, R) {
      NS_UNROLLED (v, V) write(out, v, total[r][v]);
      out = opaque(out + out_stride);
    }
  }
}

template <class T, int V, bool Partial, int... R>
constexpr auto tile_table(std::integer_sequence<int, R...>) {
  return std::array{&multiply_tiles<T, R + 1, V, Partial>...};
}

// Rows are shared evenly among tiles: a short last tile would wait on FMA latency.
template <class T, int V, bool Partial>
NS_INLINE void multiply_panels(const Product<T>& p, Index column, Index panels, int tail) {
  constexpr int kMaxRows = max_tile_rows(V);
  static constexpr auto table =
      tile_table<T, V, Partial>(std::make_integer_sequence<int, kMaxRows>{});
  const Index tiles = ceil_div(p.rows, kMaxRows);
  Index height = kMaxRows;
  while (height * tiles > p.rows) --height;
  const Index taller = p.rows - height * tiles;
  for (; panels > 0; --panels, column += V * kWidth<T>) {
    if (taller) table[height](p, 0, taller, column, tail);
    table[height - 1](p, taller * (height + 1), tiles - taller, column, tail);
  }
}

template <class T, int V>
NS_INLINE void multiply_last_panel(const Product<T>& p, Index column, int tail) {
  tail ? multiply_panels<T, V, true>(p, column, 1, tail)
       : multiply_panels<T, V, false>(p, column, 1, 0);
}

}  // namespace detail

template <class T>
void multiply(const Product<T>& p) {
  using namespace detail;
  constexpr int W = kWidth<T>;
  if (p.rows <= 0) return;
  const int tail = int(p.columns % W);
  Index column = 0;
  if (kRegisters >= 32 || p.rows <= max_tile_rows(4)) {
    const Index panels = p.columns / (4 * W);
    multiply_panels<T, 4, false>(p, 0, panels, 0);
    column = panels * 4 * W;
  }
  Index vectors = ceil_div(p.columns - column, W);
  const Index last = vectors == 1 ? 1 : vectors % 2 ? 3 : tail ? 2 : 0;
  if (const Index panels = (vectors - last) / 2) {
    multiply_panels<T, 2, false>(p, column, panels, 0);
    column += panels * 2 * W;
  }
  if (last == 1) multiply_last_panel<T, 1>(p, column, tail);
  if (last == 2) multiply_last_panel<T, 2>(p, column, tail);
  if (last == 3) multiply_last_panel<T, 3>(p, column, tail);
}

// out[r][c] = base[r][c] + left[r] . right[c]: for so few columns that they would not fill a
// vector.
template <class T>
void multiply_narrow(Index rows, Index columns, Index depth, const T* left, const T* right,
                     Rows<const T> base, T* out) {
  constexpr int kTogether = 4;  // a lone sum would wait on FMA latency
  for (Index r = 0; r < rows; r += kTogether)
    for (Index c = 0; c < columns; ++c) {
      const T* row[kTogether];
      NS_UNROLLED (i, kTogether) row[i] = left + std::min(r + i, rows - 1) * depth;
      Vec<T> total[kTogether] = {};
      each_vector<T>(0, depth, [&](Index k, auto read, auto) NS_ALWAYS {
        const Vec<T> weights = read(right + c * depth + k);
        NS_UNROLLED (i, kTogether) total[i] += read(row[i] + k) * weights;
      });
      NS_UNROLLED (i, kTogether)
        if (r + i < rows)
          out[(r + i) * columns + c] = sum<T>(total[i]) + (base.data ? base[r + i][c] : T(0));
    }
}

// total[c] += the sum over the rows of value(offset, c, read, write), which gives a vector from
// column c on. Interleaved sums hide latency and round less than one.
template <class T, class Value>
NS_INLINE void add_column_sums(Index rows, Index columns, T* total, Value value) {
  each_vector<T>(0, columns, [=](Index c, auto read, auto write) NS_ALWAYS {
    Vec<T> part[4] = {};
    Index r = 0;
    for (; r + 4 <= rows; r += 4)
      NS_UNROLLED (i, 4) part[i] += value((r + i) * columns + c, c, read, write);
    for (; r < rows; ++r) part[0] += value(r * columns + c, c, read, write);
    write(total + c, read(total + c) + ((part[0] + part[1]) + (part[2] + part[3])));
  });
}

}  // namespace nstagger

// A complex matrix product of few rows, on planar operands that are read where they lie.
#pragma once

#include "gemm.h"

namespace nstagger {

template <class T>
struct Pair {
  T *real, *imaginary;
  Index stride;
};

// out = left (Re right + i sign Im right)
template <class T>
struct ComplexProduct {
  Index rows, columns, depth;
  Pair<const T> left, right;
  T sign;
  Pair<T> out;
  Lookahead& ahead;
  const T* upcoming = nullptr;  // a dense matrix like `right`, to fetch as fast as that is read
};

namespace detail {

// R rows by V vectors. The four real products are summed apart, so that even one row fills the
// pipelines. A short last vector steps back over its neighbour.
template <class T, int R, int V, bool Masked>
void multiply_complex_rows(const ComplexProduct<T>& p, Index row) {
  constexpr int W = kWidth<T>;
  const Index down = p.left.stride, next = p.right.stride, columns = p.columns;
  const T* upcoming = row ? nullptr : p.upcoming;
  for (Index column = 0; column < columns; column += V * W) {
    p.ahead.during(4 * R * V * p.depth);
    Index at[V];
    NS_UNROLLED (v, V) at[v] = Masked ? 0 : std::min(column + v * W, columns - W);
    Vec<T> total[R][2][2][V];
    NS_UNROLLED (r, R)
      NS_UNROLLED (i, 4)
        NS_UNROLLED (v, V) total[r][i / 2][i % 2][v] = Vec<T>{};
    const T* left[2] = {p.left.real + row * down, p.left.imaginary + row * down};
    const T* right[2] = {p.right.real, p.right.imaginary};
    for (Index k = p.depth; k > 0; --k) {
      if (upcoming) prefetch(upcoming, 2 * V * W), upcoming += 2 * V * W;
      Vec<T> operand[2][V];
      NS_UNROLLED (j, 2) {
        NS_UNROLLED (v, V)
          operand[j][v] =
              in_register(Masked ? load_partial(right[j], int(columns)) : load(right[j] + at[v]));
        right[j] += next;
      }
      NS_UNROLLED (i, 2) {
        NS_UNROLLED (r, R) {
          const Vec<T> factor = splat(left[i][r * down]);
          NS_UNROLLED (j, 2)
            NS_UNROLLED (v, V) total[r][i][j][v] += factor * operand[j][v];
        }
        left[i] = opaque(left[i] + 1);
      }
    }
    const auto write = [&](T* to, Vec<T> value) NS_ALWAYS {
      Masked ? store_partial(to, value, int(columns)) : store(to, value);
    };
    NS_UNROLLED (r, R)
      NS_UNROLLED (v, V) {
        const Index offset = (row + r) * p.out.stride + at[v];
        write(p.out.real + offset, total[r][0][0][v] - p.sign * total[r][1][1][v]);
        write(p.out.imaginary + offset, total[r][1][0][v] + p.sign * total[r][0][1][v]);
      }
  }
}

template <class T, int V, bool Masked>
NS_INLINE void multiply_complex_tiles(const ComplexProduct<T>& p) {
  Index row = 0;
  for (; p.rows - row > 4 || p.rows - row == 3; row += 3)
    multiply_complex_rows<T, 3, V, Masked>(p, row);
  for (; p.rows - row >= 2; row += 2) multiply_complex_rows<T, 2, V, Masked>(p, row);
  if (row < p.rows) multiply_complex_rows<T, 1, V, Masked>(p, row);
}

}  // namespace detail

template <class T>
void multiply_complex(const ComplexProduct<T>& p) {
  using namespace detail;
  if (p.columns < kWidth<T>) return multiply_complex_tiles<T, 1, true>(p);
  const Index vectors = ceil_div(p.columns, kWidth<T>);
  if constexpr (kRegisters >= 32)
    if (vectors % 2 == 0 || vectors > 3) return multiply_complex_tiles<T, 2, false>(p);
  multiply_complex_tiles<T, 1, false>(p);
}

// The gradients of y = x w, for dense matrices w and grad_w.
template <class T>
struct ComplexGradients {
  Index in, out;
  Pair<const T> x, w, grad;
  Pair<T> grad_x, grad_w;
  Index lead;        // how far ahead in w to fetch; 0 for not at all
  bool skips_cache;  // grad_w does; its rows are then whole, aligned vectors
};

// grad_x = grad w^H and grad_w = x^H grad for R rows, in one pass over the matrices.
template <class T, int R>
void complex_gradients(const ComplexGradients<T>& given) {
  const ComplexGradients<T> p = given;
  for (Index k = 0; k < p.in; ++k) {
    Vec<T> left[R][2], total[R][2];
    NS_UNROLLED (r, R) {
      left[r][0] = splat(p.x.real[r * p.x.stride + k]);
      left[r][1] = splat(p.x.imaginary[r * p.x.stride + k]);
      total[r][0] = total[r][1] = Vec<T>{};
    }
    each_vector<T>(0, p.out, [&](Index c, auto read, auto write) NS_ALWAYS {
      const Index at = k * p.out + c;
      if (p.lead) prefetch(p.w.real + at + p.lead, 1), prefetch(p.w.imaginary + at + p.lead, 1);
      const Vec<T> a = read(p.w.real + at), b = read(p.w.imaginary + at);
      Vec<T> real{}, imaginary{};
      NS_UNROLLED (r, R) {
        const Index own = r * p.grad.stride + c;
        const Vec<T> g = read(p.grad.real + own), h = read(p.grad.imaginary + own);
        total[r][0] += g * a + h * b, total[r][1] += h * a - g * b;
        real += left[r][0] * g, real += left[r][1] * h;
        imaginary += left[r][0] * h, imaginary -= left[r][1] * g;
      }
      if (p.skips_cache)
        store_uncached(p.grad_w.real + at, real),
            store_uncached(p.grad_w.imaginary + at, imaginary);
      else
        write(p.grad_w.real + at, real), write(p.grad_w.imaginary + at, imaginary);
    });
    NS_UNROLLED (r, R) {
      p.grad_x.real[r * p.grad_x.stride + k] = sum<T>(total[r][0]);
      p.grad_x.imaginary[r * p.grad_x.stride + k] = sum<T>(total[r][1]);
    }
  }
}

}  // namespace nstagger

// Tables for a truncated DFT made of real matrix products.
//
// Along each axis the data are projected on cos(kx), k = 0..K, and sin(kx), k = 1..K, so +k and -k
// share their products. A complex mode is then a signed sum of at most 2^(d-1) such real
// coefficients per part, which a sparse matrix forms. Grids are padded to three axes at the front.
#pragma once

#include <cmath>
#include <stdexcept>
#include <vector>

#include "gemm.h"
#include "stagger.h"

namespace nstagger {

// Points j and n - j have equal cosines and opposite sines, so the tables cover half the axis.
template <class T>
struct Axis {
  Index n = 1, top = 0;
  std::vector<T> cosines, sines;  // (top + 1, evens) and (top, odds)

  Axis() = default;
  Axis(Index points, Index top_frequency) : n(points), top(top_frequency) {
    const auto angle = [&](Index k, Index j) {
      return 6.283185307179586476925 * double(k * j % n) / double(n);
    };
    for (Index k = 0; k <= top; ++k) {
      for (Index j = 0; j < evens(); ++j) cosines.push_back(T(std::cos(angle(k, j))));
      for (Index j = 1; k > 0 && j <= odds(); ++j)
        sines.push_back(2 * k * j % n == 0 ? T(0) : T(std::sin(angle(k, j))));
    }
  }

  Index evens() const { return n / 2 + 1; }
  Index odds() const { return (n - 1) / 2; }
  Index rows() const { return 2 * top + 1; }

  // (n, columns) -> (rows, columns), both with the given row stride. `folded` holds n * columns.
  void analyse(const T* in, T* out, Index columns, Index stride, T* folded,
               Lookahead* ahead = nullptr) const {
    T* odd = folded + evens() * columns;
    const auto same = [](Vec<T> v) { return v; };
    map(columns, folded, same, in);
    if (n % 2 == 0) map(columns, folded + n / 2 * columns, same, in + n / 2 * stride);
    for (Index j = 1; j <= odds(); ++j)
      map2(
          columns, folded + j * columns, odd + (j - 1) * columns,
          [](Vec<T>& plus, Vec<T>& minus, Vec<T> a, Vec<T> b) { plus = a + b, minus = a - b; },
          in + j * stride, in + (n - j) * stride);
    project(cosines.data(), top + 1, evens(), folded, out, columns, stride, ahead);
    if (top)
      project(sines.data(), top, odds(), odd, out + (top + 1) * stride, columns, stride, ahead);
  }

  // The transpose of analyse.
  void synthesise(const T* in, T* out, Index columns, Index stride,
                  Lookahead* ahead = nullptr) const {
    multiply<T>({evens(),
                 columns,
                 top + 1,
                 {cosines.data(), 1, evens()},
                 {in, stride},
                 {out, stride},
                 {},
                 ahead});
    if (odds())
      multiply<T>({odds(),
                   columns,
                   top,
                   {top ? sines.data() : cosines.data(), 1, odds()},
                   {top ? in + (top + 1) * stride : in, stride},
                   {out + stride, stride},
                   {out + stride, stride},
                   ahead,
                   {out + (n - 1) * stride, -stride}});
  }

 private:
  // Long sums go in pieces, which keeps them in cache and their rounding error near an FFT's.
  static void project(const T* table, Index count, Index depth, const T* in, T* out, Index columns,
                      Index stride, Lookahead* ahead) {
    const Index piece = depth <= 80 ? 80 : depth <= 4096 ? 48 : 256;
    for (Index k = 0; k == 0 || k < depth; k += piece)
      multiply<T>({count,
                   columns,
                   std::min(piece, depth - k),
                   {table + k, depth},
                   {in + k * columns, columns},
                   {out, stride},
                   {k ? out : nullptr, stride},
                   ahead});
  }
};

template <class T>
struct Sparse {
  struct Term {
    Index source;
    T factor;
  };
  std::vector<std::vector<Term>> rows;

  // Row `row` of (this matrix times `in`), for `columns` columns.
  NS_INLINE void apply(Index row, Rows<const T> in, T* out, Index columns) const {
    const std::vector<Term>& terms = rows[row];
    std::size_t t = terms.size() % 2;
    if (terms.empty()) std::fill_n(out, columns, T(0));
    if (t)
      map(columns, out, [f = terms[0].factor](Vec<T> a) { return f * a; }, in[terms[0].source]);
    for (; t < terms.size(); t += 2) {
      const T f = terms[t].factor, g = terms[t + 1].factor;
      const T *a = in[terms[t].source], *b = in[terms[t + 1].source];
      if (t)
        map(
            columns, out, [=](Vec<T> x, Vec<T> y, Vec<T> z) { return z + (f * x + g * y); }, a, b,
            out);
      else
        map(columns, out, [=](Vec<T> x, Vec<T> y) { return f * x + g * y; }, a, b);
    }
  }
};

// Real coefficients -> (mode, part) rows, and its transpose.
template <class T>
struct ModeMap {
  Sparse<T> to_modes, from_modes;
};

template <class T>
struct DftPlan {
  std::array<Axis<T>, 3> axes;
  Index modes, lines, line_length, points, coefficients;
  ModeMap<T> input, output;

  // Mode j of a leading axis is frequency j - m/2; of the last, j. The result is written `shifts`
  // higher. The output map carries the inverse transform's weights.
  DftPlan(Triple grid, Triple kept, Triple shifts) {
    Triple lowest{};
    for (int a = 0; a < 3; ++a) {
      if (grid[a] < 1 || kept[a] < 1 || kept[a] > (a == 2 ? grid[a] / 2 + 1 : grid[a]) ||
          std::abs(shifts[a]) > (a == 2 || grid[a] == 1 ? 0 : 1))
        throw std::invalid_argument("the modes or shifts do not fit the grid");
      lowest[a] = a == 2 ? 0 : -(kept[a] / 2);
      const Index highest = lowest[a] + kept[a] - 1;
      axes[a] = Axis<T>(grid[a], std::max(-lowest[a] - std::min<Index>(shifts[a], 0),
                                          highest + std::max<Index>(shifts[a], 0)));
    }
    modes = kept[0] * kept[1] * kept[2];
    lines = grid[0] * grid[1], line_length = grid[2], points = lines * line_length;
    coefficients = axes[0].rows() * axes[1].rows() * axes[2].rows();
    for (ModeMap<T>* side : {&input, &output}) {
      side->to_modes.rows.resize(2 * modes);
      side->from_modes.rows.resize(coefficients);
    }
    for (Index mode = 0; mode < modes; ++mode) {
      const Triple k{mode / kept[2] / kept[1] + lowest[0], mode / kept[2] % kept[1] + lowest[1],
                     mode % kept[2]};
      const bool self_conjugate = k[2] == 0 || 2 * k[2] == grid[2];
      add_mode(input, mode, k, 1.0);
      add_mode(output, mode, {k[0] + shifts[0], k[1] + shifts[1], k[2]},
               (self_conjugate ? 1.0 : 2.0) / double(points));
    }
  }

  // Rows of the largest array between two axes' transforms.
  Index stage_rows() const {
    return std::max(axes[0].n, axes[0].rows()) * std::max(axes[1].n, axes[1].rows()) *
           axes[2].rows();
  }

 private:
  // exp(-i k.x) is a product of (cos - i sin): one term for each subset of axes that take the sine.
  void add_mode(ModeMap<T>& side, Index mode, Triple k, double scale) {
    for (int subset = 0; subset < 8; ++subset) {
      Index coefficient = 0;
      int sines = 0;
      double factor = scale;
      for (int a = 0; a < 3; ++a) {
        const bool sine = subset >> a & 1;
        coefficient = coefficient * axes[a].rows() + std::abs(k[a]) + (sine ? axes[a].top : 0);
        if (sine) ++sines, factor *= (k[a] > 0) - (k[a] < 0);
      }
      if (factor == 0) continue;
      if (sines == 1 || sines == 2) factor = -factor;
      const Index row = 2 * mode + sines % 2;
      side.to_modes.rows[row].push_back({coefficient, T(factor)});
      side.from_modes.rows[coefficient].push_back({row, T(factor)});
    }
  }
};

}  // namespace nstagger

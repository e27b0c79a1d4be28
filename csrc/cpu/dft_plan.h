// Tables for a truncated DFT made of real matrix products.
//
// Along each axis the data are projected on cos(kx), k = 0..K, and sin(kx), k = 1..K, so +k and -k
// share their products. A complex mode is then a signed sum of at most 2^(d-1) such real
// coefficients per part, which a sparse matrix forms. Grids are padded to three axes at the front.
#pragma once

#include <stdexcept>
#include <vector>

#include "dft_axis.h"
#include "stagger.h"

namespace nstagger {

// A matrix with at most 1, 2 or 4 terms in a row. Short rows are filled with terms of factor zero.
template <class T>
class Sparse {
 public:
  Sparse() = default;
  Sparse(Index rows, int most) : most_(most), terms_(rows * most), counts_(rows) {}

  void add(Index row, Index source, T factor) {
    Term* own = terms_.data() + row * most_;
    if (counts_[row] == most_) throw std::logic_error("a row of a mode map is full");
    own[counts_[row]++] = {source, factor};
    std::fill(own + counts_[row], own + most_, Term{source, 0});
  }

  // These rows of (this matrix times `in`).
  void apply(Range rows, const T* in, T* out, Index columns) const {
    most_ == 1   ? apply<1>(rows, in, out, columns)
    : most_ == 2 ? apply<2>(rows, in, out, columns)
                 : apply<4>(rows, in, out, columns);
  }

 private:
  struct Term {
    Index source;
    T factor;
  };

  template <int N>
  void apply(Range rows, const T* in, T* out, Index columns) const {
    const Term* terms = terms_.data() + rows.begin * N;
    for (Index row = rows.begin; row < rows.end; ++row, terms += N) {
      const T* from[N];
      Vec<T> factors[N];
      NS_UNROLLED (t, N)
        from[t] = in + terms[t].source * columns, factors[t] = splat(terms[t].factor);
      each_vector<T>(0, columns, [&](Index c, auto read, auto write) NS_ALWAYS {
        Vec<T> total = factors[0] * read(from[0] + c);
        NS_UNROLLED (t, N - 1) total += factors[t + 1] * read(from[t + 1] + c);
        write(out + row * columns + c, total);
      });
    }
  }

  int most_ = 1;
  std::vector<Term> terms_;
  std::vector<int> counts_;
};

// Real coefficients -> (mode, part) rows, and its transpose.
template <class T>
struct ModeMap {
  Sparse<T> to_modes, from_modes;
};

// For each axis, some frequencies. The box holds all their combinations, the last axis's fastest.
using Box = std::array<std::vector<Index>, 3>;

template <class T>
struct DftPlan {
  std::array<Axis<T>, 3> axes;
  Index modes = 0, lines, line_length, points, coefficients;
  ModeMap<T> input, output;

  // The modes are those of each box in turn, and none may occur twice. The result is written
  // `shifts` higher. The output map carries the inverse transform's weights.
  DftPlan(Triple grid, Triple shifts, const std::vector<Box>& boxes) {
    for (int a = 0; a < 3; ++a) {
      bool fits = grid[a] >= 1 && std::abs(shifts[a]) <= (a == 2 || grid[a] == 1 ? 0 : 1);
      Index top = 0;
      for (const Box& box : boxes)
        for (const Index k : box[a]) {
          fits = fits && 2 * std::abs(k) <= grid[a] && (a < 2 || k >= 0);
          top = std::max({top, std::abs(k), std::abs(k + shifts[a])});
        }
      if (!fits) throw std::invalid_argument("the modes or shifts do not fit the grid");
      axes[a] = Axis<T>(grid[a], top);
    }
    for (const Box& box : boxes) modes += box[0].size() * box[1].size() * box[2].size();
    lines = grid[0] * grid[1], line_length = grid[2], points = lines * line_length;
    coefficients = axes[0].rows() * axes[1].rows() * axes[2].rows();
    const int terms = 1 << ((axes[0].top > 0) + (axes[1].top > 0));
    input = output = {{2 * modes, terms}, {coefficients, terms}};
    Index mode = 0;
    for (const Box& box : boxes)
      for (const Index i : box[0])
        for (const Index j : box[1])
          for (const Index k : box[2]) {
            const bool self_conjugate = k == 0 || 2 * k == grid[2];
            add_mode(input, mode, {i, j, k}, 1.0);
            add_mode(output, mode++, {i + shifts[0], j + shifts[1], k},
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
        coefficient = coefficient * axes[a].rows() + axes[a].row(std::abs(k[a]), sine);
        if (sine) ++sines, factor *= (k[a] > 0) - (k[a] < 0);
      }
      if (factor == 0) continue;
      if (sines == 1 || sines == 2) factor = -factor;
      const Index row = 2 * mode + sines % 2;
      side.to_modes.add(row, coefficient, T(factor));
      side.from_modes.add(coefficient, row, T(factor));
    }
  }
};

}  // namespace nstagger

// One usual step of SOAP for many small weights, each a stack of matrices (count, rows, columns).
// A matrix stays in cache from its gradient to its update.
#pragma once

#include "gemm.h"
#include "parallel.h"

namespace nstagger {

// The moments are (rows, count, columns). A weight without bases takes Adam's step.
template <class T>
struct SoapWeight {
  Index count, rows, columns;
  T* weight;
  const T* grad;
  T *mean, *square, *row_spread, *column_spread;
  const T *row_basis, *column_basis;
};

template <class T>
class Soap {
 public:
  Soap(Arena& arena, const std::vector<SoapWeight<T>>& weights, T stride, T mean_decay,
       T square_decay, int threads)
      : threads_(threads), stride_(stride), mean_decay_(mean_decay), square_decay_(square_decay) {
    Index side = 0;
    for (const SoapWeight<T>& w : weights) {
      const Index each = std::max<Index>(1, kTaskNumbers / std::max<Index>(1, w.rows * w.columns));
      for (Index first = 0; first < w.count; first += each)
        tasks_.push_back({&w, kUpdate, first, std::min(first + each, w.count)});
      if (!w.row_basis) continue;
      tasks_.push_back({&w, kRowSpread, 0, w.count});
      tasks_.push_back({&w, kColumnSpread, 0, w.count});
      side = std::max({side, w.rows, w.columns});
    }
    for (auto& buffers : scratch_) buffers = arena.take_each<T>(threads, side * side);
  }

  // No two tasks write the same number, so any thread may take any.
  void step() const {
    std::atomic<std::size_t> next{0};
    parallel(threads_, [&](Team team) {
      for (std::size_t i; (i = next++) < tasks_.size();) {
        const Task& task = tasks_[i];
        if (task.kind != kUpdate)
          spread(*task.weight, task.kind == kRowSpread, team.rank);
        else if (task.weight->row_basis)
          update(task, team.rank);
        else
          update_plainly(task);
      }
    });
  }

 private:
  static constexpr Index kTaskNumbers = 1 << 14;
  enum Kind { kUpdate, kRowSpread, kColumnSpread };
  struct Task {
    const SoapWeight<T>* weight;
    Kind kind;
    Index begin, end;
  };

  // Moves G G^T, or G^T G, towards its sum over the stack.
  void spread(const SoapWeight<T>& w, bool of_rows, int rank) const {
    const Index side = of_rows ? w.rows : w.columns, depth = of_rows ? w.columns : w.rows;
    T *const total = scratch_[0][rank], *const turned = scratch_[1][rank];
    for (Index i = 0; i < w.count; ++i) {
      const T* g = w.grad + i * w.rows * w.columns;
      if (of_rows) transpose(g, w.rows, w.columns, turned), g = turned;
      multiply<T>(
          {side, side, depth, {g, 1, side}, {g, side}, {total, side}, {i ? total : nullptr, side}});
    }
    T* const known = of_rows ? w.row_spread : w.column_spread;
    map(
        side * side, known,
        [keep = square_decay_](Vec<T> old, Vec<T> now) { return keep * old + (1 - keep) * now; },
        known, total);
  }

  NS_INLINE Vec<T> direction(Vec<T> g, Vec<T>& mean, Vec<T>& square) const {
    mean += (1 - mean_decay_) * (g - mean);
    square = square_decay_ * square + (1 - square_decay_) * g * g;
    return mean / square_root<T>(square + T(1e-24));
  }

  void update(const Task& task, int rank) const {
    const SoapWeight<T>& w = *task.weight;
    const Index rows = w.rows, columns = w.columns;
    T *const half = scratch_[0][rank], *const rotated = scratch_[1][rank],
             *const back = scratch_[2][rank];
    transpose(w.column_basis, columns, columns, back);
    for (Index i = task.begin; i < task.end; ++i) {
      T* const weight = w.weight + i * rows * columns;
      multiply<T>({rows,
                   columns,
                   rows,
                   {w.row_basis, 1, rows},
                   {w.grad + i * rows * columns, columns},
                   {half, columns}});
      multiply<T>(
          {rows, columns, columns, {half, columns}, {w.column_basis, columns}, {rotated, columns}});
      for (Index r = 0; r < rows; ++r)
        each_vector<T>(0, columns, [&](Index c, auto read, auto write) NS_ALWAYS {
          const Index at = (r * w.count + i) * columns + c;
          Vec<T> mean = read(w.mean + at), square = read(w.square + at);
          write(half + r * columns + c,
                stride_ * direction(read(rotated + r * columns + c), mean, square));
          write(w.mean + at, mean), write(w.square + at, square);
        });
      multiply<T>({rows, columns, rows, {w.row_basis, rows}, {half, columns}, {rotated, columns}});
      multiply<T>({rows,
                   columns,
                   columns,
                   {rotated, columns},
                   {back, columns},
                   {weight, columns},
                   {weight, columns}});
    }
  }

  // Such a weight is one row, of `count` single numbers.
  void update_plainly(const Task& task) const {
    const SoapWeight<T>& w = *task.weight;
    each_vector<T>(task.begin, task.end, [&](Index i, auto read, auto write) NS_ALWAYS {
      Vec<T> mean = read(w.mean + i), square = read(w.square + i);
      write(w.weight + i, read(w.weight + i) + stride_ * direction(read(w.grad + i), mean, square));
      write(w.mean + i, mean), write(w.square + i, square);
    });
  }

  const int threads_;
  const T stride_, mean_decay_, square_decay_;
  std::vector<Task> tasks_;
  std::vector<T*> scratch_[3];
};

}  // namespace nstagger

// The Crank-Nicolson residual of the vorticity equation, read from lanes (B, T, S, X/sx, Y/sy):
//
//   R = (ω' - ω) / dt - (G + G') / 2,    G = -Dy ψ Dx ω + Dx ψ Dy ω + ν Δω + f.
//
// A thread sweeps a frame along x, and keeps rings of the rows that the stencils still need, each
// with a periodic halo. A stencil runs a row behind the one that feeds it, since a shifted read of
// what was just written would wait. With walls, ψ is zero on them, ω there is Thom's, and R is
// zero.
#pragma once

#include "planes.h"
#include "stagger.h"

namespace nstagger {

template <class T>
struct VorticityInputs {
  Index batch, frames, nx, ny, sx, sy;
  double spacing, dt, viscosity, lid_speed;
  bool walls;
  int threads;
  const T *psi, *omega, *forcing;  // without omega, ω = -Δψ; forcing may be null
};

template <class T>
class Vorticity {
 public:
  Vorticity(Arena& arena, const VorticityInputs<T>& inputs)
      : a_(inputs),
        nx_(a_.nx),
        ny_(a_.ny),
        laplace_(T(1 / (a_.spacing * a_.spacing))),
        advect_(laplace_ / 4),
        diffuse_(T(a_.viscosity / (a_.spacing * a_.spacing))),
        rate_(T(1 / a_.dt)),
        zeros_(arena.take<T>(ny_)),
        counts_(arena.take<T>(ny_)),
        places_(arena.take<Place>(nx_ + 2 * kReach) + kReach),
        scratch_(a_.threads) {
    for (Scratch& s : scratch_) {
      for (auto* ring : {&s.psi, &s.omega, &s.mean, &s.d_omega, &s.d_psi})
        *ring = {arena, ny_ + 1, 1};
      s.earlier = arena.take<T>(2 * nx_ * ny_);
    }
    std::fill_n(zeros_, ny_, T(0));
    std::fill_n(counts_, ny_, T(1));
    if (a_.walls) counts_[0] = counts_[ny_ - 1] = 0;
    for (Index i = -kReach; i < nx_ + kReach; ++i) {
      const Index x = (i + 2 * nx_) % nx_, row = x % a_.sx * a_.sy * (nx_ / a_.sx) + x / a_.sx;
      places_[i] = {x * ny_, row * (ny_ / a_.sy), a_.walls && (x == 0 || x == nx_ - 1)};
    }
  }

  // residual: (B, T-1, X, Y). mean_square: (B, T-1), over the points off the walls.
  void forward(T* residual, T* mean_square) const {
    const Index steps = a_.frames - 1;
    parallel(a_.threads, [&](Team team) {
      const Range mine = team.share(a_.batch * steps);
      for (Index pair = mine.begin; pair < mine.end; ++pair) {
        const Index frame = pair / steps * a_.frames + pair % steps;
        if (pair == mine.begin || pair % steps == 0) advance<kFirst>(team, frame, nullptr);
        mean_square[pair] = T(advance<kLater>(team, frame + 1, residual + pair * nx_ * ny_));
      }
    });
  }

  // The same for sequences that repeat one frame, given once: R = -G. Classical solvers ask this.
  void forward_still(T* residual, T* mean_square) const {
    parallel(a_.threads, [&](Team team) {
      const Range mine = team.share(a_.batch);
      for (Index frame = mine.begin; frame < mine.end; ++frame)
        mean_square[frame] = T(advance<kStill>(team, frame, residual + frame * nx_ * ny_));
    });
  }

  // The residual's cotangent is grad_residual + grad_mean_square * 2 R / count; either may be null.
  void backward(const T* residual, const T* grad_residual, const T* grad_mean_square, T* grad_psi,
                T* grad_omega) const {
    parallel(a_.threads, [&](Team team) {
      const Range mine = team.share(a_.batch * a_.frames);
      for (Index frame = mine.begin; frame < mine.end; ++frame) {
        const Index t = frame % a_.frames, before = frame - frame / a_.frames - 1;
        Cotangent sides[2];
        for (int side : {0, 1})
          if (const Index pair = before + side; side ? t + 1 < a_.frames : t > 0)
            sides[side] = {advanced(grad_mean_square ? residual : nullptr, pair, nx_ * ny_),
                           advanced(grad_residual, pair, nx_ * ny_),
                           grad_mean_square ? T(2 * grad_mean_square[pair] / counted()) : T(0)};
        adjoint(team, frame, sides, grad_psi + frame * nx_ * ny_,
                advanced(grad_omega, frame, nx_ * ny_));
      }
    });
  }

 private:
  static constexpr Index kReach = 3;  // rows beyond either end that a sweep may name
  enum Frame { kFirst, kLater, kStill };
  using Field = Ring<T, 8>;

  struct Scratch {
    Field psi, omega, mean, d_omega, d_psi;
    T* earlier;  // the last frame's rows of ω and of G, in turns
  };
  // Where a row begins on the fine grid, and in the lanes.
  struct Place {
    Index fine, staggered;
    bool is_wall;
  };
  // Of the residual of the step before a frame, or of the one after it.
  struct Cotangent {
    const T *residual = nullptr, *grad = nullptr;
    T scale = 0;
  };

  double counted() const {
    return a_.walls ? double(nx_ - 2) * double(ny_ - 2) : double(nx_) * double(ny_);
  }

  // What a sweep needs at each row, by value: a store could otherwise change it, for all the
  // compiler knows.
  struct Sweep {
    Scratch s;
    const Place* places;
    const T *psi, *omega;
    Index ny, sy, coarse, lane;
    bool walls;
    T laplace, lid;

    NS_INLINE void wrap(T* row) const { row[-1] = row[ny - 1], row[ny] = row[0]; }

    NS_INLINE void scale_walls(Index i, T* row, T factor) const {
      const auto scaled = [=](T value) { return factor == 0 ? T(0) : factor * value; };
      if (!walls) return;
      if (places[i].is_wall)
        for (Index j = 1; j + 1 < ny; ++j) row[j] = scaled(row[j]);
      row[0] = scaled(row[0]), row[ny - 1] = scaled(row[ny - 1]);
    }

    NS_INLINE void scatter(Index i, const T* row, T* frame) const {
      copy_row<true>(row, frame + places[i].staggered, coarse, sy, lane);
    }

    NS_INLINE void load_psi(Index i) const {
      T* const row = s.psi[i];
      copy_row<false>(psi + places[i].staggered, row, coarse, sy, lane);
      scale_walls(i, row, 0), wrap(row);
    }

    NS_INLINE void load_omega(Index i) const {
      T* const row = s.omega[i];
      if (omega)
        copy_row<false>(omega + places[i].staggered, row, coarse, sy, lane);
      else
        negative_laplacian<false>(s.psi, i, row);
      scale_walls(i, row, 2);
      if (walls) row[ny - 1] -= lid;
      wrap(row);
    }

    template <bool Add>
    NS_INLINE void negative_laplacian(const Field& field, Index i, T* out) const {
      const Stencil in(field, i);
      for (Index j = 0; j < ny; j += kWidth<T>) {
        const Vec<T> value = -laplace * in.second_differences(j);
        store(out + j, Add ? load(out + j) + value : value);
      }
    }
  };

  // Three rows of a ring. Whole vectors may be read: past a row's end lie numbers that no result
  // uses.
  struct Stencil {
    const T *west, *own, *east;

    NS_INLINE Stencil(const Field& field, Index i)
        : west(field[i - 1]), own(field[i]), east(field[i + 1]) {}

    NS_INLINE Vec<T> across(Index j) const { return load(east + j) - load(west + j); }
    NS_INLINE Vec<T> along(Index j) const { return load(own + j + 1) - load(own + j - 1); }

    // Differences first: on smooth fields they are exact, where a plain sum of five terms is not.
    NS_INLINE Vec<T> second_differences(Index j) const {
      const Vec<T> centre = in_register(load(own + j));
      return ((load(east + j) - centre) + (load(west + j) - centre)) +
             ((load(own + j + 1) - centre) + (load(own + j - 1) - centre));
    }
  };

  Sweep sweep_of(Team team, Index frame) const {
    return {scratch_[team.rank],
            places_,
            a_.psi + frame * nx_ * ny_,
            advanced(a_.omega, frame, nx_ * ny_),
            ny_,
            a_.sy,
            ny_ / a_.sy,
            nx_ / a_.sx * (ny_ / a_.sy),
            a_.walls,
            laplace_,
            T(2 * a_.lid_speed / a_.spacing)};
  }

  // A row's worth of the frame after this one, which may not exist.
  NS_INLINE static void fetch_next(const T* frame, Index points, Index row, Index length) {
    if (frame)
      prefetch(
          reinterpret_cast<const T*>(std::uintptr_t(frame) + (points + row * length) * sizeof(T)),
          length);
  }

  // Keeps this frame's ω and G for the next and, unless it is a first one, writes R and returns its
  // mean square.
  template <Frame Kind>
  __attribute__((noinline)) double advance(Team team, Index frame, T* residual) const {
    const Sweep sweep = sweep_of(team, frame);
    const Index nx = nx_, ny = ny_,
                rows_summed = std::max<Index>(1, 512 / ny);  // in T, before float64
    const T advect = advect_, diffuse = diffuse_, rate = rate_, *const forcing = a_.forcing,
            *const zeros = zeros_, *const inner = counts_;
    double total = 0;
    Vec<T> squares{};
    for (Index i = -5, summed = 0; i < nx; ++i) {
      if (i + 3 <= nx + 1) sweep.load_psi(i + 3);
      if (i + 2 >= -1 && i + 2 <= nx) sweep.load_omega(i + 2);
      if (i < 0) continue;
      for (const T* field : {sweep.psi, sweep.omega, static_cast<const T*>(residual)})
        fetch_next(field, nx * ny, i, ny);
      const Stencil psi(sweep.s.psi, i), omega(sweep.s.omega, i);
      const T *f = forcing ? forcing + i * ny : zeros,
              *counts = sweep.places[i].is_wall ? zeros : inner;
      T *old = sweep.s.earlier + 2 * i * ny, *g = old + ny, *r = advanced(residual, i, ny);
      each_vector<T>(0, ny, [&](Index j, auto read, auto write) NS_ALWAYS {
        const Vec<T> jacobian = psi.across(j) * omega.along(j) - psi.along(j) * omega.across(j);
        const Vec<T> value =
            advect * jacobian + diffuse * omega.second_differences(j) + read(f + j);
        const Vec<T> own = load(omega.own + j), zero{};
        if (Kind != kFirst) {
          Vec<T> result = Kind == kStill
                              ? -value
                              : (own - read(old + j)) * rate - T(0.5) * (read(g + j) + value);
          result = read(counts + j) == zero ? zero : result;
          write(r + j, result);
          squares += result * result;
        }
        if (Kind != kStill) write(old + j, own), write(g + j, value);
      });
      if (++summed == rows_summed) total += sum<T>(squares), squares = Vec<T>{}, summed = 0;
    }
    return (total + sum<T>(squares)) / counted();
  }

  __attribute__((noinline)) void adjoint(Team team, Index frame, const Cotangent (&given)[2],
                                         T* grad_psi, T* grad_omega) const {
    const Sweep sweep = sweep_of(team, frame);
    const Scratch& s = sweep.s;
    const Cotangent before = given[0], after = given[1];
    const Index nx = nx_, ny = ny_, halo = sweep.omega ? 0 : 1;
    const T advect = advect_, diffuse = diffuse_, rate = rate_, *const zeros = zeros_;
    // `mean` is the cotangent of this frame's G. d_omega starts as that of its ω in the time
    // difference.
    const auto load_cotangents = [&](Index i) NS_ALWAYS {
      const auto row = [&](const T* field) { return field ? field + sweep.places[i].fine : zeros; };
      const T *r0 = row(before.residual), *g0 = row(before.grad), *r1 = row(after.residual),
              *g1 = row(after.grad);
      T *mean = s.mean[i], *change = s.d_omega[i];
      each_vector<T>(0, ny, [&](Index j, auto read, auto) NS_ALWAYS {
        const Vec<T> a = before.scale * read(r0 + j) + read(g0 + j),
                     b = after.scale * read(r1 + j) + read(g1 + j);
        store(mean + j, T(-0.5) * (a + b)), store(change + j, (a - b) * rate);
      });
      sweep.scale_walls(i, mean, 0), sweep.scale_walls(i, change, 0), sweep.wrap(mean);
    };
    const auto through_tendency = [&](Index i) NS_ALWAYS {
      const Stencil q(s.mean, i), psi(s.psi, i), omega(s.omega, i);
      T *d_omega = s.d_omega[i], *d_psi = s.d_psi[i];
      for (Index j = 0; j < ny; j += kWidth<T>) {
        const Vec<T> east = load(q.east + j), west = load(q.west + j), north = load(q.own + j + 1),
                     south = load(q.own + j - 1);
        // Dx(q Dy f) - Dy(q Dx f), times 4 h^2
        const auto swirl = [&](const Stencil& f) NS_ALWAYS {
          const Vec<T> ne = in_register(load(f.east + j + 1)),
                       se = in_register(load(f.east + j - 1));
          const Vec<T> nw = in_register(load(f.west + j + 1)),
                       sw = in_register(load(f.west + j - 1));
          return east * (ne - se) - west * (nw - sw) - north * (ne - nw) + south * (se - sw);
        };
        const Vec<T> to_omega = advect * swirl(psi) + diffuse * q.second_differences(j),
                     to_psi = -advect * swirl(omega);
        store(d_omega + j, load(d_omega + j) + to_omega), store(d_psi + j, to_psi);
      }
      // Thom's formula is twice the five-point stencil with ψ = 0 on and beyond the wall.
      if (halo) sweep.scale_walls(i, d_omega, 2), sweep.wrap(d_omega);
    };
    for (Index i = -8; i < nx; ++i) {
      const auto within = [&](Index row, Index margin) {
        return row >= -margin && row < nx + margin;
      };
      if (within(i + 5, 1 + 2 * halo)) sweep.load_psi(i + 5);
      if (within(i + 3, 1 + halo)) sweep.load_omega(i + 3), load_cotangents(i + 3);
      if (within(i + 1, halo)) through_tendency(i + 1);
      if (i < 0) continue;
      for (const T* field : std::initializer_list<const T*>{sweep.psi, sweep.omega, after.residual,
                                                            after.grad, grad_psi, grad_omega})
        fetch_next(field, nx * ny, i, ny);
      if (halo)
        sweep.template negative_laplacian<true>(s.d_omega, i, s.d_psi[i]),
            sweep.scale_walls(i, s.d_psi[i], 0);
      else
        sweep.scatter(i, s.d_omega[i], grad_omega);
      sweep.scatter(i, s.d_psi[i], grad_psi);
    }
  }

  const VorticityInputs<T> a_;
  const Index nx_, ny_;
  const T laplace_, advect_, diffuse_, rate_;
  T *zeros_, *counts_;  // rows; counts_ is zero on walls
  Place* places_;
  std::vector<Scratch> scratch_;
};

}  // namespace nstagger

// The Crank-Nicolson residual of the vorticity equation, read from lanes (B, T, S, X/sx, Y/sy):
//
//   R = (ω' - ω) / dt - (G + G') / 2,    G = -Dy ψ Dx ω + Dx ψ Dy ω + ν Δω + f.
//
// A thread gathers one frame at a time into a cache tile with a periodic halo, and carries ω and G
// on to the next frame. With walls, ψ is zero on them, ω there is Thom's, and R is zero.
#pragma once

#include "parallel.h"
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
        pitch_(ceil_div(ny_ + 2, kWidth<T>) * kWidth<T>),
        laplace_(T(1 / (a_.spacing * a_.spacing))),
        advect_(laplace_ / 4),
        diffuse_(T(a_.viscosity / (a_.spacing * a_.spacing))),
        rate_(T(1 / a_.dt)),
        zeros_(arena.take<T>(ny_)) {
    for (auto& tiles : tiles_)
      tiles = arena.take_each<T>(a_.threads, (nx_ + 2) * pitch_ + kWidth<T>);
    std::fill_n(zeros_, ny_, T(0));
  }

  // residual: (B, T-1, X, Y). mean_square: (B, T-1), over the points off the walls.
  void forward(T* residual, T* mean_square) const {
    const Index steps = a_.frames - 1;
    parallel(a_.threads, [&](Team team) {
      T *psi = tile(0, team), *omega = tile(1, team), *old_omega = tile(2, team),
        *tendency = tile(3, team);
      const Range mine = team.share(a_.batch * steps);
      for (Index pair = mine.begin; pair < mine.end; ++pair) {
        const Index frame = pair / steps * a_.frames + pair % steps;
        if (pair == mine.begin || pair % steps == 0) {
          load_frame(frame, psi, omega);
          advance<false>(psi, omega, omega, tendency, nullptr);
        }
        std::swap(omega, old_omega);
        load_frame(frame + 1, psi, omega);
        mean_square[pair] =
            T(advance<true>(psi, omega, old_omega, tendency, residual + pair * nx_ * ny_) /
              counted());
      }
    });
  }

  // The same for sequences that repeat one frame, given once: R = -G. Classical solvers ask this.
  void forward_still(T* residual, T* mean_square) const {
    parallel(a_.threads, [&](Team team) {
      T *psi = tile(0, team), *omega = tile(1, team);
      const Range mine = team.share(a_.batch);
      for (Index frame = mine.begin; frame < mine.end; ++frame) {
        load_frame(frame, psi, omega);
        const double squares =
            advance<true, true>(psi, omega, omega, tile(3, team), residual + frame * nx_ * ny_);
        mean_square[frame] = T(squares / counted());
      }
    });
  }

  // The residual's cotangent is grad_residual + grad_mean_square * 2 R / count; either may be null.
  void backward(const T* residual, const T* grad_residual, const T* grad_mean_square, T* grad_psi,
                T* grad_omega) const {
    parallel(a_.threads, [&](Team team) {
      T *psi = tile(0, team), *omega = tile(1, team), *q = tile(2, team), *d_omega = tile(3, team),
        *d_psi = tile(4, team);
      const Range mine = team.share(a_.batch * a_.frames);
      for (Index frame = mine.begin; frame < mine.end; ++frame) {
        load_frame(frame, psi, omega);
        load_cotangents(frame, residual, grad_residual, grad_mean_square, q, d_omega);
        adjoint_tendency(psi, omega, q, d_psi, d_omega);
        if (a_.omega) {
          copy_frame<true>(frame, d_omega, grad_omega);
        } else {
          // Thom's formula is twice the five-point stencil with ψ = 0 on and beyond the wall.
          if (a_.walls) each_wall_point(d_omega, [](T& value) { value *= 2; });
          wrap(d_omega);
          negative_laplacian<true>(d_omega, d_psi);
          if (a_.walls) clear_walls(d_psi);
        }
        copy_frame<true>(frame, d_psi, grad_psi);
      }
    });
  }

 private:
  // Points at element (0, 0), which is aligned; the halo lies at -1 and n.
  T* tile(int which, Team team) const { return tiles_[which][team.rank] + pitch_ + kWidth<T>; }
  double counted() const {
    return a_.walls ? double(nx_ - 2) * double(ny_ - 2) : double(nx_) * double(ny_);
  }

  template <bool ToLanes>
  void copy_frame(Index frame, const T* from, T* to) const {
    const Index cx = nx_ / a_.sx, cy = ny_ / a_.sy;
    for (Index x = 0; x < cx; ++x)
      for (Index i = 0; i < a_.sx; ++i) {
        const Index staggered = frame * nx_ * ny_ + (i * a_.sy * cx + x) * cy,
                    fine = (x * a_.sx + i) * pitch_;
        copy_row<ToLanes>(from + (ToLanes ? fine : staggered), to + (ToLanes ? staggered : fine),
                          cy, a_.sy, cx * cy);
      }
  }

  void wrap(T* field) const {
    std::copy_n(field + (nx_ - 1) * pitch_, ny_, field - pitch_);
    std::copy_n(field, ny_, field + nx_ * pitch_);
    for (T* row = field; row < field + nx_ * pitch_; row += pitch_)
      row[-1] = row[ny_ - 1], row[ny_] = row[0];
  }

  template <class Action>
  void each_wall_point(T* field, Action action) const {
    for (Index j = 0; j < ny_; ++j) action(field[j]), action(field[(nx_ - 1) * pitch_ + j]);
    for (Index i = 1; i < nx_ - 1; ++i)
      action(field[i * pitch_]), action(field[i * pitch_ + ny_ - 1]);
  }

  void clear_walls(T* field) const {
    each_wall_point(field, [](T& value) { value = 0; });
  }

  // Differences first: on smooth fields they are exact, where a plain sum of five terms is not.
  NS_INLINE static T second_differences(const T* at, Index pitch) {
    return ((at[pitch] - *at) + (at[-pitch] - *at)) + ((at[1] - *at) + (at[-1] - *at));
  }

  template <bool Add>
  void negative_laplacian(const T* __restrict in, T* __restrict out) const {
    const Index pitch = pitch_, ny = ny_;
    const T scale = -laplace_;
    for (Index i = 0; i < nx_; ++i, in += pitch, out += pitch) {
#pragma omp simd
      for (Index j = 0; j < ny; ++j)
        out[j] = (Add ? out[j] : T(0)) + scale * second_differences(in + j, pitch);
    }
  }

  void load_frame(Index frame, T* psi, T* omega) const {
    copy_frame<false>(frame, a_.psi, psi);
    if (a_.walls) clear_walls(psi);
    wrap(psi);
    if (a_.omega)
      copy_frame<false>(frame, a_.omega, omega);
    else
      negative_laplacian<false>(psi, omega);
    if (a_.walls) {
      each_wall_point(omega, [](T& value) { value *= 2; });
      for (Index i = 0; i < nx_; ++i)
        omega[i * pitch_ + ny_ - 1] -= T(2 * a_.lid_speed / a_.spacing);
    }
    wrap(omega);
  }

  // Replaces `tendency` by this frame's G and, if Emit, writes R and returns the sum of its
  // squares.
  template <bool Emit, bool Still = false>
  double advance(const T* psi, const T* omega, const T* old_omega, T* tendency, T* residual) const {
    const Index pitch = pitch_, ny = ny_;
    const T advect = advect_, diffuse = diffuse_, rate = rate_;
    double total = 0;
    for (Index i = 0; i < nx_; ++i) {
      const T *p = psi + i * pitch, *w = omega + i * pitch, *old = old_omega + i * pitch;
      const T* f = a_.forcing ? a_.forcing + i * ny : zeros_;
      T *g = tendency + i * pitch, *r = Emit ? residual + i * ny : nullptr;
#pragma omp simd
      for (Index j = 0; j < ny; ++j) {
        const T jacobian = (p[j + pitch] - p[j - pitch]) * (w[j + 1] - w[j - 1]) -
                           (p[j + 1] - p[j - 1]) * (w[j + pitch] - w[j - pitch]);
        const T value = advect * jacobian + diffuse * second_differences(w + j, pitch) + f[j];
        if (Emit) r[j] = Still ? -value : (w[j] - old[j]) * rate - T(0.5) * (g[j] + value);
        if (!Still) g[j] = value;
      }
      if (!Emit) continue;
      if (a_.walls) {
        r[0] = r[ny - 1] = 0;
        if (i == 0 || i == nx_ - 1) std::fill_n(r, ny, T(0));
      }
      Vec<T> squares{};
      Index j = 0;
      for (; j + kWidth<T> <= ny; j += kWidth<T>) squares += load(r + j) * load(r + j);
      for (; j < ny; ++j) total += r[j] * r[j];
      total += sum<T>(squares);
    }
    return total;
  }

  // q is the cotangent of this frame's G, and d_omega starts as that of its ω in the time
  // difference.
  void load_cotangents(Index frame, const T* residual, const T* grad_residual,
                       const T* grad_mean_square, T* q, T* d_omega) const {
    const Index t = frame % a_.frames, pair = frame / a_.frames * (a_.frames - 1) + t, ny = ny_;
    const bool has[2] = {t > 0, t < a_.frames - 1};
    const T rate = rate_;
    T scale[2];
    for (int side : {0, 1})
      scale[side] = has[side] && grad_mean_square
                        ? T(2 * grad_mean_square[pair - 1 + side] / counted())
                        : T(0);
    for (Index i = 0; i < nx_; ++i) {
      const auto row = [&](const T* field, int side) {
        return field && has[side] ? field + ((pair - 1 + side) * nx_ + i) * ny : zeros_;
      };
      const T* squared = grad_mean_square ? residual : nullptr;
      map2(
          ny, q + i * pitch_, d_omega + i * pitch_,
          [=](Vec<T>& mean, Vec<T>& change, Vec<T> r0, Vec<T> g0, Vec<T> r1, Vec<T> g1) {
            const Vec<T> before = scale[0] * r0 + g0, after = scale[1] * r1 + g1;
            mean = T(-0.5) * (before + after), change = (before - after) * rate;
          },
          row(squared, 0), row(grad_residual, 0), row(squared, 1), row(grad_residual, 1));
    }
    if (a_.walls) clear_walls(q), clear_walls(d_omega);
    wrap(q);
  }

  void adjoint_tendency(T* psi, T* omega, const T* q, T* d_psi, T* d_omega) const {
    const Index pitch = pitch_, ny = ny_;
    const T advect = advect_, diffuse = diffuse_;
    for (T* field : {psi, omega})  // the adjoint also reads the halo's corners
      for (T* row : {field - pitch, field + nx_ * pitch}) row[-1] = row[ny - 1], row[ny] = row[0];
    // Dx(q Dy f) - Dy(q Dx f), times 4 h^2
    const auto swirl = [pitch](const T* c, const T* f) __attribute__((always_inline)) {
      return c[pitch] * (f[pitch + 1] - f[pitch - 1]) - c[-pitch] * (f[1 - pitch] - f[-1 - pitch]) -
             c[1] * (f[pitch + 1] - f[1 - pitch]) + c[-1] * (f[pitch - 1] - f[-1 - pitch]);
    };
    for (Index i = 0; i < nx_; ++i) {
      const Index at = i * pitch;
#pragma omp simd
      for (Index j = at; j < at + ny; ++j) {
        const T to_omega =
            advect * swirl(q + j, psi + j) + diffuse * second_differences(q + j, pitch);
        const T to_psi = -advect * swirl(q + j, omega + j);
        d_omega[j] += to_omega;
        d_psi[j] = to_psi;
      }
    }
  }

  const VorticityInputs<T> a_;
  const Index nx_, ny_, pitch_;
  const T laplace_, advect_, diffuse_, rate_;
  T* zeros_;
  std::vector<T*> tiles_[5];
};

}  // namespace nstagger

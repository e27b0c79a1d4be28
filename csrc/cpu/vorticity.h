// The Crank-Nicolson residual of the vorticity equation, read from lanes (B, T, S, X/sx, Y/sy):
//
//   R = (ω' - ω) / dt - (G + G') / 2,    G = -Dy ψ Dx ω + Dx ψ Dy ω + ν Δω + f.
//
// A thread gathers one frame at a time into a cache tile with a periodic halo, and carries ω and G
// on to the next frame, which it fetches a row at a time while it computes. With walls, ψ is zero
// on them, ω there is Thom's, and R is zero.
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
        zeros_(arena.take<T>(ny_)),
        counts_(arena.take<T>(ny_)) {
    for (auto& tiles : tiles_)
      tiles = arena.take_each<T>(a_.threads, (nx_ + 2) * pitch_ + kWidth<T>);
    std::fill_n(zeros_, ny_, T(0));
    std::fill_n(counts_, ny_, T(1));
    if (a_.walls) counts_[0] = counts_[ny_ - 1] = 0;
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
          advance<false>(psi, omega, omega, tendency, nullptr, frame + 1);
        }
        std::swap(omega, old_omega);
        load_frame(frame + 1, psi, omega);
        mean_square[pair] = T(
            advance<true>(psi, omega, old_omega, tendency, residual + pair * nx_ * ny_, frame + 2) /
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
        const double squares = advance<true, true>(psi, omega, omega, tile(3, team),
                                                   residual + frame * nx_ * ny_, frame + 1);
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
        adjoint_tendency(psi, omega, q, d_psi, d_omega, [&](Index i) {
          const Index next = frame + 1, pair = next - next / a_.frames;
          fetch_row(next, i);
          for (const T* field : {grad_mean_square ? residual : nullptr, grad_residual})
            if (field && pair < a_.batch * (a_.frames - 1))
              prefetch(field + (pair * nx_ + i) * ny_, ny_);
          for (const T* field : {grad_psi, grad_omega})
            if (field) prefetch(field + (frame * nx_ + i) * ny_, ny_);
        });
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

  // A share of a frame as large as row i.
  NS_INLINE void fetch_row(Index frame, Index i) const {
    if (frame >= a_.batch * a_.frames) return;
    prefetch(a_.psi + (frame * nx_ + i) * ny_, ny_);
    if (a_.omega) prefetch(a_.omega + (frame * nx_ + i) * ny_, ny_);
  }

  // Differences first: on smooth fields they are exact, where a plain sum of five terms is not.
  template <class Read>
  NS_INLINE static Vec<T> second_differences(Read read, const T* at, Index pitch) {
    const Vec<T> own = read(at);
    return ((read(at + pitch) - own) + (read(at - pitch) - own)) +
           ((read(at + 1) - own) + (read(at - 1) - own));
  }

  template <bool Add>
  void negative_laplacian(const T* in, T* out) const {
    const Index pitch = pitch_, ny = ny_;
    const T scale = -laplace_;
    for (Index i = nx_; i > 0; --i, in += pitch, out += pitch)
      each_vector<T>(0, ny, [=](Index j, auto read, auto write) NS_ALWAYS {
        const Vec<T> value = scale * second_differences(read, in + j, pitch);
        write(out + j, Add ? read(out + j) + value : value);
      });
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
  double advance(const T* psi, const T* omega, const T* old_omega, T* tendency, T* residual,
                 Index next_frame) const {
    const Index pitch = pitch_, nx = nx_, ny = ny_;
    const T advect = advect_, diffuse = diffuse_, rate = rate_;
    const Index rows_summed = std::max<Index>(1, 512 / ny);  // in T, before float64 takes over
    double total = 0;
    for (Index begin = 0; begin < nx; begin += rows_summed) {
      Vec<T> squares{};
      for (Index i = begin; i < std::min(nx, begin + rows_summed); ++i) {
        const T *p = psi + i * pitch, *w = omega + i * pitch, *old = old_omega + i * pitch;
        const T* f = a_.forcing ? a_.forcing + i * ny : zeros_;
        const T* counts = a_.walls && (i == 0 || i == nx - 1) ? zeros_ : counts_;
        T *g = tendency + i * pitch, *r = Emit ? residual + i * ny : nullptr;
        fetch_row(next_frame, i);
        if (Emit && i + 8 < nx) prefetch(r + 8 * ny, ny);
        each_vector<T>(0, ny, [=, &squares](Index j, auto read, auto write) NS_ALWAYS {
          const Vec<T> jacobian =
              (read(p + j + pitch) - read(p + j - pitch)) * (read(w + j + 1) - read(w + j - 1)) -
              (read(p + j + 1) - read(p + j - 1)) * (read(w + j + pitch) - read(w + j - pitch));
          const Vec<T> value =
              advect * jacobian + diffuse * second_differences(read, w + j, pitch) + read(f + j);
          if (Emit) {
            const Vec<T> zero{};
            Vec<T> result = -value;
            if (!Still)
              result = (read(w + j) - read(old + j)) * rate - T(0.5) * (read(g + j) + value);
            result = read(counts + j) == zero ? zero : result;
            write(r + j, result);
            squares += result * result;
          }
          if (!Still) write(g + j, value);
        });
      }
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
      const T *r0 = row(squared, 0), *g0 = row(grad_residual, 0), *r1 = row(squared, 1),
              *g1 = row(grad_residual, 1);
      T *mean = q + i * pitch_, *change = d_omega + i * pitch_;
      each_vector<T>(0, ny, [=](Index j, auto read, auto write) NS_ALWAYS {
        const Vec<T> before = scale[0] * read(r0 + j) + read(g0 + j),
                     after = scale[1] * read(r1 + j) + read(g1 + j);
        write(mean + j, T(-0.5) * (before + after));
        write(change + j, (before - after) * rate);
      });
    }
    if (a_.walls) clear_walls(q), clear_walls(d_omega);
    wrap(q);
  }

  template <class Fetch>
  void adjoint_tendency(T* psi, T* omega, const T* q, T* d_psi, T* d_omega, Fetch fetch) const {
    const Index pitch = pitch_, ny = ny_;
    const T advect = advect_, diffuse = diffuse_;
    for (T* field : {psi, omega})  // the adjoint also reads the halo's corners
      for (T* row : {field - pitch, field + nx_ * pitch}) row[-1] = row[ny - 1], row[ny] = row[0];
    for (Index i = 0; i < nx_; ++i) {
      fetch(i);
      each_vector<T>(i * pitch, i * pitch + ny, [=](Index j, auto read, auto write) NS_ALWAYS {
        const Vec<T> east = read(q + j + pitch), west = read(q + j - pitch);
        const Vec<T> north = read(q + j + 1), south = read(q + j - 1);
        // Dx(q Dy f) - Dy(q Dx f), times 4 h^2
        const auto swirl = [&](const T* f) NS_ALWAYS {
          const Vec<T> ne = read(f + pitch + 1), se = read(f + pitch - 1);
          const Vec<T> nw = read(f - pitch + 1), sw = read(f - pitch - 1);
          return east * (ne - se) - west * (nw - sw) - north * (ne - nw) + south * (se - sw);
        };
        const Vec<T> to_omega =
            advect * swirl(psi + j) + diffuse * second_differences(read, q + j, pitch);
        const Vec<T> to_psi = -advect * swirl(omega + j);
        write(d_omega + j, read(d_omega + j) + to_omega);
        write(d_psi + j, to_psi);
      });
    }
  }

  const VorticityInputs<T> a_;
  const Index nx_, ny_, pitch_;
  const T laplace_, advect_, diffuse_, rate_;
  T *zeros_, *counts_;  // rows; counts_ is zero on walls
  std::vector<T*> tiles_[5];
};

}  // namespace nstagger

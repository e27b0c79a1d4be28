// The momentum residual on a marker-and-cell grid, read from lanes (B, T, S, C, *coarse):
//
//   R = ρ ((u' - u) / dt + U·∇U) + ∇p' - μ ΔU,    u = curl a,    U = (u + u') / 2,
//
// or weight * (u' - wall velocity) on a boundary face. A 2D grid is taken as X x 1 x Y.
// Along a component's own axis U·∇U is U ∂U or, if conservative, ∂(U² / 2).
//
// A thread sweeps along x. It gathers each plane of the potential once, and keeps rings of the
// planes that the stencils still need. Velocity planes are flat: a read that runs off a row lands
// on the outermost layer, where R and its cotangent are zero.
#pragma once

#include "planes.h"
#include "stagger.h"

namespace nstagger {

template <class T>
struct MacInputs {
  Index batch, frames;
  Triple grid, factors;
  double dt, density, viscosity;
  bool conservative;
  int threads;
  const T *lanes, *weights;
};

template <class T, int D>
class Mac {
 public:
  Mac(Arena& arena, const MacInputs<T>& inputs, bool adjoint)
      : a_(inputs),
        nx_(a_.grid[0]),
        rows_(a_.grid[1]),
        n_(a_.grid[2]),
        plane_(rows_ * n_),
        steps_(a_.frames - 1),
        density_(T(a_.density)),
        viscosity_(T(a_.viscosity)),
        rate_(T(a_.density / a_.dt)),
        inner_(arena, plane_, 0),
        has_left_(arena, plane_, 0),
        scratch_(a_.threads),
        sums_(arena.take<double>(adjoint ? 0 : 2 * a_.batch * steps_ * nx_)) {
    for (Index y = 0; y < rows_; ++y) {
      std::fill_n(has_left_[0] + y * n_ + 1, n_ - 1, T(1));
      if (D == 2 || (y > 0 && y < rows_ - 1)) std::fill_n(inner_[0] + y * n_ + 1, n_ - 2, T(1));
    }
    const Index margin = D == 3 ? n_ + 1 : 1;
    for (Scratch& s : scratch_) {
      for (auto& frame : s.potential)
        for (auto& ring : frame) ring = {arena, (rows_ + 1) * (n_ + 1), 0};
      s.pressure = {arena, plane_, margin};
      for (int c = 0; c < D; ++c) {
        s.middle[c] = {arena, plane_, margin}, s.change[c] = {arena, plane_, 0};
        if (!adjoint) continue;
        s.on_fluid[c] = {arena, plane_, margin}, s.on_walls[c] = {arena, plane_, 0};
        for (auto& frame : s.d_velocity) frame[c] = {arena, plane_, margin};
      }
    }
  }

  // residual: (B, T-1, D, *grid). losses: (B, T-1, 2).
  void forward(const T* wall_velocity, T* residual, T* losses) const {
    each_slab(a_.batch * steps_, [&](const Scratch& s, Index pair, Range slab) {
      const Index frame = pair + pair / steps_;
      load_potential(s, frame, slab.begin - 1);
      load_velocity(s, frame, slab.begin - 1);
      load_velocity(s, frame, slab.begin);
      gather(frame + 1, kParts, slab.begin - 1, s.pressure[slab.begin - 1], n_);
      for (Index x = slab.begin; x < slab.end; ++x) {
        load_velocity(s, frame, x + 1);
        gather(frame + 1, kParts, x, s.pressure[x], n_);
        double* sums = sums_ + 2 * (pair * nx_ + x);
        sums[0] = sums[1] = 0;
        each_component([&](auto c) {
          const Index at = face_plane(pair, c, x);
          if (!is_inner(x)) return void(std::fill_n(residual + at, plane_, T(0)));
          residual_plane<c>(s, x, a_.weights + at, wall_velocity + at, residual + at, sums);
        });
      }
    });
    for (Index pair = 0; pair < a_.batch * steps_; ++pair)
      for (int side : {0, 1}) {
        double total = 0;
        for (Index x = 0; x < nx_; ++x) total += sums_[2 * (pair * nx_ + x) + side];
        losses[2 * pair + side] = T(total / counted(side));
      }
  }

  // Either gradient may be null. A thread takes its slab through all frames, since a frame's
  // gradient has a part from the step before it and one from the step after.
  void backward(const T* residual, const T* grad_residual, const T* grad_losses, T* grad) const {
    each_slab(a_.batch, [&](const Scratch& s, Index sample, Range slab) {
      for (Index t = 0; t < steps_; ++t) {
        const Index pair = sample * steps_ + t, frame = pair + sample;
        load_potential(s, frame, slab.begin - 2);
        for (Index x = slab.begin - 3; x < slab.end; ++x) {
          load_velocity(s, frame, x + 1);
          load_cotangent(s, pair, x + 1, residual, grad_residual, grad_losses);
          if (x >= slab.begin - 1) each_component([&](auto c) { velocity_adjoint<c>(s, x); });
          if (x >= slab.begin) store_gradient(s, frame, x, t == 0, grad);
        }
      }
    });
  }

 private:
  static constexpr int kParts = D == 2 ? 1 : 3;  // of the potential; the pressure follows them

  struct Scratch {
    Ring<T, 2> potential[2][kParts];  // old and new, with a zero after each row and a row of zeros
    Ring<T, 2> pressure, change[D], on_walls[D], d_velocity[2][D];
    Ring<T, 4> middle[D], on_fluid[D];
  };

  bool is_inner(Index x) const { return x > 0 && x < nx_ - 1; }
  Index face_plane(Index pair, int c, Index x) const { return ((pair * D + c) * nx_ + x) * plane_; }
  double counted(int side) const {
    return double(nx_ - 2) * double(D == 3 ? rows_ - 2 : 1) * double(n_ - 2) * (side ? D : 1);
  }

  template <class Body>
  static void each_component(Body body) {
    body(std::integral_constant<int, 0>{}), body(std::integral_constant<int, 1>{});
    if constexpr (D == 3) body(std::integral_constant<int, 2>{});
  }

  template <class Body>
  void each_slab(Index items, Body body) const {
    parallel(a_.threads, [&](Team team) {
      const Range mine = team.share(items * nx_);
      for (Index at = mine.begin; at < mine.end;) {
        const Index item = at / nx_, end = std::min(mine.end, (item + 1) * nx_);
        body(scratch_[team.rank], item, Range{at - item * nx_, end - item * nx_});
        at = end;
      }
    });
  }

  // Between the lanes and one fine plane whose rows are `pitch` apart.
  template <bool ToLanes>
  void copy_plane(Index frame, int channel, Index x, const T* from, T* to, Index pitch) const {
    const auto [sx, sy, sz] = a_.factors;
    const Index cy = rows_ / sy, cz = n_ / sz, field = nx_ / sx * cy * cz,
                lane = (kParts + 1) * field;
    const Index origin =
        (frame * sx + x % sx) * sy * sz * lane + channel * field + x / sx * cy * cz;
    for (Index y = 0; y < cy; ++y)
      for (Index j = 0; j < sy; ++j) {
        const Index staggered = origin + j * sz * lane + y * cz, fine = (y * sy + j) * pitch;
        copy_row<ToLanes>(from + (ToLanes ? fine : staggered), to + (ToLanes ? staggered : fine),
                          cz, sz, lane);
      }
  }

  void gather(Index frame, int channel, Index x, T* plane, Index pitch) const {
    if (x < 0 || x >= nx_)
      std::fill_n(plane, rows_ * pitch, T(0));
    else
      copy_plane<false>(frame, channel, x, a_.lanes, plane, pitch);
  }

  void load_potential(const Scratch& s, Index frame, Index x) const {
    for (int age : {0, 1})
      for (int k = 0; k < kParts; ++k) gather(frame + age, k, x, s.potential[age][k][x], n_ + 1);
  }

  // Needs the potential's plane x, and leaves its plane x + 1.
  void load_velocity(const Scratch& s, Index frame, Index x) const {
    load_potential(s, frame, x + 1);
    each_component([&](auto c) { curl_plane<c>(s, x); });
  }

  template <int C>
  void curl_plane(const Scratch& s, Index x) const {
    const Index n = n_, pitch = n + 1;
    const T* planes[2][kParts][2];
    NS_UNROLLED (age, 2)
      NS_UNROLLED (k, kParts)
        NS_UNROLLED (step, 2) planes[age][k][step] = s.potential[age][k][x + step];
    const auto slope = [&](int age, int k, int axis, Index i) NS_ALWAYS {
      const Index ahead = axis == D - 1 ? 1 : axis == 1 ? pitch : 0;
      return load(planes[age][k][axis == 0] + i + ahead) - load(planes[age][k][0] + i);
    };
    const auto curl = [&](int age, Index i) NS_ALWAYS {
      constexpr int next = (C + 1) % 3, last = (C + 2) % 3;
      if constexpr (D == 3) return slope(age, last, next, i) - slope(age, next, last, i);
      return C == 0 ? slope(age, 0, 1, i) : -slope(age, 0, 0, i);
    };
    T *middle = s.middle[C][x], *change = s.change[C][x];
    for (Index y = 0; y < rows_; ++y, middle += n, change += n)
      for (Index j = 0; j < n; j += kWidth<T>) {  // the next row overwrites what spills into it
        const Vec<T> before = curl(0, y * pitch + j), after = curl(1, y * pitch + j);
        store(middle + j, T(0.5) * (before + after));
        store(change + j, after - before);
      }
    store(middle, Vec<T>{});
  }

  template <int C>
  void residual_plane(const Scratch& s, Index x, const T* weights, const T* wall_velocity, T* out,
                      double* sums) const {
    constexpr int kNone = Neighbourhood<T, D>::kNone;
    const Neighbourhood<T, D> u(s.middle, x, n_);
    const T *change = s.change[C][x], *inner = inner_[0], *pressure = s.pressure[x];
    const T* behind = C == 0 ? s.pressure[x - 1] : pressure - (C == D - 1 ? 1 : n_);
    const T density = density_, viscosity = viscosity_, rate = rate_;
    const bool conservative = a_.conservative;
    constexpr Index kSummed = 1024;  // in T, before the sum moves to float64
    for (Index begin = 0; begin < plane_; begin += kSummed) {
      Vec<T> momentum{}, boundary{};
      const auto body = [&](Index i, auto read, auto write) NS_ALWAYS {
        const Vec<T> own = u(i, C), weight = read(weights + i), step = load(change + i), zero{};
        const Vec<T> next = u(i, C, C), previous = u(i, C, kNone, C);
        Vec<T> advection = (conservative ? next + previous : T(2) * own) * (next - previous);
        NS_UNROLLED (d, D)
          if (d != C)
            advection += (u(i, d, kNone, C) + u(i, d)) * (own - u(i, C, kNone, d)) +
                         (u(i, d, d, C) + u(i, d, d)) * (u(i, C, d) - own);
        const Vec<T> fluid = rate * step + density / 4 * advection +
                             (load(pressure + i) - load(behind + i)) -
                             viscosity * u.laplacian(i, C);
        const Vec<T> slip = weight * (own + T(0.5) * step - read(wall_velocity + i));
        const Vec<T> result = load(inner + i) == zero ? zero : weight == zero ? fluid : slip;
        write(out + i, result);
        momentum += weight == zero ? result * result : zero;
        boundary += weight == zero ? zero : result * result;
      };
      each_vector<T>(begin, std::min(plane_, begin + kSummed), body);
      sums[0] += sum<T>(momentum), sums[1] += sum<T>(boundary);
    }
  }

  // The cotangent of R on fluid faces, and that of u' on boundary faces.
  void load_cotangent(const Scratch& s, Index pair, Index x, const T* residual,
                      const T* grad_residual, const T* grad_losses) const {
    T scale[2] = {};
    for (int side = 0; grad_losses && side < 2; ++side)
      scale[side] = T(2 * grad_losses[2 * pair + side] / counted(side));
    for (int c = 0; c < D; ++c) {
      T *on_fluid = s.on_fluid[c][x], *on_walls = s.on_walls[c][x];
      if (!is_inner(x)) {
        std::fill_n(on_fluid, plane_, T(0)), std::fill_n(on_walls, plane_, T(0));
        continue;
      }
      const Index at = face_plane(pair, c, x);
      const T *weights = a_.weights + at, *inner = inner_[0];
      each_vector<T>(0, plane_, [&](Index i, auto read, auto) NS_ALWAYS {
        const Vec<T> zero{}, weight = read(weights + i);
        Vec<T> total = grad_residual ? read(grad_residual + at + i) : zero;
        if (grad_losses)
          total += (weight == zero ? splat(scale[0]) : splat(scale[1])) * read(residual + at + i);
        total = load(inner + i) == zero ? zero : total;
        store(on_fluid + i, weight == zero ? total : zero);
        store(on_walls + i, weight * total);
      });
    }
  }

  template <int C>
  void velocity_adjoint(const Scratch& s, Index x) const {
    constexpr int kNone = Neighbourhood<T, D>::kNone;
    const Neighbourhood<T, D> u(s.middle, x, n_), q(s.on_fluid, x, n_);
    const T* on_walls = s.on_walls[C][x];
    T *to_old = s.d_velocity[0][C][x], *to_new = s.d_velocity[1][C][x];
    const T density = density_, viscosity = viscosity_, rate = rate_;
    const bool conservative = a_.conservative;
    for (Index i = 0, end = plane_; i < end; i += kWidth<T>) {
      const Vec<T> own = q(i, C), ahead = conservative ? u(i, C) : u(i, C, C);
      const Vec<T> behind = conservative ? u(i, C) : u(i, C, kNone, C);
      Vec<T> advection = T(2) * ((own - q(i, C, C)) * ahead - (own - q(i, C, kNone, C)) * behind);
      NS_UNROLLED (d, D) {
        if (d == C) continue;
        const Vec<T> low = u(i, d), low_behind = u(i, d, kNone, C);
        const Vec<T> high = u(i, d, d), high_behind = u(i, d, d, C);
        // This component is carried along d, and carries component d along itself.
        advection += (own + q(i, C, kNone, d)) * (low + low_behind) -
                     (own + q(i, C, d)) * (high + high_behind);
        advection += (q(i, d) + q(i, d, kNone, C)) * (low - low_behind) +
                     (q(i, d, d) + q(i, d, d, C)) * (high - high_behind);
      }
      const Vec<T> half = density / 8 * advection - viscosity / 2 * q.laplacian(i, C);
      store(to_old + i, half - rate * own);
      store(to_new + i, half + rate * own + load(on_walls + i));
    }
  }

  // The adjoints of the curl and of the pressure gradient, written back as lanes.
  void store_gradient(const Scratch& s, Index frame, Index x, bool is_first, T* grad) const {
    T* out = s.pressure[0];
    const T* has_left = has_left_[0];
    for (int age : {0, 1})
      for (int k = 0; k < kParts; ++k) {
        // a_k enters component `plus` through its slope along `minus`, and the other way round.
        const int plus = D == 2 ? 0 : (k + 1) % 3, minus = D == 2 ? 1 : (k + 2) % 3;
        const auto fall = [&](int c, int axis) {
          const Ring<T, 2>& ring = s.d_velocity[age][c];
          const bool in_row = axis == D - 1;
          const T *own = ring[x], *behind = axis == 0 ? ring[x - 1] : own - (in_row ? 1 : n_);
          return [=](Index i) {
            const Vec<T> value = load(behind + i), zero{};
            return (in_row ? (load(has_left + i) == zero ? zero : value) : value) - load(own + i);
          };
        };
        const auto first = fall(plus, minus), second = fall(minus, plus);
        const bool add = age == 0 && !is_first;
        if (add) copy_plane<false>(frame, k, x, grad, out, n_);
        for (Index i = 0, end = plane_; i < end; i += kWidth<T>)
          store(out + i, first(i) - second(i) + (add ? load(out + i) : Vec<T>{}));
        copy_plane<true>(frame + age, k, x, out, grad, n_);
      }
    const Neighbourhood<T, D> q(s.on_fluid, x, n_);
    for (Index i = 0, end = plane_; i < end; i += kWidth<T>) {
      Vec<T> total{};
      NS_UNROLLED (c, D) total += q(i, c) - q(i, c, c);
      store(out + i, total);
    }
    copy_plane<true>(frame + 1, kParts, x, out, grad, n_);
    if (!is_first) return;
    std::fill_n(out, plane_, T(0));
    copy_plane<true>(frame, kParts, x, out, grad, n_);
  }

  const MacInputs<T> a_;
  const Index nx_, rows_, n_, plane_, steps_;
  const T density_, viscosity_, rate_;
  const Ring<T, 1> inner_, has_left_;
  std::vector<Scratch> scratch_;
  double* sums_;
};

}  // namespace nstagger

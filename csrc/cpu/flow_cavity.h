// The lid-driven cavity by Runge-Kutta 4 on its vorticity, and the adjoint of those steps.
//
// A step solves for ψ once, and its stages extrapolate ψ in time. Fields are (N, N) and are indexed
// flat; what a stencil writes on the side walls is replaced. `w` is the vorticity times h².
#pragma once

#include "flow_poisson.h"

namespace nstagger::flow {

template <class T>
struct CavityFlow {
  int threads;
  Index side, most_steps;
  double spacing, viscosity, lid_speed, duration, step_share;
  PlaneTables<T> tables;
  Logged* log;  // of the backward pass too, which takes `most_steps` of them
  T* trail;     // w and ψ before each step; may be null going forward
  T* psi;       // advanced in place; backward, its gradient
};

template <class T>
class Cavity {
  using V = Vec<T>;

 public:
  Cavity(Arena& arena, const CavityFlow<T>& flow)
      : f_(flow),
        n_(flow.side),
        size_(n_ * n_),
        threads_(threads_for(size_, flow.threads)),
        carry_(0.25 / (flow.spacing * flow.spacing)),
        spread_(flow.viscosity / (flow.spacing * flow.spacing)),
        poisson_(arena, threads_, n_ - 2, n_ - 2, flow.tables),
        middle_(field(arena)),
        end_(field(arena)),
        total_(field(arena)),
        fastest_(arena, threads_) {}

  void forward(Arena& arena) const {
    T *const w = field(arena), *const stages[] = {field(arena), field(arena)};
    T* const streams[] = {field(arena), field(arena)};
    for (Index i = 1; i < n_ - 1; ++i)
      std::copy_n(f_.psi + i * n_ + 1, n_ - 2, streams[0] + i * n_ + 1);
    parallel(threads_, [&](Team team) {
      [[maybe_unused]] const FlushToZero flushing;
      T *psi = streams[0], *before = streams[1];
      difference(team, psi, w);
      Clock clock{f_.duration, f_.step_share};
      double last = 0;
      for (Index step = 0; step < f_.most_steps && clock.remaining > 0; ++step) {
        set_walls(team, psi, w);
        const double dt = clock.take_step(pace(measure(team, psi)));
        if (!team.rank) f_.log[step] = {dt, clock.remaining, {}};
        if (!team.rank && f_.trail) {
          std::copy_n(w, size_, f_.trail + 2 * step * size_);
          std::copy_n(psi, size_, f_.trail + (2 * step + 1) * size_);
        }
        extrapolate(team, w, psi, before, dt, last);
        stage<0>(team, w, w, psi, dt, stages[0]), stage<1>(team, w, stages[0], psi, dt, stages[1]);
        stage<2>(team, w, stages[1], psi, dt, stages[0]), stage<3>(team, w, stages[0], psi, dt, w);
        std::swap(psi, before), last = dt;
        solve(team, w, psi);
      }
      if (!team.rank) std::copy_n(psi, size_, f_.psi);
    });
  }

  void backward(Arena& arena) const {
    T* const stages[] = {field(arena), field(arena), field(arena)};
    T *grad_w = field(arena), *grad_before = field(arena), *solved = field(arena);
    T* const weights[] = {field(arena), field(arena)};
    const Gradients sums{grad_w, field(arena), field(arena), field(arena)};
    parallel(threads_, [&](Team team) {
      [[maybe_unused]] const FlushToZero flushing;
      const auto add = [&](T* to, T factor, const T* from) {
        each_node(team, [=](Index a, auto read, auto write)
                            NS_ALWAYS { write(to + a, read(to + a) + factor * read(from + a)); });
      };
      solve(team, f_.psi, solved);
      for (Index step = f_.most_steps - 1; step >= 0; --step) {
        const double dt = f_.log[step].step, last = step ? f_.log[step - 1].step : 0;
        const T *w = f_.trail + 2 * step * size_, *psi = w + size_;
        each_node(team, [=, share = T(dt / 6)](Index a, auto read, auto write) NS_ALWAYS {
          const V later = read(sums.w + a) + read(solved + a);
          write(grad_w + a, later), write(sums.w + a, later), write(weights[1] + a, share * later);
          write(sums.psi + a, read(grad_before + a)), write(sums.lead + a, V{});
        });
        clear_sides(team, weights[1]);
        extrapolate(team, w, psi, step ? psi - 2 * size_ : nullptr, dt, last);
        stage<0>(team, w, w, psi, dt, stages[0]), stage<1>(team, w, stages[0], psi, dt, stages[1]);
        stage<2>(team, w, stages[1], psi, dt, stages[2]);
        pull_back<3>(team, stages[2], psi, dt, weights[1], weights[0], sums);
        pull_back<2>(team, stages[1], psi, dt, weights[0], weights[1], sums);
        pull_back<1>(team, stages[0], psi, dt, weights[1], weights[0], sums);
        if (!step) solve(team, sums.lead, solved), add(weights[0], dt, solved), team.barrier();
        pull_back<0>(team, w, psi, dt, weights[0], nullptr, sums);
        if (!step) break;
        each_node(team, [=, ratio = T(dt / last)](Index a, auto read, auto write) NS_ALWAYS {
          const V lead = ratio * read(sums.lead + a);
          write(sums.psi + a, read(sums.psi + a) + lead), write(grad_before + a, -lead);
        });
        team.barrier();
        solve(team, sums.psi, solved);
      }
      clear_sides(team, sums.w), team.barrier();
      difference(team, sums.w, solved), add(solved, 1, sums.psi), clear_sides(team, solved);
      team.barrier();
      if (!team.rank) std::copy_n(solved, size_, f_.psi);
    });
  }

 private:
  // By a step's last w, and the sums for its first w, its first ψ, and ψ's lead over the step.
  struct Gradients {
    const T* later;
    T *w, *psi, *lead;
  };

  T* field(Arena& arena) const { return zeros<T>(arena, size_); }

  // Rows are cut for the threads that were planned, so results repeat however many turn up.
  Index first_row(Index part) const { return 1 + (n_ - 2) * part / threads_; }

  Range own_rows(const Team& team) const {
    const Range parts = team.share(threads_);
    return {first_row(parts.begin), first_row(parts.end)};
  }

  template <class Body>
  NS_INLINE void each_node(const Team& team, Body body) const {
    for (Range parts = team.share(threads_); parts.begin < parts.end; ++parts.begin)
      each_vector<T>(first_row(parts.begin) * n_ + 1, first_row(parts.begin + 1) * n_ - 1, body);
  }

  void clear_sides(const Team& team, T* field) const {
    for (Range rows = own_rows(team); rows.begin < rows.end; ++rows.begin)
      field[rows.begin * n_] = field[rows.begin * n_ + n_ - 1] = 0;
  }

  const T* stream(int stage, const T* psi) const {
    return stage == 3 ? end_ : stage ? middle_ : psi;
  }

  // -Δ h² of a field that is zero on the walls.
  void difference(const Team& team, const T* in, T* out) const {
    each_node(team, [=, n = n_](Index a, auto read, auto write) NS_ALWAYS {
      const auto rise = [&](Index s) NS_ALWAYS { return read(in + a) - read(in + a + s); };
      write(out + a, (rise(1) + rise(-1)) + (rise(n) + rise(-n)));
    });
    clear_sides(team, out);
  }

  // Its inverse, on the inner nodes.
  void solve(const Team& team, const T* in, T* out) const {
    each_block(team, {1, n_ - 1}, [&](Range rows) {
      poisson_.take(team, rows.begin - 1, {in + rows.begin * n_ + 1, n_});
    });
    poisson_.join(team);
    each_block(team, {1, n_ - 1}, [&](Range rows) {
      poisson_.give(team, rows.begin - 1, {out + rows.begin * n_ + 1, n_});
    });
  }

  // Thom's vorticity.
  void set_walls(const Team& team, const T* psi, T* w) const {
    const Range rows = own_rows(team);
    const Index n = n_, last = size_ - n;
    const T lid = 2 * f_.spacing * f_.lid_speed;
    for (Index a = rows.begin * n; a < rows.end * n; a += n)
      w[a] = -2 * psi[a + 1], w[a + n - 1] = -2 * psi[a + n - 2] - lid;
    const auto mirror = [](V beside) NS_ALWAYS { return T(-2) * beside; };
    if (rows.begin == 1) map<T>(n, w, mirror, psi + n);
    if (rows.end == n - 1) map<T>(n, w + last, mirror, psi + last - n);
  }

  // The largest |u| + |v|, after a barrier.
  double measure(const Team& team, const T* psi) const {
    V top{};
    each_node(team, [&top, psi, n = n_](Index a, auto read, auto) NS_ALWAYS {
      const V u = read(psi + a + 1) - read(psi + a - 1), v = read(psi + a - n) - read(psi + a + n);
      top = larger(magnitude(u) + magnitude(v), top);
    });
    fastest_.clear(team), fastest_.raise(team, largest<T>(top));
    team.barrier();
    return fastest_.of_all() / (2 * f_.spacing);
  }

  // Extrapolating ψ feeds the lid's waves, so a step must also be short enough for friction to win.
  double pace(double speed) const {
    const double h = f_.spacing, top = std::max(speed, std::abs(f_.lid_speed));
    return std::max(std::hypot(speed / h / kImaginaryReach, 8 * spread_ / kRealReach),
                    top / h * std::pow(top * h / f_.viscosity, 0.4) / 8.9);
  }

  // at(field, s) reads a field s further on.
  template <class At>
  static NS_INLINE V rate(At at, const T* w, const T* q, Index n, T carry, T spread) {
    const V east = at(w, n), west = at(w, -n), north = at(w, 1), south = at(w, -1);
    return carry *
               ((at(q, n) - at(q, -n)) * (north - south) - (at(q, 1) - at(q, -1)) * (east - west)) +
           spread * ((east + west) + (north + south) - T(4) * at(w, 0));
  }

  // ψ in the middle and at the end of a step. The first has no ψ before it, and solves for a slope.
  void extrapolate(const Team& team, const T* w, const T* psi, const T* before, double dt,
                   double last) const {
    T *middle = middle_, *end = end_, *total = total_;
    if (!last) {
      each_node(team, [&](Index a, auto read, auto write) NS_ALWAYS {
        const auto at = [=](const T* field, Index s) NS_ALWAYS { return read(field + a + s); };
        write(total + a, rate(at, w, psi, n_, carry_, spread_));
      });
      team.barrier();
      solve(team, total, end);
    }
    const T scale = last ? dt / last : dt;
    each_node(team, [=](Index a, auto read, auto write) NS_ALWAYS {
      const V now = read(psi + a), lead = scale * (last ? now - read(before + a) : read(end + a));
      write(middle + a, now + T(0.5) * lead), write(end + a, now + lead);
    });
    if (!last) team.barrier();
  }

  template <int S>
  void stage(const Team& team, const T* start, const T* in, const T* psi, double dt, T* out) const {
    const T share = dt * kStageWeight[S], ahead = dt * kStageTime[S + 1];
    const T *q = stream(S, psi), carry = carry_, spread = spread_;
    each_node(team, [=, total = total_, n = n_](Index a, auto read, auto write) NS_ALWAYS {
      const auto at = [=](const T* field, Index s) NS_ALWAYS { return read(field + a + s); };
      const V k = rate(at, in, q, n, carry, spread);
      const V sum = S ? read(total + a) + share * k : share * k;
      if (S < 3) write(total + a, sum);
      write(out + a, read(start + a) + (S < 3 ? ahead * k : sum));
    });
    if (S < 3) set_walls(team, stream(S + 1, psi), out);
    team.barrier();
  }

  // Adds a stage's gradients to the sums, from its rate's cotangent, and forms the stage's before.
  template <int S>
  void pull_back(const Team& team, const T* w, const T* psi, double dt, const T* weight, T* earlier,
                 Gradients sums) const {
    const Index n = n_;
    const T *q = stream(S, psi), carry = carry_, spread = spread_, time = kStageTime[S];
    const T share = dt * kStageWeight[S ? S - 1 : 0], ahead = dt * time;
    each_node(team, [=](Index a, auto read, auto write) NS_ALWAYS {
      const auto g = [=](Index s) NS_ALWAYS { return read(weight + a + s); };
      const V east = g(n), west = g(-n), north = g(1), south = g(-1);
      const auto turned = [=](const T* field) NS_ALWAYS {
        const auto f = [=](Index s) NS_ALWAYS { return read(field + a + s); };
        return carry * ((south - east) * f(n - 1) + (west - south) * f(-n - 1) +
                        (east - north) * f(n + 1) + (north - west) * f(1 - n));
      };
      const V by_w = turned(q) + spread * ((east + west) + (north + south) - T(4) * g(0));
      const V against_q = turned(w);
      write(sums.w + a, read(sums.w + a) + by_w),
          write(sums.psi + a, read(sums.psi + a) - against_q);
      if (!S) return;
      write(sums.lead + a, read(sums.lead + a) - time * against_q);
      write(earlier + a, share * read(sums.later + a) + ahead * by_w);
    });
    if (S) clear_sides(team, earlier);
    // A wall's vorticity reaches one node, and comes from that node's q.
    const auto through_wall = [=](Index a, Index along) NS_ALWAYS {
      const T pull = 2 * weight[a] * (spread + carry * (q[a - along] - q[a + along]));
      sums.psi[a] -= pull, sums.lead[a] -= time * pull;
    };
    const Range rows = own_rows(team);
    for (Index a = rows.begin * n; a < rows.end * n; a += n)
      through_wall(a + 1, n), through_wall(a + n - 2, -n);
    for (Index j = 1; rows.begin == 1 && j < n - 1; ++j) through_wall(n + j, -1);
    for (Index j = 1; rows.end == n - 1 && j < n - 1; ++j) through_wall(size_ - 2 * n + j, 1);
    team.barrier();
  }

  const CavityFlow<T>& f_;
  const Index n_, size_;
  const int threads_;
  const double carry_, spread_;
  const PlanePoisson<T> poisson_;
  T *const middle_, *const end_, *const total_;
  const Maximum fastest_;
};

template <class T>
void cavity_forward(const CavityFlow<T>& flow) {
  Arena arena;
  Cavity<T>(arena, flow).forward(arena);
}

template <class T>
void cavity_backward(const CavityFlow<T>& flow) {
  Arena arena;
  Cavity<T>(arena, flow).backward(arena);
}

}  // namespace nstagger::flow

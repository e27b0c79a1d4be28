// The 2D channel by Runge-Kutta 4 on its potential, and the adjoint of those steps.
//
// Fields are (X, Y) and are indexed flat: a stencil runs over whole rows, and what it makes of the
// frame's columns is not used. With C the curl and F the advection and friction on the faces, the
// rate solves CᵀC ψ' = CᵀF + q. The charges q lie on the solids' outline, and keep ψ' level on
// each. That solve is symmetric, so it is its own adjoint.
#pragma once

#include "flow_poisson.h"

namespace nstagger::flow {

template <class T>
struct ChannelFlow {
  int threads;
  Index length, height, outline_count, solid_count, level_count, grip_count, most_steps;
  double viscosity, outflow, duration, step_share;
  bool conservative;
  PlaneTables<T> tables;
  const Index* outline;           // ascending
  const T* response;              // from ψ' on the outline to the charges, the levels and the force
  const Index *solid, *level_of;  // ascending
  const Index* grip_nodes;        // (grips, 4): the ends of a fluid face and of a solid one
  const T* grip_weights;          // (grips, 3): in the friction, and in each force
  Logged* log;                    // of the backward pass too, which takes `most_steps` of them
  T* trail;                       // the potential before each step; may be null going forward
  T* potential;                   // advanced in place; the backward pass reads the last one
  T* rate;                        // of the last potential; backward, its cotangent
  T* grad_potential;              // from the last one's to the first one's, in place
  double* grad_outflow;
};

template <class T>
class Channel {
  using V = Vec<T>;

 public:
  Channel(Arena& arena, const ChannelFlow<T>& flow)
      : f_(flow),
        threads_(threads_for(flow.length * flow.height, flow.threads)),
        y_(flow.height),
        size_(flow.length * y_),
        inner_{kEnds, flow.length - kEnds},
        room_(padded((kBlock + 4) * y_) + 5 * kPadding),
        scratch_(arena.take_each<T>(threads_, 7 * room_)),
        poisson_(arena, threads_, inner_.end - inner_.begin, y_ - 2 * kSides, flow.tables),
        seen_(arena.take<T>(flow.outline_count)),
        answers_(zeros<T>(arena, answer_count())),
        slope_(zeros<T>(arena, size_)),
        fastest_(arena, threads_) {
    for (Index n = 0; n < flow.outline_count; ++n) {
      nodes_.push_back({flow.outline[n] / y_ - kEnds, flow.outline[n] % y_ - kSides});
      if (!n || nodes_[n].line / kBlock != nodes_[n - 1].line / kBlock) runs_.push_back({n, n});
      ++runs_.back().end;
    }
  }

  void forward(Arena& arena) const {
    T *psi = f_.potential, *stage = arena.take<T>(size_), *total = arena.take<T>(size_);
    std::copy_n(psi, size_, stage);
    const double friction = (f_.grip_count ? 6 : 4) * f_.viscosity / kRealReach;
    parallel(threads_, [&](Team team) {
      [[maybe_unused]] const FlushToZero flushing;
      Clock clock{f_.duration, f_.step_share};
      for (Index step = 0; step < f_.most_steps && clock.remaining > 0; ++step) {
        if (f_.trail) copy_share(team, psi, f_.trail + step * size_);
        Logged logged{};
        for (int s = 0; s < 4; ++s) {
          const T* in = s ? stage : psi;
          if (!team.rank) add_grip_force(in, kStageWeight[s], logged.force);
          gather_sources(team, in);
          if (!s) {
            const double speed = std::max(fastest_.of_all(), kOutletMargin * f_.outflow);
            logged.step = clock.take_step(std::hypot(speed / kImaginaryReach, friction));
          }
          const T share = logged.step * kStageWeight[s], ahead = logged.step * kStageTime[s + 1];
          solve(team, slope_, [&](Index begin, Index end) {
            const T* slope = slope_;
            each_vector<T>(begin, end, [=](Index a, auto read, auto write) NS_ALWAYS {
              const V k = read(slope + a), sum = s ? read(total + a) + share * k : share * k;
              if (s == 3) return write(psi + a, read(psi + a) + sum);
              write(total + a, sum), write(stage + a, read(psi + a) + ahead * k);
            });
          });
          for (int c = 0; c < 2; ++c)
            logged.force[c] += kStageWeight[s] * answers_[answer_count() - 2 + c];
        }
        logged.remaining = clock.remaining;
        if (!team.rank) f_.log[step] = logged;
      }
      gather_sources(team, psi);
      solve(team, slope_, [](Index, Index) {});
      copy_share(team, slope_, f_.rate);
    });
  }

  void backward(Arena& arena) const {
    T *grad = f_.grad_potential, *pulled = zeros<T>(arena, size_);
    T *cotangent = arena.take<T>(size_), *total = arena.take<T>(size_);
    const std::vector<T*> stages = arena.take_each<T>(3, size_);
    parallel(threads_, [&](Team team) {
      [[maybe_unused]] const FlushToZero flushing;
      pull_back(team, f_.potential, f_.rate, pulled);
      team.each_part(size_, [&](int, Range part) {
        for (Index a = part.begin; a < part.end; ++a) grad[a] += pulled[a];
      });
      for (Index step = f_.most_steps - 1; step >= 0; --step) {
        const double dt = f_.log[step].step;
        const T* psi = f_.trail + step * size_;
        for (int s = 0; s < 3; ++s) {
          T *stage = stages[s], ahead = dt * kStageTime[s + 1];
          const auto move = [&](Index begin, Index end) {
            map<T>(
                end - begin, stage + begin, [=](V p, V k) NS_ALWAYS { return p + ahead * k; },
                psi + begin, slope_ + begin);
          };
          if (!team.rank) std::copy_n(psi, kEnds * y_, stage);
          gather_sources(team, s ? stages[s - 1] : psi);
          solve(team, slope_, move);
        }
        for (int s = 3; s >= -1; --s) {
          const T share = s < 0 ? 0 : dt * kStageWeight[s], ahead = dt * kStageTime[s + 1];
          team.each_part(size_, [&](int, Range part) {
            each_vector<T>(part.begin, part.end, [=](Index a, auto read, auto write) NS_ALWAYS {
              const V later = s == 3 ? V{} : read(pulled + a);
              const V sum = s == 3 ? V{} : read(total + a) + later;
              if (s < 0) return write(grad + a, read(grad + a) + sum);
              write(total + a, sum), write(cotangent + a, share * read(grad + a) + ahead * later);
            });
          });
          if (s >= 0) pull_back(team, s ? stages[s - 1] : psi, cotangent, pulled);
        }
      }
    });
  }

 private:
  // A block's fields in a thread's scratch. They begin with the last node of its third row back.
  struct Block {
    Index origin, begin, end;  // the last two count from the origin
    T *u, *v, *on_u, *on_v, *weight_u, *weight_v, *out;
  };

  Index answer_count() const { return f_.outline_count + f_.level_count + 2; }

  void copy_share(const Team& team, const T* from, T* to) const {
    const Range own = team.share(size_);
    std::copy(from + own.begin, from + own.end, to + own.begin);
  }

  Block block(const Team& team, Range rows) const {
    const Index origin = (rows.begin - 2) * y_ - 1;
    const auto field = [&](int n) { return scratch_[team.rank] + n * room_; };
    return {origin,   2 * y_ + 1, rows.end * y_ - origin,
            field(0), field(1),   field(2),
            field(3), field(4),   field(5),
            field(6)};
  }

  void curl(const Block& b, const T* potential, T* u, T* v) const {
    const T* psi = potential + b.origin;
    const Index y = y_;
    each_vector<T>(0, b.end + y + 1, [=](Index a, auto read, auto write) NS_ALWAYS {
      const V here = read(psi + a);
      write(u + a, read(psi + a + 1) - here), write(v + a, here - read(psi + a + y));
    });
  }

  // `out` is for the block's first node.
  void curl_transposed(const Block& b, T* out) const {
    const T *u = b.on_u + b.begin, *v = b.on_v + b.begin;
    const Index y = y_;
    each_vector<T>(0, b.end - b.begin, [=](Index a, auto read, auto write) NS_ALWAYS {
      write(out + a, (read(u + a - 1) - read(u + a)) + (read(v + a) - read(v + a - y)));
    });
  }

  // Four times the Laplacian, where at(s) reads the field s further on.
  template <class At>
  static NS_INLINE V curvature(At at, Index p, Index q) {
    const V corners = (at(-p - q) + at(-p + q)) + (at(p - q) + at(p + q));
    return T(2) * ((at(-p) + at(p)) + (at(-q) + at(q))) + (corners - T(12) * at(0));
  }

  // For the component `own`, which points along stride p; `other` points along q.
  void accelerate(const Block& b, const T* own, const T* other, Index p, Index q, T* out) const {
    const T nu = f_.viscosity;
    const bool conservative = f_.conservative;
    each_vector<T>(b.begin - y_, b.end, [=](Index a, auto read, auto write) NS_ALWAYS {
      const auto f = [=](Index s) NS_ALWAYS { return read(own + a + s); };
      const auto g = [=](Index s) NS_ALWAYS { return read(other + a + s); };
      const V carried = (conservative ? f(p) + f(-p) : f(0) + f(0)) * (f(p) - f(-p)) +
                        (g(-p) + g(0)) * (f(0) - f(-q)) + (g(q - p) + g(q)) * (f(q) - f(0));
      write(out + a, T(0.25) * (nu * curvature(f, p, q) - carried));
    });
  }

  // The gradient by `own`, from the cotangents of both components' accelerations.
  void accelerate_adjoint(const Block& b, const T* own, const T* other, const T* own_weight,
                          const T* other_weight, Index p, Index q, T* out) const {
    const T nu = f_.viscosity;
    const bool conservative = f_.conservative;
    each_vector<T>(b.begin - y_, b.end, [=](Index a, auto read, auto write) NS_ALWAYS {
      const auto f = [=](Index s) NS_ALWAYS { return read(own + a + s); };
      const auto g = [=](Index s) NS_ALWAYS { return read(other + a + s); };
      const auto wf = [=](Index s) NS_ALWAYS { return read(own_weight + a + s); };
      const auto wg = [=](Index s) NS_ALWAYS { return read(other_weight + a + s); };
      const V along = conservative ? f(0) * (wf(-p) - wf(p))
                                   : wf(0) * (f(p) - f(-p)) + wf(-p) * f(-p) - wf(p) * f(p);
      const V carried = (wf(0) + wf(-q)) * (g(-p) + g(0)) - (wf(q) + wf(0)) * (g(q - p) + g(q));
      const V carrying =
          (wg(0) + wg(-p)) * (g(0) - g(-p)) + (wg(q) + wg(q - p)) * (g(q) - g(q - p));
      write(out + a, T(0.25) * (nu * curvature(wf, p, q) - (T(2) * along + carried + carrying)));
    });
  }

  // Of a sharp surface's fluid face, past the solid one beside it.
  T slip(const T* psi, Index grip) const {
    const Index* node = f_.grip_nodes + 4 * grip;
    return (psi[node[1]] - psi[node[0]]) - (psi[node[3]] - psi[node[2]]);
  }

  void add_grip_force(const T* psi, double weight, double* force) const {
    for (Index n = 0; n < f_.grip_count; ++n)
      for (int c = 0; c < 2; ++c)
        force[c] += weight * f_.viscosity * f_.grip_weights[3 * n + 1 + c] * slip(psi, n);
  }

  // CᵀF into the solve, the outlet's rate into the slope, and the speed.
  void gather_sources(const Team& team, const T* psi) const {
    fastest_.clear(team);
    each_block(team, inner_, [&](Range rows) {
      const Block b = block(team, rows);
      curl(b, psi, b.u, b.v);
      V top{};
      for (Index row = b.begin; row < b.end; row += y_)
        each_vector<T>(row + kSides - 1, row + y_ - kSides,
                       [&](Index a, auto read, auto) NS_ALWAYS {
                         top = larger(magnitude(read(b.u + a)) + magnitude(read(b.v + a)), top);
                       });
      fastest_.raise(team, largest<T>(top));
      accelerate(b, b.u, b.v, y_, 1, b.on_u), accelerate(b, b.v, b.u, 1, y_, b.on_v);
      curl_transposed(b, b.out);
      const Index first = rows.begin * y_, last = rows.end * y_;
      for (Index n = 0; n < f_.grip_count; ++n)
        for (int end = 0; end < 2; ++end)
          if (const Index a = f_.grip_nodes[4 * n + end]; a >= first && a < last)
            b.out[a - first] +=
                T((end ? -1 : 1) * f_.viscosity) * f_.grip_weights[3 * n] * slip(psi, n);
      if (rows.end == inner_.end) {
        for (Index a = last; a < size_; ++a) slope_[a] = T(f_.outflow) * (psi[a - y_] - psi[a]);
        for (Index a = last; a < last + y_; ++a) b.out[a - y_ - first] += slope_[a];
      }
      poisson_.take(team, rows.begin - kEnds, {b.out + kSides, y_});
    });
  }

  // body(first, count) for the outline's nodes in each block; then a barrier.
  template <class Body>
  void each_run(const Team& team, Body body) const {
    for (Range own = team.share(runs_.size()); own.begin < own.end; ++own.begin)
      body(runs_[own.begin].begin, runs_[own.begin].end - runs_[own.begin].begin);
    team.barrier();
  }

  // Only the blocks that hold a solid are solved twice.
  void constrain(const Team& team) const {
    const Index count = f_.outline_count;
    const Range all{0, inner_.end - inner_.begin}, near{nodes_[0].line, nodes_.back().line + 1};
    poisson_.join(team, all, near);
    each_run(team, [&](Index n, Index size) { poisson_.read(team, &nodes_[n], size, seen_ + n); });
    const Range own = team.share(answer_count());
    multiply_narrow<T>(own.end - own.begin, 1, count, f_.response + own.begin * count, seen_, {},
                       answers_ + own.begin);
    team.barrier();
    each_run(team,
             [&](Index n, Index size) { poisson_.add(team, &nodes_[n], size, answers_ + n); });
    poisson_.join(team, near, all);
  }

  // From the sources to the inner nodes of `out`. finish(begin, end) gets each range that is ready,
  // and the outlet with the last.
  template <class Finish>
  void solve(const Team& team, T* out, Finish finish) const {
    f_.outline_count ? constrain(team) : poisson_.join(team);
    each_block(team, inner_, [&](Range rows) {
      const Index first = rows.begin * y_, last = rows.end * y_, *end = f_.solid + f_.solid_count;
      poisson_.give(team, rows.begin - kEnds, {out + first + kSides, y_});
      for (const Index* a = std::lower_bound(f_.solid, end, first); a < end && *a < last; ++a)
        out[*a] = answers_[f_.outline_count + f_.level_of[a - f_.solid]];
      finish(first, rows.end == inner_.end ? size_ : last);
    });
  }

  // out = the gradient by psi of its rate, times the cotangent. The slope is its scratch.
  void pull_back(const Team& team, const T* psi, const T* cotangent, T* out) const {
    const Index outlet = inner_.end * y_;
    T* weight = slope_;
    if (!team.rank) std::fill(weight + outlet, weight + size_, T(0));
    if (!team.rank) std::fill(out + outlet, out + size_, T(0));
    each_block(team, inner_, [&](Range rows) {
      poisson_.take(team, rows.begin - kEnds, {cotangent + rows.begin * y_ + kSides, y_});
    });
    solve(team, weight, [](Index, Index) {});
    each_block(team, {inner_.begin - 2, inner_.end + 2}, [&](Range rows) {
      const Block b = block(team, rows);
      curl(b, psi, b.u, b.v), curl(b, weight, b.weight_u, b.weight_v);
      accelerate_adjoint(b, b.u, b.v, b.weight_u, b.weight_v, y_, 1, b.on_u);
      accelerate_adjoint(b, b.v, b.u, b.weight_v, b.weight_u, 1, y_, b.on_v);
      curl_transposed(b, out + rows.begin * y_);
    });
    if (!team.rank) {
      for (Index n = 0; n < f_.grip_count; ++n) {
        const Index* node = f_.grip_nodes + 4 * n;
        const T pull =
            T(f_.viscosity) * f_.grip_weights[3 * n] * (weight[node[0]] - weight[node[1]]);
        out[node[1]] += pull, out[node[0]] -= pull, out[node[3]] -= pull, out[node[2]] += pull;
      }
      double by_outflow = 0;
      for (Index a = outlet; a < size_; ++a) {
        const T drift = cotangent[a] + weight[a - y_], pull = T(f_.outflow) * drift;
        out[a - y_] += pull, out[a] -= pull;
        by_outflow += drift * (psi[a - y_] - psi[a]);
      }
      *f_.grad_outflow += by_outflow;
    }
    team.barrier();
  }

  const ChannelFlow<T>& f_;
  const int threads_;
  const Index y_, size_;
  const Range inner_;
  const Index room_;
  const std::vector<T*> scratch_;
  const PlanePoisson<T> poisson_;
  T *const seen_, *const answers_, *const slope_;
  const Maximum fastest_;
  std::vector<typename PlanePoisson<T>::Node> nodes_;
  std::vector<Range> runs_;
};

template <class T>
void channel_forward(const ChannelFlow<T>& flow) {
  Arena arena;
  Channel<T>(arena, flow).forward(arena);
}

template <class T>
void channel_backward(const ChannelFlow<T>& flow) {
  Arena arena;
  Channel<T>(arena, flow).backward(arena);
}

}  // namespace nstagger::flow

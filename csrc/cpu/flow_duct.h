// The 3D channel by Wray's three-stage Runge-Kutta on its velocity, with a projection a stage.
//
// A stage predicts with the last pressure, gives solid faces their velocity, and then removes the
// divergence. Memory bounds it, so it passes over the planes only twice, with the sweep between.
// Fields are copied to planes of a padded pitch, which keeps their lines from sharing cache sets.
// A stencil runs flat over a plane, and a mask keeps the frame as it is.
#pragma once

#include "flow_poisson.h"

namespace nstagger::flow {

template <class T>
struct DuctFlow {
  int threads;
  Index length, height, depth, solid_count, most_steps;
  double viscosity, outflow, duration, step_share;
  bool conservative;
  const T *tables_y, *tables_z, *gains;
  const Index* solid;  // faces, flat in (3, X, Y, Z)
  const T* solid_velocity;
  const T* felt;  // one where a solid face counts in the force
  Logged* log;
  T* fields;  // (4, X, Y, Z): the velocity, and the pressure over the density; advanced in place
};

template <class T>
class Duct {
  using V = Vec<T>;
  static constexpr int W = kWidth<T>;
  static constexpr Index kChunk = 256;
  static constexpr double kReach = 1.7, kFrictionReach = 2.2;
  static constexpr double kNow[] = {8 / 15.0, 5 / 12.0, 3 / 4.0};
  static constexpr double kThen[] = {0, -17 / 60.0, -5 / 12.0};

 public:
  Duct(Arena& arena, const DuctFlow<T>& flow)
      : f_(flow),
        z_(flow.depth),
        plane_(flow.height * z_),
        pitch_(padded(plane_) + 21 * kPadding),
        part_(flow.length * pitch_ + 7 * kPadding),
        threads_(threads_for(flow.length * plane_, flow.threads)),
        inner_{kEnds, flow.length - kEnds},
        flat_{kSides * z_ / kPadding * kPadding, padded(plane_ - kSides * z_)},
        along_y_(flow.height - 2 * kSides, flow.tables_y),
        along_z_(z_ - 2 * kSides, flow.tables_z),
        sweep_{inner_.end - inner_.begin, 2 * along_y_.half * along_z_.width, flow.gains,
               flow.gains},
        scratch_(arena.take_each<T>(threads_, 3 * pitch_ + 2 * sweep_.width)),
        masks_(zeros<T>(arena, 3 * pitch_)),
        modes_(sweep_.take_lines(arena)),
        store_(arena.take<T>(10 * part_)),
        earlier_(store_ + 6 * part_),
        pressure_(store_ + 9 * part_),
        forces_(arena.take<double>(3 * flow.length)),
        fastest_(arena, threads_),
        solid_(flow.length) {
    for (T* pushes : scratch_) std::fill_n(pushes, 2 * pitch_, T(0));
    for (int c = 0; c < 3; ++c)
      for (Index j = kSides + (c == 1); j < flow.height - kSides; ++j)
        std::fill(masks_ + c * pitch_ + j * z_ + kSides + (c == 2),
                  masks_ + c * pitch_ + (j + 1) * z_ - kSides, T(1));
    for (Index n = 0; n < flow.solid_count; ++n) {
      const Index planes = flow.solid[n] / plane_, c = planes / flow.length;
      const Index i = planes % flow.length, at = c * part_ + i * pitch_ + flow.solid[n] % plane_;
      solid_[i].push_back({at, c, flow.solid_velocity[n], flow.felt[n]});
    }
  }

  void forward() const {
    parallel(threads_, [&](Team team) {
      [[maybe_unused]] const FlushToZero flushing;
      T *u = store_, *next = store_ + 3 * part_;
      fastest_.clear(team);
      each_plane(team, {0, f_.length}, [&](Index i) { read_plane(team, i); });
      Clock clock{f_.duration, f_.step_share};
      for (Index step = 0; step < f_.most_steps && clock.remaining > 0; ++step) {
        const double speed = std::max(fastest_.of_all(), kOutletMargin * f_.outflow);
        const double pace = std::hypot(speed / kReach, 4 * f_.viscosity / kFrictionReach);
        Logged logged{clock.take_step(pace), 0, {}};
        for (int s = 0; s < 3; ++s) {
          const T now = logged.step * kNow[s], then = logged.step * kThen[s];
          predict_all(team, u, now, then, next);
          for (Index n = 0; !team.rank && n < 3 * f_.length; ++n)
            logged.force[n % 3] += forces_[n] / logged.step;
          sweep_.solve(team, modes_, modes_);
          if (s == 2) fastest_.clear(team);
          project_all(team, next, now + then, s == 2);
          std::swap(u, next);
        }
        logged.remaining = clock.remaining;
        if (!team.rank) f_.log[step] = logged;
      }
      each_plane(team, inner_with_outlet(), [&](Index i) {
        for (int c = 0; c < 4; ++c)
          std::copy_n((c < 3 ? u + c * part_ : pressure_) + i * pitch_, plane_, given(c, i));
      });
    });
  }

 private:
  struct Face {
    Index at, component;
    T velocity, felt;
  };

  struct Scratch {
    Rows<T> pushes;  // the pressure's correction on an even and an odd plane, and zero on the frame
    T* inflow;
    Rows<T> lines, folded;
  };

  Range inner_with_outlet() const { return {inner_.begin, f_.length}; }
  T* given(int c, Index i) const { return f_.fields + (c * f_.length + i) * plane_; }

  template <class Body>
  static void each_plane(const Team& team, Range planes, Body body) {
    team.each_part(planes.end - planes.begin, [&](int, Range part) {
      for (Index i = part.begin; i < part.end; ++i) body(planes.begin + i);
    });
  }

  void read_plane(const Team& team, Index i) const {
    for (int n = 0; n < 10; ++n) {
      T* plane = store_ + n * part_ + i * pitch_;
      const Index filled = n < 6 || n == 9 ? plane_ : 0;
      if (filled) std::copy_n(given(n < 6 ? n % 3 : 3, i), filled, plane);
      std::fill(plane + filled, plane + pitch_, T(0));
    }
    if (i >= inner_.begin && i < inner_.end) measure(team, store_, i);
  }

  void measure(const Team& team, const T* u, Index i) const {
    V top{};
    u += i * pitch_;
    for (Index a = flat_.begin; a < flat_.end; a += W) {
      V speed{};
      NS_UNROLLED (c, 3) speed += magnitude(load(u + c * part_ + a));
      top = larger(speed * load(masks_ + a), top);
    }
    fastest_.raise(team, largest<T>(top));
  }

  // The Laplacian's 27 weights are one set of nine in a line's own layer, and another in the two
  // beside it. So each layer is summed once, both ways.
  template <int C>
  void predict_chunk(Index plane, Range chunk, const T* u, T now, T then, T* next) const {
    const Index x = pitch_, y = z_, count = chunk.end - chunk.begin, first = plane + chunk.begin;
    const T unit = f_.viscosity / 26;
    const T *own = u + C * part_ + first, *pressure = pressure_ + first;
    alignas(64) T level[kChunk + kPadding], beside[kChunk + kPadding];
    for (Index a = 0; a <= count; a += W) {
      const auto f = [=](Index s) NS_ALWAYS { return load(own + a - 1 + s); };
      const V sides = (f(x) + f(-x)) + (f(y) + f(-y));
      const V corners = (f(x + y) + f(x - y)) + (f(y - x) + f(-x - y));
      store(level + a, 6 * unit * sides + 3 * unit * corners - 88 * unit * f(0));
      store(beside + a, 6 * unit * f(0) + 3 * unit * sides + 2 * unit * corners);
    }
    const Index strides[] = {x, y, 1}, p = strides[C];
    const T *all[] = {u + first, u + part_ + first, u + 2 * part_ + first}, span = now + then;
    const T* mask = masks_ + C * pitch_ + chunk.begin;
    T *earlier = earlier_ + C * part_ + first, *out = next + C * part_ + first;
    const bool conservative = f_.conservative;
    for (Index a = 0; a < count; a += W) {
      const V here = load(own + a), ahead = load(own + a + p), behind = load(own + a - p);
      V carried = (conservative ? ahead + behind : here + here) * (ahead - behind);
      NS_UNROLLED (d, 3) {
        if (d == C) continue;
        const T* g = all[d] + a;
        const Index q = strides[d];
        carried += (load(g - p) + load(g)) * (here - load(own + a - q)) +
                   (load(g + q - p) + load(g + q)) * (load(own + a + q) - here);
      }
      const V rate =
          load(level + a + 1) + (load(beside + a) + load(beside + a + 2)) - T(0.25) * carried;
      const V slope = load(pressure + a) - load(pressure + a - p);
      const V change = now * rate + then * load(earlier + a) - span * slope;
      store(out + a, here + load(mask + a) * change), store(earlier + a, rate);
    }
  }

  void predict(Index i, const T* u, T now, T then, T* next) const {
    for (Index a = flat_.begin; a < flat_.end; a += kChunk) {
      const Range chunk{a, std::min(a + kChunk, flat_.end)};
      if (i > inner_.begin) predict_chunk<0>(i * pitch_, chunk, u, now, then, next);
      predict_chunk<1>(i * pitch_, chunk, u, now, then, next);
      predict_chunk<2>(i * pitch_, chunk, u, now, then, next);
    }
  }

  void drift(Index i, const T* u, T now, T then, T* next) const {
    for (int c = 0; f_.outflow && c < 3; ++c)
      for (Index k = flat_.begin; k < flat_.end; k += W) {
        const Index a = c * part_ + i * pitch_ + k;
        const V here = load(u + a), rate = T(f_.outflow) * (load(u + a - pitch_) - here);
        const V change = now * rate + then * load(earlier_ + a);
        store(next + a, here + load(masks_ + c * pitch_ + k) * change), store(earlier_ + a, rate);
      }
  }

  // The momentum that this takes from the fluid is the force.
  void hold_solids(Index i, T* u) const {
    double force[3] = {};
    for (const Face& face : solid_[i]) {
      force[face.component] += face.felt * (u[face.at] - face.velocity);
      u[face.at] = face.velocity;
    }
    std::copy_n(force, 3, forces_ + 3 * i);
  }

  Scratch scratch(const Team& team) const {
    T *pushes = scratch_[team.rank], *inflow = pushes + 2 * pitch_, *lines = inflow + pitch_;
    return {
        {pushes, pitch_}, inflow, {lines, along_z_.width}, {lines + sweep_.width, along_z_.width}};
  }

  Rows<T> modes(Index i) const { return {modes_ + (i - kEnds) * sweep_.width, along_z_.width}; }

  // It reads the next plane too.
  void inflow_to_modes(const Team& team, Index i, const T* u) const {
    if (i < inner_.begin || i >= inner_.end) return;
    const Index x = pitch_, y = z_;
    const Range flat = flat_;
    const Scratch s = scratch(team);
    const T *ux = u + i * x, *uy = ux + part_, *uz = uy + part_;
    for (Index a = flat.begin; a < flat.end; a += W)
      store(s.inflow + a, (load(ux + a) - load(ux + a + x)) + (load(uy + a) - load(uy + a + y)) +
                              (load(uz + a) - load(uz + a + 1)));
    along_z_.rows_to_modes({s.inflow + kSides * y + kSides, y}, along_y_.points, s.folded.data,
                           s.lines.data);
    along_y_.columns_to_modes({s.lines.data, s.lines.stride}, along_z_.width, s.folded, modes(i));
  }

  void push_from_modes(const Team& team, Index i) const {
    const Scratch s = scratch(team);
    along_y_.columns_from_modes({modes(i).data, along_z_.width}, along_z_.width, s.folded, s.lines);
    along_z_.rows_from_modes(s.lines.data, along_y_.points, s.folded.data,
                             {s.pushes[i % 2] + kSides * z_ + kSides, z_});
  }

  // The next velocity but for its projection, and what flows into each cell.
  void predict_all(const Team& team, const T* u, T now, T then, T* next) const {
    team.each_part(f_.length, [&](int, Range part) {
      for (Index i = part.begin; i < part.end; ++i) {
        if (i >= inner_.begin)
          i < inner_.end ? predict(i, u, now, then, next) : drift(i, u, now, then, next);
        hold_solids(i, next);
        if (i > part.begin) inflow_to_modes(team, i - 1, next);
      }
    });
    team.each_part(f_.length, [&](int, Range part) {
      if (part.begin < part.end) inflow_to_modes(team, part.end - 1, next);
    });
  }

  void project(const Team& team, Index i, T* u, T span) const {
    const Index x = pitch_, y = z_;
    const Range flat = flat_;
    const Rows<T> pushes = scratch(team).pushes;
    T *ux = u + i * x, *uy = ux + part_, *uz = uy + part_, *pressure = pressure_ + i * x;
    const T *push = pushes[i % 2], *mask = masks_, per_time = 1 / span;
    const T* before = i > inner_.begin ? pushes[1 - i % 2] : push;  // the inlet's face is fixed
    for (Index a = flat.begin; a < flat.end; a += W) {
      const V here = load(push + a);
      store(ux + a, load(ux + a) - (here - load(before + a)));
      store(uy + a, load(uy + a) - load(mask + x + a) * (here - load(push + a - y)));
      store(uz + a, load(uz + a) - load(mask + 2 * x + a) * (here - load(push + a - 1)));
      store(pressure + a, load(pressure + a) + per_time * here);
    }
  }

  void project_all(const Team& team, T* u, T span, bool ends_step) const {
    team.each_part(sweep_.rows, [&](int, Range part) {
      if (part.begin) push_from_modes(team, kEnds + part.begin - 1);
      for (Index i = kEnds + part.begin; i < kEnds + part.end; ++i) {
        push_from_modes(team, i), project(team, i, u, span);
        if (ends_step) measure(team, u, i);
      }
    });
  }

  const DuctFlow<T>& f_;
  const Index z_, plane_, pitch_, part_;
  const int threads_;
  const Range inner_, flat_;
  const Transform<T> along_y_, along_z_;
  const Sweep<T> sweep_;
  const std::vector<T*> scratch_;
  T *const masks_, *const modes_;
  T* const store_;  // two velocities, the last stage's rate, and the pressure
  T *const earlier_, *const pressure_;
  double* const forces_;  // of each plane's solids, in this stage
  const Maximum fastest_;
  std::vector<std::vector<Face>> solid_;  // by plane
};

template <class T>
void duct_forward(const DuctFlow<T>& flow) {
  Arena arena;
  Duct<T>(arena, flow).forward();
}

}  // namespace nstagger::flow

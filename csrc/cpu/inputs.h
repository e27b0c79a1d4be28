// What networks are shown beside a state, formed in one pass. None of it has a gradient.
#pragma once

#include "stagger.h"

namespace nstagger {

// Lanes (B, S, copies * C, *coarse) of a field (B, C, *grid), of its means over a window as wide as
// the stride, and of its neighbours on both sides along each split axis. All wrap around.
template <class T>
void surroundings(const T* x, T* lanes, Index batch, Index channels, Triple coarse, Triple factors,
                  bool averages, bool neighbours, int threads) {
  const Triple n{coarse[0] * factors[0], coarse[1] * factors[1], coarse[2] * factors[2]};
  Index copies = 1 + averages;
  for (Index factor : factors) copies += 2 * (neighbours && factor > 1);
  const Index points = coarse[0] * coarse[1] * coarse[2], lane = copies * channels * points;
  const Index reach = factors[2] / 2, length = n[2];
  Arena arena;
  const std::vector<T*> padded = arena.take_each<T>(threads, length + 2 * reach),
                        means = arena.take_each<T>(threads, length);
  // An even window has an odd number of points, so its two ends count half.
  const auto weight = [&](int a, Index step) {
    return T(2 * std::abs(step) == factors[a] ? 0.5 : 1) / T(factors[a]);
  };
  const auto wrapped = [&](int a, Index i) { return i < 0 ? i + n[a] : i >= n[a] ? i - n[a] : i; };
  const auto add = [=](bool is_first, T factor, const T* from, T* total) {
    each_vector<T>(0, length, [=](Index k, auto read, auto write) NS_ALWAYS {
      write(total + k,
            is_first ? factor * read(from + k) : read(total + k) + factor * read(from + k));
    });
  };
  const auto wrap = [=](T* row) {
    for (Index k = 0; k < reach; ++k)
      row[k - reach] = row[length - reach + k], row[length + k] = row[k];
  };
  parallel(batch * channels * points < 32768 ? 1 : threads, [&](Team team) {
    T *const row = padded[team.rank] + reach, *const mean = means[team.rank];
    team.each_part(batch * channels * n[0], [&](int, Range range) {
      for (Index slab = range.begin; slab < range.end; ++slab) {
        const Index field = slab / n[0], i = slab % n[0];
        const auto line = [&](Index a, Index b) {
          return x + ((field * n[0] + wrapped(0, a)) * n[1] + wrapped(1, b)) * length;
        };
        const Index first_lane =
            (field / channels * factors[0] + i % factors[0]) * factors[1] * factors[2];
        T* const origin = lanes + first_lane * lane + field % channels * points +
                          i / factors[0] * coarse[1] * coarse[2];
        for (Index y = 0, j = 0; y < coarse[1]; ++y)
          for (Index offset = 0; offset < factors[1]; ++offset, ++j) {
            T* out = origin + offset * factors[2] * lane + y * coarse[2];
            Index copy = 0;
            const auto deal = [&](const T* from) {
              copy_row<true>(from, out + copy++ * channels * points, coarse[2], factors[2], lane);
            };
            deal(line(i, j));
            if (averages) {
              bool is_first = true;
              for (Index a = -factors[0] / 2; a <= factors[0] / 2; ++a)
                for (Index b = -factors[1] / 2; b <= factors[1] / 2; ++b, is_first = false)
                  add(is_first, weight(0, a) * weight(1, b), line(i + a, j + b), row);
              wrap(row);
              for (Index c = -reach; c <= reach; ++c) add(c == -reach, weight(2, c), row + c, mean);
              deal(mean);
            }
            if (neighbours && factors[0] > 1) deal(line(i - 1, j)), deal(line(i + 1, j));
            if (neighbours && factors[1] > 1) deal(line(i, j - 1)), deal(line(i, j + 1));
            if (neighbours && factors[2] > 1)
              std::copy_n(line(i, j), length, row), wrap(row), deal(row - 1), deal(row + 1);
          }
      }
    });
  });
}

// For fields (count, C, *grid) that are zero outside: (count, (dims + 1) * C, *grid), the slopes
// along each axis and then the curvature, under a soft sign.
template <class T>
void derivatives(const T* x, T* out, Index count, Index channels, Index dims, Triple n,
                 int threads) {
  const Index length = n[2], points = n[0] * n[1] * length;
  Arena arena;
  const std::vector<T*> padded = arena.take_each<T>(threads, length + 2);
  T* const zeros = arena.take<T>(length);
  std::fill_n(zeros, length, T(0));
  const auto tamed = [](Vec<T> v) { return v / (T(1) + T(0.25) * (v < 0 ? -v : v)); };
  parallel(count * channels * points < 32768 ? 1 : threads, [&](Team team) {
    T* const row = padded[team.rank] + 1;
    row[-1] = row[length] = 0;
    team.each_part(count * channels * n[0], [&](int, Range range) {
      for (Index slab = range.begin; slab < range.end; ++slab) {
        const Index field = slab / n[0], i = slab % n[0], plane = n[1] * length;
        T* to = out + (field / channels * (dims + 1) * channels + field % channels) * points +
                i * plane;
        for (Index j = 0; j < n[1]; ++j, to += length) {
          const T* own = x + slab * plane + j * length;
          copy(length, own, row);
          const T* sides[3][2] = {{i ? own - plane : zeros, i + 1 < n[0] ? own + plane : zeros},
                                  {j ? own - length : zeros, j + 1 < n[1] ? own + length : zeros},
                                  {row - 1, row + 1}};
          each_vector<T>(0, length, [&](Index k, auto read, auto write) NS_ALWAYS {
            Vec<T> centre = read(own + k), curvature{};
            for (Index a = 3 - dims; a < 3; ++a) {
              const Vec<T> below = centre - read(sides[a][0] + k),
                           above = read(sides[a][1] + k) - centre;
              write(to + (a + dims - 3) * channels * points + k,
                    tamed((above + below) * (T(n[a]) / 8)));
              curvature += (above - below) * (T(n[a] * n[a]) / 50);
            }
            write(to + dims * channels * points + k, tamed(curvature));
          });
        }
      }
    });
  });
}

// From scenes (B, channels, *grid), which begin with each point's kind and velocity: one on the
// faces that join two solid points, and their velocity, both (B, dims, *grid).
template <class T>
void solid_faces(const T* scenes, T* faces, T* velocities, Index batch, Index pitch, Index dims,
                 Triple n, int threads) {
  const Index points = n[0] * n[1] * n[2];
  const Triple strides{n[1] * n[2], n[2], 1};
  const auto solid = [](Vec<T> kind) { return kind > 1 ? splat(T(1)) : kind; };
  const auto larger = [](Vec<T> a, Vec<T> b) { return a < b ? b : a; };
  parallel(batch * points < 32768 ? 1 : threads, [&](Team team) {
    team.each_part(batch * dims, [&](int, Range range) {
      for (Index field = range.begin; field < range.end; ++field) {
        const Index c = field % dims, axis = dims == 2 ? 2 - c : c, stride = strides[axis],
                    block = n[axis] * stride;
        const T *kind = scenes + field / dims * pitch, *speed = kind + (1 + c) * points;
        // Each of these points with the one `apart` from it.
        const auto join = [&](Index begin, Index count, Index apart) {
          each_vector<T>(begin, begin + count, [&](Index i, auto read, auto write) NS_ALWAYS {
            const Vec<T> own = read(kind + i), other = read(kind + i + apart),
                         total = read(speed + i) + read(speed + i + apart);
            const Vec<T> both = solid(own) * solid(other),
                         wall = larger(2 * solid(own) - own, 2 * solid(other) - other);
            write(faces + field * points + i, dims == 2 ? both : larger(both, wall));
            write(velocities + field * points + i, dims == 2 ? total / 2 : total / (1 + both));
          });
        };
        for (Index at = 0, rest = block - stride; at < points; at += block)
          if (dims == 2)
            join(at, rest, stride), join(at + rest, stride, -rest);
          else
            join(at, stride, rest), join(at + stride, rest, -stride);
      }
    });
  });
}

}  // namespace nstagger

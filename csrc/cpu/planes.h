// Sweeping a stencil along x while only the last few (y, z) planes stay in cache.
#pragma once

#include "parallel.h"

namespace nstagger {

// The latest Slots planes of one field. Each starts as zeros, and has zeros before and after it,
// so that a stencil may read past its ends.
template <class T, int Slots>
class Ring {
 public:
  Ring() = default;
  Ring(Arena& arena, Index size, Index margin)
      : margin_(ceil_div(margin, kWidth<T>) * kWidth<T> + kWidth<T>),
        pitch_(ceil_div(size, kWidth<T>) * kWidth<T> + margin_),
        data_(arena.take<T>(margin_ + Slots * pitch_)) {
    std::fill_n(data_, margin_ + Slots * pitch_, T(0));
  }

  NS_INLINE T* operator[](Index x) const { return data_ + margin_ + (x & (Slots - 1)) * pitch_; }

 private:
  Index margin_ = 0, pitch_ = 0;
  T* data_ = nullptr;
};

// A vector field of D components around plane x. With constant axes, a read is a single load.
template <class T, int D>
struct Neighbourhood {
  static constexpr int kNone = -1;
  const T* planes[D][3];
  Index row;

  Neighbourhood(const Ring<T, 4> (&rings)[D], Index x, Index row_length) : row(row_length) {
    for (int c = 0; c < D; ++c)
      for (int step = 0; step < 3; ++step) planes[c][step] = rings[c][x + step - 1];
  }

  // Component c, one point up along one axis and one down along another.
  NS_INLINE Vec<T> operator()(Index i, int c, int up = kNone, int down = kNone) const {
    const auto along = [=](int axis) { return (up == axis) - (down == axis); };
    return load(planes[c][1 + along(0)] + i + (D == 3 ? along(1) * row : 0) + along(D - 1));
  }

  // The isotropic Laplacian of 9 or 27 points, from differences, which are exact on smooth fields.
  NS_INLINE Vec<T> laplacian(Index i, int c) const {
    const Vec<T> centre = (*this)(i, c);
    Vec<T> shells[4] = {};
    NS_UNROLLED (x, 3)
      NS_UNROLLED (y, D == 3 ? 3 : 1)
        NS_UNROLLED (z, 3) {
          const int dy = D == 3 ? y - 1 : 0, shell = (x != 1) + (dy != 0) + (z != 1);
          if (shell) shells[shell] += load(planes[c][x] + i + dy * row + z - 1) - centre;
        }
    if (D == 2) return T(0.5) * shells[1] + T(0.25) * shells[2];
    return T(6. / 26) * shells[1] + T(3. / 26) * shells[2] + T(2. / 26) * shells[3];
  }
};

}  // namespace nstagger

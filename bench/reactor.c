// The reactor's compiled rival: four Runge-Kutta stages on a cross-shaped stencil of any reach.
// A point's weights hold its advection, diffusion and walls, so the loop has no branch.
#include <stdlib.h>
#include <string.h>

// weights: (4 * reach + 1, side * side); the point itself, then +x, -x, +y, -y at each distance.
static inline __attribute__((always_inline)) void stage(
    int reach, int side, const float *restrict weights, const float *restrict start,
    const float *restrict u, float *restrict result, float step, float growth) {
  const int points = side * side;
  for (int i = 0; i < points; i++) {
    float rate = (weights[i] + growth * (1 - u[i])) * u[i];
#pragma GCC unroll 4
    for (int d = 1; d <= reach; d++) {
      const float *w = weights + (4 * d - 3) * points + i;
      rate += w[0] * u[i + d * side] + w[points] * u[i - d * side];
      rate += w[2 * points] * u[i + d] + w[3 * points] * u[i - d];
    }
    result[i] = start[i] + step * rate;
  }
}

static inline __attribute__((always_inline)) void march(
    int reach, int side, const float *weights, float *state, float time, int steps, float growth) {
  const int points = side * side, margin = (reach * side + 15) / 16 * 16;
  const int stride = (points + 15) / 16 * 16 + margin, size = (4 * stride + margin) * sizeof(float);
  float *memory = memset(aligned_alloc(64, size), 0, size);
  float *u = memory + margin, *a = u + stride, *b = a + stride, *next = b + stride;
  const float h = time / steps;
  memcpy(u, state, points * sizeof(float));
  for (int n = 0; n < steps; n++) {  // nested, so of fourth order in the linear terms
    stage(reach, side, weights, u, u, a, h / 4, growth);
    stage(reach, side, weights, u, a, b, h / 3, growth);
    stage(reach, side, weights, u, b, a, h / 2, growth);
    stage(reach, side, weights, u, a, next, h, growth);
    float *earlier = u;
    u = next, next = earlier;
  }
  memcpy(state, u, points * sizeof(float));
  free(memory);
}

void solve(int reach, int side, int count, const float *weights, float *states, float time,
           const int *steps, float growth) {
  for (int n = 0; n < count; n++) {
    const float *own = weights + (size_t)n * (4 * reach + 1) * side * side;
    float *state = states + (size_t)n * side * side;
    if (reach == 1) march(1, side, own, state, time, steps[n], growth);
    if (reach == 2) march(2, side, own, state, time, steps[n], growth);
    if (reach == 3) march(3, side, own, state, time, steps[n], growth);
  }
}

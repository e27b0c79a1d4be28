// A whole U-Net without gradients, in one call.
#pragma once

#include "convolution.h"
#include "layout.h"
#include "pointwise.h"
#include "resampling.h"

namespace nstagger {

// run(threads, first sample, samples, workspace). With `group`, each thread takes that many samples
// at a time through all layers, so they stay in its cache and it waits for no other. With none,
// all threads share each layer. A sample needs `room` numbers of the workspace.
template <class T, class Run>
void in_groups(int threads, Index batch, Index group, T* workspace, Index room, Run run) {
  if (!group) return run(threads, 0, batch, workspace);
  std::atomic<bool> no_memory{false};
  parallel(threads, [&](Team team) {
    team.each_part(ceil_div(batch, group), [&](int, Range range) {
      try {
        for (Index first = range.begin * group; first < range.end * group; first += group)
          run(1, first, std::min(group, batch - first), workspace + team.rank * group * room);
      } catch (const std::bad_alloc&) {
        no_memory = true;
      }
    });
  });
  if (no_memory) throw std::bad_alloc();
}

template <class T>
struct LinearWeights {
  Index in, out;
  const T *weight, *bias;
};

// `CompactUNet`, from a channels-first input. Its workspace is two fields as large as any, and a
// skip for each level.
template <class T>
struct UNet {
  struct Block {
    const T* kernel;
    MlpWeights<T> mlp;
  };
  struct Level {
    Triple grid;
    Block down, up;  // the coarsest has neither `up` nor `narrow`
    LinearWeights<T> narrow;

    Index points() const { return grid[0] * grid[1] * grid[2]; }
    Index width() const { return down.mlp.out; }
  };

  Index dims;
  LinearWeights<T> lifting, head;
  std::vector<Level> levels;

  void forward(int threads, Index first, Index batch, const T* x, T* y, T* workspace) const {
    Index largest = 0;
    for (const Level& level : levels) largest = std::max(largest, level.points() * level.width());
    T *current = workspace, *other = current + batch * largest, *skip = other + batch * largest;
    const auto run = [&](const Level& level, const Block& block, const T* in, Index width, T* out) {
      with_convolution<T>(dims, batch, level.grid, threads, [&](const auto& kernel) {
        kernel.forward(in, width, block.kernel, false, out, level.width(), &block.mlp);
      });
    };
    const Index points = levels[0].points();
    at_points(lifting, threads, batch, points, x + first * points * lifting.in, true, current);
    run(levels[0], levels[0].down, current, lifting.out, skip);
    for (std::size_t i = 1; i < levels.size(); ++i) {
      const Level& finer = levels[i - 1];
      halve(threads, batch, finer.grid, finer.width(), skip, current);
      skip += batch * finer.points() * finer.width();
      run(levels[i], levels[i].down, current, finer.width(), skip);
    }
    const T* coarse = skip;
    for (std::size_t i = levels.size() - 1; i-- > 0; coarse = current) {
      const Level& level = levels[i];
      skip -= batch * level.points() * level.width();
      at_points(level.narrow, threads, batch, levels[i + 1].points(), coarse, false, other);
      add_doubled(threads, batch, level.grid, level.width(), other, skip);
      run(level, level.up, skip, level.width(), current);
    }
    at_points(head, threads, batch, points, coarse, false, y + first * points * head.out);
  }

 private:
  static void at_points(const LinearWeights<T>& w, int threads, Index batch, Index points,
                        const T* x, bool channels_first, T* y) {
    Arena arena;
    const Linear<T> layer(arena, w.weight, w.in, w.out);
    each_run(threads, batch, points, [&](Index origin, Index begin, Index count) {
      multiply<T>({count,
                   w.out,
                   w.in,
                   channels_first ? Strided<T>{x + origin * w.in + begin, 1, points}
                                  : Strided<T>{x + (origin + begin) * w.in, w.in},
                   {layer.transposed, w.out},
                   {y + (origin + begin) * w.out, w.out},
                   {w.bias, 0}});
    });
  }
};

}  // namespace nstagger

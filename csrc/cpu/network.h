// A whole FNO without gradients: the lifting, blocks of one width, and the head.
#pragma once

#include "block.h"

namespace nstagger {

template <class T>
struct Network {
  const DftPlan<T>& plan;
  MlpWeights<T> lifting, head;
  std::vector<BlockWeights<T>> blocks;

  // The workspace that a sample needs: two fields and two spectra.
  Index sample_room() const { return 2 * (plan.points + 2 * plan.modes) * lifting.out; }

  // With `group`, each thread takes that many samples at a time through all layers, so they stay
  // in its cache and it waits for no other. With none, all threads share each layer.
  void forward(int threads, Index batch, Index group, const T* x, T* y, T* workspace) const {
    if (!group) return through_layers(threads, batch, x, y, workspace);
    std::atomic<bool> no_memory{false};
    parallel(threads, [&](Team team) {
      team.each_part(ceil_div(batch, group), [&](int, Range range) {
        try {
          for (Index first = range.begin * group; first < range.end * group; first += group)
            through_layers(1, std::min(group, batch - first), x + first * plan.points * lifting.in,
                           y + first * plan.points * head.out,
                           workspace + team.rank * group * sample_room());
        } catch (const std::bad_alloc&) {
          no_memory = true;
        }
      });
    });
    if (no_memory) throw std::bad_alloc();
  }

 private:
  void through_layers(int threads, Index batch, const T* x, T* y, T* workspace) const {
    const Index points = batch * plan.points, width = lifting.out;
    T *current = workspace, *other = current + points * width, *spectra = other + points * width,
      *mixed = spectra + 2 * plan.modes * batch * width;
    mlp_forward<T>(lifting, threads, points, x, nullptr, current);
    for (const BlockWeights<T>& block : blocks) {
      block_forward<T>(plan, block, threads, batch, current, other, nullptr, spectra, mixed);
      std::swap(current, other);
    }
    mlp_forward<T>(head, threads, points, current, nullptr, y);
  }
};

}  // namespace nstagger

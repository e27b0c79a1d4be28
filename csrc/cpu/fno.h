// A whole FNO in one call: the lifting, blocks of one width, and the head.
//
// One sweep over the grid finishes a block and begins the next block's transform, so a field is
// read once a layer. The lifting joins the first sweep and the head the last.
#pragma once

#include "block.h"

namespace nstagger {

// What the backward pass needs of a block, and then of the head, which has only an input. For a
// forward pass alone all may share one field and one spectra, and have no `before_gelu`.
template <class T>
struct Saved {
  T *input, *before_gelu, *spectra;
};

// That of x is channels-last, and may be null.
template <class T>
struct FnoGradients {
  T* x;
  MlpGradients<T> lifting, head;
  std::vector<BlockGradients<T>> blocks;
};

template <class T>
struct Fno {
  const DftPlan<T>& plan;
  MlpWeights<T> lifting, head;
  std::vector<BlockWeights<T>> blocks;

  // x is channels-first. With `group`, each thread takes that many samples at a time through all
  // layers, so they stay in its cache and it waits for no other. Nothing is then saved, and the
  // fields need room for only one group per thread.
  void forward(int threads, Index batch, Index group, const T* x, T* y,
               const std::vector<Saved<T>>& saved, T* mixed) const {
    Arena arena;
    const Index width = lifting.out, layers = blocks.size();
    const BatchDft<T> dft(arena, plan, batch, width, threads);
    const Mixer<T> mixer(arena, plan.modes, batch, width, width, reads_modes_last(), threads);
    const Mlp<T> lift(arena, lifting, threads), project(arena, head, threads);
    const std::vector<T*> inputs = arena.take_each<T>(threads, kMostTilePoints * lifting.in);
    std::vector<Epilogue<T>> epilogues;
    for (const BlockWeights<T>& block : blocks) epilogues.emplace_back(arena, block, threads);

    const auto run = [&](Team team, Index sample, Index count, Index slot) {
      const auto field = [&](T* all) { return advanced(all, slot * plan.points, width); };
      const auto spectra = [&](T* all) { return advanced(all, slot * 2 * plan.modes, width); };
      const auto into = [&](Index layer) {
        if (layer == layers) return Analysis<T>{};
        return Analysis<T>{&plan.input, width, field(saved[layer].input),
                           spectra(saved[layer].spectra)};
      };
      const Index origin = sample * plan.points;
      T* const lifted = field(saved[0].input);
      dft.sweep(team, count, {}, into(0), {{lifted, width}}, [&](const Tile<T>& t) {
        const T* own = channels_last(x, origin + t.first, t.points, inputs[t.rank]);
        lift.forward(t.rank, t.points, own, nullptr, lifted + t.first * width, t.ahead);
      });
      for (Index i = 0; i < layers; ++i) {
        const BlockWeights<T>& w = blocks[i];
        T *const in = field(saved[i].input), *const z = field(saved[i].before_gelu),
                 *const out = field(saved[i + 1].input);
        mixer.forward(team, count, spectra(saved[i].spectra), w.weight, w.modes_last,
                      spectra(mixed));
        dft.sweep(team, count, {&plan.output, width, spectra(mixed), w.bias}, into(i + 1),
                  {{in, width}, {z, width}, {out == in ? nullptr : out, width}},
                  [&](const Tile<T>& t) {
                    const Index at = t.first * width;
                    epilogues[i].forward(t, in + at, advanced(z, t.first, width), out + at);
                    if (i + 1 == layers)
                      project.forward(t.rank, t.points, out + at, nullptr,
                                      y + (origin + t.first) * head.out, t.ahead);
                  });
      }
    };
    parallel(threads, [&](Team team) {
      if (!group) return run(team, 0, batch, 0);
      team.each_part(ceil_div(batch, group), [&](int, Range range) {
        for (Index first = range.begin * group; first < range.end * group; first += group)
          run(team.alone(), first, std::min(group, batch - first), team.rank * group);
      });
    });
  }

  // `field` and `spectra` are workspace. The field holds what reaches a block's input at the same
  // point, until the next sweep adds what comes through the modes.
  void backward(int threads, Index batch, const T* x, const T* grad,
                const std::vector<Saved<T>>& saved, const FnoGradients<T>& d, T* field,
                T* spectra) const {
    Arena arena;
    const Index width = lifting.out, layers = blocks.size();
    const BatchDft<T> dft(arena, plan, batch, width, threads);
    const Mixer<T> mixer(arena, plan.modes, batch, width, width, reads_modes_last(), threads);
    MlpAdjoint<T> lift(arena, lifting, threads), project(arena, head, threads);
    const std::vector<T*> sums =
        arena.take_each<T>(threads, kMostTilePoints * std::max(width, lifting.in));
    std::vector<EpilogueAdjoint<T>> epilogues;
    for (const BlockWeights<T>& block : blocks) epilogues.emplace_back(arena, block, true, threads);
    const Synthesis<T> through_modes{&plan.input, width, spectra};

    parallel(threads, [&](Team team) {
      for (Index i = layers - 1; i >= 0; --i) {
        const bool is_last = i + 1 == layers;
        const T *in = saved[i].input, *z = saved[i].before_gelu,
                *out = is_last ? saved[layers].input : nullptr;
        dft.sweep(team, batch, is_last ? Synthesis<T>{} : through_modes,
                  {&plan.output, width, nullptr, spectra, d.blocks[i].bias},
                  {{out, width}, {field, width}, {z, width}, {in, width}}, [&](const Tile<T>& t) {
                    const Index at = t.first * width;
                    T* const sum = epilogues[i].chains() ? sums[t.rank] : t.data;
                    if (is_last)
                      project.backward(t.rank, t.part, t.points, out + at, nullptr,
                                       grad + t.first * head.out, sum, nullptr, t.ahead);
                    else
                      add(t.points * width, t.data, field + at, sum);
                    epilogues[i].backward(t, in + at, advanced(z, t.first, width), sum, field + at);
                  });
        mixer.backward(team, batch, saved[i].spectra, blocks[i].weight, blocks[i].modes_last,
                       spectra, spectra, d.blocks[i].weight);
      }
      dft.sweep(team, batch, through_modes, {}, {{field, width}}, [&](const Tile<T>& t) {
        add(t.points * width, t.data, field + t.first * width, t.data);
        lift.backward(t.rank, t.part, t.points, channels_last(x, t.first, t.points, sums[t.rank]),
                      nullptr, t.data, advanced(d.x, t.first, lifting.in), nullptr, t.ahead);
      });
      team.each_part(layers + 2, [&](int, Range range) {
        for (Index i = range.begin; i < range.end; ++i)
          i < layers    ? epilogues[i].write(d.blocks[i])
          : i == layers ? lift.write(d.lifting)
                        : project.write(d.head);
      });
    });
  }

 private:
  bool reads_modes_last() const {
    return std::any_of(blocks.begin(), blocks.end(), [](const auto& w) { return w.modes_last; });
  }

  // Some points of one sample of the input.
  const T* channels_last(const T* x, Index first, Index points, T* tile) const {
    const Index within = first % plan.points;
    transpose<T>({x + (first - within) * lifting.in + within, plan.points}, lifting.in, points,
                 {tile, lifting.in});
    return tile;
  }
};

}  // namespace nstagger

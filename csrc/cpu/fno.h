// A whole FNO in one call: the lifting, blocks of one width, and the head.
//
// One sweep over the grid finishes a block and begins the next block's transform, so a field is
// read once a layer. The lifting joins the first sweep and the head the last. Either may be
// absent, with null weights.
#pragma once

#include "merged.h"

namespace nstagger {

// What the backward pass needs of a block, and then of the head. For a forward pass alone all may
// share one field and one spectra, and have no `before_gelu`. The head can always do without that,
// and has spectra only after a merged block: those that it has mixed.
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
  bool merges;  // the last block with the layer after it; see merged.h
  std::vector<BlockWeights<T>> blocks;

  // x is channels-first, or channels-last without a lifting. With `group`, each thread takes that
  // many samples at a time through all layers, so they stay in its cache and it waits for no other.
  // Nothing is then saved, and the fields need room for only one group per thread. `mixed` and
  // `merged` are workspace.
  void forward(int threads, Index batch, Index group, const T* x, T* y,
               const std::vector<Saved<T>>& saved, T* mixed, T* merged) const {
    Arena arena;
    const Index width = blocks[0].in, layers = blocks.size();
    const Index hidden = merged_width();
    const BatchDft<T> dft(arena, plan, batch, std::max(width, hidden), threads);
    const Mixer<T> mixer(arena, plan.modes, corners(), batch, width, width, threads);
    const Mlp<T> lift(arena, lifting, threads), project(arena, head, threads);
    const std::vector<T*> inputs = arena.take_each<T>(threads, kMostTilePoints * lifting.in);
    std::vector<Epilogue<T>> epilogues;
    for (Index i = 0; i < layers - merges; ++i) epilogues.emplace_back(arena, blocks[i], threads);
    std::optional<MergedLayer<T>> layer;
    std::optional<Mlp<T>> ending;
    if (merges)
      ending.emplace(arena, layer.emplace(arena, blocks.back(), after_blocks()).mlp(), threads);

    const auto run = [&](Team team, Index sample, Index count, Index slot) {
      const auto field = [&](T* all) { return advanced(all, slot * plan.points, width); };
      const auto spectra = [&](T* all) { return advanced(all, slot * 2 * plan.modes, width); };
      const Index origin = sample * plan.points;
      T *const results = y + origin * (head.w1 ? head.out : width), *const head_sums =
                                                                        saved[layers].before_gelu;
      const auto output = [&](Index i) {
        return i + 1 == layers && !head.w1 ? results : field(saved[i + 1].input);
      };
      T* const lifted = field(saved[0].input);
      const auto input = [&](Index i) -> const T* {
        return i ? output(i - 1) : lifting.w1 ? lifted : x + origin * width;
      };
      const auto into = [&](Index i) {
        if (i == layers) return Analysis<T>{};
        return Analysis<T>{&plan.input, width, input(i), spectra(saved[i].spectra)};
      };
      const auto run_head = [&](const Tile<T>& t, const T* own) {
        if (!head.w1) return;
        project.forward(t.rank, t.points, own, nullptr, results + t.first * head.out, t.ahead,
                        nullptr, advanced(head_sums, t.first, head.hidden));
      };
      dft.sweep(team, count, {}, into(0), {{input(0), width}}, [&](const Tile<T>& t) {
        if (!lifting.w1) return;
        const T* own = channels_last(x, origin + t.first, t.points, inputs[t.rank]);
        lift.forward(t.rank, t.points, own, nullptr, lifted + t.first * width, t.ahead);
      });
      for (Index i = 0; i < layers - merges; ++i) {
        const BlockWeights<T>& w = blocks[i];
        const T* const in = input(i);
        T *const z = field(saved[i].before_gelu), *const out = output(i);
        mixer.forward(team, count, spectra(saved[i].spectra), w.weight, spectra(mixed));
        dft.sweep(team, count, {&plan.output, width, spectra(mixed), w.bias}, into(i + 1),
                  {{in, width},
                   {z, width},
                   {out == in ? nullptr : out, width},
                   {i + 1 == layers ? head_sums : nullptr, head.hidden}},
                  [&](const Tile<T>& t) {
                    const Index at = t.first * width;
                    epilogues[i].forward(t, in + at, advanced(z, t.first, width), out + at);
                    if (i + 1 == layers) run_head(t, out + at);
                  });
      }
      if (!merges) return;
      const BlockWeights<T>& w = blocks.back();
      const Saved<T>&last = saved[layers - 1], &end = saved[layers];
      const T* const in = input(layers - 1);
      T *const out = w.mlp.w1 ? output(layers - 1) : results, *const modes =
                                                                  merged +
                                                                  slot * 2 * plan.modes * hidden;
      mixer.forward(team, count, spectra(last.spectra), w.weight, spectra(end.spectra));
      layer->forward(team, count * 2 * plan.modes, spectra(end.spectra), modes);
      const Index outputs = layer->mlp().out;
      dft.sweep(team, count, {&plan.output, hidden, modes, layer->mlp().b1}, {},
                {{in, width},
                 {last.before_gelu, hidden},
                 {out == in ? nullptr : out, outputs},
                 {head_sums, head.hidden}},
                [&](const Tile<T>& t) {
                  const T* own = in + t.first * width;
                  ending->forward(t.rank, t.points, own, own, out + t.first * outputs, t.ahead,
                                  t.data, advanced(last.before_gelu, t.first, hidden));
                  if (w.mlp.w1) run_head(t, out + t.first * width);
                });
    };
    parallel(threads, [&](Team team) {
      if (!group) return run(team, 0, batch, 0);
      team.each_part(ceil_div(batch, group), [&](int, Range range) {
        for (Index first = range.begin * group; first < range.end * group; first += group)
          run(team.alone(), first, std::min(group, batch - first), team.rank * group);
      });
    });
  }

  // The last three are workspace. The field holds what reaches a block's input at the same
  // point, until the next sweep adds what comes through the modes. Without a lifting it may be d.x.
  void backward(int threads, Index batch, const T* x, const T* grad,
                const std::vector<Saved<T>>& saved, const FnoGradients<T>& d, T* field, T* spectra,
                T* merged) const {
    Arena arena;
    const Index width = blocks[0].in, layers = blocks.size(), hidden = merged_width();
    const BatchDft<T> dft(arena, plan, batch, std::max(width, hidden), threads);
    const Mixer<T> mixer(arena, plan.modes, corners(), batch, width, width, threads);
    MlpAdjoint<T> lift(arena, lifting, threads), project(arena, head, threads);
    const std::vector<T*> sums =
        arena.take_each<T>(threads, kMostTilePoints * std::max(width, lifting.in));
    std::vector<EpilogueAdjoint<T>> epilogues;
    for (Index i = 0; i < layers - merges; ++i)
      epilogues.emplace_back(arena, blocks[i], true, threads);
    std::optional<MergedLayerAdjoint<T>> layer;
    std::optional<MlpAdjoint<T>> ending;
    if (merges)
      ending.emplace(arena, layer.emplace(arena, blocks.back(), after_blocks(), threads).mlp(),
                     threads);
    const Synthesis<T> through_modes{&plan.input, width, spectra};
    const Saved<T>& end = saved[layers];
    const bool has_mlp = blocks.back().mlp.w1;
    const auto input = [&](Index i) -> const T* { return i || lifting.w1 ? saved[i].input : x; };
    const auto from_head = [&](const Tile<T>& t, T* sum) {
      if (!head.w1) return std::copy_n(grad + t.first * width, t.points * width, sum), sum;
      project.backward(t.rank, t.part, t.points, end.input + t.first * width, nullptr,
                       grad + t.first * head.out, sum, nullptr, t.ahead,
                       advanced(end.before_gelu, t.first, head.hidden));
      return sum;
    };
    const auto unmix = [&](Team team, Index i) {
      mixer.backward(team, batch, saved[i].spectra, blocks[i].weight, spectra, spectra,
                     d.blocks[i].weight);
    };

    parallel(threads, [&](Team team) {
      if (merges) {
        const Saved<T>& last = saved[layers - 1];
        dft.sweep(team, batch, {}, {&plan.output, hidden, nullptr, merged},
                  {{end.before_gelu, head.hidden},
                   {end.input, width},
                   {last.before_gelu, hidden},
                   {input(layers - 1), width},
                   {field, width}},
                  [&](const Tile<T>& t) {
                    const Index at = t.first * width;
                    const T* g = has_mlp ? from_head(t, sums[t.rank]) : grad + t.first * head.out;
                    const T* own = input(layers - 1) + at;
                    ending->backward(t.rank, t.part, t.points, own, own, g, field + at, field + at,
                                     t.ahead, last.before_gelu + t.first * hidden, t.data);
                  });
        layer->backward(team, batch * 2 * plan.modes, end.spectra, merged, spectra);
        unmix(team, layers - 1);
      }
      for (Index i = layers - merges - 1; i >= 0; --i) {
        const bool is_last = i + 1 == layers;
        const T *in = input(i), *z = saved[i].before_gelu;
        dft.sweep(team, batch, is_last ? Synthesis<T>{} : through_modes,
                  {&plan.output, width, nullptr, spectra, d.blocks[i].bias},
                  {{is_last ? end.before_gelu : nullptr, head.hidden},
                   {!is_last  ? nullptr
                    : head.w1 ? end.input
                              : grad,
                    width},
                   {field, width},
                   {z, width},
                   {in, width}},
                  [&](const Tile<T>& t) {
                    const Index at = t.first * width;
                    T* const sum = epilogues[i].chains() ? sums[t.rank] : t.data;
                    if (is_last)
                      from_head(t, sum);
                    else
                      add(t.points * width, t.data, field + at, sum);
                    epilogues[i].backward(t, in + at, advanced(z, t.first, width), sum, field + at);
                  });
        unmix(team, i);
      }
      if (lifting.w1 || d.x)
        dft.sweep(team, batch, through_modes, {}, {{field, width}}, [&](const Tile<T>& t) {
          const Index at = t.first * width;
          add(t.points * width, t.data, field + at, lifting.w1 ? t.data : d.x + at);
          if (!lifting.w1) return;
          lift.backward(t.rank, t.part, t.points, channels_last(x, t.first, t.points, sums[t.rank]),
                        nullptr, t.data, advanced(d.x, t.first, lifting.in), nullptr, t.ahead);
        });
      team.each_part(layers + 2, [&](int, Range range) {
        const MlpGradients<T>& next = has_mlp ? d.blocks.back().mlp : d.head;
        for (Index i = range.begin; i < range.end; ++i)
          if (i < layers - merges)
            epilogues[i].write(d.blocks[i]);
          else if (i < layers)
            ending->write(next), layer->write(next, d.blocks[i], batch);
          else if (i == layers && lifting.w1)
            lift.write(d.lifting);
          else if (i > layers && head.w1 && (has_mlp || !merges))
            project.write(d.head);
      });
    });
  }

 private:
  const MlpWeights<T>& after_blocks() const {
    return blocks.back().mlp.w1 ? blocks.back().mlp : head;
  }
  Index merged_width() const { return merges ? after_blocks().hidden : 0; }

  // All blocks that have corners have equally many.
  Index corners() const {
    Index most = 0;
    for (const BlockWeights<T>& w : blocks) most = std::max(most, w.weight.corners);
    return most;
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

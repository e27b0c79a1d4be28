// Threads and their scratch memory. Work is cut into a fixed set of parts, and sums are kept per
// part and joined in order, so results repeat bit for bit at a fixed thread count.
#pragma once

#include <algorithm>
#include <memory>
#include <new>
#include <vector>

#include "simd.h"
#include "threads.h"

namespace nstagger {

struct Range {
  Index begin, end;
};

constexpr int kMostHelpingThreads = 8;

// A few parts each let a thread that is held up be helped.
constexpr int part_count(int threads) {
  return threads > 1 && threads <= kMostHelpingThreads ? 4 * threads : threads;
}

// Counts the claims on one thread's parts, over all loops of a parallel region.
struct alignas(128) Tickets {
  std::atomic<Index> drawn{0};
};

struct Team {
  int rank = 0, size = 1;
  Tickets* tickets = nullptr;
  Index* loops_done = nullptr;
  threads::Barrier* meeting = nullptr;
  int planned = 1;  // Work is cut for this many threads, so results repeat however many turn up.

  Range share(Index count) const {
    return size == 1 ? Range{0, count} : Range{count * rank / size, count * (rank + 1) / size};
  }

  // This thread by itself. It keeps its rank, and so its scratch memory.
  Team alone() const { return {rank}; }

  // body(part, range) for each part of `count` items; then a barrier. A thread begins with its own
  // share, which its cache holds from the last loop, and then helps the others.
  template <class Body>
  void each_part(Index count, Body body) const {
    const int parts = part_count(planned);
    const bool helps = size > 1 && planned <= kMostHelpingThreads;
    for (int turn = 0; turn < (helps ? size : 1); ++turn) {
      const int owner = (rank + turn) % size;
      const Range own = Team{owner, size}.share(parts);
      for (Index part = own.begin - 1; (part = helps ? claim(owner, own) : part + 1) < own.end;)
        body(int(part), Team{int(part), parts}.share(count));
    }
    if (helps) ++*loops_done;
    barrier();
  }

  void barrier() const {
    if (size > 1) meeting->wait(size);
  }

 private:
  // In each loop, every thread has also drawn one ticket in vain.
  Index claim(int owner, Range own) const {
    const Index earlier = *loops_done * (own.end - own.begin + size);
    return own.begin + tickets[owner].drawn.fetch_add(1) - earlier;
  }
};

// The body must not throw, so all memory is taken before it starts.
template <class Body>
void parallel(int thread_count, Body body) {
  Tickets tickets[kMostHelpingThreads];
  threads::Barrier meeting;
  const auto member = [&](int rank, int size) __attribute__((noinline)) {
    Index loops_done = 0;
    body(Team{rank, size, tickets, &loops_done, &meeting, thread_count});
  };
  thread_count > 1 ? threads::run(thread_count, member) : member(0, 1);
}

// Hands out uninitialised memory that the calling thread keeps between calls: fresh pages cost
// more than a small kernel does. One Arena may be alive per thread.
class Arena {
 public:
  Arena() = default;
  Arena(const Arena&) = delete;

  ~Arena() {
    std::size_t held = 0;
    for (const Block& block : blocks()) held += block.bytes;
    if (held > kKeptBytes) blocks().clear();
  }

  template <class T>
  T* take(Index count) {
    if (next_ == blocks().size()) blocks().emplace_back();
    Block& block = blocks()[next_++];
    const std::size_t bytes = std::max<Index>(count, 1) * sizeof(T);
    if (block.bytes < bytes) {
      block.data.reset(::operator new(bytes, kAlignment));
      block.bytes = bytes;
    }
    return static_cast<T*>(block.data.get());
  }

  // One buffer of `count` elements for each thread, on cache lines of their own.
  template <class T>
  std::vector<T*> take_each(int threads, Index count) {
    std::vector<T*> buffers(threads);
    for (T*& buffer : buffers) buffer = take<T>(count);
    return buffers;
  }

 private:
#ifdef __SANITIZE_ADDRESS__
  static constexpr std::size_t kKeptBytes = 0;  // exact sizes, so that an overrun is seen
#else
  static constexpr std::size_t kKeptBytes = std::size_t(64) << 20;
#endif
  static constexpr std::align_val_t kAlignment{128};
  struct Release {
    void operator()(void* data) const { ::operator delete(data, kAlignment); }
  };
  struct Block {
    std::unique_ptr<void, Release> data;
    std::size_t bytes = 0;
  };
  static std::vector<Block>& blocks() {
    static thread_local std::vector<Block> kept;
    return kept;
  }
  std::size_t next_ = 0;
};

// A sum of arrays over all tiles. Each part adds to a short partial sum, which is moved to float64
// before its rounding error can grow with the number of points. A part clears its own memory when
// it first needs it.
template <class T>
class Accumulator {
 public:
  Accumulator(Arena& arena, int threads, Index count)
      : count_(count),
        parts_(part_count(threads)),
        pitch_(ceil_div(count, kApart) * kApart),
        partial_(arena.take<T>(parts_ * pitch_)),
        total_(arena.take<double>(parts_ * pitch_)),
        tiles_(arena.take<Index>(parts_ * kApart)) {
    for (int part = 0; part < parts_; ++part) tiles_[part * kApart] = 0;
  }

  // The array to add one tile's contribution to.
  T* next(int part) {
    T* partial = partial_ + part * pitch_;
    const Index before = tiles_[part * kApart]++;
    if (before % kTilesPerPartial) return partial;
    double* total = total_ + part * pitch_;
    if (before == kTilesPerPartial) std::copy_n(partial, count_, total);
    for (Index i = 0; before > kTilesPerPartial && i < count_; ++i) total[i] += partial[i];
    std::fill_n(partial, count_, T(0));
    return partial;
  }

  void write(T* out) const {
    if (tiles_[0] <= kTilesPerPartial) std::fill_n(total_, count_, 0.0);
    for (int part = 0; part < parts_; ++part) {
      const Index tiles = tiles_[part * kApart], at = part * pitch_;
      if (part && tiles > kTilesPerPartial)
        for (Index i = 0; i < count_; ++i) total_[i] += total_[at + i];
      if (tiles)
        for (Index i = 0; i < count_; ++i) total_[i] += partial_[at + i];
    }
    std::copy_n(total_, count_, out);
  }

 private:
  static constexpr Index kTilesPerPartial = 32, kApart = 32;  // no two parts share a cache line
  Index count_;
  int parts_;
  Index pitch_;
  T* partial_;
  double* total_;
  Index* tiles_;
};

}  // namespace nstagger

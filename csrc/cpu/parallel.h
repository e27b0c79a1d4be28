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

// A few parts each let a thread that is held up be overtaken.
constexpr int part_count(int threads) {
  return threads > 1 && threads <= 8 ? 4 * threads : threads;
}

struct Team {
  int rank = 0, size = 1;
  // Parts are claimed by tickets from one counter. Each thread tracks where its current loop's
  // begin.
  std::atomic<Index>* tickets = nullptr;
  Index* first_ticket = nullptr;
  int planned = 1;  // Work is cut for this many threads, so results repeat however many turn up.

  Range share(Index count) const { return {count * rank / size, count * (rank + 1) / size}; }

  // body(part, range) for each part of `count` items, on whichever thread is free; then a barrier.
  template <class Body>
  void each_part(Index count, Body body) const {
    const int parts = part_count(planned);
    for (int part = claim(-1); part < parts; part = claim(part))
      body(part, Team{part, parts}.share(count));
    if (size == 1) return;
    *first_ticket += parts + size;  // each thread has also drawn one ticket in vain
    barrier();
  }

  void barrier() const {
    if (size > 1) threads::barrier();
  }

 private:
  int claim(int previous) const {
    return size == 1 ? previous + 1 : int(tickets->fetch_add(1) - *first_ticket);
  }
};

// The body must not throw, so all memory is taken before it starts.
template <class Body>
void parallel(int thread_count, Body body) {
  std::atomic<Index> tickets{0};
  const auto member = [&](int rank, int size) __attribute__((noinline)) {
    Index first_ticket = 0;
    body(Team{rank, size, &tickets, &first_ticket, thread_count});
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

// A sum of arrays over all tiles. Each part adds to a short partial sum, which is
// moved to float64 before its rounding error can grow with the number of points.
template <class T>
class Accumulator {
 public:
  Accumulator(Arena& arena, int threads, Index count)
      : count_(count),
        partial_(arena.take_each<T>(parts(threads), count)),
        total_(arena.take_each<double>(parts(threads), count + 1)) {
    for (int part = 0; part < parts(threads); ++part) {
      std::fill_n(partial_[part], count, T(0));
      std::fill_n(total_[part], count + 1, 0.0);
    }
  }

  // The array to add one tile's contribution to.
  T* next(int part) {
    double& tiles = total_[part][count_];
    if (++tiles > kTilesPerPartial) {
      for (Index i = 0; i < count_; ++i) total_[part][i] += partial_[part][i];
      std::fill_n(partial_[part], count_, T(0));
      tiles = 1;
    }
    return partial_[part];
  }

  void write(T* out) const {
    for (std::size_t part = 0; part < total_.size(); ++part)
      for (Index i = 0; i < count_; ++i)
        total_[0][i] += partial_[part][i] + (part ? total_[part][i] : 0.0);
    std::copy_n(total_[0], count_, out);
  }

 private:
  // The system may grant fewer threads than were asked for.
  static int parts(int threads) { return std::max(threads, part_count(std::min(threads, 8))); }
  static constexpr int kTilesPerPartial = 32;
  Index count_;
  std::vector<T*> partial_;
  std::vector<double*> total_;
};

}  // namespace nstagger

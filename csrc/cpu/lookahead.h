// Fetching the memory that the next tile will need while this one is worked on.
#pragma once

#include <algorithm>
#include <initializer_list>

#include "simd.h"

namespace nstagger {

// A field that pointwise work will read or write, and that is therefore fetched ahead.
template <class T>
struct Touched {
  const T* field;
  Index channels;
};

// Kernels report their work as they go, and the fetches are spread over as much of it as earlier
// tiles took. All at once, they would stall the processor as the loads would have.
class Lookahead {
 public:
  // Begins a list of what the next tile needs. What is left of the last list is fetched now.
  void restart() {
    fetch(listed_);
    asked_ += listed_ - asked_ / 8, work_ -= work_ / 8;
    pace_ = kUnit * asked_ / std::max<Index>(work_, 1) * 9 / 8;
    listed_ = count_ = next_ = 0;
  }

  template <class T>
  void restart(std::initializer_list<Touched<T>> fields, Index first, Index points) {
    restart();
    for (const auto& [field, channels] : fields) add(field, first * channels, points * channels);
  }

  // `rows` runs of `count` numbers, `stride` apart. A null field is passed over.
  template <class T>
  void add(const T* field, Index first, Index count, Index rows = 1, Index stride = 0) {
    if (!field || count <= 0 || rows <= 0 || count_ == kStreams) return;
    const Index lines = ceil_div(count * sizeof(T), kLine);
    streams_[count_++] = {reinterpret_cast<std::uintptr_t>(field + first), lines, rows,
                          stride * Index(sizeof(T))};
    listed_ += lines * rows;
  }

  // `work` is in vector products.
  NS_INLINE void during(Index work) {
    work_ += work, credit_ += work * pace_;
    if (credit_ >= kUnit) fetch(credit_ / kUnit), credit_ %= kUnit;
  }

 private:
  static constexpr Index kLine = 64, kUnit = 1024, kStreams = 8;
  struct Stream {
    std::uintptr_t at;
    Index lines, rows, stride;
  };

  __attribute__((noinline)) void fetch(Index lines) {
    while (lines > 0) {
      if (!left_) {
        if (next_ == count_) return;
        Stream& stream = streams_[next_];
        at_ = stream.at, left_ = stream.lines, stream.at += stream.stride;
        next_ += --stream.rows == 0;
      }
      const Index now = std::min(lines, left_);
      for (Index i = 0; i < now; ++i)
        __builtin_prefetch(reinterpret_cast<const void*>(at_ + i * kLine), 0, 2);
      at_ += now * kLine, left_ -= now, lines -= now;
    }
  }

  Stream streams_[kStreams];
  std::uintptr_t at_ = 0;
  Index left_ = 0, count_ = 0, next_ = 0, listed_ = 0;
  Index asked_ = 0, work_ = 0, pace_ = 0, credit_ = 0;
};

}  // namespace nstagger

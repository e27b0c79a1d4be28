// Where a kernel's threads come from. With GCC's OpenMP they are torch's own, so that the two never
// compete for cores. Other OpenMP runtimes would be a second one beside torch's, so builds without
// it keep a pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <deque>
#include <mutex>
#include <system_error>
#include <thread>
#ifdef _OPENMP
#include <omp.h>
#endif
#ifndef _WIN32
#include <unistd.h>
#endif

namespace nstagger::threads {

using Clock = std::chrono::steady_clock;

// The one T of this process. It is never destroyed, since its threads outlive main(), and a forked
// child, which inherits no threads, gets a new one.
template <class T>
T& of_this_process() {
  struct Owned {
    long process;
    T value;
  };
#ifdef _WIN32
  const long process = 0;
#else
  const long process = getpid();
#endif
  static std::atomic<Owned*> shared{nullptr};
  Owned* known = shared.load();
  if (known && known->process == process) return known->value;
  Owned* fresh = new Owned{process, {}};
  if (shared.compare_exchange_strong(known, fresh)) return fresh->value;
  delete fresh;
  return known->value;
}

// A number that only grows, and that threads can wait for: briefly awake, then asleep.
class Signal {
 public:
  unsigned value() const { return value_.load(); }

  void advance() {
    {
      const std::lock_guard lock(mutex_);
      ++value_;
    }
    changed_.notify_all();
  }

  void wait_past(unsigned seen, Clock::duration awake) {
    for (const Clock::time_point end = Clock::now() + awake; Clock::now() < end;)
      if (value() != seen) return;
    std::unique_lock lock(mutex_);
    changed_.wait(lock, [&] { return value() != seen; });
  }

 private:
  std::atomic<unsigned> value_{0};
  std::mutex mutex_;
  std::condition_variable changed_;
};

// libgomp waits by spinning for milliseconds. If another process takes a core, the spinning thread
// then holds the core that its late partner needs, in torch's ops as in ours. libgomp spins only
// briefly while it has more threads than cores (see GOMP_SPINCOUNT in its manual), so an idle team
// is kept for as long as threads arrive late. No result depends on this.
class CrowdWatch {
 public:
  static constexpr auto kLate = std::chrono::microseconds(1500);

  bool is_crowded() const { return crowded_; }

  void note_delay() {
    const Clock::time_point now = Clock::now();
    const std::lock_guard lock(mutex_);
    if (now - last_ < kOneEvent) return;
    recent_ = now - last_ < kForgotten ? recent_ + 1 : 1;
    last_ = now;
    if (recent_ < kDelaysThatCount || crowded_) return;
    crowded_ = true;
    try {
      std::thread([this] { hold_idle_team(); }).detach();
    } catch (const std::system_error&) {
      crowded_ = false;
    }
  }

 private:
  static constexpr int kDelaysThatCount = 3;
  // Another process that runs briefly delays many barriers in a row, and makes no crowd.
  static constexpr auto kOneEvent = std::chrono::milliseconds(30);
  static constexpr auto kForgotten = std::chrono::milliseconds(200);
  static constexpr auto kHeld = std::chrono::seconds(2);

  // The team lives until this thread ends.
  void hold_idle_team() {
#ifdef _OPENMP
#pragma omp parallel num_threads(omp_get_num_procs() + 1)
    std::this_thread::yield();
#endif
    for (;;) {
      std::this_thread::sleep_for(kHeld);
      const std::lock_guard lock(mutex_);
      crowded_ = Clock::now() - last_ < kForgotten && recent_ >= kDelaysThatCount;
      if (!crowded_) return;
    }
  }

  std::mutex mutex_;
  Clock::time_point last_;
  int recent_ = 0;
  std::atomic<bool> crowded_{false};
};

// In a crowd a waiting thread soon gives up its core, which a partner may need; otherwise it stays
// awake, since a virtual core is slow to wake. One that leaves late has had to wait for a core,
// which the watch must hear of even if the parallel region is a long one.
class alignas(128) Barrier {
 public:
  void wait(int size) {
    const unsigned seen = passed_.value();
    if (++arrived_ == size) {
      arrived_ = 0, passed_at_ = Clock::now();
      return passed_.advance();
    }
    CrowdWatch& watch = of_this_process<CrowdWatch>();
    passed_.wait_past(seen, watch.is_crowded() ? kCrowdedAwake : kAwake);
    if (Clock::now() - passed_at_.load() > CrowdWatch::kLate) watch.note_delay();
  }

 private:
  static constexpr std::chrono::microseconds kAwake{2000}, kCrowdedAwake{10};
  std::atomic<int> arrived_{0};
  std::atomic<Clock::time_point> passed_at_{Clock::time_point()};
  Signal passed_;
};

#ifdef _OPENMP

constexpr const char* kSource = "OpenMP";

// body(rank, size) on each thread.
template <class Body>
void run(int count, Body body) {
  CrowdWatch& watch = of_this_process<CrowdWatch>();
  if (count == 2 && watch.is_crowded()) count = 1;  // a lone partner without a core gains nothing
  const Clock::time_point start = Clock::now();
  std::atomic<bool> late{false};
#pragma omp parallel num_threads(count)
  {
    if (Clock::now() - start > CrowdWatch::kLate) late = true;
    body(omp_get_thread_num(), omp_get_num_threads());
  }
  if (late) watch.note_delay();
}

#else

constexpr const char* kSource = "own pool";

// Runs one job at a time; other callers wait for their turn.
class Pool {
 public:
  using Job = void (*)(void* context, int rank, int size);

  void run(int count, Job job, void* context) {
    const std::lock_guard turn(turn_);
    while (int(starts_.size()) < count - 1 && add_worker()) continue;
    job_ = job, context_ = context, size_ = std::min(count, int(starts_.size()) + 1);
    for (int rank = 1; rank < size_; ++rank) starts_[rank - 1].advance();
    work(0);
  }

 private:
  static constexpr auto kAwake = std::chrono::microseconds(50);

  void work(int rank) {
    job_(context_, rank, size_);
    finished_.wait(size_);
  }

  bool add_worker() {
    Signal& start = starts_.emplace_back();
    try {
      std::thread([this, &start, rank = int(starts_.size())] {
        for (unsigned done = 0;; ++done) start.wait_past(done, kAwake), work(rank);
      }).detach();
      return true;
    } catch (const std::system_error&) {
      starts_.pop_back();
      return false;
    }
  }

  std::mutex turn_;
  std::deque<Signal> starts_;
  Barrier finished_;
  Job job_ = nullptr;
  void* context_ = nullptr;
  int size_ = 1;
};

template <class Body>
void run(int count, Body body) {
  const auto job = [](void* context, int rank, int size) {
    (*static_cast<Body*>(context))(rank, size);
  };
  of_this_process<Pool>().run(count, job, &body);
}

#endif

}  // namespace nstagger::threads

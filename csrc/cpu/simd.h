// Vectors as wide as the instruction set that this translation unit is compiled for.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define NS_ALWAYS __attribute__((always_inline))
#define NS_INLINE inline NS_ALWAYS
#define NS_UNROLLED(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); ++i)
#ifdef __clang__
#define NS_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define NS_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a == b){__VA_ARGS__})
#endif

namespace nstagger {

using Index = std::int64_t;

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

template <class T>
struct Simd {
  typedef T Vector __attribute__((vector_size(kVectorBytes)));
  typedef T Unaligned __attribute__((vector_size(kVectorBytes), aligned(sizeof(T))));
};
template <class T>
using Vec = typename Simd<T>::Vector;
template <class T>
constexpr int kWidth = kVectorBytes / sizeof(T);
using Ints = Vec<std::int32_t>;

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

// Hides a pointer's origin. Otherwise GCC works out every row's address ahead of the loops and
// spills them, which costs a short product a third of its time.
template <class P>
NS_INLINE P* opaque(P* pointer) {
  asm volatile("" : "+r"(pointer));
  return pointer;
}

// Moves on by whole points, and keeps null as it is.
template <class T>
T* advanced(T* field, Index points, Index channels) {
  return field ? field + points * channels : nullptr;
}

template <class T>
NS_INLINE Vec<T> splat(T value) {
  return value - Vec<T>{};
}

template <class T>
NS_INLINE Vec<T> load(const T* from) {
  return *reinterpret_cast<const typename Simd<T>::Unaligned*>(from);
}

template <class T>
NS_INLINE void store(T* to, Vec<T> value) {
  *reinterpret_cast<typename Simd<T>::Unaligned*>(to) = value;
}

// The first `count` elements, then zeros. Touches no memory past them.
template <class T>
NS_INLINE Vec<T> load_partial(const T* from, int count) {
  [[maybe_unused]] const int words = count * int(sizeof(T) / 4);
  // AddressSanitizer cannot see into masked loads, so its build takes the plain loop.
#if defined(__AVX512F__) && !defined(__SANITIZE_ADDRESS__)
  return (Vec<T>)_mm512_maskz_loadu_ps(__mmask16((1u << words) - 1), from);
#elif defined(__AVX2__) && !defined(__SANITIZE_ADDRESS__)
  const Ints mask = Ints{0, 1, 2, 3, 4, 5, 6, 7} < words;
  return (Vec<T>)_mm256_maskload_ps(reinterpret_cast<const float*>(from), (__m256i)mask);
#else
  Vec<T> value{};
  NS_UNROLLED (i, kWidth<T>) value[i] = i < count ? from[i] : T(0);
  return value;
#endif
}

// Otherwise GCC loads it again for each use, and the loads hold up the products.
template <class Vector>
NS_INLINE Vector in_register(Vector value) {
#if defined(__AVX2__)
  asm("" : "+v"(value));
#endif
  return value;
}

template <class T>
NS_INLINE Vec<T> square_root(Vec<T> value) {
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) return _mm512_sqrt_ps(value);
#elif defined(__AVX2__)
  if constexpr (sizeof(T) == 4) return _mm256_sqrt_ps(value);
#endif
  NS_UNROLLED (i, kWidth<T>) value[i] = std::sqrt(value[i]);
  return value;
}

// Needs count < kWidth.
template <class T>
NS_INLINE void store_partial(T* to, Vec<T> value, int count) {
#if defined(__AVX512F__) && !defined(__SANITIZE_ADDRESS__)
  _mm512_mask_storeu_ps(to, __mmask16((1u << count * int(sizeof(T) / 4)) - 1), (__m512)value);
#else
  // Power-of-two pieces, because AVX2's masked store is slow on AMD.
  T elements[kWidth<T>];
  std::memcpy(elements, &value, sizeof value);
  int done = 0;
#pragma GCC unroll 16
  for (int piece = kWidth<T> / 2; piece > 0; piece /= 2) {
    if (count & piece) {
      std::memcpy(to + done, elements + done, piece * sizeof(T));
      done += piece;
    }
  }
#endif
}

// body(i, read, write) for each vector of a range. In the last, read and write stop at its end.
template <class T, class Body>
NS_INLINE void each_vector(Index begin, Index end, Body body) {
  Index i = begin;
  for (; i + kWidth<T> <= end; i += kWidth<T>)
    body(
        i, [](const T* from) { return load(from); }, [](T* to, Vec<T> value) { store(to, value); });
  if (const int count = int(end - i))
    body(
        i, [=](const T* from) { return load_partial(from, count); },
        [=](T* to, Vec<T> value) { store_partial(to, value, count); });
}

// function(first, second, inputs[i]...) sets both results, a vector at a time. A result may be one
// of the inputs: the last vector, which can overlap the one before it, is worked out first.
template <class T, class Function, class... Inputs>
NS_INLINE void map2(Index count, T* first, T* second, Function function, const Inputs*... inputs) {
  const Index last = count - kWidth<T>;
  Vec<T> a, b, last_a, last_b;
  if (last < 0) {
    function(a, b, load_partial(inputs, int(count))...);
    store_partial(first, a, int(count));
    if (second) store_partial(second, b, int(count));
    return;
  }
  function(last_a, last_b, load(inputs + last)...);
  for (Index i = 0; i < last; i += kWidth<T>) {
    function(a, b, load(inputs + i)...);
    store(first + i, a);
    if (second) store(second + i, b);
  }
  store(first + last, last_a);
  if (second) store(second + last, last_b);
}

// out[i] = function(inputs[i]...)
template <class T, class Function, class... Inputs>
NS_INLINE void map(Index count, T* out, Function function, const Inputs*... inputs) {
  const auto twice = [&](Vec<T>& a, Vec<T>& b, auto... values)
                         NS_ALWAYS { a = b = function(values...); };
  map2<T>(count, out, nullptr, twice, inputs...);
}

// For short runs, where a call to memmove costs more than the copy.
template <class T>
NS_INLINE void copy(Index count, const T* from, T* to) {
  each_vector<T>(0, count, [=](Index i, auto read, auto write) NS_ALWAYS {
    write(to + i, in_register(read(from + i)));
  });
}

// Half is added to half, which stays in registers.
template <class T, int Bytes = kVectorBytes, class Vector>
NS_INLINE T sum(Vector value) {
  if constexpr (Bytes == 2 * sizeof(T)) {
    return value[0] + value[1];
  } else {
    typedef T Half __attribute__((vector_size(Bytes / 2)));
    Half halves[2];
    std::memcpy(halves, &value, Bytes);
    return sum<T, Bytes / 2>(halves[0] + halves[1]);
  }
}

template <class T>
NS_INLINE void prefetch(const T* from, Index count) {
  for (Index i = 0; i < count; i += 64 / sizeof(T)) __builtin_prefetch(from + i, 0, 2);
}

// To an aligned address. A usual store first reads the line that it is about to replace. Another
// thread sees these only after finish_uncached().
template <class T>
NS_INLINE void store_uncached(T* to, Vec<T> value) {
#if defined(__AVX512F__)
  _mm512_stream_si512(reinterpret_cast<__m512i*>(to), (__m512i)value);
#elif defined(__AVX2__)
  _mm256_stream_si256(reinterpret_cast<__m256i*>(to), (__m256i)value);
#else
  store(to, value);
#endif
}

NS_INLINE void finish_uncached() {
#if defined(__AVX2__)
  _mm_sfence();
#endif
}

template <class T>
struct Rows {
  T* data = nullptr;
  Index stride = 0;
  NS_INLINE T* operator[](Index row) const { return data + row * stride; }
};

#if defined(__AVX2__)
// Four columns of a vector's worth of rows. The loads do the part that crosses 128-bit lanes.
NS_INLINE void transpose_quads(Rows<const float> in, Rows<float> out) {
  Vec<float> a[4];
#if defined(__AVX512F__)
#define NS_IN_LANES(name, ...) _mm512_##name##_ps(__VA_ARGS__)
  NS_UNROLLED (k, 4) {
    __m512 rows = _mm512_broadcast_f32x4(_mm_loadu_ps(in[k]));
    NS_UNROLLED (lane, 3)
      rows =
          _mm512_mask_broadcast_f32x4(rows, 0xF0 << 4 * lane, _mm_loadu_ps(in[k + 4 * lane + 4]));
    a[k] = rows;
  }
#else
#define NS_IN_LANES(name, ...) _mm256_##name##_ps(__VA_ARGS__)
  NS_UNROLLED (k, 4) a[k] = _mm256_loadu2_m128(in[k + 4], in[k]);
#endif
  const auto low01 = NS_IN_LANES(unpacklo, a[0], a[1]), high01 = NS_IN_LANES(unpackhi, a[0], a[1]);
  const auto low23 = NS_IN_LANES(unpacklo, a[2], a[3]), high23 = NS_IN_LANES(unpackhi, a[2], a[3]);
  store<float>(out[0], NS_IN_LANES(shuffle, low01, low23, 0x44));
  store<float>(out[1], NS_IN_LANES(shuffle, low01, low23, 0xEE));
  store<float>(out[2], NS_IN_LANES(shuffle, high01, high23, 0x44));
  store<float>(out[3], NS_IN_LANES(shuffle, high01, high23, 0xEE));
#undef NS_IN_LANES
}
#endif

// out (columns x rows) = in (rows x columns) transposed.
template <class T>
void transpose(Rows<const T> in, Index rows, Index columns, Rows<T> out) {
  Index tiled_rows = 0, tiled_columns = 0;
#if defined(__AVX2__)
  if constexpr (sizeof(T) == 4) {
    constexpr int W = kWidth<T>;
    tiled_rows = rows < W ? 0 : rows, tiled_columns = columns < 4 ? 0 : columns;
    // A last tile steps back over its neighbour.
    for (Index row = 0; row < tiled_rows; row += W)
      for (Index column = 0; column < tiled_columns; column += 4) {
        const Index i = std::min(row, rows - W), j = std::min(column, columns - 4);
        transpose_quads({in[i] + j, in.stride}, {out[j] + i, out.stride});
      }
  }
#endif
  for (Index i = 0; i < rows; ++i)
    for (Index j = i < tiled_rows ? tiled_columns : 0; j < columns; ++j) out[j][i] = in[i][j];
}

template <class T>
void transpose(const T* in, Index rows, Index columns, T* out) {
  transpose<T>({in, columns}, rows, columns, {out, rows});
}

}  // namespace nstagger

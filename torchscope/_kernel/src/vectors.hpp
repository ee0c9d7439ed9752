// Vectors of doubles as wide as the instruction set that this copy of the kernel is built for,
// arrays that are padded to a whole number of them, and the elementary functions on them.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <new>
#include <vector>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#if defined(__AVX512F__)
constexpr int LANES = 8;
#elif defined(__AVX2__)
constexpr int LANES = 4;
#else
constexpr int LANES = 2;
#endif
constexpr double INF = std::numeric_limits<double>::infinity();

using Vec = double __attribute__((vector_size(LANES * sizeof(double))));
using Bits = std::uint64_t __attribute__((vector_size(LANES * sizeof(double))));

// A load that crosses a cache line takes twice as long, so arrays begin on one.
template <class T> struct CacheAligned {
  using value_type = T;
  static constexpr std::align_val_t LINE{64};
  CacheAligned() = default;
  template <class U> CacheAligned(const CacheAligned<U> &) {}
  T *allocate(std::size_t count) { return static_cast<T *>(operator new(count * sizeof(T), LINE)); }
  void deallocate(T *memory, std::size_t) { operator delete(memory, LINE); }
  bool operator==(const CacheAligned &) const { return true; }
  bool operator!=(const CacheAligned &) const { return false; }
};
using Array = std::vector<double, CacheAligned<double>>;

template <class Container> int count_of(const Container &items) { return int(items.size()); }

inline int padded(int count, int multiple = LANES) {
  return (count + multiple - 1) / multiple * multiple;
}

// Row-major and zero at first. `matrix[i]` is row i, which is padded to whole vectors.
class Matrix {
public:
  Matrix() = default;
  Matrix(int rows, int columns) : stride(padded(columns)), entries(rows * stride) {}
  double *operator[](int row) { return entries.data() + row * stride; }
  const double *operator[](int row) const { return entries.data() + row * stride; }

private:
  std::size_t stride = 0;
  Array entries;
};

inline Vec load(const double *source) {
  Vec vector;
  std::memcpy(&vector, source, sizeof vector);
  return vector;
}

inline Vec load(const float *source) {
  // GCC 12 converts vectors of floats in halves unless it is told the instruction.
#if defined(__AVX512F__)
  return _mm512_maskz_cvtps_pd(0xff, _mm256_loadu_ps(source));
#elif defined(__AVX2__)
  return _mm256_cvtps_pd(_mm_loadu_ps(source));
#else
  return Vec{source[0], source[1]};
#endif
}

// The first `count` numbers at `source`, and then zeros. Nothing beyond those is read.
template <class T> Vec load_first(const T *source, int count) {
  if (count == LANES)
    return load(source);
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == sizeof(double))
    return _mm512_maskz_loadu_pd((1 << count) - 1, source);
  else
    return _mm512_maskz_cvtps_pd(0xff, _mm256_maskz_loadu_ps((1 << count) - 1, source));
#else
  Vec vector{};
  for (int lane = 0; lane < count; lane++)
    vector[lane] = source[lane];
  return vector;
#endif
}

inline void store(double *target, Vec vector) { std::memcpy(target, &vector, sizeof vector); }
inline Vec all(double value) { return value - Vec{}; }
// Both return `second` where either is NaN.
inline Vec max(Vec first, Vec second) { return first > second ? first : second; }
inline Vec min(Vec first, Vec second) { return first < second ? first : second; }
inline Vec abs(Vec x) { return max(x, -x); }

inline double sum(Vec vector) {
  double lanes[LANES];
  store(lanes, vector);
  for (int half = LANES / 2; half; half /= 2)
    for (int lane = 0; lane < half; lane++)
      lanes[lane] += lanes[lane + half];
  return lanes[0];
}

// Accurate to a few units in the last place. It is inf above 709, and at least exp(-300), whose
// square is still a normal number: arithmetic on subnormal ones is a hundred times slower.
inline Vec exp(Vec x) {
  constexpr double ROUNDER = 0x1.8p52, LN2_HIGH = 0x1.62e42feep-1, LN2_LOW = 0x1.a39ef35793c76p-33;
  Vec inside = min(all(709), max(all(-300), x));
  // Adding ROUNDER leaves the nearest integer k in the last bits. Then exp(x) = 2^k exp(rest).
  Vec rounded = inside * 1.4426950408889634 + ROUNDER, k = rounded - ROUNDER;
  Vec rest = inside - k * LN2_HIGH - k * LN2_LOW, series = all(1);
#pragma GCC unroll 13
  for (int term = 13; term > 0; term--)
    series = 1 + series * (rest * (1.0 / term));
  return x > 709 ? all(INF) : series * Vec((Bits(rounded) + 1023) << 52);
}

// log(1 + x) for x from 0 to 1, as 2 atanh(x / (2 + x)).
inline Vec log1p(Vec x) {
  Vec ratio = x / (2 + x), square = ratio * ratio, series{};
#pragma GCC unroll 16
  for (int term = 31; term > 0; term -= 2)
    series = series * square + 1.0 / term;
  return 2 * ratio * series;
}

inline double dot(const double *first, const double *second, int count) {
  Vec even{}, odd{};
  int i = 0;
  for (; i + 2 * LANES <= count; i += 2 * LANES) {
    even += load(first + i) * load(second + i);
    odd += load(first + i + LANES) * load(second + i + LANES);
  }
  double total = i ? sum(even + odd) : 0;
  for (; i < count; i++)
    total += first[i] * second[i];
  return total;
}

// target += factor * source, on `count` entries and the padding after them.
inline void add_multiple(double *target, double factor, const double *source, int count) {
  for (int i = 0; i < count; i += LANES)
    store(target + i, load(target + i) + factor * load(source + i));
}

// target += factor * first * second, entry by entry, and likewise on the padding.
inline void add_products(double *target, double factor, const double *first, const double *second,
                         int count) {
  for (int i = 0; i < count; i += LANES)
    store(target + i, load(target + i) + factor * load(first + i) * load(second + i));
}

// target += the sum of factor * source over the `terms`. Four at a time saves loads and stores.
inline void add_combination(double *target,
                            const std::vector<std::pair<double, const double *>> &terms,
                            int count) {
  int t = 0;
  for (; t + 4 <= count_of(terms); t += 4) {
    const auto a = terms[t], b = terms[t + 1], c = terms[t + 2], d = terms[t + 3];
    for (int i = 0; i < count; i += LANES)
      store(target + i, load(target + i) + a.first * load(a.second + i) +
                            b.first * load(b.second + i) + c.first * load(c.second + i) +
                            d.first * load(d.second + i));
  }
  for (; t < count_of(terms); t++)
    add_multiple(target, terms[t].first, terms[t].second, count);
}

// Vectors of floats as wide as the processor's, from the vector extensions of GCC and Clang.
#pragma once

#include "block.h"

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#ifndef MIJAX_LANES  // the tests set it, to run every width on one machine
#if defined(__AVX512F__)
#define MIJAX_LANES 16
#elif defined(__AVX__)
#define MIJAX_LANES 8
#else
#define MIJAX_LANES 4
#endif
#endif

// Arrays of vectors stay in registers only if every loop over them is unrolled.
#define UNROLL _Pragma("GCC unroll 16")
#define UNROLL_TWICE _Pragma("GCC unroll 2")
#define NOINLINE __attribute__((noinline))     // gives a hot loop all the registers
#define ALWAYS __attribute__((always_inline))  // inlines a lambda
#define INLINE inline ALWAYS

namespace mijax {

constexpr Index LANES = MIJAX_LANES;

typedef float Vec __attribute__((vector_size(4 * LANES)));
typedef int32_t Flags __attribute__((vector_size(4 * LANES)));  // what comparing vectors gives: 0 or -1 in each lane
typedef uint32_t Words __attribute__((vector_size(4 * LANES)));
typedef float Four __attribute__((vector_size(16)));

INLINE Vec load(const float* from) {
  Vec v;
  __builtin_memcpy(&v, from, sizeof v);
  return v;
}

INLINE void store(float* to, Vec v) { __builtin_memcpy(to, &v, sizeof v); }
INLINE void add_to(float* to, Vec v) { store(to, load(to) + v); }
INLINE Vec where(Flags keep, Vec v) { return Vec(keep & Flags(v)); }
INLINE Vec relu(Vec v) { return where(~(v < 0), v); }  // keeps NaN, so that divergence shows

// In a maximum, NaN wins too.
INLINE Flags beats(Vec challenger, Vec holder) { return (challenger > holder) | (challenger != challenger); }

INLINE Vec square_root(Vec v) {
#if MIJAX_LANES == 16 && defined(__AVX512F__)
  return _mm512_maskz_sqrt_ps(0xFFFF, v);
#elif MIJAX_LANES == 8 && defined(__AVX__)
  return _mm256_sqrt_ps(v);
#elif MIJAX_LANES == 4 && defined(__SSE2__)
  return _mm_sqrt_ps(v);
#else
  for (Index lane = 0; lane < LANES; lane++) v[lane] = __builtin_sqrtf(v[lane]);
  return v;
#endif
}

INLINE Vec inverse_root(Vec v) {
#if MIJAX_LANES == 16 && defined(__AVX512F__)
  // One step of Newton's method takes the estimate's 14 bits to all of a float's, far sooner than a root and a
  // division.
  const Vec estimate = _mm512_maskz_rsqrt14_ps(0xFFFF, v);
  return estimate + estimate * (.5f - .5f * v * estimate * estimate);
#else
  return 1 / square_root(v);
#endif
}

// Without this, the compiler loads a vector again for each product that it is in.
INLINE Vec in_register(Vec v) {
#if (MIJAX_LANES == 16 && defined(__AVX512F__)) || (MIJAX_LANES == 8 && defined(__AVX__))
  asm("" : "+v"(v));
#endif
  return v;
}

INLINE void prefetch(const float* from, Index count) {
  for (Index at = 0; at < count; at += 16) __builtin_prefetch(from + at);
}

// Asks for a line in the second cache. It may lie outside any array.
INLINE void fetch_later(const float* from, Index offset) {
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(from) + offset * sizeof(float)), 0, 2);
}

INLINE Vec splat(float value) { return value - Vec{}; }

// The processor does not foresee loads that skip, or that cross into a new page, so long arrays are asked for well
// ahead.
template <Index AHEAD = 2048>
INLINE Vec load_and_look_ahead(const float* from) {
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(from) + AHEAD * sizeof(float)));
  return load(from);
}

// Only the first `count` floats exist, which may be more than a vector has. The other lanes are zero.
INLINE Vec load_some(const float* from, Index count) {
  if (count >= LANES) return load(from);
  Vec v = {};
  __builtin_memcpy(&v, from, count * sizeof(float));
  return v;
}

INLINE void store_some(float* to, Index count, Vec v) {
  count >= LANES ? store(to, v) : void(__builtin_memcpy(to, &v, count * sizeof(float)));
}

// The four lanes from 4 * part on.
INLINE Four quarter(Vec v, Index part) { return Four{v[4 * part], v[4 * part + 1], v[4 * part + 2], v[4 * part + 3]}; }

// A vector from quarters that lie `pitch` apart.
INLINE Vec joined(const Four* from, Index pitch) {
  Vec v;
  UNROLL
  for (Index lane = 0; lane < LANES; lane++) v[lane] = from[lane / 4 * pitch][lane % 4];
  return v;
}

INLINE Four sum_of_quarters(Vec v) {
  Four parts[LANES / 4];
  __builtin_memcpy(parts, &v, sizeof v);
  UNROLL
  for (Index part = 1; part < LANES / 4; part++) parts[0] += parts[part];
  return parts[0];
}

INLINE float total(Vec v) {
  const Four sums = sum_of_quarters(v);
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

// The totals of four vectors. Each round adds neighbouring lanes of two vectors, and leaves one.
INLINE Four totals(const Vec* four) {
  const auto halved = [](Vec a, Vec b) ALWAYS {
#if MIJAX_LANES == 16 && defined(__AVX512F__)
    return Vec(_mm512_maskz_shuffle_ps(0xFFFF, a, b, 0x88)) + Vec(_mm512_maskz_shuffle_ps(0xFFFF, a, b, 0xDD));
#elif MIJAX_LANES == 8 && defined(__AVX__)
    return Vec(_mm256_shuffle_ps(a, b, 0x88)) + Vec(_mm256_shuffle_ps(a, b, 0xDD));
#else
    Vec sums;
    UNROLL
    for (Index lane = 0; lane < LANES; lane++) {
      const Index even = lane / 4 * 4 + lane % 2 * 2;
      sums[lane] = lane % 4 < 2 ? a[even] + a[even + 1] : b[even] + b[even + 1];
    }
    return sums;
#endif
  };
  return sum_of_quarters(halved(halved(four[0], four[1]), halved(four[2], four[3])));
}

INLINE uint32_t bits_of(Flags flags) {
#if MIJAX_LANES == 16 && defined(__AVX512F__)
  return _mm512_test_epi32_mask(__m512i(flags), __m512i(flags));
#elif MIJAX_LANES == 8 && defined(__AVX__)
  return _mm256_movemask_ps(__m256(flags));
#elif MIJAX_LANES == 4 && defined(__SSE2__)
  return _mm_movemask_ps(__m128(flags));
#else
  uint32_t bits = 0;
  for (Index lane = 0; lane < LANES; lane++) bits |= flags[lane] & (1 << lane);
  return bits;
#endif
}

#if MIJAX_LANES == 16 && defined(__AVX512F__)
// Four rounds that interleave each row with the one eight further on transpose 16 x 16 floats.
INLINE void transpose_square(const float* from, Index from_pitch, float* to, Index to_pitch) {
  const Flags low = {0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23}, high = low + 8;
  Vec rows[5][16];
  UNROLL
  for (Index i = 0; i < 16; i++) rows[0][i] = load(from + i * from_pitch);
  UNROLL
  for (Index round = 0; round < 4; round++) {
    UNROLL
    for (Index i = 0; i < 16; i++) {
      rows[round + 1][i] =
          _mm512_permutex2var_ps(rows[round][i / 2], __m512i(i % 2 ? high : low), rows[round][i / 2 + 8]);
    }
  }
  UNROLL
  for (Index i = 0; i < 16; i++) store(to + i * to_pitch, rows[4][i]);
}
#elif MIJAX_LANES == 8 && defined(__AVX2__)
// The same for 8 x 8 floats. Loading the halves crosswise leaves two rounds, and both stay within a half.
INLINE void transpose_square(const float* from, Index from_pitch, float* to, Index to_pitch) {
  UNROLL
  for (Index column = 0; column < 8; column += 4) {
    __m256 rows[4];
    UNROLL
    for (Index i = 0; i < 4; i++) {
      const float* upper = from + i * from_pitch + column;
      rows[i] = _mm256_set_m128(_mm_loadu_ps(upper + 4 * from_pitch), _mm_loadu_ps(upper));
    }
    const __m256 a = _mm256_unpacklo_ps(rows[0], rows[2]), b = _mm256_unpacklo_ps(rows[1], rows[3]);
    const __m256 c = _mm256_unpackhi_ps(rows[0], rows[2]), d = _mm256_unpackhi_ps(rows[1], rows[3]);
    const Vec out[4] = {_mm256_unpacklo_ps(a, b), _mm256_unpackhi_ps(a, b), _mm256_unpacklo_ps(c, d),
                        _mm256_unpackhi_ps(c, d)};
    UNROLL
    for (Index i = 0; i < 4; i++) store(to + (column + i) * to_pitch, out[i]);
  }
}
#endif

// to[j * to_pitch + i] = from[i * from_pitch + j], for sides that are multiples of 4.
inline void transpose(Index rows, Index columns, const float* from, Index from_pitch, float* to, Index to_pitch) {
#if (MIJAX_LANES == 16 && defined(__AVX512F__)) || (MIJAX_LANES == 8 && defined(__AVX2__))
  if (rows % LANES == 0 && columns % LANES == 0) {
    for (Index i = 0; i < rows; i += LANES) {
      for (Index j = 0; j < columns; j += LANES)
        transpose_square(from + i * from_pitch + j, from_pitch, to + j * to_pitch + i, to_pitch);
    }
    return;
  }
#endif
  for (Index j = 0; j < columns; j += 4) {
    for (Index i = 0; i < rows; i += 4) {
      Four in[4];
      UNROLL
      for (Index q = 0; q < 4; q++) __builtin_memcpy(&in[q], from + (i + q) * from_pitch + j, sizeof(Four));
      // Two rounds of interleaving, which compilers turn into shuffles.
      const auto low = [](Four a, Four b) { return Four{a[0], b[0], a[1], b[1]}; };
      const auto high = [](Four a, Four b) { return Four{a[2], b[2], a[3], b[3]}; };
      const Four a = low(in[0], in[2]), b = low(in[1], in[3]), c = high(in[0], in[2]), d = high(in[1], in[3]);
      const Four out[4] = {low(a, b), high(a, b), low(c, d), high(c, d)};
      UNROLL
      for (Index q = 0; q < 4; q++) __builtin_memcpy(to + (j + q) * to_pitch + i, &out[q], sizeof(Four));
    }
  }
}

}  // namespace mijax

// Functions of vectors: sums, the exponential, activations with their slopes, and dropout.
#pragma once

#include "../vectors.h"
#include "maps.h"

namespace mijax {

// This and the next give b if either is NaN.
INLINE Vec greater(Vec a, Vec b) {
#if MIJAX_LANES == 16 && defined(__AVX512F__)
  return _mm512_maskz_max_ps(0xFFFF, a, b);
#elif MIJAX_LANES == 8 && defined(__AVX__)
  return _mm256_max_ps(a, b);
#else
  return a > b ? a : b;
#endif
}

INLINE Vec lesser(Vec a, Vec b) {
#if MIJAX_LANES == 16 && defined(__AVX512F__)
  return _mm512_maskz_min_ps(0xFFFF, a, b);
#elif MIJAX_LANES == 8 && defined(__AVX__)
  return _mm256_min_ps(a, b);
#else
  return a < b ? a : b;
#endif
}

INLINE Words lane_numbers() {
  Words numbers = {};
  UNROLL
  for (Index lane = 0; lane < LANES; lane++) numbers[lane] = lane;
  return numbers;
}

// The exponential of x <= 0, to a relative error of 3e-7 above -20. NaN stays NaN.
INLINE Vec exponential(Vec x) {
  // Adding 1.5 * 2^23 rounds to a whole number n and leaves n + 127 in the lowest bits, which is the exponent of 2^n.
  constexpr float ROUNDING = 12582912.0f + 127;
  x = greater(splat(-80.0f), x);
  const Vec rounded = x * 1.44269504f + ROUNDING, r = x - (rounded - ROUNDING) * 0.693147181f;
  // This polynomial is fitted to e^r for |r| <= ln(2) / 2.
  const Vec rest = ((((0.00829031f * r + 0.0418979f) * r + 0.1666764f) * r + 0.4999915f) * r + 0.9999997f) * r + 1.0f;
  return rest * Vec(Words(rounded) << 23);
}

// The logarithm of x >= 1, to within 2e-7.
INLINE Vec logarithm(Vec x) {
  // With x = 2^n m and m between the roots of a half and of two, ln(m) is a short series in (m - 1) / (m + 1).
  const Flags n = (Flags(x) - 0x3F3504F3) >> 23;
  const Vec m = Vec(Flags(x) - (n << 23)), r = (m - 1) / (m + 1), s = r * r;
  return __builtin_convertvector(n, Vec) * 0.693147181f + r * (2 + s * (2 / 3.0f + s * (2 / 5.0f + s * (2 / 7.0f))));
}

INLINE Vec magnitude(Vec v) { return Vec(Words(v) & 0x7FFFFFFFu); }

// An activation's output and its derivative. The compiler drops whichever of them is not read.
struct Activated {
  Vec value, slope;
};

template <Function function>
INLINE Activated activate(Vec x) {
  if constexpr (function == Function::ELU) {
    // The exponential of 0 is exactly 1, so no selection is needed, which would cost more without AVX-512's masks.
    const Vec positive = greater(Vec{}, x), rise = exponential(lesser(Vec{}, x));
    return {positive + (rise - 1), rise};
  } else if constexpr (function == Function::SQUARE) {
    return {x * x, x + x};
  } else if constexpr (function == Function::SILU) {
    const Vec small = exponential(-magnitude(x)), sigmoid = (x > 0 ? splat(1) : small) / (1 + small);
    return {x * sigmoid, sigmoid * (1 + x * (1 - sigmoid))};
  } else if constexpr (function == Function::GELU) {
    // The normal distribution's tail is formula 26.2.17 of Abramowitz and Stegun, which errs by less than 1e-7.
    const Vec density = 0.39894228f * exponential(-0.5f * x * x), t = 1 / (1 + 0.2316419f * magnitude(x));
    const Vec tail =
        density * t * ((((1.330274429f * t - 1.821255978f) * t + 1.781477937f) * t - 0.356563782f) * t + 0.31938153f);
    const Vec below = x > 0 ? 1 - tail : tail;
    return {x * below, below + x * density};
  } else if constexpr (function == Function::RELU) {
    return {relu(x), where(x > 0, splat(1))};
  } else {
    return {x, splat(1)};
  }
}

class Mask {
 public:
  explicit Mask(const Dropout& dropout)
      : dropout_(dropout),
        row_step_(uint32_t(dropout.reversed_rows ? 1 : dropout.trials) * GOLDEN),
        trial_step_(uint32_t(larger(dropout.reversed_rows, 1)) * GOLDEN),
        lane_steps_(lane_numbers() * trial_step_ + dropout.seed) {}

  // The row of one time of a map that has `times` times.
  INLINE Index row(Index map, Index time, Index times) const {
    return dropout_.reversed_rows ? time * (dropout_.reversed_rows / times) + map : map * times + time;
  }

  // The places of one vector, as the hash reads them. `row` counts the positions along all axes but the batch.
  INLINE Words places(Index row, Index trial) const { return lane_steps_ + step(row) + uint32_t(trial) * trial_step_; }
  INLINE uint32_t step(Index rows) const { return uint32_t(rows) * row_step_; }

  INLINE Flags keeps(Words hash) const {
    hash = (hash ^ (hash >> 16)) * 0x85EBCA6Bu;
    hash = (hash ^ (hash >> 13)) * 0xC2B2AE35u;
    return hash >= dropout_.drop_below;
  }

  // Drops or scales the values of one vector.
  INLINE Vec operator()(Vec v, Index row, Index trial) const {
    if (!dropout_.drop_below) return v;
    return keeps(places(row, trial)) ? v * dropout_.keep_scale : Vec{};
  }

 private:
  static constexpr uint32_t GOLDEN = 0x9E3779B1;
  const Dropout dropout_;
  const uint32_t row_step_, trial_step_;
  const Words lane_steps_;
};

}  // namespace mijax

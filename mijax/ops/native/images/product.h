// The matrix product to which both kinds of convolution come down. Its callers cut it into parts that fit the cache.
#pragma once

#include "../vectors.h"

namespace mijax::images {

// A tile of the result fills 24 of AVX-512's 32 registers with sums, and 12 on processors that have only 16.
constexpr Index TILE_ROWS = 6, TILE_VECTORS = LANES == 16 ? 4 : 2;
constexpr Index SPAN = 64;  // Callers take so many columns at a time.
constexpr Index SKEW = 16;  // Added to a pitch, it keeps rows that are read together out of one cache set.

// c (rows, columns) = a (rows, depth) @ b (depth, columns), where the columns are a multiple of LANES.
struct Product {
  Index rows, depth, columns;
  const float* a;
  Index a_row_step, a_depth_step;
  const float* b;
  Index b_pitch;
  float* c;
  Index c_pitch;
  bool adds;  // If it is set, the product is added to what c holds.
};

template <Index ROWS, Index VECTORS>
NOINLINE void multiply_tile(const Product& p, Index first_row, Index first_column) {
  const Index row_step = p.a_row_step, depth_step = p.a_depth_step, b_pitch = p.b_pitch, c_pitch = p.c_pitch;
  const float *a = p.a + first_row * row_step, *b = p.b + first_column;
  float* const c = p.c + first_row * c_pitch + first_column;
  Vec sums[ROWS][VECTORS] = {};
  UNROLL
  for (Index row = 0; row < ROWS; row++) prefetch(c + row * c_pitch, VECTORS * LANES);
  for (Index left = p.depth; left > 0; left--, a += depth_step, b += b_pitch) {
    Vec factors[VECTORS];
    UNROLL
    for (Index v = 0; v < VECTORS; v++) factors[v] = in_register(load(b + v * LANES));
    UNROLL
    for (Index row = 0; row < ROWS; row++) {
      UNROLL
      for (Index v = 0; v < VECTORS; v++) sums[row][v] += a[row * row_step] * factors[v];
    }
  }
  const bool adds = p.adds;
  UNROLL
  for (Index row = 0; row < ROWS; row++) {
    UNROLL
    for (Index v = 0; v < VECTORS; v++) {
      float* to = c + row * c_pitch + v * LANES;
      store(to, adds ? load(to) + sums[row][v] : sums[row][v]);
    }
  }
}

template <Index VECTORS>
void multiply_columns(const Product& p, Index column) {
  Index row = 0;
  // Eight rows are faster as two tiles of four.
  for (; row + TILE_ROWS <= p.rows && p.rows - row != 8; row += TILE_ROWS)
    multiply_tile<TILE_ROWS, VECTORS>(p, row, column);
  for (; row + 4 <= p.rows; row += 4) multiply_tile<4, VECTORS>(p, row, column);
  for (; row < p.rows; row++) multiply_tile<1, VECTORS>(p, row, column);
}

inline void multiply(const Product& p) {
  Index column = 0;
  for (; column + TILE_VECTORS * LANES <= p.columns; column += TILE_VECTORS * LANES)
    multiply_columns<TILE_VECTORS>(p, column);
  for (; column < p.columns; column += LANES) multiply_columns<1>(p, column);
}

// The size of the fewest equal parts of `total` that are no larger than `most`.
inline Index even_part(Index total, Index most) {
  const Index parts = (total + most - 1) / most;
  return (total + parts - 1) / parts;
}

}  // namespace mijax::images

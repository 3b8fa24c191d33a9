// A block with a single input channel, no pool and no dropout. Its input is data, so there are no zeros to skip.
#pragma once

#include "scratch.h"
#include "vectors.h"

namespace mijax {

// Copies one image into a border of zeros. The patch around pixel (row, column) then starts at row * pitch + column.
inline const float* bordered(const Block& block, const float* image, Scratch<float>& memory) {
  const Index pitch = block.width + 2;
  float* grid = memory.take((block.height + 2) * pitch);
  clear(grid, (block.height + 2) * pitch);
  for (Index row = 0; row < block.height; row++) {
    __builtin_memcpy(grid + (row + 1) * pitch + 1, image + row * block.width, block.width * sizeof(float));
  }
  return grid;
}

inline void first_forward(const Block block, const Forward arrays, Scratch<float>& memory) {
  const Index pitch = block.width + 2, outputs = block.outputs;
  for (Index image = 0; image < block.images; image++) {
    const float* grid = bordered(block, arrays.x + image * block.height * block.width, memory);
    for (Index row = 0; row < block.height; row++) {
      for (Index channel = 0; channel < outputs; channel += LANES) {
        Vec taps[9];
        UNROLL
        for (Index tap = 0; tap < 9; tap++) taps[tap] = load(arrays.kernel + tap * outputs + channel);
        const Vec bias = load(arrays.bias + channel);
        float* line = arrays.y + (image * block.height + row) * block.width * outputs + channel;
        for (Index column = 0; column < block.width; column++) {
          const float* patch = grid + row * pitch + column;
          Vec sum[3] = {bias, {}, {}};
          UNROLL
          for (Index tap = 0; tap < 9; tap++) sum[tap / 3] += patch[tap / 3 * pitch + tap % 3] * taps[tap];
          store(line + column * outputs, relu(sum[0] + sum[1] + sum[2]));
        }
      }
    }
  }
}

NOINLINE inline void first_backward(const Block block, const Backward arrays, Scratch<float>& memory) {
  const Index pitch = block.width + 2, outputs = block.outputs;
  clear(arrays.dkernel, 9 * outputs);
  clear(arrays.dbias, outputs);
  for (Index image = 0; image < block.images; image++) {
    const float* grid = bordered(block, arrays.x + image * block.height * block.width, memory);
    for (Index row = 0; row < block.height; row++) {
      for (Index channel = 0; channel < outputs; channel += LANES) {
        Vec sum[9] = {}, total = {};
        const Index line = (image * block.height + row) * block.width * outputs + channel;
        const Index ahead = line - channel + (outputs + channel) * block.width;
        for (Index column = 0; column < block.width; column++) {
          const float* patch = grid + row * pitch + column;
          const Index at = line + column * outputs;
          if (row + 1 < block.height) {  // this row's loops fetch the next one, piece by piece
            prefetch(arrays.y + ahead + column * LANES, 1);
            prefetch(arrays.dy + ahead + column * LANES, 1);
          }
          const Vec passed = where(load(arrays.y + at) > 0, load(arrays.dy + at));
          total += passed;
          UNROLL
          for (Index tap = 0; tap < 9; tap++) sum[tap] += patch[tap / 3 * pitch + tap % 3] * passed;
        }
        UNROLL
        for (Index tap = 0; tap < 9; tap++) add_to(arrays.dkernel + tap * outputs + channel, sum[tap]);
        add_to(arrays.dbias + channel, total);
      }
    }
  }
}

}  // namespace mijax

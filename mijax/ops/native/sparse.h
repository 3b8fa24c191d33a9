// Images with a bit for each value that is not zero. ReLU, dropout and pooling leave few of those.
#pragma once

#include "scratch.h"
#include "vectors.h"

namespace mijax {

// The values lie as (image, row, column, channel). The masks lie as (image, row, column, word), and bit b of word w
// says whether channel w * WORD + b is not zero.
struct Sparse {
  Index images, height, width, channels;
  const uint32_t* masks;
  const float* values;
  // A pooled gradient stays small: the pixels of a window share their values, and the masks say whose each one is.
  Index row_shift = 0, column_shift = 0;

  Index words() const { return channels / WORD; }
  const uint32_t* mask_row(Index image, Index row) const { return masks + (image * height + row) * width * words(); }
  const float* value_row(Index image, Index row) const {
    // Under a pool the height is even, so halving the row's number in the whole stack never crosses into another image.
    return values + ((image * height + row) >> row_shift) * (width >> column_shift) * channels;
  }
  Sparse part(Index first, Index count) const {
    return {count, height, width, channels, mask_row(first, 0), value_row(first, 0), row_shift, column_shift};
  }
};

// The mask of up to two words of channels.
INLINE uint64_t wide_mask(const uint32_t* words, bool both) {
  return words[0] | (both ? uint64_t(words[1]) << WORD : 0);
}

// A bit for each of WORD values.
INLINE uint32_t non_zeros(const float* values) {
  uint32_t mask = 0;
  UNROLL
  for (Index bit = 0; bit < WORD; bit += LANES) mask |= bits_of(load(values + bit) != 0) << bit;
  return mask;
}

// The result points into `x` and `memory`, and is valid for as long as they are.
inline Sparse sparse_input(const Block& block, const float* x, Index images, Scratch<uint32_t>& memory) {
  const Index words = images * block.height * block.width * block.inputs / WORD;
  uint32_t* masks = memory.take(words);
  for (Index word = 0; word < words; word++) masks[word] = non_zeros(x + word * WORD);
  return {images, block.height, block.width, block.inputs, masks, x};
}

// The gradient at the convolution's output: what passes dropout and ReLU, at the corner that won the pool.
// Its sum is the bias's gradient, which is written on the way.
inline Sparse sparse_gradient(const Block block, const Backward arrays, Scratch<uint32_t>& mask_memory,
                              Scratch<float>& value_memory) {
  const Index rows = block.images * block.out_height(), width = block.out_width(), words = block.outputs / WORD;
  // The masks are of the pixels before the pool. These are the distances to a window's right and lower corners.
  const Index right = (block.pool_width - 1) * words, down = (block.pool_height - 1) * block.columns() * words;
  uint32_t* masks = mask_memory.take(block.images * block.rows() * block.columns() * words);
  float* values = value_memory.take(rows * width * block.outputs);
  clear(arrays.dbias, block.outputs);
  for (Index row = 0; row < rows; row++) {
    for (Index column = 0; column < width; column++) {
      for (Index word = 0; word < words; word++) {
        const Index place = (row * width + column) * words + word;
        uint32_t mask = 0;
        UNROLL
        for (Index bit = 0; bit < WORD; bit += LANES) {
          const Index at = place * WORD + bit;
          const Vec passed =
              where(load_and_look_ahead(arrays.y + at) > 0, load_and_look_ahead(arrays.dy + at) * block.keep_scale);
          store(values + at, passed);
          add_to(arrays.dbias + word * WORD + bit, passed);
          mask |= bits_of(passed != 0) << bit;
        }
        // This is the window's top left pixel: `row * pool_height` full rows down, and `column * pool_width` across.
        uint32_t* corner = masks + (row * block.pool_height * width + column) * block.pool_width * words + word;
        if (block.pooled()) {
          const Winners won = arrays.winners[place];
          const uint32_t lower = down ? won.lower : 0, far = right ? won.right : 0;
          if (down && right) corner[down + right] = mask & lower & far;
          if (down) corner[down] = mask & lower & ~far;
          if (right) corner[right] = mask & ~lower & far;
          mask &= ~lower & ~far;
        }
        corner[0] = mask;
      }
    }
  }
  return {block.images, block.rows(), block.columns(),       block.outputs,
          masks,        values,       block.pool_height - 1, block.pool_width - 1};
}

}  // namespace mijax

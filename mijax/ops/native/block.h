// dropout(ReLU(maxpool(conv3x3(x, kernel)) + bias)) and its gradient, on (image, height, width, channel) floats.
#pragma once

#include <cstdint>

#include "scratch.h"

namespace mijax {

constexpr Index WORD = 32;  // channels to a word of mask bits; channel counts are multiples of it

struct Block {
  Index images, height, width, inputs, outputs;
  Index pool_height, pool_width;  // 1 or 2
  uint32_t drop_below;            // dropout zeroes an output whose hash is below this
  float keep_scale;               // and scales the others by this

  bool pooled() const { return pool_height * pool_width > 1; }
  Index out_height() const { return height / pool_height; }
  Index out_width() const { return width / pool_width; }
  // On an image of one row, the kernel's first and last three taps meet only padding.
  Index first_tap() const { return height == 1 ? 3 : 0; }
  // The part of the convolution that the pool reads.
  Index rows() const { return out_height() * pool_height; }
  Index columns() const { return out_width() * pool_width; }
};

// For WORD channels of one pooled pixel, the corner of the window that held the maximum.
struct Winners {
  uint32_t lower, right;
};

struct Forward {
  const float *x, *kernel, *bias;
  uint32_t seed;
  float* y;
  Winners* winners;  // of pooled blocks only
};

struct Backward {
  const float *x, *kernel, *y;
  const Winners* winners;
  const float* dy;
  float *dx, *dkernel, *dbias;  // a block with a single input channel leaves dx alone
};

// One non-zero value in a kernel's gradient, and where the top left of its 3 x 3 patch lies in a band of rows.
struct Term {
  uint32_t corner;
  float value;
};

struct CorrelationMemory {
  Scratch<float> sums, band;
  Scratch<Term> terms;
  Scratch<Term*> ends;
};

struct WinogradMemory {
  Scratch<float> kernel, inputs, products;
};

// All the scratch memory of one call to `forward` or `backward`. Calls that run at once need one each.
struct Workspace {
  Scratch<float> bordered_image, packed_kernel, sums, gradient_values;
  Scratch<uint32_t> input_masks, gradient_masks;
  CorrelationMemory correlation;
  WinogradMemory winograd;
};

// Both throw std::bad_alloc if there is no scratch memory.
void forward(const Block& block, const Forward& arrays, Workspace& workspace);
void backward(const Block& block, const Backward& arrays, Workspace& workspace);

}  // namespace mijax

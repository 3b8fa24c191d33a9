// The layers of the ImageNet networks and their gradients, on (image, height, width, channel) floats.
#pragma once

#include <cstdint>

#include "../scratch.h"

namespace mijax::images {

constexpr Index GROUP = 16;  // Channel counts are multiples of this, so that vectors of any width divide them.

// How a window of `tall` x `wide` pixels slides over padded images, from `inputs` channels to `outputs`.
struct Sliding {
  Index images, height, width, inputs, outputs;
  Index tall, wide, stride, pad_rows, pad_columns;

  Index out_height() const { return (height + 2 * pad_rows - tall) / stride + 1; }
  Index out_width() const { return (width + 2 * pad_columns - wide) / stride + 1; }
  Index out_pixels() const { return images * out_height() * out_width(); }
  bool holds(Index row, Index column) const { return row >= 0 && row < height && column >= 0 && column < width; }
  // Where a pixel's first channel lies in the input.
  Index at(Index image, Index row, Index column) const { return ((image * height + row) * width + column) * inputs; }
};

// All the scratch memory of one call. Whatever takes it throws std::bad_alloc if there is none.
struct Memory {
  Scratch<float> inputs, products, kernel, reversed_kernel, zeros;
  Scratch<double> totals;
};

// Any convolution, as products with copies of its patches. Only `input_gradient` needs the inputs to come in groups.
namespace by_patches {
void convolve(const Sliding& shape, const float* x, const float* kernel, float* y, Memory& memory);
void input_gradient(const Sliding& shape, const float* dy, const float* kernel, float* dx, Memory& memory);
void kernel_gradient(const Sliding& shape, const float* x, const float* dy, float* dkernel, Memory& memory);
}  // namespace by_patches

// The same for 3 x 3 kernels with a stride of 1, in a quarter of the multiplications.
namespace by_winograd {
inline bool suits(const Sliding& s) { return s.tall == 3 && s.wide == 3 && s.stride == 1 && s.inputs % GROUP == 0; }
void convolve(const Sliding& shape, const float* x, const float* kernel, float* y, Memory& memory);
void input_gradient(const Sliding& shape, const float* dy, const float* kernel, float* dx, Memory& memory);
void kernel_gradient(const Sliding& shape, const float* x, const float* dy, float* dkernel, Memory& memory);
}  // namespace by_winograd

// `winners` numbers the pixel of each window that held the maximum. Of equal values, the first wins.
void max_pool(const Sliding& shape, const float* x, float* y, int32_t* winners);
void max_pool_backward(const Sliding& shape, const int32_t* winners, const float* dy, float* dx);

// A batch norm by the batch's own statistics. A shortcut may be added to its result, and a ReLU may follow.
struct Norm {
  Index pixels, channels;
  float epsilon;
  bool relu;
  const float *x, *scale;
  float *mean, *variance;  // The forward pass writes them, and the backward pass reads them.
};

// `shortcut` and `dshortcut` are null if there is no shortcut.
void normalise(const Norm& norm, const float* bias, const float* shortcut, float* y, Memory& memory);
void normalise_backward(const Norm& norm, const float* y, const float* dy, float* dx, float* dscale, float* dbias,
                        float* dshortcut, Memory& memory);

}  // namespace mijax::images

// The kernels as XLA FFI handlers. They check every shape, since the kernels trust them.
#include "block.h"
#include "dense.h"
#include "ffi_checks.h"
#include "rmsprop.h"

namespace mijax {
namespace {

constexpr Index LONGEST_SIDE = 1 << 20;  // offsets within a band of rows are 32 bits wide

Block checked_block(const In& x, const In& kernel, const In& y, const In& winners, uint32_t pool_height,
                    uint32_t pool_width, uint32_t drop_below, float keep_scale) {
  const auto image = x.dimensions(), taps = kernel.dimensions();
  if (image.size() != 4 || taps.size() != 4) throw Refusal{"x and the kernel must have four axes"};
  const Block b = {image[0], image[1], image[2], image[3], taps[3], pool_height, pool_width, drop_below, keep_scale};
  if (pool_height < 1 || pool_height > 2 || pool_width < 1 || pool_width > 2) throw Refusal{"a pool's side is 1 or 2"};
  if (b.images < 1 || b.inputs < 1 || b.outputs < 1 || b.height < b.pool_height || b.width < b.pool_width) {
    throw Refusal{"the output would be empty"};
  }
  if (b.width > LONGEST_SIDE) throw Refusal{"x is too wide"};
  const bool first_layer = b.inputs == 1 && !b.pooled() && !drop_below && keep_scale == 1;
  if (b.outputs % WORD || (b.inputs % WORD && !first_layer)) throw Refusal{"channel counts must be multiples of 32"};
  expect(x, ffi::F32, {b.images, b.height, b.width, b.inputs}, "x must be float32");
  expect(kernel, ffi::F32, {3, 3, b.inputs, b.outputs}, "the kernel does not fit x");
  expect(y, ffi::F32, {b.images, b.out_height(), b.out_width(), b.outputs}, "y does not fit x");
  const Index words = b.pooled() ? b.outputs / WORD : 0;
  expect(winners, ffi::U32, {b.images, b.out_height(), b.out_width(), words, 2}, "the winners do not fit y");
  return b;
}

// A thread runs one handler at a time, so all its calls can share this.
Workspace& thread_workspace() {
  static thread_local Workspace workspace;
  return workspace;
}

Winners* corners(const In& array) { return static_cast<Winners*>(array.untyped_data()); }

void run_forward(In x, In kernel, In bias, In seed, Out y, Out winners, uint32_t pool_height, uint32_t pool_width,
                 uint32_t drop_below, float keep_scale) {
  const Block b = checked_block(x, kernel, *y, *winners, pool_height, pool_width, drop_below, keep_scale);
  expect(bias, ffi::F32, {b.outputs}, "the bias does not fit the kernel");
  expect(seed, ffi::U32, {}, "the seed must be one uint32");
  const uint32_t seed_value = *static_cast<const uint32_t*>(seed.untyped_data());
  forward(b, {floats(x), floats(kernel), floats(bias), seed_value, floats(*y), corners(*winners)}, thread_workspace());
}

void run_backward(In x, In kernel, In y, In winners, In dy, Out dx, Out dkernel, Out dbias, uint32_t pool_height,
                  uint32_t pool_width, uint32_t drop_below, float keep_scale) {
  const Block b = checked_block(x, kernel, y, winners, pool_height, pool_width, drop_below, keep_scale);
  expect(dy, ffi::F32, {b.images, b.out_height(), b.out_width(), b.outputs}, "dy does not fit y");
  expect(*dx, ffi::F32, {b.images, b.height, b.width, b.inputs == 1 ? 0 : b.inputs}, "dx does not fit x");
  expect(*dkernel, ffi::F32, {3, 3, b.inputs, b.outputs}, "dkernel does not fit the kernel");
  expect(*dbias, ffi::F32, {b.outputs}, "dbias does not fit the kernel");
  backward(b,
           {floats(x), floats(kernel), floats(y), corners(winners), floats(dy), floats(*dx), floats(*dkernel),
            floats(*dbias)},
           thread_workspace());
}

Product checked_product(const In& x, const In& kernel, const In& y) {
  if (x.dimensions().size() != 2 || y.dimensions().size() != 2) throw Refusal{"x and y must have two axes"};
  const Product p = {x.dimensions()[0], x.dimensions()[1], y.dimensions()[1], floats(x), floats(kernel)};
  if (p.rows < 1 || p.inputs < 1 || p.outputs < 1) throw Refusal{"the output would be empty"};
  if (p.inputs % WORD || p.outputs % WORD) throw Refusal{"channel counts must be multiples of 32"};
  expect(x, ffi::F32, {p.rows, p.inputs}, "x must be float32");
  expect(kernel, ffi::F32, {p.inputs, p.outputs}, "the kernel does not fit x");
  expect(y, ffi::F32, {p.rows, p.outputs}, "y does not fit x");
  return p;
}

void run_dense(In x, In kernel, Out y) { multiply(checked_product(x, kernel, *y), floats(*y)); }

void run_dense_backward(In x, In kernel, In dy, Out dx, Out dkernel) {
  const Product p = checked_product(x, kernel, dy);
  expect(*dx, ffi::F32, {p.rows, p.inputs}, "dx does not fit x");
  expect(*dkernel, ffi::F32, {p.inputs, p.outputs}, "dkernel does not fit the kernel");
  multiply_backward(p, floats(dy), floats(*dx), floats(*dkernel), thread_workspace());
}

void run_rmsprop(In weights, In squares, In gradient, In rate, Out new_weights, Out new_squares, float decay,
                 float epsilon, float bound) {
  const auto shape = weights.dimensions();
  const Index rows = shape.size() ? shape[0] : 0, columns = rows ? Index(weights.element_count()) / rows : 0;
  if (!columns || columns % WORD) throw Refusal{"the weights must have a multiple of 32 values to a row"};
  for (const In& array : {weights, squares, gradient, *new_weights, *new_squares}) {
    const bool same = array.element_type() == ffi::F32 && array.dimensions() == shape;
    if (!same) throw Refusal{"the arrays must be float32, and of one shape"};
  }
  expect(rate, ffi::F32, {}, "the rate must be one float32");
  if (floats(weights) != floats(*new_weights) || floats(squares) != floats(*new_squares)) {
    throw Refusal{"the results must alias the arguments"};
  }
  update({rows, columns, *floats(rate), decay, epsilon, bound}, floats(gradient), floats(weights), floats(squares));
}

}  // namespace

HANDLER_OF(mijax_block_forward, run_forward, "pool_height", "pool_width", "drop_below", "keep_scale");
HANDLER_OF(mijax_block_backward, run_backward, "pool_height", "pool_width", "drop_below", "keep_scale");
HANDLER_OF(mijax_dense, run_dense, );
HANDLER_OF(mijax_dense_backward, run_dense_backward, );
HANDLER_OF(mijax_rmsprop, run_rmsprop, "decay", "epsilon", "bound");

}  // namespace mijax

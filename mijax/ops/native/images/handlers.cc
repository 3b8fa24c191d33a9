// The layers of the ImageNet networks as XLA FFI handlers. They check every shape, since the kernels trust them.
#include "../ffi_checks.h"
#include "images.h"

namespace mijax::images {
namespace {

// A thread runs one handler at a time, so all its calls can share this.
Memory& thread_memory() {
  static thread_local Memory memory;
  return memory;
}

// `window` holds its height, its width, the stride, and the padding of rows and of columns.
using Window = ffi::Span<const int64_t>;

Sliding checked_sliding(const In& x, const In& y, Window window) {
  const auto image = x.dimensions(), result = y.dimensions();
  if (image.size() != 4 || result.size() != 4 || window.size() != 5) throw Refusal{"x and y must have four axes"};
  const Sliding s = {image[0],  image[1],  image[2],  image[3],  result[3],
                     window[0], window[1], window[2], window[3], window[4]};
  if (s.stride < 1 || s.pad_rows < 0 || s.pad_rows >= s.tall || s.pad_columns < 0 || s.pad_columns >= s.wide) {
    throw Refusal{"the stride must be positive, and the padding smaller than the window"};
  }
  if (!x.element_count() || !y.element_count() || s.height + 2 * s.pad_rows < s.tall ||
      s.width + 2 * s.pad_columns < s.wide) {
    throw Refusal{"the output would be empty"};
  }
  if (s.outputs % GROUP) throw Refusal{"channel counts must be multiples of 16"};
  expect(x, ffi::F32, {s.images, s.height, s.width, s.inputs}, "x must be float32");
  expect(y, ffi::F32, {s.images, s.out_height(), s.out_width(), s.outputs}, "y does not fit x");
  return s;
}

Sliding checked_convolution(const In& x, const In& kernel, const In& y, Window window) {
  const Sliding s = checked_sliding(x, y, window);
  expect(kernel, ffi::F32, {s.tall, s.wide, s.inputs, s.outputs}, "the kernel does not fit x");
  return s;
}

Sliding checked_pool(const In& x, const In& y, const In& winners, Window window) {
  const Sliding s = checked_sliding(x, y, window);
  if (s.inputs != s.outputs) throw Refusal{"y does not fit x"};
  expect(winners, ffi::S32, {s.images, s.out_height(), s.out_width(), s.outputs}, "the winners do not fit y");
  return s;
}

void run_convolve(In x, In kernel, Out y, Window window) {
  const Sliding s = checked_convolution(x, kernel, *y, window);
  const auto run = by_winograd::suits(s) ? by_winograd::convolve : by_patches::convolve;
  run(s, floats(x), floats(kernel), floats(*y), thread_memory());
}

void run_input_gradient(In dy, In kernel, Out dx, Window window) {
  const Sliding s = checked_convolution(*dx, kernel, dy, window);
  if (s.inputs % GROUP) throw Refusal{"channel counts must be multiples of 16"};
  const auto run = by_winograd::suits(s) ? by_winograd::input_gradient : by_patches::input_gradient;
  run(s, floats(dy), floats(kernel), floats(*dx), thread_memory());
}

void run_kernel_gradient(In x, In dy, Out dkernel, Window window) {
  const Sliding s = checked_convolution(x, *dkernel, dy, window);
  const auto run = by_winograd::suits(s) ? by_winograd::kernel_gradient : by_patches::kernel_gradient;
  run(s, floats(x), floats(dy), floats(*dkernel), thread_memory());
}

int32_t* numbers(const In& array) { return static_cast<int32_t*>(array.untyped_data()); }

void run_pool(In x, Out y, Out winners, Window window) {
  max_pool(checked_pool(x, *y, *winners, window), floats(x), floats(*y), numbers(*winners));
}

void run_pool_backward(In winners, In dy, Out dx, Window window) {
  max_pool_backward(checked_pool(*dx, dy, winners, window), numbers(winners), floats(dy), floats(*dx));
}

// x is (pixel, channel). So is each of `images`, and the shortcut too unless it has no pixels.
Norm checked_norm(const In& x, const In& scale, const In& mean, const In& variance, const In& shortcut,
                  std::initializer_list<In> images, std::initializer_list<In> per_channel, float epsilon, bool relu) {
  if (x.dimensions().size() != 2 || !x.element_count()) throw Refusal{"x must have two axes, and not be empty"};
  const Index pixels = x.dimensions()[0], channels = x.dimensions()[1];
  if (channels % GROUP) throw Refusal{"channel counts must be multiples of 16"};
  expect(x, ffi::F32, {pixels, channels}, "x must be float32");
  expect(shortcut, ffi::F32, {shortcut.element_count() ? pixels : 0, channels}, "the shortcut does not fit x");
  for (const In& array : images) expect(array, ffi::F32, {pixels, channels}, "an array does not fit x");
  for (const In& array : {scale, mean, variance}) expect(array, ffi::F32, {channels}, "an array does not fit x");
  for (const In& array : per_channel) expect(array, ffi::F32, {channels}, "an array does not fit x");
  return {pixels, channels, epsilon, relu, floats(x), floats(scale), floats(mean), floats(variance)};
}

float* floats_or_null(const In& array) { return array.element_count() ? floats(array) : nullptr; }

void run_norm(In x, In scale, In bias, In shortcut, Out y, Out mean, Out variance, float epsilon, bool relu) {
  const Norm norm = checked_norm(x, scale, *mean, *variance, shortcut, {*y}, {bias}, epsilon, relu);
  normalise(norm, floats(bias), floats_or_null(shortcut), floats(*y), thread_memory());
}

void run_norm_backward(In x, In scale, In mean, In variance, In y, In dy, Out dx, Out dscale, Out dbias, Out dshortcut,
                       float epsilon, bool relu) {
  const Norm norm = checked_norm(x, scale, mean, variance, *dshortcut, {y, dy, *dx}, {*dscale, *dbias}, epsilon, relu);
  normalise_backward(norm, floats(y), floats(dy), floats(*dx), floats(*dscale), floats(*dbias),
                     floats_or_null(*dshortcut), thread_memory());
}

}  // namespace

HANDLER_OF(mijax_image_convolve, run_convolve, "window");
HANDLER_OF(mijax_image_input_gradient, run_input_gradient, "window");
HANDLER_OF(mijax_image_kernel_gradient, run_kernel_gradient, "window");
HANDLER_OF(mijax_image_pool, run_pool, "window");
HANDLER_OF(mijax_image_pool_backward, run_pool_backward, "window");
HANDLER_OF(mijax_image_norm, run_norm, "epsilon", "relu");
HANDLER_OF(mijax_image_norm_backward, run_norm_backward, "epsilon", "relu");

}  // namespace mijax::images

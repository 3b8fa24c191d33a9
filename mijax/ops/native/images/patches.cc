// Convolutions as products with a matrix that has a row for each output pixel, and in it that pixel's patch.
#include "images.h"
#include "product.h"

namespace mijax::images::by_patches {
namespace {

constexpr Index PIXELS = 144, DEPTH = 128;  // A part of the product has at most so many pixels, and so many taps.

// The patches of some consecutive output pixels. Each lies as (kernel row, kernel column, input), as the kernel does.
class Patches {
 public:
  Patches(const Sliding& shape, Memory& memory)
      : length(shape.tall * shape.wide * shape.inputs),
        pitch(length + SKEW),
        pixels(even_part(shape.out_pixels(), PIXELS)),
        values(memory.inputs.take(pixels * pitch)),
        shape_(shape) {}

  const Index length, pitch, pixels;
  float* const values;

  void copy_from(const float* x, Index first, Index count) const {
    for_each_run(first, count, true,
                 [x](float* run, Index at, Index floats) { __builtin_memcpy(run, x + at, floats * sizeof(float)); });
  }

  void add_into(float* dx, Index first, Index count) const {
    for_each_run(first, count, false, [dx](const float* run, Index at, Index floats) {
      for (Index i = 0; i < floats; i += LANES) add_to(dx + at + i, load(run + i));
    });
  }

 private:
  // A run is the part of one row of a patch that lies within the image. It is contiguous there too.
  template <class Visit>
  void for_each_run(Index first, Index count, bool clears_padding, Visit visit) const {
    const Sliding s = shape_;
    const Index out_height = s.out_height(), out_width = s.out_width();
    for (Index pixel = first; pixel < first + count; pixel++) {
      const Index line = pixel / out_width, image = line / out_height;
      const Index top = line % out_height * s.stride - s.pad_rows, left = pixel % out_width * s.stride - s.pad_columns;
      const Index start = larger(0, -left), end = smaller(s.wide, s.width - left);
      float* patch = values + (pixel - first) * pitch;
      if (clears_padding && !(s.holds(top, left) && s.holds(top + s.tall - 1, left + s.wide - 1))) clear(patch, length);
      for (Index row = larger(0, -top); row < smaller(s.tall, s.height - top); row++) {
        visit(patch + (row * s.wide + start) * s.inputs, s.at(image, top + row, left + start),
              (end - start) * s.inputs);
      }
    }
  }

  const Sliding shape_;
};

// Lays a matrix out span by span, each as (row, SPAN), which is the order in which a product reads it.
const float* in_spans(const float* matrix, Index rows, Index columns, Scratch<float>& memory) {
  float* spans = memory.take(rows * (columns + SPAN));
  for (Index row = 0; row < rows; row++) {
    for (Index column = 0; column < columns; column += LANES) {
      store(spans + (column / SPAN * rows + row) * SPAN + column % SPAN, load(matrix + row * columns + column));
    }
  }
  return spans;
}

// The whole product, where b lies `in_spans`.
void multiply_spans(const Product& whole) {
  const Index most = even_part(whole.depth, DEPTH);
  for (Index column = 0; column < whole.columns; column += SPAN) {
    for (Index done = 0; done < whole.depth; done += most) {
      Product part = whole;
      part.depth = smaller(most, whole.depth - done);
      part.columns = smaller(SPAN, whole.columns - column);
      part.a += done * whole.a_depth_step;
      part.b += column * whole.depth + done * SPAN;
      part.c += column;
      part.adds |= done > 0;
      multiply(part);
    }
  }
}

}  // namespace

void convolve(const Sliding& shape, const float* x, const float* kernel, float* y, Memory& memory) {
  const Patches patches(shape, memory);
  const float* weights = in_spans(kernel, patches.length, shape.outputs, memory.kernel);
  for (Index first = 0; first < shape.out_pixels(); first += patches.pixels) {
    const Index count = smaller(patches.pixels, shape.out_pixels() - first);
    patches.copy_from(x, first, count);
    multiply_spans({count, patches.length, shape.outputs, patches.values, patches.pitch, 1, weights, SPAN,
                    y + first * shape.outputs, shape.outputs, false});
  }
}

void input_gradient(const Sliding& shape, const float* dy, const float* kernel, float* dx, Memory& memory) {
  const Patches patches(shape, memory);
  const Index outputs = shape.outputs;
  float* transposed = memory.kernel.take(outputs * (patches.length + SPAN));
  for (Index tap = 0; tap < patches.length; tap += SPAN) {
    transpose(smaller(SPAN, patches.length - tap), outputs, kernel + tap * outputs, outputs, transposed + tap * outputs,
              SPAN);
  }
  clear(dx, shape.at(shape.images, 0, 0));
  for (Index first = 0; first < shape.out_pixels(); first += patches.pixels) {
    const Index count = smaller(patches.pixels, shape.out_pixels() - first);
    multiply_spans({count, outputs, patches.length, dy + first * outputs, outputs, 1, transposed, SPAN, patches.values,
                    patches.pitch, false});
    patches.add_into(dx, first, count);
  }
}

void kernel_gradient(const Sliding& shape, const float* x, const float* dy, float* dkernel, Memory& memory) {
  const Patches patches(shape, memory);
  for (Index first = 0; first < shape.out_pixels(); first += patches.pixels) {
    const Index count = smaller(patches.pixels, shape.out_pixels() - first);
    const float* gradients = in_spans(dy + first * shape.outputs, count, shape.outputs, memory.products);
    patches.copy_from(x, first, count);
    multiply_spans({patches.length, count, shape.outputs, patches.values, 1, patches.pitch, gradients, SPAN, dkernel,
                    shape.outputs, first > 0});
  }
}

}  // namespace mijax::images::by_patches

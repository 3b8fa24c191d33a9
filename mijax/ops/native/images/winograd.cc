// 3 x 3 convolutions by Winograd's F(4 x 4, 3 x 3). Each tile of 4 x 4 outputs becomes 36 factors, and each of those
// 36 planes is a matrix product of its own.
//
// A deep layer's transformed kernel would be far larger than the cache, so it is never stored whole. A block of it is
// made, or taken back to 3 x 3 taps, just where it is used.
#include "../transforms.h"
#include "images.h"
#include "product.h"

namespace mijax::images::by_winograd {
namespace {

constexpr Index PLANES = 36, TILES = 48, BLOCK = 32;  // A part has at most so many tiles, and a block so many inputs.
constexpr Index KERNEL_PLANE = BLOCK * SPAN + SKEW, OUTPUT_PLANE = TILES * SPAN + SKEW;
constexpr Index INPUT_PLANE = TILES * BLOCK + SKEW;

// Applies a transform from FROM values to TO values along both axes.
template <Index FROM, Index TO, class Axis, class In, class Out>
INLINE void both_axes(Axis axis, In in, Out out) {
  Vec half[TO][FROM];
  UNROLL
  for (Index j = 0; j < FROM; j++)
    axis([&](Index i) ALWAYS { return in(i, j); }, [&](Index i, Vec v) ALWAYS { half[i][j] = v; });
  UNROLL
  for (Index i = 0; i < TO; i++)
    axis([&](Index j) ALWAYS { return half[i][j]; }, [&](Index j, Vec v) ALWAYS { out(i, j, v); });
}

// Some consecutive tiles of the outputs, with the transforms of their inputs.
//
// The transformed inputs lie as (block, plane, tile, BLOCK), and the planes of one span of outputs as (plane, tile,
// SPAN).
class Part {
 public:
  Part(const Sliding& shape, Memory& memory)
      : shape_(shape),
        tall_((shape.out_height() + 3) / 4),
        wide_((shape.out_width() + 3) / 4),
        most_(even_part(shape.images * tall_ * wide_, TILES)),
        inputs_(memory.inputs.take((shape.inputs + BLOCK - 1) / BLOCK * PLANES * INPUT_PLANE)),
        outputs_(memory.products.take(PLANES * OUTPUT_PLANE)),
        zeros_(memory.zeros.take(larger(shape.inputs, SPAN))) {
    clear(zeros_, larger(shape.inputs, SPAN));
  }

  // Moves on to the next tiles, and transforms their inputs. It is false when none are left.
  bool advance(const float* x) {
    first_ += count_;
    count_ = smaller(most_, shape_.images * tall_ * wide_ - first_);
    for (Index slot = 0; slot < count_; slot++) transform_input(x, slot);
    return count_ > 0;
  }

  Index tiles() const { return count_; }
  float* inputs(Index input, Index plane) const {
    return inputs_ + (input / BLOCK * PLANES + plane) * INPUT_PLANE + input % BLOCK;
  }
  float* outputs(Index plane) const { return outputs_ + plane * OUTPUT_PLANE; }

  NOINLINE void write_outputs(float* y, Index output, Index span) const {
    for (Index slot = 0; slot < count_; slot++) {
      alignas(Vec) float unused[SPAN];
      float* pixels[4][4];
      point_at_outputs(slot, y + output, unused, pixels);
      for (Index c = 0; c < span; c += LANES) {
        const float* from = outputs(0) + slot * SPAN + c;
        both_axes<6, 4>([](auto in, auto out) ALWAYS { output_axis(in, out); },
                        [&](Index i, Index j) ALWAYS { return load(from + (6 * i + j) * OUTPUT_PLANE); },
                        [&](Index i, Index j, Vec v) ALWAYS { store(pixels[i][j] + c, v); });
      }
    }
  }

  NOINLINE void read_gradients(const float* dy, Index output, Index span) const {
    for (Index slot = 0; slot < count_; slot++) {
      const float* pixels[4][4];
      point_at_outputs<const float>(slot, dy + output, zeros_, pixels);
      for (Index c = 0; c < span; c += LANES) {
        float* to = outputs(0) + slot * SPAN + c;
        both_axes<4, 6>([](auto in, auto out) ALWAYS { output_axis_transposed(in, out); },
                        [&](Index i, Index j) ALWAYS { return load(pixels[i][j] + c); },
                        [&](Index i, Index j, Vec v) ALWAYS { store(to + (6 * i + j) * OUTPUT_PLANE, v); });
      }
    }
  }

 private:
  struct Tile {
    Index image, top, left;
  };

  Tile locate(Index slot) const {
    const Index tile = first_ + slot;
    return {tile / (tall_ * wide_), tile / wide_ % tall_ * 4, tile % wide_ * 4};
  }

  // The pixels of a tile that overhang the image point at `outside`.
  template <class Float>
  void point_at_outputs(Index slot, Float* y, Float* outside, Float* (&pixels)[4][4]) const {
    const Tile tile = locate(slot);
    const Index height = shape_.out_height(), width = shape_.out_width();
    for (Index i = 0, row = tile.top; i < 4; i++, row++) {
      for (Index j = 0, column = tile.left; j < 4; j++, column++) {
        const bool inside = row < height && column < width;
        pixels[i][j] = inside ? y + ((tile.image * height + row) * width + column) * shape_.outputs : outside;
      }
    }
  }

  NOINLINE void transform_input(const float* x, Index slot) const {
    const Tile tile = locate(slot);
    const float* pixels[6][6];
    for (Index i = 0, row = tile.top - shape_.pad_rows; i < 6; i++, row++) {
      for (Index j = 0, column = tile.left - shape_.pad_columns; j < 6; j++, column++) {
        pixels[i][j] = shape_.holds(row, column) ? x + shape_.at(tile.image, row, column) : zeros_;
      }
    }
    for (Index c = 0; c < shape_.inputs; c += LANES) {
      float* to = inputs(c, 0) + slot * BLOCK;
      both_axes<6, 6>([](auto in, auto out) ALWAYS { input_axis(in, out); },
                      [&](Index i, Index j) ALWAYS { return load(pixels[i][j] + c); },
                      [&](Index i, Index j, Vec v) ALWAYS { store(to + (6 * i + j) * INPUT_PLANE, v); });
    }
  }

  const Sliding shape_;
  const Index tall_, wide_, most_;
  float *const inputs_, *const outputs_, *const zeros_;
  Index first_ = 0, count_ = 0;
};

// Some inputs and a span of outputs of a kernel. Its 36 planes each lie as (input, SPAN).
struct KernelBlock {
  Index input, inputs, output, span;

  KernelBlock(const Sliding& shape, Index first_input, Index first_output)
      : input(first_input),
        inputs(smaller(BLOCK, shape.inputs - input)),
        output(first_output),
        span(smaller(SPAN, shape.outputs - output)) {}

  // Calls visit(a vector's place in the first tap, its place in the first plane, the distance between taps).
  template <class Visit>
  INLINE void for_each_vector(const Sliding& shape, Visit visit) const {
    const Index outputs = shape.outputs, tap = shape.inputs * outputs;
    for (Index row = 0; row < inputs; row++) {
      for (Index c = 0; c < span; c += LANES) visit((input + row) * outputs + output + c, row * SPAN + c, tap);
    }
  }
};

NOINLINE void transform_kernel(const Sliding& shape, const KernelBlock block, const float* kernel, float* planes) {
  block.for_each_vector(shape, [&](Index at, Index place, Index tap) ALWAYS {
    both_axes<3, 6>([](auto in, auto out) ALWAYS { kernel_axis(in, out); },
                    [&](Index i, Index j) ALWAYS { return load(kernel + (3 * i + j) * tap + at); },
                    [&](Index i, Index j, Vec v) ALWAYS { store(planes + (6 * i + j) * KERNEL_PLANE + place, v); });
  });
}

NOINLINE void add_to_taps(const Sliding& shape, const KernelBlock block, const float* planes, float* dkernel) {
  block.for_each_vector(shape, [&](Index at, Index place, Index tap) ALWAYS {
    both_axes<6, 3>([](auto in, auto out) ALWAYS { kernel_axis_transposed(in, out); },
                    [&](Index i, Index j) ALWAYS { return load(planes + (6 * i + j) * KERNEL_PLANE + place); },
                    [&](Index i, Index j, Vec v) ALWAYS { add_to(dkernel + (3 * i + j) * tap + at, v); });
  });
}

}  // namespace

void convolve(const Sliding& shape, const float* x, const float* kernel, float* y, Memory& memory) {
  float* planes = memory.kernel.take(PLANES * KERNEL_PLANE);
  for (Part part(shape, memory); part.advance(x);) {
    for (Index output = 0; output < shape.outputs; output += SPAN) {
      for (Index input = 0; input < shape.inputs; input += BLOCK) {
        const KernelBlock block(shape, input, output);
        transform_kernel(shape, block, kernel, planes);
        for (Index plane = 0; plane < PLANES; plane++) {
          multiply({part.tiles(), block.inputs, block.span, part.inputs(input, plane), BLOCK, 1,
                    planes + plane * KERNEL_PLANE, SPAN, part.outputs(plane), SPAN, input > 0});
        }
      }
      part.write_outputs(y, output, smaller(SPAN, shape.outputs - output));
    }
  }
}

// This is a convolution too, of dy with the kernel transposed and turned by half a circle.
void input_gradient(const Sliding& s, const float* dy, const float* kernel, float* dx, Memory& memory) {
  const Index tap_size = s.inputs * s.outputs;
  float* reversed = memory.reversed_kernel.take(9 * tap_size);
  for (Index tap = 0; tap < 9; tap++) {
    transpose(s.inputs, s.outputs, kernel + (8 - tap) * tap_size, s.outputs, reversed + tap * tap_size, s.inputs);
  }
  const Sliding back = {s.images, s.out_height(), s.out_width(),    s.outputs, s.inputs, 3, 3,
                        1,        2 - s.pad_rows, 2 - s.pad_columns};
  convolve(back, dy, reversed, dx, memory);
}

void kernel_gradient(const Sliding& shape, const float* x, const float* dy, float* dkernel, Memory& memory) {
  float* planes = memory.kernel.take(PLANES * KERNEL_PLANE);
  clear(dkernel, 9 * shape.inputs * shape.outputs);
  for (Part part(shape, memory); part.advance(x);) {
    for (Index output = 0; output < shape.outputs; output += SPAN) {
      part.read_gradients(dy, output, smaller(SPAN, shape.outputs - output));
      for (Index input = 0; input < shape.inputs; input += BLOCK) {
        const KernelBlock block(shape, input, output);
        for (Index plane = 0; plane < PLANES; plane++) {
          multiply({block.inputs, part.tiles(), block.span, part.inputs(input, plane), 1, BLOCK, part.outputs(plane),
                    SPAN, planes + plane * KERNEL_PLANE, SPAN, false});
        }
        add_to_taps(shape, block, planes, dkernel);
      }
    }
  }
}

}  // namespace mijax::images::by_winograd

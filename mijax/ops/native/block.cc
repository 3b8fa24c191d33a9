// Picks each block's algorithm. It goes by shape alone, so results repeat bit for bit and never depend on the
// other images of a batch.
#include "block.h"

#include "activation.h"
#include "convolve.h"
#include "correlate.h"
#include "first_layer.h"
#include "winograd.h"

namespace mijax {
namespace {

// As many images as keep their inputs and outputs in the L2 cache.
Index images_at_once(const Block& block) {
  constexpr Index CACHED_FLOATS = 64 * 1024;
  return larger(1, CACHED_FLOATS / (block.height * block.width * (block.inputs + block.outputs)));
}

// Early layers are half full, and large enough to repay the transforms.
bool suits_winograd(const Block& block) {
  const bool narrow = block.inputs == Winograd::CHANNELS && block.outputs == Winograd::CHANNELS;
  return narrow && block.pool_height == 2 && block.pool_width == 2 && block.width >= 4 && block.height >= 4;
}

void sparse_forward(const Block& block, const Forward& arrays, Workspace& workspace) {
  const Activation activation(block, arrays);
  const PackedKernel kernel = packed(arrays.kernel, block, workspace.packed_kernel);
  const Index group = smaller(images_at_once(block), block.images), pitch = block.columns() * block.outputs;
  const Index out_height = block.out_height(), out_width = block.out_width();
  for (Index first = 0; first < block.images; first += group) {
    const Index images = smaller(group, block.images - first);
    const Sparse x = sparse_input(block, arrays.x + first * block.height * block.width * block.inputs, images,
                                  workspace.input_masks);
    // Without a pool the sums are as large as y, and are activated where they lie.
    float* sums =
        block.pooled() ? workspace.sums.take(images * block.rows() * pitch) : arrays.y + first * block.height * pitch;
    convolve(x, kernel, block.rows(), block.columns(), sums);
    const float* line = sums;
    for (Index image = first; image < first + images; image++) {
      for (Index row = 0; row < out_height; row++, line += block.pool_height * pitch) {
        for (Index column = 0; column < out_width; column++) {
          activation.write(image, row, column, line + column * block.pool_width * block.outputs, pitch);
        }
      }
    }
  }
}

void input_gradient(const Block& block, const Backward& arrays, const Sparse& gradient, Workspace& workspace) {
  const PackedKernel kernel = packed_in_reverse(arrays.kernel, block, workspace.packed_kernel);
  const Index group = images_at_once(block);
  for (Index first = 0; first < block.images; first += group) {
    float* dx = arrays.dx + first * block.height * block.width * block.inputs;
    convolve(gradient.part(first, smaller(group, block.images - first)), kernel, block.height, block.width, dx);
  }
}

// Behind a pool the gradient is the sparser side: about one value in twenty.
void kernel_gradient_from_outputs(const Block& block, const Backward& arrays, const Sparse& gradient,
                                  Workspace& workspace) {
  const Correlation found(gradient, {block.height, block.width, block.inputs, arrays.x}, workspace.correlation);
  for (Index input = 0; input < block.inputs; input += LANES) {
    for (Index tap = 0; tap < 9; tap++) {
      float* to = arrays.dkernel + (tap * block.inputs + input) * block.outputs;
      transpose(block.outputs, LANES, found.sums(input, tap), Correlation::PITCH, to, block.outputs);
    }
  }
}

// Without a pool it is the input. Seen from there, the taps are in reverse.
void kernel_gradient_from_inputs(const Block& block, const Backward& arrays, const Sparse& gradient,
                                 Workspace& workspace) {
  const Sparse x = sparse_input(block, arrays.x, block.images, workspace.input_masks);
  const Correlation found(x, {block.height, block.width, block.outputs, gradient.values}, workspace.correlation);
  for (Index input = 0; input < block.inputs; input++) {
    for (Index output = 0; output < block.outputs; output += LANES) {
      for (Index tap = 0; tap < 9; tap++) {
        const float* from = found.sums(output, 8 - tap) + input * Correlation::PITCH;
        store(arrays.dkernel + (tap * block.inputs + input) * block.outputs + output, load(from));
      }
    }
  }
}

}  // namespace

void forward(const Block& block, const Forward& arrays, Workspace& workspace) {
  if (block.inputs == 1) return first_forward(block, arrays, workspace.bordered_image);
  if (suits_winograd(block)) return Winograd(block, arrays, workspace.winograd).run();
  sparse_forward(block, arrays, workspace);
}

void backward(const Block& block, const Backward& arrays, Workspace& workspace) {
  if (block.inputs == 1) return first_backward(block, arrays, workspace.bordered_image);
  const Sparse gradient = sparse_gradient(block, arrays, workspace.gradient_masks, workspace.gradient_values);
  input_gradient(block, arrays, gradient, workspace);
  if (block.pooled()) return kernel_gradient_from_outputs(block, arrays, gradient, workspace);
  kernel_gradient_from_inputs(block, arrays, gradient, workspace);
}

}  // namespace mijax

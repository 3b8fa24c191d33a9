// Sparse images * a dense kernel -> dense images. It gives a block's sums, and with the kernel reversed, dx.
#pragma once

#include <initializer_list>

#include "sparse.h"

namespace mijax {

// A kernel in the order it is read: (span of outputs, kernel row, input, kernel column, output within the span). A span
// is as many outputs as stay in registers at once. The weights lie in the caller's `memory`.
struct PackedKernel {
  Index inputs, outputs, span;
  float* weights;

  PackedKernel(Index from, Index to, Scratch<float>& memory)
      : inputs(from),
        outputs(to),
        span(to % (4 * LANES) ? 2 * LANES : 4 * LANES),
        weights(memory.take(9 * from * to)) {}

  // One kernel row of the span that starts at `output`. Each output before it has 9 * inputs weights, and each row of
  // this span has 3 * inputs * span.
  float* row(Index output, Index number) const { return weights + output * 9 * inputs + number * 3 * inputs * span; }
};

inline PackedKernel packed(const float* kernel, Index inputs, Index outputs, Scratch<float>& memory) {
  const PackedKernel result(inputs, outputs, memory);
  for (Index tap = 0; tap < 9; tap++) {
    for (Index input = 0; input < inputs; input++) {
      const float* from = kernel + (tap * inputs + input) * outputs;
      for (Index output = 0; output < outputs; output += result.span) {
        float* to = result.row(output, tap / 3) + (3 * input + tap % 3) * result.span;
        for (Index i = 0; i < result.span; i += 2 * LANES) {
          store(to + i, load(from + output + i));
          store(to + i + LANES, load(from + output + i + LANES));
        }
      }
    }
  }
  return result;
}

// The kernel that takes a gradient back from `outputs` channels to `inputs`. It is transposed, and turned by half a
// circle, so its tap t is the original's 8 - t.
inline PackedKernel packed_in_reverse(const float* kernel, Index inputs, Index outputs, Scratch<float>& memory) {
  const PackedKernel result(outputs, inputs, memory);
  for (Index input = 0; input < inputs; input += result.span) {
    for (Index tap = 0; tap < 9; tap++) {
      float* to = result.row(input, tap / 3) + tap % 3 * result.span;
      transpose(result.span, outputs, kernel + ((8 - tap) * inputs + input) * outputs, outputs, to, 3 * result.span);
    }
  }
  return result;
}

// Adds one row of the kernel, for up to 64 input channels, to one span of outputs. The three pixels that an input
// pixel reaches stay in registers and slide along, so each non-zero feeds 3 * VECS independent multiply-adds.
template <Index VECS>
void convolve_row(const Sparse in, Index channel, Index kernel_row, const float* weights, Index rows, Index columns,
                  Index outputs, float* out) {
  constexpr Index SPAN = VECS * LANES;
  const bool both = in.channels - channel > WORD;
  const Index words = in.words();
  const bool fresh = kernel_row == 1 && channel == 0;  // the first pass writes, and the others add
  const auto put = [fresh](float* to, Vec v) { store(to, fresh ? v : v + load(to)); };
  // Output row r reads input row r + kernel_row - 1, and these are the rows for which that lies within the image.
  const Index first = larger(0, 1 - kernel_row), last = smaller(rows, in.height + 1 - kernel_row);
  for (Index image = 0; image < in.images; image++) {
    for (Index row = first; row < last; row++) {
      const uint32_t* masks = in.mask_row(image, row + kernel_row - 1) + channel / WORD;
      const float* value_row = in.value_row(image, row + kernel_row - 1) + channel;
      float* line = out + (image * rows + row) * columns * outputs;
      Vec left[VECS] = {}, middle[VECS] = {};
      for (Index column = 0; column < in.width; column++) {
        const float* values = value_row + (column >> in.column_shift) * in.channels;
        Vec right[VECS] = {};
        for (uint64_t mask = wide_mask(masks + column * words, both); mask; mask &= mask - 1) {
          const Index input = __builtin_ctzll(mask);
          const float value = values[input], *taps = weights + input * 3 * SPAN;
          asm("" : "+r"(taps));  // one base register: indexed loads cost more
          UNROLL
          for (Index v = 0; v < VECS; v++) {
            right[v] += value * load(taps + v * LANES);
            middle[v] += value * load(taps + SPAN + v * LANES);
            left[v] += value * load(taps + 2 * SPAN + v * LANES);
          }
        }
        UNROLL
        for (Index v = 0; v < VECS; v++) {
          if (column) put(line + (column - 1) * outputs + v * LANES, left[v]);
          left[v] = middle[v];
          middle[v] = right[v];
        }
      }
      UNROLL
      for (Index v = 0; v < VECS; v++) {
        if (in.width <= columns) put(line + (in.width - 1) * outputs + v * LANES, left[v]);
        if (in.width < columns) put(line + in.width * outputs + v * LANES, middle[v]);
      }
    }
  }
}

// The top-left `rows` x `columns` outputs. Each may differ by one from the side of the input.
inline void convolve(const Sparse& in, const PackedKernel& kernel, Index rows, Index columns, float* out) {
  const auto add_row = kernel.span == 4 * LANES ? convolve_row<4> : convolve_row<2>;
  const Index line = columns * kernel.outputs;
  if (rows > in.height) {  // the middle row of the kernel does not reach the last row
    for (Index image = 1; image <= in.images; image++) clear(out + (image * rows - 1) * line, line);
  }
  // In this order the weights in use fit the L1 cache.
  for (Index output = 0; output < kernel.outputs; output += kernel.span) {
    for (const Index row : {1, 0, 2}) {
      for (Index channel = 0; channel < in.channels; channel += 2 * WORD) {
        const float* weights = kernel.row(output, row) + channel * 3 * kernel.span;
        add_row(in, channel, row, weights, rows, columns, kernel.outputs, out + output);
      }
    }
  }
}

}  // namespace mijax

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

inline PackedKernel packed(const float* kernel, const Block& block, Scratch<float>& memory) {
  const Index inputs = block.inputs, outputs = block.outputs;
  const PackedKernel result(inputs, outputs, memory);
  for (Index tap = block.first_tap(); tap < 9 - block.first_tap(); tap++) {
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
inline PackedKernel packed_in_reverse(const float* kernel, const Block& block, Scratch<float>& memory) {
  const Index inputs = block.inputs, outputs = block.outputs;
  const PackedKernel result(outputs, inputs, memory);
  for (Index input = 0; input < inputs; input += result.span) {
    for (Index tap = block.first_tap(); tap < 9 - block.first_tap(); tap++) {
      float* to = result.row(input, tap / 3) + tap % 3 * result.span;
      transpose(result.span, outputs, kernel + ((8 - tap) * inputs + input) * outputs, outputs, to, 3 * result.span);
    }
  }
  return result;
}

// What one pass over the images adds: some rows of the kernel, for some input channels, to one span of outputs.
struct Pass {
  Index channel, channels, kernel_row;
  const float* weights;
  Index rows, columns, outputs;  // This is the shape of one image of `out`.
  float* out;
};

// The sums of three neighbouring pixels in each of ROWS rows. They stay in registers and slide along the row, so each
// non-zero input feeds up to 3 * ROWS * VECS independent multiply-adds.
template <Index ROWS, Index VECS>
struct Window {
  static constexpr Index SPAN = VECS * LANES;
  Vec left[ROWS][VECS] = {}, middle[ROWS][VECS] = {}, right[ROWS][VECS] = {};

  // Adds one input pixel. At the ends of a row, the flags leave out the neighbours that do not exist.
  template <bool LEFT, bool MIDDLE, bool RIGHT>
  INLINE void add(uint64_t mask, const float* values, const float* weights, Index row_pitch) {
    for (; mask; mask &= mask - 1) {
      const Index input = __builtin_ctzll(mask);
      const float value = values[input], *taps = weights + input * 3 * SPAN;
      UNROLL
      for (Index row = 0; row < ROWS; row++, taps += row_pitch) {
        asm("" : "+r"(taps));  // one base register: indexed loads cost more
        UNROLL
        for (Index v = 0; v < VECS; v++) {
          if (RIGHT) right[row][v] += value * load(taps + v * LANES);
          if (MIDDLE) middle[row][v] += value * load(taps + SPAN + v * LANES);
          if (LEFT) left[row][v] += value * load(taps + 2 * SPAN + v * LANES);
        }
      }
    }
  }

  INLINE void slide() {
    UNROLL
    for (Index row = 0; row < ROWS; row++) {
      UNROLL
      for (Index v = 0; v < VECS; v++)
        left[row][v] = middle[row][v], middle[row][v] = right[row][v], right[row][v] = Vec{};
    }
  }
};

// Takes one row of inputs through ROWS rows of the kernel. Each further row of the kernel reaches one line of outputs
// higher up. The first FRESH of those lines are written, and the others added to.
template <Index ROWS, Index VECS, Index FRESH>
INLINE void convolve_line(const Sparse& in, const Pass& pass, Index image, Index row, const float* weights,
                          float* line) {
  const Index words = in.words(), outputs = pass.outputs, up = pass.columns * outputs;
  const Index row_pitch = 3 * in.channels * VECS * LANES, last = in.width - 1;
  const bool both = pass.channels > WORD;
  const uint32_t* masks = in.mask_row(image, row) + pass.channel / WORD;
  const float* values = in.value_row(image, row) + pass.channel;
  Window<ROWS, VECS> window;
  const auto mask_at = [&](Index column) { return wide_mask(masks + column * words, both); };
  const auto values_at = [&](Index column) { return values + (column >> in.column_shift) * in.channels; };
  const auto put_left = [&](Index column) ALWAYS {
    UNROLL
    for (Index r = 0; r < ROWS; r++) {
      UNROLL
      for (Index v = 0; v < VECS; v++) {
        float* to = line - r * up + column * outputs + v * LANES;
        store(to, r < FRESH ? window.left[r][v] : window.left[r][v] + load(to));
      }
    }
  };
  window.template add<false, true, true>(mask_at(0), values_at(0), weights, row_pitch);
  window.slide();
  Index column = 1;
  for (; column < smaller(in.width, pass.columns - 1); column++) {
    window.template add<true, true, true>(mask_at(column), values_at(column), weights, row_pitch);
    put_left(column - 1);
    window.slide();
  }
  if (column < pass.columns) {
    if (column <= last) window.template add<true, true, false>(mask_at(column), values_at(column), weights, row_pitch);
    put_left(column++ - 1);
    window.slide();
  }
  if (column <= last) window.template add<true, false, false>(mask_at(column), values_at(column), weights, row_pitch);
  put_left(column - 1);
}

template <Index VECS, Index FRESH>
NOINLINE void convolve_row(const Sparse in, const Pass pass) {
  // Output row r reads input row r + kernel_row - 1, and these are the rows for which that lies within the image.
  const Index first = larger(0, 1 - pass.kernel_row), last = smaller(pass.rows, in.height + 1 - pass.kernel_row);
  for (Index image = 0; image < in.images; image++) {
    for (Index row = first; row < last; row++) {
      float* line = pass.out + (image * pass.rows + row) * pass.columns * pass.outputs;
      convolve_line<1, VECS, FRESH>(in, pass, image, row + pass.kernel_row - 1, pass.weights, line);
    }
  }
}

// All rows of the kernel at once, for outputs that are at least as tall as the inputs.
NOINLINE inline void convolve_all_rows(const Sparse in, const Pass pass) {
  const Index up = pass.columns * pass.outputs, row_pitch = 3 * in.channels * 2 * LANES;
  for (Index image = 0; image < in.images; image++) {
    for (Index row = 0; row < in.height; row++) {
      float* line = pass.out + (image * pass.rows + row) * up;
      if (row == 0) {
        convolve_line<2, 2, 2>(in, pass, image, row, pass.weights, line + up);
      } else if (row + 1 < pass.rows) {
        convolve_line<3, 2, 1>(in, pass, image, row, pass.weights, line + up);
      } else {
        convolve_line<2, 2, 0>(in, pass, image, row, pass.weights + row_pitch, line);
      }
    }
  }
}

// The top-left `rows` x `columns` outputs. Each may differ by one from the side of the input.
inline void convolve(const Sparse& in, const PackedKernel& kernel, Index rows, Index columns, float* out) {
  const bool wide = kernel.span == 4 * LANES;
  const Index line = columns * kernel.outputs;
  // With so few channels a pixel holds too little work for three passes. One pass needs AVX-512's 32 registers.
  if (LANES == 16 && kernel.outputs == WORD && in.channels == WORD && rows >= larger(in.height, 2)) {
    return convolve_all_rows(in, {0, in.channels, 0, kernel.weights, rows, columns, kernel.outputs, out});
  }
  if (rows > in.height) {  // the middle row of the kernel does not reach the last row
    for (Index image = 1; image <= in.images; image++) clear(out + (image * rows - 1) * line, line);
  }
  // In this order the weights in use fit the L1 cache.
  for (Index output = 0; output < kernel.outputs; output += kernel.span) {
    for (const Index row : {1, 0, 2}) {
      for (Index channel = 0; channel < in.channels; channel += 2 * WORD) {
        const float* weights = kernel.row(output, row) + channel * 3 * kernel.span;
        const bool fresh = row == 1 && channel == 0;  // the first pass writes, and the others add
        const auto add_row = wide ? (fresh ? convolve_row<4, 1> : convolve_row<4, 0>)
                                  : (fresh ? convolve_row<2, 1> : convolve_row<2, 0>);
        add_row(in, {channel, smaller(2 * WORD, in.channels - channel), row, weights, rows, columns, kernel.outputs,
                     out + output});
      }
    }
  }
}

}  // namespace mijax

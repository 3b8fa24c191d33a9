// The forward pass of blocks that pool 2 x 2, dense, by Winograd's F(4 x 4, 3 x 3): a quarter of the multiplications.
// A few tiles go through the transforms, the products and the activation at a time, so they stay in cache.
#pragma once

#include "activation.h"
#include "scratch.h"
#include "transforms.h"

namespace mijax {

class Winograd {
 public:
  // A layer has this many inputs and outputs. Wider layers lie deeper, where so much is zero that skipping it is
  // faster.
  static constexpr Index CHANNELS = 32;

  Winograd(const Block& block, const Forward& arrays, WinogradMemory& memory)
      : block_(block), x_(arrays.x), activation_(block, arrays) {
    kernel_ = memory.kernel.take(36 * KERNEL_PLANE);
    inputs_ = memory.inputs.take(36 * PLANE);
    products_ = memory.products.take(36 * PLANE);
    clear(inputs_, 36 * PLANE);  // the products also read the slots past the last tile
    transform_kernel(arrays.kernel);
  }

  // A pool leaves an even number of rows and of columns. The last two of each may be left over, and get smaller tiles.
  void run() {
    const Index rows = block_.rows(), columns = block_.columns(), tall = rows / 4 * 4, wide = columns / 4 * 4;
    cover<4, 4>(0, tall, 0, wide);
    cover<4, 2>(0, tall, wide, columns);
    cover<2, 4>(tall, rows, 0, wide);
    cover<2, 2>(tall, rows, wide, columns);
  }

 private:
  static constexpr Index TILES = 12;
  static constexpr Index ROWS = LANES == 16 ? 12 : 6;  // of a product, in registers at once
  static constexpr Index SKEW = 16;                    // keeps the 36 planes out of one cache set
  static constexpr Index PLANE = TILES * CHANNELS + SKEW, KERNEL_PLANE = CHANNELS * CHANNELS + SKEW;

  struct Tile {
    Index image, top, left;
  };

  // Computes this rectangle of every image, in tiles of TALL x WIDE.
  template <Index TALL, Index WIDE>
  void cover(Index top, Index bottom, Index left, Index right) {
    Tile tiles[TILES];
    Index count = 0;
    const auto finish = [&] {
      for (Index plane = 0; plane < 6 * (TALL + 2); plane++) {
        if (plane % 6 < WIDE + 2) multiply(plane);
      }
      for (Index slot = 0; slot < count; slot++) transform_output<TALL, WIDE>(tiles[slot], slot);
      count = 0;
    };
    for (Index image = 0; image < block_.images; image++) {
      for (Index row = top; row < bottom; row += TALL) {
        for (Index column = left; column < right; column += WIDE) {
          tiles[count] = {image, row, column};
          transform_input<TALL, WIDE>(tiles[count], count);
          if (++count == TILES) finish();
        }
      }
    }
    if (count) finish();
  }

  void transform_kernel(const float* kernel) {
    for (Index at = 0; at < CHANNELS * CHANNELS; at += LANES) {
      Vec half[6][3];
      float* to = kernel_ + at;
      for (Index j = 0; j < 3; j++) {
        kernel_axis([&](Index i) { return load(kernel + (3 * i + j) * CHANNELS * CHANNELS + at); },
                    [&](Index i, Vec v) { half[i][j] = v; });
      }
      for (Index i = 0; i < 6; i++, to += 6 * KERNEL_PLANE) {
        kernel_axis([&](Index j) { return half[i][j]; }, [&](Index j, Vec v) { store(to + j * KERNEL_PLANE, v); });
      }
    }
  }

  template <Index TALL, Index WIDE>
  NOINLINE void transform_input(const Tile tile, Index slot) {
    static constexpr float ZEROS[CHANNELS] = {};
    const Index height = block_.height, width = block_.width;
    alignas(Vec) float half[6][6][CHANNELS];
    for (Index j = 0, column = tile.left - 1; j < WIDE + 2; j++, column++) {
      const float* pixels[6];
      UNROLL
      for (Index i = 0; i < TALL + 2; i++) {
        const Index row = tile.top - 1 + i;
        const bool inside = size_t(row) < size_t(height) && size_t(column) < size_t(width);
        pixels[i] = inside ? x_ + ((tile.image * height + row) * width + column) * CHANNELS : ZEROS;
      }
      UNROLL
      for (Index c = 0; c < CHANNELS; c += LANES) {
        input_axis<TALL>([&](Index i) { return load(pixels[i] + c); },
                         [&](Index i, Vec v) { store(half[i][j] + c, v); });
      }
    }
    float* to = inputs_ + slot * CHANNELS;
    for (Index i = 0; i < TALL + 2; i++, to += 6 * PLANE) {
      UNROLL
      for (Index c = 0; c < CHANNELS; c += LANES) {
        input_axis<WIDE>([&](Index j) { return load(half[i][j] + c); },
                         [&](Index j, Vec v) { store(to + j * PLANE + c, v); });
      }
    }
  }

  // products (tile, output) = inputs (tile, input) @ kernel (input, output)
  NOINLINE void multiply(Index plane) {
    const float *left = inputs_ + plane * PLANE, *right = kernel_ + plane * KERNEL_PLANE;
    float* out = products_ + plane * PLANE;
    for (Index row = 0; row < TILES; row += ROWS) {
      for (Index column = 0; column < CHANNELS; column += 2 * LANES) {
        Vec sum[ROWS][2] = {};
        UNROLL_TWICE
        for (Index i = 0; i < CHANNELS; i++) {
          const Vec a = load(right + i * CHANNELS + column), b = load(right + i * CHANNELS + column + LANES);
          UNROLL
          for (Index r = 0; r < ROWS; r++) {
            const float value = left[(row + r) * CHANNELS + i];
            sum[r][0] += value * a;
            sum[r][1] += value * b;
          }
        }
        UNROLL
        for (Index r = 0; r < ROWS; r++) {
          store(out + (row + r) * CHANNELS + column, sum[r][0]);
          store(out + (row + r) * CHANNELS + column + LANES, sum[r][1]);
        }
      }
    }
  }

  template <Index TALL, Index WIDE>
  NOINLINE void transform_output(const Tile tile, Index slot) {
    alignas(Vec) float half[6][4][CHANNELS], sums[4][4][CHANNELS];
    const float* from = products_ + slot * CHANNELS;
    for (Index i = 0; i < TALL + 2; i++, from += 6 * PLANE) {
      UNROLL
      for (Index c = 0; c < CHANNELS; c += LANES) {
        output_axis<WIDE>([&](Index j) { return load(from + j * PLANE + c); },
                          [&](Index j, Vec v) { store(half[i][j] + c, v); });
      }
    }
    for (Index j = 0; j < WIDE; j++) {
      UNROLL
      for (Index c = 0; c < CHANNELS; c += LANES) {
        output_axis<TALL>([&](Index i) { return load(half[i][j] + c); },
                          [&](Index i, Vec v) { store(sums[i][j] + c, v); });
      }
    }
    for (Index i = 0; i < TALL; i += 2) {
      for (Index j = 0; j < WIDE; j += 2) {
        activation_.write(tile.image, (tile.top + i) / 2, (tile.left + j) / 2, sums[i][j], 4 * CHANNELS);
      }
    }
  }

  const Block block_;
  const float* x_;
  const Activation activation_;
  float *kernel_, *inputs_, *products_;
};

}  // namespace mijax

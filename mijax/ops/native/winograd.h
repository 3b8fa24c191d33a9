// The forward pass of blocks that pool 2 x 2, dense, by Winograd's F(4 x 4, 3 x 3): a quarter of the multiplications.
// A few tiles go through the transforms, the products and the activation at a time, so they stay in cache.
#pragma once

#include "activation.h"
#include "scratch.h"

namespace mijax {

class Winograd {
 public:
  // A layer has this many inputs and outputs. Wider layers lie deeper, where so much is zero that skipping it is
  // faster.
  static constexpr Index CHANNELS = 32;

  Winograd(const Block& block, const Forward& arrays, WinogradMemory& memory)
      : block_(block),
        x_(arrays.x),
        activation_(block, arrays),
        tall_((block.rows() + 3) / 4),
        wide_((block.columns() + 3) / 4) {
    kernel_ = memory.kernel.take(36 * KERNEL_PLANE);
    inputs_ = memory.inputs.take(36 * PLANE);
    products_ = memory.products.take(36 * PLANE);
    clear(inputs_, 36 * PLANE);  // the products also read the slots past the last tile
    transform_kernel(arrays.kernel);
  }

  void run() {
    const Index total = block_.images * tall_ * wide_;
    for (Index first = 0; first < total; first += TILES) {
      const Index tiles = smaller(TILES, total - first);
      for (Index slot = 0; slot < tiles; slot++) transform_input(locate(first + slot), slot);
      for (Index plane = 0; plane < 36; plane++) multiply(plane);
      for (Index slot = 0; slot < tiles; slot++) transform_output(locate(first + slot), slot);
    }
  }

 private:
  static constexpr Index TILES = 12;
  static constexpr Index ROWS = LANES == 16 ? 12 : 6;  // of a product, in registers at once
  static constexpr Index SKEW = 16;                    // keeps the 36 planes out of one cache set
  static constexpr Index PLANE = TILES * CHANNELS + SKEW, KERNEL_PLANE = CHANNELS * CHANNELS + SKEW;

  struct Tile {
    Index image, top, left;
  };

  Tile locate(Index tile) const { return {tile / (tall_ * wide_), tile / wide_ % tall_ * 4, tile % wide_ * 4}; }

  // The three transforms along one axis. Each reads in(i) and calls out(i, value).
  template <class In, class Out>
  static INLINE void kernel_axis(In in, Out out) {
    const Vec a = (in(0) + in(2)) * (-1.f / 6), b = in(0) * (1.f / 24) + in(2) * (1.f / 6);
    out(0, in(0) * .25f);
    out(1, a - in(1) * (1.f / 6));
    out(2, a + in(1) * (1.f / 6));
    out(3, b + in(1) * (1.f / 12));
    out(4, b - in(1) * (1.f / 12));
    out(5, in(2));
  }

  template <class In, class Out>
  static INLINE void input_axis(In in, Out out) {
    const Vec d0 = in(0), d1 = in(1), d2 = in(2), d3 = in(3), d4 = in(4), d5 = in(5);
    const Vec a = d4 - 4 * d2, b = d3 - 4 * d1, c = d4 - d2, e = d3 - d1;
    out(0, 4 * (d0 - d2) + c);
    out(1, a + b);
    out(2, a - b);
    out(3, c + 2 * e);
    out(4, c - 2 * e);
    out(5, (d5 - d3) - 4 * e);
  }

  template <class In, class Out>
  static INLINE void output_axis(In in, Out out) {
    const Vec m0 = in(0), m1 = in(1), m2 = in(2), m3 = in(3), m4 = in(4), m5 = in(5);
    const Vec a = m1 + m2, b = m1 - m2, c = m3 + m4, d = m3 - m4;
    out(0, m0 + a + c);
    out(1, b + 2 * d);
    out(2, a + 4 * c);
    out(3, b + 8 * d + m5);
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

  NOINLINE void transform_input(const Tile tile, Index slot) {
    static constexpr float ZEROS[CHANNELS] = {};
    const Index height = block_.height, width = block_.width;
    alignas(Vec) float half[6][6][CHANNELS];
    for (Index j = 0, column = tile.left - 1; j < 6; j++, column++) {
      const float* pixels[6];
      UNROLL
      for (Index i = 0; i < 6; i++) {
        const Index row = tile.top - 1 + i;
        const bool inside = size_t(row) < size_t(height) && size_t(column) < size_t(width);
        pixels[i] = inside ? x_ + ((tile.image * height + row) * width + column) * CHANNELS : ZEROS;
      }
      UNROLL
      for (Index c = 0; c < CHANNELS; c += LANES) {
        input_axis([&](Index i) { return load(pixels[i] + c); }, [&](Index i, Vec v) { store(half[i][j] + c, v); });
      }
    }
    float* to = inputs_ + slot * CHANNELS;
    for (Index i = 0; i < 6; i++, to += 6 * PLANE) {
      UNROLL
      for (Index c = 0; c < CHANNELS; c += LANES) {
        input_axis([&](Index j) { return load(half[i][j] + c); },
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

  NOINLINE void transform_output(const Tile tile, Index slot) {
    alignas(Vec) float half[6][4][CHANNELS], sums[4][4][CHANNELS];
    const float* from = products_ + slot * CHANNELS;
    for (Index i = 0; i < 6; i++, from += 6 * PLANE) {
      UNROLL
      for (Index c = 0; c < CHANNELS; c += LANES) {
        output_axis([&](Index j) { return load(from + j * PLANE + c); },
                    [&](Index j, Vec v) { store(half[i][j] + c, v); });
      }
    }
    for (Index j = 0; j < 4; j++) {
      UNROLL
      for (Index c = 0; c < CHANNELS; c += LANES) {
        output_axis([&](Index i) { return load(half[i][j] + c); }, [&](Index i, Vec v) { store(sums[i][j] + c, v); });
      }
    }
    for (Index i = 0; i < smaller(4, block_.rows() - tile.top); i += 2) {
      for (Index j = 0; j < smaller(4, block_.columns() - tile.left); j += 2) {
        activation_.write(tile.image, (tile.top + i) / 2, (tile.left + j) / 2, sums[i][j], 4 * CHANNELS);
      }
    }
  }

  const Block block_;
  const float* x_;
  const Activation activation_;
  const Index tall_, wide_;
  float *kernel_, *inputs_, *products_;
};

}  // namespace mijax

// What follows the convolution: pooling, bias, ReLU and dropout.
#pragma once

#include "vectors.h"

namespace mijax {

class Activation {
 public:
  Activation(const Block& block, const Forward& arrays)
      : block_(block),
        arrays_(arrays),
        out_width_(block.out_width()),
        pixels_(block.out_height() * block.out_width()),
        channel_step_(uint32_t(pixels_ * block.images) * GOLDEN) {
    for (Index lane = 0; lane < LANES; lane++) lane_steps_[lane] = uint32_t(lane) * channel_step_;
  }

  // Writes one pixel of y. `sums` points to the top left of its window, in rows that are `pitch` floats apart.
  INLINE void write(Index image, Index row, Index column, const float* sums, Index pitch) const {
    const Index outputs = block_.outputs, pixel = row * out_width_ + column;
    const Index place = (image * pixels_ + pixel) * outputs;
    // Along an axis that is not pooled a corner meets itself, and the first of equals wins.
    const Index right = (block_.pool_width - 1) * outputs, down = (block_.pool_height - 1) * pitch;
    const uint32_t start = uint32_t(pixel * block_.images + image) * GOLDEN + arrays_.seed;
    const bool pooled = block_.pooled(), dropped = block_.drop_below;
    const float* bias = arrays_.bias;
    float* y = arrays_.y + place;
    for (Index word = 0; word < outputs; word += WORD) {
      Winners winners = {0, 0};
      UNROLL
      for (Index bit = 0; bit < WORD; bit += LANES) {
        const Index channel = word + bit;
        Vec v = pooled ? maximum(sums + channel, right, down, bit, winners) : load(sums + channel);
        v = relu(v + load(bias + channel));
        store(y + channel, dropped ? drop(v, start + uint32_t(channel) * channel_step_) : v);
      }
      if (pooled) arrays_.winners[(place + word) / WORD] = winners;
    }
  }

 private:
  static constexpr uint32_t GOLDEN = 0x9E3779B1;

  static INLINE Vec maximum(const float* corner, Index right, Index down, Index bit, Winners& winners) {
    const Vec a = load(corner), b = load(corner + right), c = load(corner + down), d = load(corner + down + right);
    const Flags top_right = beats(b, a), bottom_right = beats(d, c);
    const Vec top = top_right ? b : a, bottom = bottom_right ? d : c;
    const Flags lower = beats(bottom, top);
    winners.lower |= bits_of(lower) << bit;
    winners.right |= bits_of(lower ? bottom_right : top_right) << bit;
    return lower ? bottom : top;
  }

  // The hash of ops/noise.py, over positions in (channel, height, width, image) order, as in the other lowerings.
  INLINE Vec drop(Vec v, uint32_t first) const {
    Words hash = lane_steps_ + first;
    hash = (hash ^ (hash >> 16)) * 0x85EBCA6Bu;
    hash = (hash ^ (hash >> 13)) * 0xC2B2AE35u;
    return where(hash >= block_.drop_below, v * block_.keep_scale);
  }

  const Block block_;
  const Forward arrays_;
  const Index out_width_, pixels_;
  const uint32_t channel_step_;
  Words lane_steps_ = {};
};

}  // namespace mijax

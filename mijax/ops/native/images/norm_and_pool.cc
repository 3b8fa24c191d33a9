// The layers between the convolutions. Their time goes into reading memory, so each makes as few passes as it can.
#include <cmath>

#include "../vectors.h"
#include "images.h"

namespace mijax::images {
namespace {

// Gives each channel's sums of the two vectors that terms(at, channel) returns, as (2, channel). Floats are added up
// over a few pixels only, so that a large batch loses no digits.
template <class Terms>
const double* channel_sums(const Norm& norm, Memory& memory, Terms terms) {
  constexpr Index PIXELS = 128;
  const Index channels = norm.channels;
  float* partial = memory.products.take(2 * channels);
  double* totals = memory.totals.take(2 * channels);
  clear(totals, 2 * channels);
  for (Index first = 0; first < norm.pixels; first += PIXELS) {
    clear(partial, 2 * channels);
    for (Index pixel = first; pixel < smaller(first + PIXELS, norm.pixels); pixel++) {
      for (Index c = 0; c < channels; c += LANES) {
        Vec one, other;
        terms(pixel * channels + c, c, one, other);
        add_to(partial + c, one);
        add_to(partial + channels + c, other);
      }
    }
    for (Index c = 0; c < 2 * channels; c++) totals[c] += partial[c];
  }
  return totals;
}

// Calls visit(a window's place in the output, its image, its top row, its left column).
template <class Visit>
INLINE void for_each_window(const Sliding& s, Visit visit) {
  const Index out_height = s.out_height(), out_width = s.out_width();
  for (Index image = 0, place = 0; image < s.images; image++) {
    for (Index row = 0; row < out_height; row++) {
      for (Index column = 0; column < out_width; column++, place += s.inputs) {
        visit(place, image, row * s.stride - s.pad_rows, column * s.stride - s.pad_columns);
      }
    }
  }
}

// Calls visit(a pixel's place in the input, its number in the window) for the pixels that are not padding.
template <class Visit>
INLINE void for_each_pixel(const Sliding& s, Index image, Index top, Index left, Visit visit) {
  for (Index i = larger(0, -top); i < smaller(s.tall, s.height - top); i++) {
    for (Index j = larger(0, -left); j < smaller(s.wide, s.width - left); j++) {
      visit(s.at(image, top + i, left + j), int32_t(i * s.wide + j));
    }
  }
}

}  // namespace

void normalise(const Norm& norm, const float* bias, const float* shortcut, float* y, Memory& memory) {
  const Index channels = norm.channels;
  const float *x = norm.x, *means = norm.mean;
  // A map may vary far less than its mean is large. Measured from a pixel inside an image, the squares stay small.
  const float* origin = x + norm.pixels / 3 * channels;
  const double* totals = channel_sums(norm, memory, [=](Index at, Index c, Vec& offset, Vec& square) {
    offset = load_and_look_ahead(x + at) - load(origin + c);
    square = offset * offset;
  });
  float* factors = memory.kernel.take(channels);
  for (Index c = 0; c < channels; c++) {
    const double offset = totals[c] / norm.pixels, variance = totals[channels + c] / norm.pixels - offset * offset;
    norm.mean[c] = float(origin[c] + offset);
    norm.variance[c] = float(variance < 0 ? 0 : variance);
    factors[c] = norm.scale[c] / std::sqrt(norm.variance[c] + norm.epsilon);
  }
  const bool rectifies = norm.relu;
  for (Index at = 0, end = norm.pixels * channels; at < end;) {
    for (Index c = 0; c < channels; c += LANES, at += LANES) {
      Vec v = (load_and_look_ahead(x + at) - load(means + c)) * load(factors + c) + load(bias + c);
      if (shortcut) v += load_and_look_ahead(shortcut + at);
      store(y + at, rectifies ? relu(v) : v);
    }
  }
}

void normalise_backward(const Norm& norm, const float* y, const float* dy, float* dx, float* dscale, float* dbias,
                        float* dshortcut, Memory& memory) {
  const Index channels = norm.channels;
  const float *x = norm.x, *means = norm.mean;
  // The first pass leaves what passes the ReLU where the second can read it, which spares that one y.
  float* passed = dshortcut ? dshortcut : dx;
  const double* totals =
      channel_sums(norm, memory, [=, rectifies = norm.relu](Index at, Index c, Vec& gradient, Vec& product) {
        gradient = load_and_look_ahead(dy + at);
        if (rectifies) gradient = where(load_and_look_ahead(y + at) > 0, gradient);
        store(passed + at, gradient);
        product = gradient * (load_and_look_ahead(x + at) - load(means + c));
      });
  float *factors = memory.kernel.take(3 * channels), *offsets = factors + channels, *slopes = offsets + channels;
  for (Index c = 0; c < channels; c++) {
    const double inverse = 1 / std::sqrt(double(norm.variance[c]) + norm.epsilon);
    dbias[c] = float(totals[c]);
    dscale[c] = float(totals[channels + c] * inverse);
    factors[c] = float(norm.scale[c] * inverse);
    offsets[c] = float(totals[c] / norm.pixels);
    slopes[c] = float(totals[channels + c] * inverse * inverse / norm.pixels);
  }
  for (Index at = 0, end = norm.pixels * channels; at < end;) {
    for (Index c = 0; c < channels; c += LANES, at += LANES) {
      const Vec explained = load(offsets + c) + load(slopes + c) * (load_and_look_ahead(x + at) - load(means + c));
      store(dx + at, (load_and_look_ahead(passed + at) - explained) * load(factors + c));
    }
  }
}

void max_pool(const Sliding& shape, const float* x, float* y, int32_t* winners) {
  const Sliding s = shape;
  for_each_window(s, [&](Index place, Index image, Index top, Index left) {
    for (Index c = 0; c < s.inputs; c += LANES) {
      Vec best = splat(-INFINITY);
      Flags winner = {};
      for_each_pixel(s, image, top, left, [&](Index at, int32_t number) {
        const Vec v = load_and_look_ahead(x + at + c);
        const Flags better = beats(v, best);
        best = better ? v : best;
        winner = better ? Flags{} + number : winner;
      });
      store(y + place + c, best);
      __builtin_memcpy(winners + place + c, &winner, sizeof winner);
    }
  });
}

void max_pool_backward(const Sliding& shape, const int32_t* winners, const float* dy, float* dx) {
  const Sliding s = shape;
  Index cleared = 0;
  for_each_window(s, [&](Index place, Index image, Index top, Index left) {
    // Rows are cleared only once a window reaches them, so they are still in the cache when it adds to them.
    if (const Index reached = s.at(image, smaller(top + s.tall, s.height), 0); reached > cleared) {
      clear(dx + cleared, reached - cleared);
      cleared = reached;
    }
    for (Index c = 0; c < s.inputs; c += LANES) {
      const Vec gradient = load(dy + place + c);
      Flags winner;
      __builtin_memcpy(&winner, winners + place + c, sizeof winner);
      for_each_pixel(s, image, top, left,
                     [&](Index at, int32_t number) { add_to(dx + at + c, where(winner == number, gradient)); });
    }
  });
  clear(dx + cleared, s.at(s.images, 0, 0) - cleared);
}

}  // namespace mijax::images

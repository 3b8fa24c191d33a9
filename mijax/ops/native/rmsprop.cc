#include "rmsprop.h"

#include "vectors.h"

namespace mijax {
namespace {

constexpr Index STRIP = 512;  // columns at a time: a convolution's are still in cache when they are scaled

}  // namespace

void update(const Rmsprop& settings, const float* gradient, float* weights, float* squares) {
  const Rmsprop step = settings;
  for (Index first = 0; first < step.columns; first += STRIP) {
    const Index vectors = (step.columns - first < STRIP ? step.columns - first : STRIP) / LANES;
    Vec norms[STRIP / LANES] = {}, factors[STRIP / LANES];
    for (Index row = 0; row < step.rows; row++) {
      for (Index v = 0, at = row * step.columns + first; v < vectors; v++, at += LANES) {
        const Vec g = load(gradient + at), square = (1 - step.decay) * g * g + step.decay * load(squares + at);
        const Vec weight = load(weights + at) - step.rate * g * inverse_root(square + step.epsilon);
        store(squares + at, square);
        store(weights + at, weight);
        norms[v] += weight * weight;
      }
    }
    for (Index v = 0; v < vectors; v++) {
      const Vec norm = square_root(norms[v]);
      factors[v] = (norm > step.bound ? Vec{} + step.bound : norm) / (step.epsilon + norm);
    }
    for (Index row = 0; row < step.rows; row++) {
      for (Index v = 0, at = row * step.columns + first; v < vectors; v++, at += LANES) {
        store(weights + at, load(weights + at) * factors[v]);
      }
    }
  }
}

}  // namespace mijax

#include "spectral.h"

namespace mijax {
namespace {

constexpr Index ROWS = Spectral::OUTPUTS_AT_ONCE;
constexpr Index PAIRS_AT_ONCE = 4;  // The gradient's spectra of so many pairs stay in the second cache.
// These are times, in multiplications of a direct convolution: for each bin of a transform, and of a product.
constexpr Index TRANSFORM_COST = 32, PRODUCT_COST = 5;
constexpr Index KERNEL_COST = 3;  // This is for each bin of the kernel, shared among the trials of a usual batch.

Index parts_of(Index total, Index part) { return (total + part - 1) / part; }
Index reach_of(const Kernel& kernel) { return (kernel.taps - 1) * kernel.dilation; }

// A bin more than needed keeps spectra that are read together out of one cache set.
Index skewed(Index bins) { return bins + 1; }

}  // namespace

Index Spectral::block_for(const Kernel& kernel, Maps y, Index direct_cost) {
  const Index inputs = kernel.inputs, outputs = parts_of(y.count, ROWS) * ROWS;
  Index best = 0, least = direct_cost * y.times * y.count;
  for (const Index block : Fourier::LENGTHS) {
    if (block <= reach_of(kernel)) continue;
    // A longer block takes more passes, and more of it leaves the first cache.
    const Index of_pair = (TRANSFORM_COST + block / 16) * (inputs + y.count) + PRODUCT_COST * inputs * outputs;
    const Index of_kernel = KERNEL_COST * inputs * outputs;
    const Index cost = block * (parts_of(y.times, 2 * (block - reach_of(kernel))) * of_pair + of_kernel);
    if (cost < least) best = block, least = cost;
  }
  return best;
}

Spectral::Spectral(Index block, const Kernel& kernel, Maps y, SpectralMemory& memory)
    : fourier_(block, memory.work),
      kernel_(kernel),
      memory_(memory),
      outputs_(y.count),
      batch_(y.batch),
      hop_(block - reach_of(kernel)),
      pairs_in_time_(parts_of(y.times, 2 * hop_)),
      spectra_(block * kernel.inputs) {
  inputs_ = memory.inputs.take(pairs() * skewed(spectra_));
  products_ = memory.products.take(PAIRS_AT_ONCE * ROWS * skewed(block));
}

Spectral::Weights* Spectral::room_for_weights(Scratch<float>& memory) const {
  return reinterpret_cast<Weights*>(memory.take(2 * parts_of(outputs_, LANES) * LANES * spectra_));
}

// A pair's values lie too far apart for the processor to foresee. This is how much further on those of a later pair
// lie: that of the next times or, after the last, that of the map which is `next_map` floats away.
Index Spectral::ahead(Index pair, Index next_map) const {
  return pair + batch_ / LANES < pairs() ? 2 * hop_ * batch_ : next_map - time_of(pair) * batch_;
}

// Each of the pair's blocks starts `lead` times early. It has zeros after its first `times`, and outside the map.
void Spectral::transform(Maps map, Index pair, Index ahead, Index lead, Index times, Complex* to, Index pitch) const {
  static constexpr float ZEROS[LANES] = {};
  const Index start = time_of(pair) - lead, hop = hop_;
  const float* values = map.data + trial_of(pair);
  fourier_.forward(
      [=](Index at) ALWAYS {
        const auto read = [=](Index time) ALWAYS {
          fetch_later(values, time * map.batch + ahead);
          const bool inside = (at < times) & (size_t(time) < size_t(map.times));
          return load(inside ? values + time * map.batch : ZEROS);
        };
        return Complex{read(start + at), read(start + hop + at)};
      },
      [=](Index bin, Complex z) ALWAYS { to[bin * pitch].re = z.re, to[bin * pitch].im = z.im; });
}

void Spectral::set_input(Maps x) {
  for (Index input = 0; input < x.count; input++) {
    for (Index pair = 0; pair < pairs(); pair++)
      transform(x.some(input), pair, ahead(pair, x.pitch), kernel_.lead, fourier_.length,
                inputs_ + pair * skewed(spectra_) + input, x.count);
  }
}

// The kernel is transformed with a lane for each output.
void Spectral::set_kernel() {
  const Kernel kernel = kernel_;
  const Index block = fourier_.length, spectra = spectra_;
  Vec* const taps = &products_->re;
  clear(taps, block);
  weights_ = room_for_weights(memory_.weights);
  for (Index first = 0; first < outputs_; first += LANES) {
    for (Index input = 0; input < kernel.inputs; input++) {
      for (Index tap = 0; tap < kernel.taps; tap++)
        taps[tap * kernel.dilation] = load_some(kernel.at(tap, input) + first, outputs_ - first) / float(block);
      Weights* const to = weights_ + place_of(first) + input;
      fourier_.forward([=](Index at) ALWAYS { return Complex{taps[at], Vec{}}; },
                       [=](Index bin, Complex z) ALWAYS {
                         UNROLL
                         for (Index part = 0; part < LANES / ROWS; part++)
                           to[part * spectra + bin * kernel.inputs] = {quarter(z.re, part), quarter(z.im, part)};
                       });
    }
  }
}

// A filter reads ahead, and so its spectrum counts as its conjugate.
NOINLINE void Spectral::multiply(const Complex* x, const Weights* weights, Complex* y) const {
  const Index block = fourier_.length, inputs = kernel_.inputs;
  for (Index bin = 0; bin < block; bin++) {
    Vec re[ROWS] = {}, im[ROWS] = {};
    for (Index left = inputs; left > 0; left--, x++, weights++) {
      const Vec a = load_and_look_ahead<256>(reinterpret_cast<const float*>(&x->re));
      const Vec b = load_and_look_ahead<256>(reinterpret_cast<const float*>(&x->im));
      const float* factors = reinterpret_cast<const float*>(weights);
      UNROLL
      for (Index row = 0; row < ROWS; row++) {
        const float c = factors[row], d = factors[ROWS + row];
        re[row] += a * c, im[row] += b * c;
        re[row] += b * d, im[row] -= a * d;
      }
    }
    UNROLL
    for (Index row = 0; row < ROWS; row++)
      y[row * skewed(block) + bin].re = re[row], y[row * skewed(block) + bin].im = im[row];
  }
}

void Spectral::convolve(Index first, const float* bias, Maps y) {
  float unused[LANES];
  for (Index pair = 0; pair < pairs(); pair++) {
    multiply(inputs_ + pair * skewed(spectra_), weights_ + place_of(first), products_);
    for (Index row = 0; row < y.count; row++) {
      const Complex* from = products_ + row * skewed(fourier_.length);
      const Index hop = hop_, left = y.times - time_of(pair), batch = y.batch, later = ahead(pair, ROWS * y.pitch);
      const Index in_first = smaller(hop, left), in_second = smaller(hop, left - hop);
      const float offset = bias ? bias[row] : 0;
      float *const to = y.at(row, time_of(pair)) + trial_of(pair), *const nowhere = unused;
      fourier_.inverse([=](Index bin) ALWAYS { return from[bin]; },
                       [=](Index at, Complex z) ALWAYS {
                         fetch_later(to, at * batch + later);
                         fetch_later(to, (hop + at) * batch + later);
                         store(at < in_first ? to + at * batch : nowhere, z.re + offset);
                         store(at < in_second ? to + (hop + at) * batch : nowhere, z.im + offset);
                       });
    }
  }
}

void Spectral::clear_gradient() {
  gradient_ = room_for_weights(memory_.gradient);
  clear(gradient_, place_of(parts_of(outputs_, LANES) * LANES));
}

// Adds x times the conjugate of dy, over `count` pairs and all lanes.
NOINLINE void Spectral::correlate(const Complex* x, const Complex* dy, Index count, Weights* sums) const {
  const Index block = fourier_.length, inputs = kernel_.inputs, x_pitch = skewed(spectra_), dy_pitch = skewed(block);
  for (Index bin = 0; bin < block; bin++, dy++) {
    for (Index left = inputs; left > 0; left--, x++, sums++) {
      Vec re[ROWS] = {}, im[ROWS] = {};
      for (Index pair = 0; pair < count; pair++) {
        const Vec a = load_and_look_ahead<128>(reinterpret_cast<const float*>(&x[pair * x_pitch].re));
        const Vec b = load_and_look_ahead<128>(reinterpret_cast<const float*>(&x[pair * x_pitch].im));
        UNROLL
        for (Index row = 0; row < ROWS; row++) {
          const Complex& gradient = dy[(pair * ROWS + row) * dy_pitch];
          const Vec c = in_register(gradient.re), d = in_register(gradient.im);
          re[row] += a * c, im[row] += b * c;
          re[row] += b * d, im[row] -= a * d;
        }
      }
      sums->re += totals(re), sums->im += totals(im);
    }
  }
}

void Spectral::add_gradient(Index first, Maps dy) {
  const Index pitch = skewed(fourier_.length);
  if (dy.count < ROWS) clear(products_, PAIRS_AT_ONCE * ROWS * pitch);
  for (Index done = 0; done < pairs(); done += PAIRS_AT_ONCE) {
    const Index count = smaller(PAIRS_AT_ONCE, pairs() - done);
    for (Index row = 0; row < dy.count; row++) {
      for (Index pair = 0; pair < count; pair++)
        transform(dy.some(row), done + pair, ahead(done + pair, ROWS * dy.pitch), 0, hop_,
                  products_ + (pair * ROWS + row) * pitch, 1);
    }
    correlate(inputs_ + done * skewed(spectra_), products_, count, gradient_ + place_of(first));
  }
}

// The real part is the sum of both blocks' gradients.
void Spectral::write_gradient(const Kernel kernel) {
  const Index block = fourier_.length, spectra = spectra_;
  Vec* const taps = &products_->re;
  for (Index first = 0; first < outputs_; first += LANES) {
    for (Index input = 0; input < kernel.inputs; input++) {
      const Weights* const from = gradient_ + place_of(first) + input;
      fourier_.inverse(
          [=](Index bin) ALWAYS {
            const Weights* own = from + bin * kernel.inputs;
            return Complex{joined(&own->re, 2 * spectra), joined(&own->im, 2 * spectra)};
          },
          [=](Index at, Complex z) ALWAYS { taps[at] = z.re; });
      for (Index tap = 0; tap < kernel.taps; tap++)
        store_some(kernel.at(tap, input) + first, outputs_ - first, taps[tap * kernel.dilation] / float(block));
    }
  }
}

}  // namespace mijax

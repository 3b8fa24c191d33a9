#include <cmath>

#include "functions.h"

namespace mijax {
namespace {

// This is 1 in the lanes that hold a trial, and 0 in those that only pad the batch.
INLINE Vec real_trials(Index trial, Index trials) {
  return where(Flags(lane_numbers()) < int32_t(trials - trial), splat(1));
}

void measure(Maps x, Index trials, float& mean, float& variance) {
  // Sums of distances from a typical value keep their precision where the mean is large.
  const float typical = *x.at(0, x.times / 2);
  Vec sum = {}, squares = {};
  for (Index time = 0; time < x.times; time++) {
    Vec row_sum = {}, row_squares = {};
    for (Index trial = 0; trial < trials; trial += LANES) {
      Vec distance = load_and_look_ahead(x.at(0, time) + trial) - typical;
      if (trial + LANES > trials) distance *= real_trials(trial, trials);
      row_sum += distance;
      row_squares += distance * distance;
    }
    sum += row_sum;
    squares += row_squares;
  }
  const double count = double(x.times) * trials, offset = total(sum) / count;
  const double spread = total(squares) / count - offset * offset;
  mean = typical + offset;
  variance = spread < 0 ? 0 : spread;
}

// One map's batch norm is gain * (x - mean) + bias.
struct Norm {
  float mean, inverse_deviation, gain, bias;

  Norm(const Finish& finish, Index map)
      : mean(finish.mean[map]),
        inverse_deviation(1 / std::sqrt(finish.variance[map] + finish.epsilon)),
        gain(finish.scale[map] * inverse_deviation),
        bias(finish.bias[map]) {}
};

template <Function function>
void finish_map(Maps x, const Finish& finish, Index map, Maps y) {
  const Norm norm(finish, map);
  const Mask mask(finish.dropout);
  const Index pool = finish.pool;
  const float share = 1.0f / pool;
  for (Index time = 0; time < y.times; time++) {
    const Index row = mask.row(map, time, y.times);
    for (Index trial = 0; trial < x.batch; trial += LANES) {
      const float* window = x.at(0, time * pool) + trial;
      Vec sum = {};
      for (Index step = 0; step < pool; step++) {
        sum += activate<function>(norm.gain * (load_and_look_ahead(window + step * x.batch) - norm.mean) + norm.bias)
                   .value;
      }
      store(y.at(0, time) + trial, mask(sum * share, row, trial));
    }
  }
}

// This takes the mean and the variance for constants.
template <Function function>
void finish_map_backward(Maps x, const Finish& finish, Index map, Maps dy, Maps dx, NormGradients gradients) {
  const Norm norm(finish, map);
  const Mask mask(finish.dropout);
  const Index pool = finish.pool;
  const float share = 1.0f / pool;
  Vec dbias = {}, dscale = {};
  for (Index time = 0; time < dy.times; time++) {
    const Index row = mask.row(map, time, dy.times);
    Vec row_dbias = {}, row_dscale = {};
    for (Index trial = 0; trial < x.batch; trial += LANES) {
      const Vec pooled = mask(load(dy.at(0, time) + trial) * share, row, trial);
      for (Index step = 0, at = time * pool * x.batch + trial; step < pool; step++, at += x.batch) {
        const Vec centred = load_and_look_ahead(x.data + at) - norm.mean;
        const Vec gradient = pooled * activate<function>(norm.gain * centred + norm.bias).slope;
        store(dx.data + at, norm.gain * gradient);
        row_dbias += gradient;
        row_dscale += gradient * centred;
      }
    }
    dbias += row_dbias;
    dscale += row_dscale;
  }
  clear(dx.at(0, dy.times * pool), (x.times - dy.times * pool) * x.batch);
  gradients.bias[map] = total(dbias);
  gradients.scale[map] = total(dscale) * norm.inverse_deviation;
}

// This adds the gradient that passes through the batch's mean and variance.
void add_statistics_gradient(Maps x, const Finish& finish, Index map, Maps dx, NormGradients gradients) {
  const Norm norm(finish, map);
  const Index trials = finish.dropout.trials;
  const float share = norm.gain / (float(x.times) * trials);
  const float offset = share * gradients.bias[map], slope = share * gradients.scale[map] * norm.inverse_deviation;
  for (Index time = 0; time < x.times; time++) {
    for (Index trial = 0; trial < trials; trial += LANES) {
      Vec excess = offset + slope * (load(x.at(0, time) + trial) - norm.mean);
      if (trial + LANES > trials) excess *= real_trials(trial, trials);
      add_to(dx.at(0, time) + trial, -excess);
    }
  }
}

#define FOR_EACH_FUNCTION(name)                                        \
  {name<Function::NONE>, name<Function::ELU>,  name<Function::SQUARE>, \
   name<Function::SILU>, name<Function::GELU>, name<Function::RELU>}

// The mean over the maps and the inverse of the deviation, for one vector of positions.
struct Spread {
  Vec mean = {}, inverse_deviation = {};

  INLINE Spread(Maps x, Index at, float epsilon) {
    Vec squares = {};
    for (Index map = 0; map < x.count; map++) mean += load(x.at(map) + at);
    mean /= float(x.count);
    for (Index map = 0; map < x.count; map++) {
      const Vec centred = load(x.at(map) + at) - mean;
      squares += centred * centred;
    }
    inverse_deviation = 1 / square_root(squares / float(x.count) + epsilon);
  }

  INLINE Vec normalised(const float* from) const { return (load(from) - mean) * inverse_deviation; }
};

}  // namespace

void finish(Maps x, const Finish& finish, Index first, Maps y) {
  static constexpr decltype(&finish_map<Function::NONE>) VERSIONS[] = FOR_EACH_FUNCTION(finish_map);
  for (Index own = 0, map = first; own < x.count; own++, map++) {
    if (finish.measures) measure(x.some(own), finish.dropout.trials, finish.mean[map], finish.variance[map]);
    VERSIONS[int(finish.function)](x.some(own), finish, map, y.some(own));
  }
}

void finish_backward(Maps x, const Finish& finish, Index first, Maps dy, Maps dx, NormGradients gradients) {
  static constexpr decltype(&finish_map_backward<Function::NONE>) VERSIONS[] = FOR_EACH_FUNCTION(finish_map_backward);
  for (Index own = 0, map = first; own < x.count; own++, map++) {
    VERSIONS[int(finish.function)](x.some(own), finish, map, dy.some(own), dx.some(own), gradients);
    if (finish.measures) add_statistics_gradient(x.some(own), finish, map, dx.some(own), gradients);
  }
}

void layer_norm(Maps x, Index size, float epsilon, const float* scale, const float* bias, Maps y) {
  for (Index first = 0; first < x.count; first += size) {
    for (Index at = 0; at < x.map_size(); at += LANES) {
      const Spread spread(x.some(first, size), at, epsilon);
      for (Index map = first; map < first + size; map++) {
        store(y.at(map) + at, spread.normalised(x.at(map) + at) * scale[map] + bias[map]);
      }
    }
  }
}

void layer_norm_backward(Maps x, Index size, float epsilon, const float* scale, Maps dy, Maps dx,
                         NormGradients gradients, MapsWorkspace& memory) {
  float *dscales = memory.gradients.take(2 * x.count * LANES), *dbiases = dscales + x.count * LANES;
  clear(dscales, 2 * x.count * LANES);
  for (Index first = 0; first < x.count; first += size) {
    for (Index at = 0; at < x.map_size(); at += LANES) {
      const Spread spread(x.some(first, size), at, epsilon);
      Vec offset = {}, slope = {};
      for (Index map = first; map < first + size; map++) {
        const Vec gradient = load(dy.at(map) + at), product = gradient * spread.normalised(x.at(map) + at);
        add_to(dbiases + map * LANES, gradient);
        add_to(dscales + map * LANES, product);
        offset += gradient * scale[map];
        slope += product * scale[map];
      }
      offset /= float(size);
      slope /= float(size);
      for (Index map = first; map < first + size; map++) {
        const Vec own = load(dy.at(map) + at) * scale[map];
        store(dx.at(map) + at, (own - offset - slope * spread.normalised(x.at(map) + at)) * spread.inverse_deviation);
      }
    }
  }
  for (Index map = 0; map < x.count; map++) {
    gradients.scale[map] = total(load(dscales + map * LANES));
    gradients.bias[map] = total(load(dbiases + map * LANES));
  }
}

}  // namespace mijax

// The first layers of the networks. Their arrays are the longest by far, so each front takes a small part of them
// through all its steps while that part is still in the cache.
#include "filters.h"
#include "functions.h"

namespace mijax {
namespace {

constexpr Index MAPS_AT_ONCE = 4;       // Mixing reads all channels once for so many maps.
constexpr Index FLOATS_AT_ONCE = 1536;  // So much of each filter's output is made at a time.

Index times_at_once(Maps x) { return larger(FLOATS_AT_ONCE / x.batch, 1); }

// The kernel for outputs that start at a later time.
Kernel later(Kernel kernel, Index time) {
  kernel.lead -= time;
  return kernel;
}

}  // namespace

void mix_and_filter(Maps x, Kernel mix, Kernel kernel, const Finish& settings, Maps filtered, Maps y,
                    MapsWorkspace& memory) {
  const Maps mixed = with_margins(memory.inputs, MAPS_AT_ONCE, x.times, x.batch, 1);
  for (Index first = 0; first < y.count; first += MAPS_AT_ONCE) {
    const Index count = smaller(MAPS_AT_ONCE, y.count - first);
    convolve_group(x, mix.from(first), nullptr, mixed.some(0, count));
    for (Index map = first; map < first + count; map++) {
      filter_map(mixed.some(map - first), kernel.from(map), 0, filtered.some(map), memory.taps);
      finish(filtered.some(map), settings, map, y.some(map));
    }
  }
}

void mix_and_filter_backward(Maps x, Kernel mix, Kernel kernel, const Finish& settings, Maps filtered, Maps dy,
                             Kernel dmix, Kernel dkernel, NormGradients gradients, MapsWorkspace& memory) {
  const Index margin = margin_for(kernel, x.times, filtered.times);
  const Maps mixed = with_margins(memory.inputs, MAPS_AT_ONCE, x.times, x.batch, margin);
  const Maps dfiltered = with_margins(memory.gradients, 1, filtered.times, x.batch, margin);
  clear(dmix.data, x.count * dy.count);
  clear(dkernel.data, kernel.taps * dy.count);
  for (Index first = 0; first < dy.count; first += MAPS_AT_ONCE) {
    const Index count = smaller(MAPS_AT_ONCE, dy.count - first);
    convolve_group(x, mix.from(first), nullptr, mixed.some(0, count));
    for (Index map = first; map < first + count; map++) {
      const Maps own = mixed.some(map - first);
      finish_backward(filtered.some(map), settings, map, dy.some(map), dfiltered, gradients);
      add_map_gradient(own, dfiltered, dkernel.from(map));
      filter_map(dfiltered, kernel.from(map), 0, own, memory.taps, true);  // The map's gradient takes its place.
    }
    add_group_gradient(x, mixed.some(0, count), dmix.from(first));
  }
}

void filter_and_mix(Maps x, Kernel kernel, const float* bias, Kernel mix, Maps activated, Maps y) {
  const Index filters = kernel.outputs, depth = y.count / filters;
  for (Index time = 0; time < y.times; time += times_at_once(x)) {
    const Index times = smaller(times_at_once(x), y.times - time), length = times * x.batch;
    for (Index map = 0; map < y.count; map++) clear(y.at(map, time), length);
    for (Index channel = 0; channel < x.count; channel++) {
      const Maps part = activated.some(channel * filters, filters).during(time, times);
      convolve_group(x.some(channel), later(kernel, time), bias, part);
      for (Index filter = 0; filter < filters; filter++) {
        float* values = part.at(filter);
        for (Index at = 0; at < length; at += LANES)
          store(values + at, activate<Function::ELU>(load(values + at)).value);
        for (Index map = filter * depth; map < (filter + 1) * depth; map++) {
          const float weight = mix.at(0, channel)[map];
          float* sums = y.at(map, time);
          for (Index at = 0; at < length; at += LANES) add_to(sums + at, weight * load(values + at));
        }
      }
    }
  }
}

void filter_and_mix_backward(Maps x, Kernel mix, Maps activated, Maps dy, Kernel dkernel, float* dbias, Kernel dmix,
                             MapsWorkspace& memory) {
  const Index filters = dkernel.outputs, depth = dy.count / filters;
  const Maps padded = copy_with_margins(memory.inputs, x, margin_for(dkernel, x.times, dy.times));
  const Maps dfiltered = with_margins(memory.gradients, filters, times_at_once(x), x.batch, 1);
  clear(dkernel.data, dkernel.taps * filters);
  clear(dbias, filters);
  clear(dmix.data, x.count * dy.count);
  for (Index time = 0; time < dy.times; time += times_at_once(x)) {
    const Index times = smaller(times_at_once(x), dy.times - time), length = times * x.batch;
    for (Index channel = 0; channel < x.count; channel++) {
      for (Index filter = 0; filter < filters; filter++) {
        const float* values = activated.at(channel * filters + filter, time);
        float* gradients = dfiltered.at(filter);
        clear(gradients, length);
        for (Index map = filter * depth; map < (filter + 1) * depth; map++) {
          const float weight = mix.at(0, channel)[map], *from = dy.at(map, time);
          Vec dweight = {};
          for (Index at = 0; at < length; at += LANES) {
            // Below zero, an ELU's slope is its output plus one.
            const Vec value = load_and_look_ahead(values + at), gradient = load(from + at);
            add_to(gradients + at, weight * gradient * (value > 0 ? splat(1) : value + 1));
            dweight += gradient * value;
          }
          dmix.at(0, channel)[map] += total(dweight);
        }
        dbias[filter] += sum_of(gradients, length);
      }
      add_group_gradient(padded.some(channel), dfiltered.during(0, times), later(dkernel, time));
    }
  }
}

}  // namespace mijax

// The first layers of the networks. Their arrays are the longest by far, so each front takes a small part of them
// through all its steps while that part is still in the cache.
#include "filters.h"
#include "functions.h"
#include "spectral.h"

namespace mijax {
namespace {

constexpr Index MAPS_AT_ONCE = Spectral::OUTPUTS_AT_ONCE;  // Mixing too reads all channels once for so many maps.

// `shape` is that of all the convolution's outputs.
Spectral with_kernel(Kernel kernel, Maps shape, MapsWorkspace& memory) {
  Spectral spectral(Spectral::block_for(kernel, shape), kernel, shape, memory.spectral);
  spectral.set_kernel();
  return spectral;
}

Maps room_for(Scratch<float>& memory, Index times, Index batch) {
  return with_margins(memory, MAPS_AT_ONCE, times, batch, 1);
}

}  // namespace

void as_maps(const float* signals, Index trials, Maps x) {
  constexpr Index SIDE = BATCH_MULTIPLE;
  const Index values = x.count * x.times, whole_trials = trials / SIDE * SIDE;
  for (Index first = 0; first < values; first += SIDE) {
    const Index count = smaller(SIDE, values - first), done = count == SIDE ? whole_trials : 0;
    transpose(done, SIDE, signals + first, values, x.data + first * x.batch, x.batch);
    for (Index value = first; value < first + count; value++) {
      for (Index trial = done; trial < x.batch; trial++)
        x.data[value * x.batch + trial] = trial < trials ? signals[trial * values + value] : 0;
    }
  }
}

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

void convolve_and_finish(Maps x, Kernel kernel, const float* bias, Maps kept, const Finish& settings, Maps y,
                         MapsWorkspace& memory) {
  const Maps room = room_for(memory.inputs, kept.times, x.batch);
  Spectral spectral = with_kernel(kernel, kept, memory);
  spectral.set_input(x);
  for (Index first = 0; first < y.count; first += MAPS_AT_ONCE) {
    const Index count = smaller(MAPS_AT_ONCE, y.count - first);
    const Maps filtered = kept.data ? kept.some(first, count) : room.some(0, count);
    spectral.convolve(first, bias + first, filtered);
    finish(filtered, settings, first, y.some(first, count));
  }
}

void convolve_and_finish_backward(Maps x, Kernel kernel, const float* bias, Maps kept, const Finish& settings, Maps dy,
                                  Kernel dkernel, float* dbias, NormGradients gradients, MapsWorkspace& memory) {
  // If the maps are filtered again, each one's gradient takes the place of the map before, which is still in the cache.
  const Maps dfiltered = with_margins(memory.inputs, MAPS_AT_ONCE + 1, kept.times, x.batch, 1);
  Spectral spectral = with_kernel(kernel, kept, memory);
  spectral.set_input(x);
  spectral.clear_gradient();
  for (Index first = 0; first < dy.count; first += MAPS_AT_ONCE) {
    const Index count = smaller(MAPS_AT_ONCE, dy.count - first);
    const Maps filtered = kept.data ? kept.some(first, count) : dfiltered.some(1, count);
    if (!kept.data) spectral.convolve(first, bias + first, filtered);
    for (Index own = 0; own < count; own++) {
      finish_backward(filtered.some(own), settings, first + own, dy.some(first + own), dfiltered.some(own), gradients);
      // A norm that measures takes any bias away again.
      dbias[first + own] = settings.measures ? 0 : sum_of(dfiltered.at(own), dfiltered.map_size());
    }
    spectral.add_gradient(first, dfiltered.some(0, count));
  }
  spectral.write_gradient(dkernel);
}

void filter_and_mix(Maps x, Kernel kernel, const float* bias, Kernel mix, Maps y, MapsWorkspace& memory) {
  const Index filters = kernel.outputs, depth = y.count / filters;
  const Maps filtered = room_for(memory.inputs, y.times, x.batch);
  Spectral spectral = with_kernel(kernel, filtered.some(0, filters), memory);
  for (Index channel = 0; channel < x.count; channel++) {
    spectral.set_input(x.some(channel));
    for (Index first = 0; first < filters; first += MAPS_AT_ONCE) {
      const Index count = smaller(MAPS_AT_ONCE, filters - first);
      spectral.convolve(first, bias + first, filtered.some(0, count));
      for (Index own = 0; own < count; own++) {
        const float *values = filtered.at(own), *weights = mix.at(0, channel) + (first + own) * depth;
        const Maps sums = y.some((first + own) * depth, depth);
        for (Index at = 0; at < sums.map_size(); at += LANES) {
          const Vec value = activate<Function::ELU>(load(values + at)).value;
          for (Index map = 0; map < depth; map++) {
            const Vec before = load_and_look_ahead<512>(sums.at(map) + at);
            store(sums.at(map) + at, (channel ? before : Vec{}) + weights[map] * value);
          }
        }
      }
    }
  }
}

void filter_and_mix_backward(Maps x, Kernel kernel, const float* bias, Kernel mix, Maps dy, Kernel dkernel,
                             float* dbias, Kernel dmix, MapsWorkspace& memory) {
  constexpr Index AT_ONCE = 32 * LANES;
  const Index filters = kernel.outputs, depth = dy.count / filters;
  const Maps filtered = room_for(memory.inputs, dy.times, x.batch);
  Spectral spectral = with_kernel(kernel, filtered.some(0, filters), memory);
  spectral.clear_gradient();
  clear(dbias, filters);
  clear(dmix.data, x.count * dy.count);
  for (Index channel = 0; channel < x.count; channel++) {
    spectral.set_input(x.some(channel));
    for (Index first = 0; first < filters; first += MAPS_AT_ONCE) {
      const Index count = smaller(MAPS_AT_ONCE, filters - first);
      spectral.convolve(first, bias + first, filtered.some(0, count));
      for (Index filter = first; filter < first + count; filter++) {
        for (Index start = 0; start < dy.map_size(); start += AT_ONCE) {
          const Index length = smaller(AT_ONCE, dy.map_size() - start);
          float *const gradients = filtered.at(filter - first) + start, values[AT_ONCE];  // They replace the inputs.
          for (Index at = 0; at < length; at += LANES) {
            store(values + at, activate<Function::ELU>(load(gradients + at)).value);
            store(gradients + at, Vec{});
          }
          for (Index map = filter * depth; map < (filter + 1) * depth; map++) {
            const float weight = mix.at(0, channel)[map], *from = dy.at(map) + start;
            Vec dweight = {};
            for (Index at = 0; at < length; at += LANES) {
              // Below zero, an ELU's slope is its output plus one.
              const Vec value = load(values + at), gradient = load_and_look_ahead<1024>(from + at);
              add_to(gradients + at, weight * gradient * (value > 0 ? splat(1) : value + 1));
              dweight += gradient * value;
            }
            dmix.at(0, channel)[map] += total(dweight);
          }
          dbias[filter] += sum_of(gradients, length);
        }
      }
      spectral.add_gradient(first, filtered.some(0, count));
    }
  }
  spectral.write_gradient(dkernel);
}

}  // namespace mijax

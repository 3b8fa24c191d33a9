// The arrays of the waveform networks, which are (map, time, batch) floats, and the operations on them.
//
// The trials of a batch lie side by side, so each lane of a vector works on a trial of its own. No operation then needs
// to move values between lanes, and any number of maps, taps or heads fills the vectors.
#pragma once

#include <cstdint>

#include "../scratch.h"

namespace mijax {

constexpr Index BATCH_MULTIPLE = 16;  // The caller pads the batch to this, which is the widest vector.
constexpr Index LARGEST_HEAD = 16;
constexpr Index LONGEST_FILTER = 512;  // The operations that always go by spectra take no more taps.

// A view of maps. Each map is contiguous, and the next one starts `pitch` floats later.
struct Maps {
  float* data;
  Index count, times, batch, pitch;

  float* at(Index map, Index time = 0) const { return data + map * pitch + time * batch; }
  Index map_size() const { return times * batch; }
  Maps some(Index first, Index how_many = 1) const { return {at(first), how_many, times, batch, pitch}; }
};

// A kernel (tap, input, output). Output time t reads the input times t + tap * dilation - lead, and zeros outside.
struct Kernel {
  float* data;
  Index taps, inputs, outputs, dilation, lead;

  float* at(Index tap, Index input = 0) const { return data + (tap * inputs + input) * outputs; }
  // The same from a later output on. `outputs` stays the distance between rows.
  Kernel from(Index output) const { return {data + output, taps, inputs, outputs, dilation, lead}; }
};

// Dropout by the hash of ops/noise.py, over the positions of an array whose last axis has `trials` places.
struct Dropout {
  uint32_t seed, drop_below;
  float keep_scale;
  Index trials;
  Index reversed_rows = 0;  // If it is set, the positions count with the axes reversed, and each trial has so many.
};

// The order is that of ACTIVATIONS in ops/maps/plain.py.
enum class Function { NONE, ELU, SQUARE, SILU, GELU, RELU, COUNT };

// Batch norm, an activation function, mean pooling and dropout. The four arrays hold a value for each map.
struct Finish {
  Function function;
  Index pool;
  Dropout dropout;
  bool measures;  // If so, the forward pass writes the batch's mean and variance, and otherwise it reads them.
  float epsilon;
  float *scale, *bias, *mean, *variance;
};

struct NormGradients {
  float *scale, *bias;
};

struct Attention {
  Maps queries, keys, values;  // Each holds the maps of one head after those of the other.
  Index head_size;
  Dropout dropout;
};

struct Complex;
struct SpectralMemory {
  Scratch<Complex> work, inputs, products;
  Scratch<float> weights, gradient;
};

// All the scratch memory of one call below. Calls that run at once need one each.
struct MapsWorkspace {
  Scratch<float> taps, inputs, gradients, heads;
  SpectralMemory spectral;
};

// In fronts.cc. The signals lie as (trial, map, time). The trials that only pad the batch become zeros.
void as_maps(const float* signals, Index trials, Maps x);

// In filters.cc. A convolution has x.count / kernel.inputs groups.
void convolve(Maps x, Kernel kernel, const float* bias, Maps y, MapsWorkspace& memory);
void convolve_backward(Maps x, Maps dy, Kernel dkernel, float* dbias, MapsWorkspace& memory);
// products[lag] is the sum of x[time] * x[time + lag] over all maps, times and trials.
void autocorrelate(Maps x, Index lags, float* products, MapsWorkspace& memory);

// In norms.cc. x is one map or several, the first of which has the number `first` in the arrays of `finish`.
void finish(Maps x, const Finish& finish, Index first, Maps y);
void finish_backward(Maps x, const Finish& finish, Index first, Maps dy, Maps dx, NormGradients gradients);
// Layer norm over each `size` consecutive maps.
void layer_norm(Maps x, Index size, float epsilon, const float* scale, const float* bias, Maps y);
void layer_norm_backward(Maps x, Index size, float epsilon, const float* scale, Maps dy, Maps dx,
                         NormGradients gradients, MapsWorkspace& memory);

// In fronts.cc. This mixes the channels into maps, filters each map, and finishes it. It also keeps `filtered`.
void mix_and_filter(Maps x, Kernel mix, Kernel kernel, const Finish& finish, Maps filtered, Maps y,
                    MapsWorkspace& memory);
void mix_and_filter_backward(Maps x, Kernel mix, Kernel kernel, const Finish& finish, Maps filtered, Maps dy,
                             Kernel dmix, Kernel dkernel, NormGradients gradients, MapsWorkspace& memory);
// The next two go by spectra. This is a convolution without groups, and then its finish. If `filtered` has no data,
// it gives only the shape, and the backward pass filters again. That takes less time than fetching a large array.
void convolve_and_finish(Maps x, Kernel kernel, const float* bias, Maps filtered, const Finish& finish, Maps y,
                         MapsWorkspace& memory);
void convolve_and_finish_backward(Maps x, Kernel kernel, const float* bias, Maps filtered, const Finish& finish,
                                  Maps dy, Kernel dkernel, float* dbias, NormGradients gradients,
                                  MapsWorkspace& memory);
// This filters every channel with every filter, applies an ELU, and mixes each filter's channels.
void filter_and_mix(Maps x, Kernel kernel, const float* bias, Kernel mix, Maps y, MapsWorkspace& memory);
void filter_and_mix_backward(Maps x, Kernel kernel, const float* bias, Kernel mix, Maps dy, Kernel dkernel,
                             float* dbias, Kernel dmix, MapsWorkspace& memory);

// In attention.cc. Consecutive heads of queries share a head of keys and values if there are fewer of those.
// `log_sums` has a map for each head, with the logarithm of each query's sum of exponentials.
void attend(const Attention& attention, Maps y, Maps log_sums, MapsWorkspace& memory);
void attend_backward(const Attention& attention, Maps y, Maps log_sums, Maps dy, Maps dqueries, Maps dkeys,
                     Maps dvalues, MapsWorkspace& memory);

}  // namespace mijax

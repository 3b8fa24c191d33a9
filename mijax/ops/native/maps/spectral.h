// A convolution in which every output reads every input, as products of the spectra of overlapping blocks of time.
//
// A long filter then costs about three multiplications for each sample, input and output, whatever its taps. The kernel
// is real, so two blocks of a trial pass together as the two parts of one complex signal. Trials never meet.
#pragma once

#include "fourier.h"
#include "maps.h"

namespace mijax {

class Spectral {
 public:
  static constexpr Index OUTPUTS_AT_ONCE = 4, ENDLESS = 1 << 24;

  // The fastest length of a block, or 0 if `direct_cost` multiplications for each time, map and trial are fewer.
  static Index block_for(const Kernel& kernel, Maps y, Index direct_cost = ENDLESS);

  // Of y, only the shape counts.
  Spectral(Index block, const Kernel& kernel, Maps y, SpectralMemory& memory);

  void set_input(Maps x);

  // After these two, `convolve` gives up to OUTPUTS_AT_ONCE outputs, from a multiple of that on. `bias` may be null.
  void set_kernel();
  void convolve(Index first, const float* bias, Maps y);

  // Between the first and the last of these, the gradients of any such outputs, for any inputs, are summed.
  void clear_gradient();
  void add_gradient(Index first, Maps dy);
  void write_gradient(Kernel dkernel);

 private:
  // What OUTPUTS_AT_ONCE outputs give to one bin of one input, or the gradient of that.
  struct Weights {
    Four re, im;
  };

  // A pair is two blocks of one vector of trials.
  Index pairs() const { return batch_ / LANES * pairs_in_time_; }
  Index time_of(Index pair) const { return pair / (batch_ / LANES) * 2 * hop_; }
  Index trial_of(Index pair) const { return pair % (batch_ / LANES) * LANES; }
  Index place_of(Index output) const { return output / OUTPUTS_AT_ONCE * spectra_; }
  Weights* room_for_weights(Scratch<float>& memory) const;
  Index ahead(Index pair, Index next_map) const;
  void transform(Maps map, Index pair, Index ahead, Index lead, Index times, Complex* to, Index pitch) const;
  void multiply(const Complex* x, const Weights* weights, Complex* y) const;
  void correlate(const Complex* x, const Complex* dy, Index count, Weights* sums) const;

  const Fourier fourier_;
  const Kernel kernel_;
  SpectralMemory& memory_;
  const Index outputs_, batch_, hop_, pairs_in_time_;
  const Index spectra_;  // the bins of all inputs
  Complex *inputs_, *products_;
  Weights *weights_ = nullptr, *gradient_ = nullptr;
};

}  // namespace mijax

// One step of RMSprop, then Keras' MaxNorm, in a single sweep over a kernel.
#pragma once

#include "block.h"

namespace mijax {

struct Rmsprop {
  Index rows, columns;  // the norm spans the rows; columns are a multiple of WORD
  float rate, decay, epsilon, bound;
};

// Updates `weights` and their mean `squares` of gradients in place.
void update(const Rmsprop& step, const float* gradient, float* weights, float* squares);

}  // namespace mijax

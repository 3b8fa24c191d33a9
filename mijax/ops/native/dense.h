// x @ kernel and its gradients, for an x (row, input) that ReLU and dropout have left mostly zero.
#pragma once

#include "block.h"

namespace mijax {

// The inputs and the outputs are multiples of WORD.
struct Product {
  Index rows, inputs, outputs;
  const float *x, *kernel;
};

void multiply(const Product& product, float* y);

// Where x is zero, dx is set to zero: the ReLU or the dropout that made it so would not pass a gradient anyway.
// Throws std::bad_alloc if there is no scratch memory.
void multiply_backward(const Product& product, const float* dy, float* dx, float* dkernel, Workspace& workspace);

}  // namespace mijax

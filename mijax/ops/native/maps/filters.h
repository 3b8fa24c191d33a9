// The parts of a convolution, for the operations that are made of them.
#pragma once

#include "maps.h"

namespace mijax {

// Maps in scratch memory, each with `margin` times of zeros before and after it.
Maps with_margins(Scratch<float>& memory, Index count, Index times, Index batch, Index margin);
Maps copy_with_margins(Scratch<float>& memory, Maps x, Index margin);
// The margin that the two gradients below need.
Index margin_for(const Kernel& kernel, Index input_times, Index output_times);

// Every map of y reads every map of x. `bias` may be null.
void convolve_group(Maps x, Kernel kernel, const float* bias, Maps y);
// Adds to dkernel. x needs margins unless the convolution reads nothing outside it.
void add_group_gradient(Maps x, Maps dy, Kernel dkernel);

// One map through the kernel's first output, without dilation. `backwards` takes a gradient the other way.
void filter_map(Maps x, Kernel kernel, float bias, Maps y, Scratch<float>& memory, bool backwards = false);
// Adds to the kernel's first output. Both maps need margins.
void add_map_gradient(Maps x, Maps dy, Kernel dkernel);

float sum_of(const float* values, Index count);

}  // namespace mijax

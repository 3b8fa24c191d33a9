// The transforms of Winograd's F(4, 3) along one axis. Each reads in(i) and calls out(i, value).
//
// Where only two outputs are wanted, the last two inputs are free. They are chosen so that four of the six products
// suffice, with the same transformed kernel.
#pragma once

#include "vectors.h"

namespace mijax {

// Three taps become six.
template <class In, class Out>
INLINE void kernel_axis(In in, Out out) {
  const Vec a = (in(0) + in(2)) * (-1.f / 6), b = in(0) * (1.f / 24) + in(2) * (1.f / 6);
  out(0, in(0) * .25f);
  out(1, a - in(1) * (1.f / 6));
  out(2, a + in(1) * (1.f / 6));
  out(3, b + in(1) * (1.f / 12));
  out(4, b - in(1) * (1.f / 12));
  out(5, in(2));
}

// The OUTPUTS + 2 inputs that a tile reads become as many factors.
template <Index OUTPUTS = 4, class In, class Out>
INLINE void input_axis(In in, Out out) {
  const Vec d0 = in(0), d1 = in(1), d2 = in(2), d3 = in(3), e = d3 - d1;
  const Vec d4 = OUTPUTS == 4 ? in(4) : d2 + 2 * e;
  const Vec a = d4 - 4 * d2, b = d3 - 4 * d1, c = d4 - d2;
  out(0, 4 * (d0 - d2) + c);
  out(1, a + b);
  out(2, a - b);
  out(3, c + 2 * e);
  if (OUTPUTS == 2) return;
  out(4, c - 2 * e);
  out(5, (in(5) - d3) - 4 * e);
}

// OUTPUTS + 2 products become the outputs.
template <Index OUTPUTS = 4, class In, class Out>
INLINE void output_axis(In in, Out out) {
  const Vec m0 = in(0), m1 = in(1), m2 = in(2), m3 = in(3), a = m1 + m2, b = m1 - m2;
  const Vec c = OUTPUTS == 4 ? m3 + in(4) : m3, d = OUTPUTS == 4 ? m3 - in(4) : m3;
  out(0, m0 + a + c);
  out(1, b + 2 * d);
  if (OUTPUTS == 2) return;
  out(2, a + 4 * c);
  out(3, b + 8 * d + in(5));
}

// A kernel's gradient goes backwards through two of the transforms, and so needs their transposes.
template <class In, class Out>
INLINE void output_axis_transposed(In in, Out out) {
  const Vec y0 = in(0), y1 = in(1), y2 = in(2), y3 = in(3);
  const Vec a = y0 + y2, b = y1 + y3, c = y0 + 4 * y2, d = 2 * y1 + 8 * y3;
  out(0, y0);
  out(1, a + b);
  out(2, a - b);
  out(3, c + d);
  out(4, c - d);
  out(5, y3);
}

template <class In, class Out>
INLINE void kernel_axis_transposed(In in, Out out) {
  const Vec u1 = in(1), u2 = in(2), u3 = in(3), u4 = in(4), a = (u1 + u2) * (-1.f / 6), b = u3 + u4;
  out(0, in(0) * .25f + a + b * (1.f / 24));
  out(1, (u2 - u1) * (1.f / 6) + (u3 - u4) * (1.f / 12));
  out(2, a + b * (1.f / 6) + in(5));
}

}  // namespace mijax

// Short Fourier transforms of as many signals as a vector has lanes.
//
// The bins are left in the order in which the passes make them. Products of spectra do not care, and the inverse
// takes them in that same order.
#pragma once

#include <cmath>

#include "../scratch.h"
#include "../vectors.h"

namespace mijax {

struct Complex {
  Vec re, im;
};

INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }

class Fourier {
 public:
  // Each is 2, 3 or 4 times a power of 4.
  static constexpr Index LENGTHS[] = {32, 48, 64, 128, 192, 256, 512, 768, 1024}, LONGEST = 1024;

  const Index length;

  Fourier(Index points, Scratch<Complex>& memory) : length(points), work_(memory.take(points)) {
    for (first_radix_ = length; first_radix_ > 4;) first_radix_ /= 4;
    for (Index at = 0; at < length; at++) {
      const float angle = -6.283185307179586 * at / length;
      turns_[at] = {std::cos(angle), std::sin(angle)};
    }
  }

  // Reads in(time), and calls out(bin, value).
  template <class In, class Out>
  NOINLINE void forward(In in, Out out) const {
    outer_pass<true>(in, Write{work_});
    inner_passes<true>();
    pass<4, true, false>(4, Read{work_}, out);
  }

  // Reads in(bin), and calls out(time, value) with `length` times the signal.
  template <class In, class Out>
  NOINLINE void inverse(In in, Out out) const {
    pass<4, false, false>(4, in, Write{work_});
    inner_passes<false>();
    outer_pass<false>(Read{work_}, out);
  }

 private:
  struct Turn {
    float re, im;
  };
  struct Read {
    const Complex* from;
    INLINE Complex operator()(Index at) const { return from[at]; }
  };
  struct Write {
    Complex* to;
    INLINE void operator()(Index at, Complex z) const { to[at].re = z.re, to[at].im = z.im; }
  };

  template <bool FORWARD>
  static INLINE Complex turned(Complex z, Turn by) {
    return FORWARD ? Complex{z.re * by.re - z.im * by.im, z.im * by.re + z.re * by.im}
                   : Complex{z.re * by.re + z.im * by.im, z.im * by.re - z.re * by.im};
  }

  // The transform of RADIX points, in place.
  template <Index RADIX, bool FORWARD>
  static INLINE void butterfly(Complex* z) {
    if constexpr (RADIX == 2) {
      const Complex a = z[0], b = z[1];
      z[0] = a + b, z[1] = a - b;
    } else if constexpr (RADIX == 3) {
      constexpr float SINE = FORWARD ? -0.8660254038f : 0.8660254038f;
      const Complex sum = z[1] + z[2], d = z[1] - z[2], middle = {z[0].re - .5f * sum.re, z[0].im - .5f * sum.im};
      z[0] = z[0] + sum;
      z[1] = {middle.re - SINE * d.im, middle.im + SINE * d.re};
      z[2] = {middle.re + SINE * d.im, middle.im - SINE * d.re};
    } else {
      const Complex a = z[0] + z[2], b = z[0] - z[2], c = z[1] + z[3], d = z[1] - z[3];
      z[0] = a + c, z[2] = a - c;
      z[FORWARD ? 1 : 3] = {b.re + d.im, b.im - d.re};
      z[FORWARD ? 3 : 1] = {b.re - d.im, b.im + d.re};
    }
  }

  // Splits each transform of `span` points into RADIX shorter ones or, backwards, joins those.
  template <Index RADIX, bool FORWARD, bool TURNS, class In, class Out>
  INLINE void pass(Index span, In in, Out out) const {
    const Index points = length, apart = span / RADIX, count = points / span;
    for (Index start = 0; start < points; start += span) {
      for (Index offset = 0; offset < apart; offset++) {
        Complex z[RADIX];
        UNROLL
        for (Index i = 0; i < RADIX; i++) {
          z[i] = in(start + offset + i * apart);
          if (!FORWARD && TURNS && i) z[i] = turned<false>(z[i], turns_[i * offset * count]);
        }
        butterfly<RADIX, FORWARD>(z);
        UNROLL
        for (Index i = 0; i < RADIX; i++)
          out(start + offset + i * apart,
              FORWARD && TURNS && i ? turned<true>(z[i], turns_[i * offset * count]) : z[i]);
      }
    }
  }

  template <bool FORWARD, class In, class Out>
  INLINE void outer_pass(In in, Out out) const {
    if (first_radix_ == 2) return pass<2, FORWARD, true>(length, in, out);
    if (first_radix_ == 3) return pass<3, FORWARD, true>(length, in, out);
    pass<4, FORWARD, true>(length, in, out);
  }

  template <bool FORWARD>
  NOINLINE void inner_passes() const {
    const Index widest = length / first_radix_;
    for (Index span = FORWARD ? widest : 16; 16 <= span && span <= widest; span = FORWARD ? span / 4 : span * 4)
      pass<4, FORWARD, true>(span, Read{work_}, Write{work_});
  }

  Complex* const work_;
  Index first_radix_;
  Turn turns_[LONGEST];
};

}  // namespace mijax

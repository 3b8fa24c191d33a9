// Both passes take WORD inputs at a time. Their part of the kernel is then read from memory once, for all rows.
#include "dense.h"

#include "sparse.h"

namespace mijax {
namespace {

constexpr Index WIDE = LANES == 16 ? 8 : 4, NARROW = 2;  // So many vectors of outputs stay in registers.

template <Index VECS>
void forward_in_spans(const Product p, float* y) {
  clear(y, p.rows * p.outputs);
  for (Index first = 0; first < p.inputs; first += WORD) {
    const float* weights = p.kernel + first * p.outputs;
    const Index share = first + WORD < p.inputs ? WORD * p.outputs / p.rows : 0;
    for (Index row = 0; row < p.rows; row++) {
      prefetch(weights + WORD * p.outputs + row * share, share);  // Each row fetches its share of the next part.
      const float* values = p.x + row * p.inputs + first;
      const uint32_t mask = non_zeros(values);
      for (Index output = 0; mask && output < p.outputs; output += VECS * LANES) {
        Vec sums[VECS] = {};
        for (uint32_t left = mask; left; left &= left - 1) {
          const Index input = __builtin_ctz(left);
          UNROLL
          for (Index v = 0; v < VECS; v++)
            sums[v] += values[input] * load(weights + input * p.outputs + output + v * LANES);
        }
        UNROLL
        for (Index v = 0; v < VECS; v++) add_to(y + row * p.outputs + output + v * LANES, sums[v]);
      }
    }
  }
}

// Both gradients of one input, which is not zero in the rows from `listed` up to `end`.
template <Index VECS>
INLINE void backward_of_input(const Product& p, Index input, const uint32_t* listed, const uint32_t* end,
                              const float* dy, float* dx, float* dkernel) {
  for (Index output = 0; output < p.outputs; output += VECS * LANES) {
    Vec weights[VECS], sums[VECS] = {};
    UNROLL
    for (Index v = 0; v < VECS; v++)
      weights[v] = load_and_look_ahead(p.kernel + input * p.outputs + output + v * LANES);
    for (const uint32_t* row = listed; row < end; row++) {
      const Index at = *row * p.inputs + input;
      Vec dots[2] = {};
      UNROLL
      for (Index v = 0; v < VECS; v++) {
        const Vec gradient = in_register(load(dy + *row * p.outputs + output + v * LANES));
        sums[v] += p.x[at] * gradient;
        dots[v % 2] += weights[v] * gradient;
      }
      dx[at] += total(dots[0] + dots[1]);
    }
    UNROLL
    for (Index v = 0; v < VECS; v++) store(dkernel + input * p.outputs + output + v * LANES, sums[v]);
  }
}

template <Index VECS>
void backward_in_spans(const Product p, const float* dy, float* dx, float* dkernel, uint32_t* lists) {
  clear(dx, p.rows * p.inputs);
  for (Index first = 0; first < p.inputs; first += WORD) {
    Index counts[WORD] = {};
    for (Index row = 0; row < p.rows; row++) {
      for (uint32_t mask = non_zeros(p.x + row * p.inputs + first); mask; mask &= mask - 1) {
        const Index input = __builtin_ctz(mask);
        lists[input * p.rows + counts[input]++] = uint32_t(row);
      }
    }
    for (Index input = 0; input < WORD; input++) {
      const uint32_t* listed = lists + input * p.rows;
      backward_of_input<VECS>(p, first + input, listed, listed + counts[input], dy, dx, dkernel);
    }
  }
}

}  // namespace

void multiply(const Product& product, float* y) {
  (product.outputs % (WIDE * LANES) ? forward_in_spans<NARROW> : forward_in_spans<WIDE>)(product, y);
}

void multiply_backward(const Product& product, const float* dy, float* dx, float* dkernel, Workspace& workspace) {
  const auto run = product.outputs % (WIDE * LANES) ? backward_in_spans<NARROW> : backward_in_spans<WIDE>;
  run(product, dy, dx, dkernel, workspace.input_masks.take(WORD * product.rows));
}

}  // namespace mijax

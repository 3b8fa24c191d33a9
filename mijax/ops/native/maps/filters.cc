#include "filters.h"

#include "functions.h"
#include "spectral.h"

namespace mijax {
namespace {

// The tiles below fill 24 of AVX-512's 32 registers with sums, and 12 on processors that have only 16.
constexpr Index TILE_ROWS = 6, TILE_VECTORS = LANES == 16 ? 4 : 2;
constexpr Index DOT_ROWS = 4, DOT_COLUMNS = LANES == 16 ? 6 : 3;
// So many floats of each of DOT_ROWS gradients stay in the first cache, and so many of all inputs in the second.
// Processors with narrower vectors mostly have smaller caches.
constexpr Index DOT_LENGTH = LANES == 16 ? 2048 : 1024, DOT_INPUTS = LANES == 16 ? 100'000 : 50'000;

// One loop of a weighted sum, and how far the weights and the inputs move in each of its turns.
struct Loop {
  Index turns, weight_step, input_step;
};

// A few rows of output, each the sum of the same rows of input under weights of its own. The weights that the rows give
// to one input are adjacent.
struct Sums {
  const float *weights, *x;
  Loop outer, inner;
  const float* starts;
  float* y;
  Index y_pitch;
};

template <Index ROWS, Index VECTORS>
NOINLINE void sum_tile(const Sums& work, Index trial) {
  Vec sums[ROWS][VECTORS];
  UNROLL
  for (Index row = 0; row < ROWS; row++) {
    UNROLL
    for (Index v = 0; v < VECTORS; v++) sums[row][v] = splat(work.starts[row]);
  }
  // The outputs often lie in memory that is not cached. It is fetched while they are summed.
  UNROLL
  for (Index row = 0; row < ROWS; row++) prefetch(work.y + trial + row * work.y_pitch, VECTORS * LANES);
  const Loop outer = work.outer, inner = work.inner;
  for (Index turn = 0; turn < outer.turns; turn++) {
    const float *weights = work.weights + turn * outer.weight_step, *x = work.x + turn * outer.input_step + trial;
    for (Index left = inner.turns; left > 0; left--, weights += inner.weight_step, x += inner.input_step) {
      Vec inputs[VECTORS];
      UNROLL
      for (Index v = 0; v < VECTORS; v++) inputs[v] = load(x + v * LANES);
      UNROLL
      for (Index row = 0; row < ROWS; row++) {
        UNROLL
        for (Index v = 0; v < VECTORS; v++) sums[row][v] += weights[row] * inputs[v];
      }
    }
  }
  float* const y = work.y + trial;
  const Index pitch = work.y_pitch;
  UNROLL
  for (Index row = 0; row < ROWS; row++) {
    UNROLL
    for (Index v = 0; v < VECTORS; v++) store(y + row * pitch + v * LANES, sums[row][v]);
  }
}

template <Index ROWS>
void sum_batch(const Sums& work, Index batch) {
  Index trial = 0;
  for (; trial + TILE_VECTORS * LANES <= batch; trial += TILE_VECTORS * LANES)
    sum_tile<ROWS, TILE_VECTORS>(work, trial);
  for (; trial + 2 * LANES <= batch; trial += 2 * LANES) sum_tile<ROWS, 2>(work, trial);
  if (trial < batch) sum_tile<ROWS, 1>(work, trial);
}

// How many of the rows that are left the next tile takes. Eight are faster as two tiles of four.
Index tile_rows(Index left) { return left >= TILE_ROWS && left != 8 ? TILE_ROWS : left >= 4 ? 4 : left >= 2 ? 2 : 1; }

void sum_rows(const Sums& work, Index rows, Index batch) {
  (rows == TILE_ROWS ? sum_batch<TILE_ROWS>
   : rows == 4       ? sum_batch<4>
   : rows == 2       ? sum_batch<2>
                     : sum_batch<1>)(work, batch);
}

// The dot products of each of a few rows with each of a few columns.
struct Dots {
  const float *rows[DOT_ROWS], *columns[DOT_COLUMNS];
  Four products[DOT_COLUMNS];
};

template <Index ROWS, Index COLUMNS>
NOINLINE void dot_tile(Dots& dots, Index length) {
  Vec sums[COLUMNS][DOT_ROWS] = {};
  for (Index at = 0; at < length; at += LANES) {
    Vec columns[COLUMNS];
    UNROLL
    for (Index column = 0; column < COLUMNS; column++) columns[column] = in_register(load(dots.columns[column] + at));
    UNROLL
    for (Index row = 0; row < ROWS; row++) {
      const Vec x = in_register(load(dots.rows[row] + at));
      UNROLL
      for (Index column = 0; column < COLUMNS; column++) sums[column][row] += columns[column] * x;
    }
  }
  UNROLL
  for (Index column = 0; column < COLUMNS; column++) dots.products[column] = totals(sums[column]);
}

template <Index ROWS>
void dot_columns(Dots& dots, Index columns, Index length) {
  constexpr Index MIDDLE = DOT_COLUMNS * 2 / 3, NARROW = DOT_COLUMNS / 2;
  (columns > MIDDLE   ? dot_tile<ROWS, DOT_COLUMNS>
   : columns > NARROW ? dot_tile<ROWS, MIDDLE>
                      : dot_tile<ROWS, NARROW>)(dots, length);
}

// A tile may be larger than what is asked for, so its spare rows and columns repeat the first.
void dot_products(Dots& dots, Index rows, Index columns, Index length) {
  for (Index row = rows; row < DOT_ROWS; row++) dots.rows[row] = dots.rows[0];
  for (Index column = columns; column < DOT_COLUMNS; column++) dots.columns[column] = dots.columns[0];
  (rows > 2 ? dot_columns<DOT_ROWS> : dot_columns<2>)(dots, columns, length);
}

Index rounded_up_quotient(Index a, Index b) { return a > 0 ? (a + b - 1) / b : 0; }

bool is_depthwise(Maps x, const Kernel& kernel) {
  return kernel.inputs == 1 && kernel.outputs == x.count && kernel.dilation == 1;
}

}  // namespace

Maps with_margins(Scratch<float>& memory, Index count, Index times, Index batch, Index margin) {
  // Neighbouring maps share the margin between them.
  const Index pitch = (times + margin) * batch;
  float* start = memory.take(count * pitch + margin * batch);
  for (Index map = 0; map <= count; map++) clear(start + map * pitch, margin * batch);
  return {start + margin * batch, count, times, batch, pitch};
}

Maps copy_with_margins(Scratch<float>& memory, Maps x, Index margin) {
  const Maps copy = with_margins(memory, x.count, x.times, x.batch, margin);
  for (Index map = 0; map < x.count; map++) __builtin_memcpy(copy.at(map), x.at(map), x.map_size() * sizeof(float));
  return copy;
}

Index margin_for(const Kernel& kernel, Index input_times, Index output_times) {
  const Index beyond = output_times + (kernel.taps - 1) * kernel.dilation - kernel.lead - input_times;
  return larger(larger(kernel.lead, beyond), 0) + DOT_ROWS;
}

void convolve_group(Maps x, Kernel kernel, const float* bias, Maps y) {
  static const float ZEROS[TILE_ROWS] = {};
  const Index share = rounded_up_quotient(x.count, y.count);
  for (Index time = 0; time < y.times; time++) {
    // Only the taps from `first` to before `last` fall within x.
    const Index first = rounded_up_quotient(kernel.lead - time, kernel.dilation);
    const Index last = smaller(kernel.taps, rounded_up_quotient(x.times + kernel.lead - time, kernel.dilation));
    const Loop taps = {last - first, kernel.inputs * kernel.outputs, kernel.dilation * x.batch};
    const Loop inputs = {kernel.inputs, kernel.outputs, x.pitch};
    const bool taps_inside = taps.turns > inputs.turns;
    for (Index output = 0, fetched = 0, rows; output < y.count; output += rows) {
      rows = tile_rows(y.count - output);
      // The inputs lie too far apart for the processor to foresee, so each tile fetches a share of the next time's.
      if (const Index next = time + last * kernel.dilation - kernel.lead; 0 <= next && next < x.times) {
        for (const Index end = smaller(fetched + rows * share, x.count); fetched < end; fetched++)
          prefetch(x.at(fetched, next), x.batch);
      }
      sum_rows({kernel.at(first) + output, x.at(0, time + first * kernel.dilation - kernel.lead),
                taps_inside ? inputs : taps, taps_inside ? taps : inputs, bias ? bias + output : ZEROS,
                y.at(output, time), y.pitch},
               rows, y.batch);
    }
  }
}

void add_group_gradient(Maps x, Maps dy, Kernel dkernel) {
  // A column is one tap of one input. Those of a tile are mostly of one input, and so read nearly the same memory.
  const Index all_columns = dkernel.inputs * dkernel.taps;
  const Index parts =
      rounded_up_quotient(dy.map_size(), larger(smaller(DOT_LENGTH, DOT_INPUTS / x.count), DOT_LENGTH / 4));
  const Index part = rounded_up_quotient(dy.map_size() / LANES, parts) * LANES;
  Dots dots;
  float* targets[DOT_COLUMNS];
  for (Index start = 0; start < dy.map_size(); start += part) {
    for (Index output = 0; output < dy.count; output += DOT_ROWS) {
      const Index rows = smaller(DOT_ROWS, dy.count - output);
      for (Index row = 0; row < rows; row++) dots.rows[row] = dy.at(output + row) + start;
      for (Index done = 0, input = 0, tap = 0; done < all_columns; done += DOT_COLUMNS) {
        const Index columns = smaller(DOT_COLUMNS, all_columns - done);
        for (Index column = 0; column < columns; column++) {
          dots.columns[column] = x.at(input, tap * dkernel.dilation - dkernel.lead) + start;
          targets[column] = dkernel.at(tap, input) + output;
          if (++tap == dkernel.taps) tap = 0, input++;
        }
        dot_products(dots, rows, columns, smaller(part, dy.map_size() - start));
        for (Index column = 0; column < columns; column++) {
          for (Index row = 0; row < rows; row++) targets[column][row] += dots.products[column][row];
        }
      }
    }
  }
}

void filter_map(Maps x, Kernel kernel, float bias, Maps y, Scratch<float>& memory, bool backwards) {
  // The rows of a tile are consecutive times. Each gives an input the tap before that of the row above, so with the
  // taps reversed and set between zeros, their weights for one input are adjacent.
  const Index taps = kernel.taps, lead = backwards ? taps - 1 - kernel.lead : kernel.lead;
  float* reversed = memory.take(taps + 2 * TILE_ROWS);
  clear(reversed, taps + 2 * TILE_ROWS);
  float* first_tap = reversed + TILE_ROWS + taps - 1;
  for (Index tap = 0; tap < taps; tap++) first_tap[-tap] = *kernel.at(backwards ? taps - 1 - tap : tap);
  float starts[TILE_ROWS];
  for (float& start : starts) start = bias;
  for (Index time = 0, rows; time < y.times; time += rows) {
    rows = tile_rows(y.times - time);
    const Index first = larger(time - lead, 0), last = smaller(time - lead + rows + taps - 1, x.times);
    const Loop inputs = {last - first, -1, x.batch};
    sum_rows({first_tap - (first + lead - time), x.at(0, first), {1, 0, 0}, inputs, starts, y.at(0, time), y.batch},
             rows, y.batch);
  }
}

void add_map_gradient(Maps x, Maps dy, Kernel dkernel) {
  // Row r is dy delayed by r, and column c is x advanced by c * DOT_ROWS, so each product of a tile is another tap.
  Dots dots;
  for (Index row = 0; row < DOT_ROWS; row++) dots.rows[row] = dy.at(0, -row);
  for (Index first = 0; first < dkernel.taps; first += DOT_ROWS * DOT_COLUMNS) {
    const Index taps = smaller(DOT_ROWS * DOT_COLUMNS, dkernel.taps - first);
    const Index columns = rounded_up_quotient(taps, DOT_ROWS);
    for (Index column = 0; column < columns; column++) {
      dots.columns[column] = x.at(0, first + column * DOT_ROWS - dkernel.lead);
    }
    dot_products(dots, DOT_ROWS, columns, (dy.times + DOT_ROWS - 1) * dy.batch);
    for (Index tap = 0; tap < taps; tap++) *dkernel.at(first + tap) += dots.products[tap / DOT_ROWS][tap % DOT_ROWS];
  }
}

float sum_of(const float* values, Index count) {
  Vec sums[4] = {};
  Index at = 0;
  for (; at + 4 * LANES <= count; at += 4 * LANES) {
    UNROLL
    for (Index v = 0; v < 4; v++) sums[v] += load(values + at + v * LANES);
  }
  for (; at < count; at += LANES) sums[0] += load(values + at);
  return total((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

void convolve(Maps x, Kernel kernel, const float* bias, Maps y, MapsWorkspace& memory) {
  const Index groups = x.count / kernel.inputs, outputs = y.count / groups;
  const Index block = Spectral::block_for(kernel, y.some(0, outputs), kernel.taps * kernel.inputs);
  for (Index group = 0; group < groups; group++) {
    const Index first = group * outputs;
    if (block) {
      Spectral spectral(block, kernel.from(first), y.some(first, outputs), memory.spectral);
      spectral.set_input(x.some(group * kernel.inputs, kernel.inputs));
      spectral.set_kernel();
      for (Index done = 0; done < outputs; done += Spectral::OUTPUTS_AT_ONCE)
        spectral.convolve(done, bias + first + done,
                          y.some(first + done, smaller(Spectral::OUTPUTS_AT_ONCE, outputs - done)));
    } else if (is_depthwise(x, kernel)) {
      filter_map(x.some(group), kernel.from(group), bias[group], y.some(group), memory.taps);
    } else {
      convolve_group(x.some(group * kernel.inputs, kernel.inputs), kernel.from(first), bias + first,
                     y.some(first, outputs));
    }
  }
}

void convolve_backward(Maps x, Maps dy, Kernel dkernel, float* dbias, MapsWorkspace& memory) {
  const Index groups = x.count / dkernel.inputs, outputs = dy.count / groups;
  const Index margin = margin_for(dkernel, x.times, dy.times);
  const bool depthwise = is_depthwise(x, dkernel), reads_outside = margin > DOT_ROWS;
  const Index block = Spectral::block_for(dkernel, dy.some(0, outputs), dkernel.taps * dkernel.inputs);
  clear(dkernel.data, dkernel.taps * dkernel.inputs * dkernel.outputs);
  for (Index group = 0; group < groups; group++) {
    Maps inputs = x.some(group * dkernel.inputs, dkernel.inputs);
    if (!block && (depthwise || reads_outside)) inputs = copy_with_margins(memory.inputs, inputs, margin);
    const Index first = group * outputs;
    if (dbias) {
      for (Index output = first; output < first + outputs; output++)
        dbias[output] = sum_of(dy.at(output), dy.map_size());
    }
    if (block) {
      Spectral spectral(block, dkernel.from(first), dy.some(first, outputs), memory.spectral);
      spectral.set_input(inputs);
      spectral.clear_gradient();
      for (Index done = 0; done < outputs; done += Spectral::OUTPUTS_AT_ONCE)
        spectral.add_gradient(done, dy.some(first + done, smaller(Spectral::OUTPUTS_AT_ONCE, outputs - done)));
      spectral.write_gradient(dkernel.from(first));
    } else if (depthwise) {
      add_map_gradient(inputs, copy_with_margins(memory.gradients, dy.some(group), DOT_ROWS), dkernel.from(group));
    } else {
      add_group_gradient(inputs, dy.some(first, outputs), dkernel.from(first));
    }
  }
}

void autocorrelate(Maps x, Index lags, float* products, MapsWorkspace& memory) {
  const Kernel sums = {products, lags, 1, 1, 1, 0};
  clear(products, lags);
  for (Index map = 0; map < x.count; map++) {
    const Maps one = copy_with_margins(memory.inputs, x.some(map), margin_for(sums, x.times, x.times));
    add_map_gradient(one, one, sums);
  }
}

}  // namespace mijax

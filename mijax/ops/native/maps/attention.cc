// Attention with small heads. One head of one vector of trials is copied into small matrices, whose elements are
// vectors. The weights are made for a few queries at a time, and made again in the backward pass, so they never leave
// the cache.
#include <cmath>
#include <initializer_list>

#include "functions.h"

namespace mijax {
namespace {

constexpr Index ROWS = 4, COLUMNS = LANES == 16 ? 4 : 2;  // This is a tile. All sides are padded to multiples of ROWS.

Index padded(Index side) { return (side + ROWS - 1) / ROWS * ROWS; }

struct Matrix {
  float* data;
  Index rows, columns, row_step, column_step;

  float* at(Index row, Index column) const { return data + row * row_step + column * column_step; }
  Matrix transposed() const { return {data, columns, rows, column_step, row_step}; }
  Matrix tile_of_rows(Index first) const { return {at(first, 0), ROWS, columns, row_step, column_step}; }
};

// c = a b, or c += a b.
template <bool ADDS>
NOINLINE void multiply(const Matrix a, const Matrix b, const Matrix c) {
  for (Index top = 0; top < c.rows; top += ROWS) {
    for (Index left = 0; left < c.columns; left += COLUMNS) {
      Vec sums[ROWS][COLUMNS];
      float* const corner = c.at(top, left);
      UNROLL
      for (Index row = 0; row < ROWS; row++) {
        UNROLL
        for (Index column = 0; column < COLUMNS; column++) {
          sums[row][column] = ADDS ? load(corner + row * c.row_step + column * LANES) : Vec{};
        }
      }
      const float *from_a = a.at(top, 0), *from_b = b.at(0, left);
      for (Index step = a.columns; step > 0; step--, from_a += a.column_step, from_b += b.row_step) {
        Vec factors[COLUMNS];
        UNROLL
        for (Index column = 0; column < COLUMNS; column++) factors[column] = load(from_b + column * b.column_step);
        UNROLL
        for (Index row = 0; row < ROWS; row++) {
          const Vec factor = in_register(load(from_a + row * a.row_step));
          UNROLL
          for (Index column = 0; column < COLUMNS; column++) sums[row][column] += factor * factors[column];
        }
      }
      UNROLL
      for (Index row = 0; row < ROWS; row++) {
        UNROLL
        for (Index column = 0; column < COLUMNS; column++) {
          store(corner + row * c.row_step + column * LANES, sums[row][column]);
        }
      }
    }
  }
}

// The matrices of one head. All but the last two are (time, map), and those are (query, key) for a tile of queries.
class Head {
 public:
  Head(const Attention& attention, Scratch<float>& memory)
      : times(attention.queries.times), size(attention.head_size), scale(1 / std::sqrt(float(size))) {
    const Index length = padded(times), width = padded(size);
    const Index floats = (7 * length * width + 2 * ROWS * (length + 1)) * LANES;
    float* next = memory.take(floats);
    clear(next, floats);
    for (Matrix* matrix : {&queries, &keys, &values, &outputs, &dqueries, &dkeys, &dvalues}) {
      *matrix = {next, length, width, width * LANES, LANES};
      next += length * width * LANES;
    }
    for (Matrix* matrix : {&weights, &dweights}) {
      // The spare vector in each row keeps the rows from competing for the same places in the cache.
      *matrix = {next, ROWS, length, (length + 1) * LANES, LANES};
      next += ROWS * (length + 1) * LANES;
    }
  }

  void read(Maps from, Index head, Index trial, Matrix to, float factor = 1) const {
    for (Index map = 0; map < size; map++) {
      const float* source = from.at(head * size + map) + trial;
      for (Index time = 0; time < times; time++)
        store(to.at(time, map), factor * load_and_look_ahead(source + time * from.batch));
    }
  }

  void write(Matrix from, Index head, Index trial, Maps to, float factor = 1) const {
    for (Index map = 0; map < size; map++) {
      float* target = to.at(head * size + map) + trial;
      for (Index time = 0; time < times; time++) store(target + time * to.batch, factor * load(from.at(time, map)));
    }
  }

  const Index times, size;
  const float scale;
  Matrix queries, keys, values, outputs, dqueries, dkeys, dvalues, weights, dweights;
};

// Replaces scores by their exponentials, and gives the factor that makes those sum to 1. The scores of the keys that
// only pad a row are zero, and stay so.
INLINE Vec exponentiate(float* scores, Index keys) {
  Vec even = load(scores), odd = load(scores + (keys - 1) * LANES), sum = {};
  for (Index key = 1; key + 1 < keys; key += 2) {
    odd = greater(odd, load(scores + key * LANES));
    even = greater(even, load(scores + (key + 1) * LANES));
  }
  const Vec highest = greater(even, odd);
  for (Index key = 0; key < keys; key++) {
    const Vec weight = exponential(load(scores + key * LANES) - highest);
    store(scores + key * LANES, weight);
    sum += weight;
  }
  return 1 / sum;
}

}  // namespace

void attend(const Attention& attention, Maps y, MapsWorkspace& memory) {
  const Head head(attention, memory.grids);
  const Mask mask(attention.dropout);
  const Index times = head.times, sharing = attention.queries.count / attention.keys.count;
  for (Index number = 0; number < y.count / attention.head_size; number++) {
    for (Index trial = 0; trial < y.batch; trial += LANES) {
      head.read(attention.queries, number, trial, head.queries, head.scale);
      head.read(attention.keys, number / sharing, trial, head.keys);
      head.read(attention.values, number / sharing, trial, head.values);
      for (Index first = 0; first < times; first += ROWS) {
        multiply<false>(head.queries.tile_of_rows(first), head.keys.transposed(), head.weights);
        for (Index query = first; query < smaller(first + ROWS, times); query++) {
          float* weights = head.weights.at(query - first, 0);
          const Vec factor = exponentiate(weights, times);
          const Index row = (number * times + query) * times;
          for (Index key = 0; key < times; key++) {
            store(weights + key * LANES, mask(factor * load(weights + key * LANES), row + key, trial));
          }
        }
        multiply<false>(head.weights, head.values, head.outputs.tile_of_rows(first));
      }
      head.write(head.outputs, number, trial, y);
    }
  }
}

void attend_backward(const Attention& attention, Maps dy, Maps dqueries, Maps dkeys, Maps dvalues,
                     MapsWorkspace& memory) {
  const Head head(attention, memory.grids);
  const Mask mask(attention.dropout);
  const Index times = head.times, sharing = dqueries.count / dkeys.count;
  for (Index shared = 0; shared < dkeys.count / attention.head_size; shared++) {
    for (Index trial = 0; trial < dy.batch; trial += LANES) {
      head.read(attention.keys, shared, trial, head.keys);
      head.read(attention.values, shared, trial, head.values);
      for (const Matrix& sums : {head.dkeys, head.dvalues}) clear(sums.data, sums.rows * sums.row_step);
      for (Index number = shared * sharing; number < (shared + 1) * sharing; number++) {
        head.read(attention.queries, number, trial, head.queries, head.scale);
        head.read(dy, number, trial, head.outputs);
        for (Index first = 0; first < times; first += ROWS) {
          const Matrix queries = head.queries.tile_of_rows(first), doutputs = head.outputs.tile_of_rows(first);
          multiply<false>(queries, head.keys.transposed(), head.weights);
          multiply<false>(doutputs, head.values.transposed(), head.dweights);
          for (Index query = first; query < smaller(first + ROWS, times); query++) {
            float *weights = head.weights.at(query - first, 0), *dweights = head.dweights.at(query - first, 0);
            const Vec factor = exponentiate(weights, times);
            const Index row = (number * times + query) * times;
            // Through a softmax, each weight's gradient counts only by how far it lies above their weighted mean.
            Vec mean = {};
            for (Index key = 0; key < times; key++) {
              mean += mask(load(weights + key * LANES), row + key, trial) * load(dweights + key * LANES);
            }
            mean *= factor;
            for (Index key = 0; key < times; key++) {
              const Vec weight = factor * load(weights + key * LANES), kept = mask(weight, row + key, trial);
              store(weights + key * LANES, kept);
              store(dweights + key * LANES, kept * load(dweights + key * LANES) - weight * mean);
            }
          }
          multiply<true>(head.weights.transposed(), doutputs, head.dvalues);
          multiply<true>(head.dweights.transposed(), queries, head.dkeys);
          multiply<false>(head.dweights, head.keys, head.dqueries.tile_of_rows(first));
        }
        head.write(head.dqueries, number, trial, dqueries, head.scale);
      }
      head.write(head.dkeys, shared, trial, dkeys);
      head.write(head.dvalues, shared, trial, dvalues);
    }
  }
}

}  // namespace mijax

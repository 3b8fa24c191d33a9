// Attention with small heads, whose query or key fits in a few registers. One head of one vector of trials is copied
// into scratch memory. Its weights are never stored: the backward pass makes each again from the query's `log_sums`.
#include <cmath>

#include "functions.h"

namespace mijax {
namespace {

constexpr Index QUERIES_AT_ONCE = 32;  // So many stay in the first cache while the backward pass goes over the keys.

// The maps of one head at one time. A head that is smaller than SIZE is filled up with zeros.
template <Index SIZE>
struct Point {
  Vec maps[SIZE];

  INLINE Vec dot(const Point& other, Vec start = Vec{}) const {
    UNROLL
    for (Index map = 0; map < SIZE; map++) start += maps[map] * other.maps[map];
    return start;
  }

  INLINE void add(Vec factor, const Point& other) {
    UNROLL
    for (Index map = 0; map < SIZE; map++) maps[map] += factor * other.maps[map];
  }
};

// One head of one vector of trials, within any array of maps.
template <Index SIZE>
struct Head {
  Index number, size, trial;

  void read(Maps from, Point<SIZE>* to, float factor = 1) const {
    for (Index map = 0; map < SIZE; map++) {
      for (Index time = 0; time < from.times; time++) {
        to[time].maps[map] =
            map < size ? factor * load_and_look_ahead(from.at(number * size + map, time) + trial) : Vec{};
      }
    }
  }

  void write(const Point<SIZE>* from, Maps to, float factor = 1) const {
    for (Index map = 0; map < size; map++) {
      for (Index time = 0; time < to.times; time++) {
        store(to.at(number * size + map, time) + trial, factor * from[time].maps[map]);
      }
    }
  }
};

template <Index SIZE>
void attend_heads(const Attention& attention, Maps y, Maps log_sums, MapsWorkspace& memory) {
  const Mask mask(attention.dropout);
  const Index times = y.times, size = attention.head_size, sharing = y.count / attention.keys.count;
  Vec* const scores = reinterpret_cast<Vec*>(memory.heads.take(times * (3 * SIZE + 1) * LANES));
  Point<SIZE>*const queries = reinterpret_cast<Point<SIZE>*>(scores + times), *const keys = queries + times,
                    *const values = keys + times;
  for (Index number = 0; number < log_sums.count; number++) {
    for (Index trial = 0; trial < y.batch; trial += LANES) {
      const Head<SIZE> own = {number, size, trial}, shared = {number / sharing, size, trial};
      own.read(attention.queries, queries, 1 / std::sqrt(float(size)));
      shared.read(attention.keys, keys);
      shared.read(attention.values, values);
      for (Index time = 0; time < times; time++) {
        const Point<SIZE> query = queries[time];
        Vec highest = splat(-INFINITY), sum = {};
        for (Index key = 0; key < times; key++) highest = greater(highest, scores[key] = query.dot(keys[key]));
        Point<SIZE> output = {};
        Words places = mask.places((number * times + time) * times, trial);
        for (Index key = 0; key < times; key++) scores[key] = exponential(scores[key] - highest);
        for (Index key = 0; key < times; key++, places += mask.step(1)) {
          const Vec weight = scores[key];
          sum += weight;
          output.add(mask.keeps(places) ? weight : Vec{}, values[key]);
        }
        store(log_sums.at(number, time) + trial, highest + logarithm(sum));
        queries[time] = {};  // The output takes the place of its query.
        queries[time].add(attention.dropout.keep_scale / sum, output);
      }
      own.write(queries, y);
    }
  }
}

// What the backward pass needs of one query. Through a softmax, each weight's gradient counts only by how far it lies
// above their weighted mean, and that mean is the product of the output with its gradient.
struct QuerySums {
  Vec negative_log_sum, mean_gradient;
};

template <Index SIZE>
void attend_heads_backward(const Attention& attention, Maps y, Maps log_sums, Maps dy, Maps dq, Maps dk, Maps dv,
                           MapsWorkspace& memory) {
  const Mask mask(attention.dropout);
  const Index times = y.times, size = attention.head_size, sharing = dq.count / dk.count;
  const float scale = 1 / std::sqrt(float(size)), keep_scale = attention.dropout.keep_scale;
  QuerySums* const sums = reinterpret_cast<QuerySums*>(memory.heads.take(times * (7 * SIZE + 2) * LANES));
  const auto points = [&](Index place) { return reinterpret_cast<Point<SIZE>*>(sums + times) + place * times; };
  const auto queries = points(0), keys = points(1), values = points(2), doutputs = points(3);
  const auto dqueries = points(4), dkeys = points(5), dvalues = points(6);
  for (Index key_head = 0; key_head < dk.count / size; key_head++) {
    for (Index trial = 0; trial < y.batch; trial += LANES) {
      const Head<SIZE> shared = {key_head, size, trial};
      shared.read(attention.keys, keys);
      shared.read(attention.values, values);
      clear(dkeys, times);
      clear(dvalues, times);
      for (Index number = key_head * sharing; number < (key_head + 1) * sharing; number++) {
        const Head<SIZE> own = {number, size, trial};
        own.read(attention.queries, queries, scale);
        own.read(dy, doutputs, keep_scale);
        own.read(y, dqueries, 1 / keep_scale);  // The outputs borrow this memory until their products are known.
        for (Index time = 0; time < times; time++) {
          sums[time] = {-load(log_sums.at(number, time) + trial), dqueries[time].dot(doutputs[time])};
        }
        clear(dqueries, times);
        for (Index first = 0; first < times; first += QUERIES_AT_ONCE) {
          const Index last = smaller(first + QUERIES_AT_ONCE, times);
          for (Index at = 0; at < times; at++) {
            const Point<SIZE> key = keys[at], value = values[at];
            Point<SIZE> dkey = dkeys[at], dvalue = dvalues[at];
            Words places = mask.places((number * times + first) * times + at, trial);
            // In one loop, each turn would be too long a chain for the processor to overlap it with the next.
            Vec weights[QUERIES_AT_ONCE];
            for (Index time = first; time < last; time++)
              weights[time - first] = queries[time].dot(key, sums[time].negative_log_sum);
            for (Index own = 0; own < last - first; own++) weights[own] = exponential(weights[own]);
            for (Index time = first; time < last; time++, places += mask.step(times)) {
              const Vec weight = weights[time - first];
              const Vec kept = mask.keeps(places) ? weight : Vec{};
              const Vec dscore = kept * doutputs[time].dot(value) - weight * sums[time].mean_gradient;
              dvalue.add(kept, doutputs[time]);
              dkey.add(dscore, queries[time]);
              dqueries[time].add(dscore, key);
            }
            dkeys[at] = dkey;
            dvalues[at] = dvalue;
          }
        }
        own.write(dqueries, dq, scale);
      }
      shared.write(dkeys, dk);
      shared.write(dvalues, dv);
    }
  }
}

}  // namespace

void attend(const Attention& attention, Maps y, Maps log_sums, MapsWorkspace& memory) {
  const Index size = attention.head_size;
  (size <= 4   ? attend_heads<4>
   : size <= 8 ? attend_heads<8>
               : attend_heads<LARGEST_HEAD>)(attention, y, log_sums, memory);
}

void attend_backward(const Attention& attention, Maps y, Maps log_sums, Maps dy, Maps dqueries, Maps dkeys,
                     Maps dvalues, MapsWorkspace& memory) {
  const Index size = attention.head_size;
  const auto run = size <= 4   ? attend_heads_backward<4>
                   : size <= 8 ? attend_heads_backward<8>
                               : attend_heads_backward<LARGEST_HEAD>;
  run(attention, y, log_sums, dy, dqueries, dkeys, dvalues, memory);
}

}  // namespace mijax

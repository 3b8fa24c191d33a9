// Sparse images x dense images -> the sum of the 3 x 3 patches around each channel's non-zeros: a kernel's gradient.
#pragma once

#include "sparse.h"

namespace mijax {

struct Dense {
  Index height, width, channels;
  const float* values;
};

// Images are stacked, with a row of zeros between them and a column of zeros between the ends of rows. A band of
// that stack, one vector of channels deep, fits the L1 cache, and every patch is read from there.
//
// Row r of image i is row i * (height + 1) + r of the stack. The band holds the rows from `top - 1` to `bottom`, each
// as `pitch_` vectors of which the first is zero. That zero is both the left border of its own row and the right border
// of the row before. So the patch around (stacked row, column) starts at vector (stacked - top) * pitch_ + column.
//
// The sums lie as (vector of dense channels, sparse channel, tap, lane), in the caller's `memory`.
class Correlation {
 public:
  Correlation(const Sparse& sparse, const Dense& dense, CorrelationMemory& memory)
      : sparse_(sparse),
        dense_(dense),
        pitch_(dense.width + 1),
        band_rows_(larger(4, BAND_FLOATS / LANES / pitch_ - 2)),
        capacity_((band_rows_ * sparse.width + 7) / 16 * 16 + 8) {  // an odd number of cache lines spreads the lists
    const Index band_floats = ((band_rows_ + 2) * pitch_ + 1) * LANES;
    sums_ = memory.sums.take(9 * sparse.channels * dense.channels);
    band_ = memory.band.take(band_floats);
    terms_ = memory.terms.take(sparse.channels * capacity_);
    ends_ = memory.ends.take(sparse.channels);
    clear(sums_, 9 * sparse.channels * dense.channels);
    clear(band_, band_floats);
    const Index stack_rows = sparse.images * (dense.height + 1);
    for (Index top = 0; top < stack_rows; top += band_rows_) {
      const Index bottom = smaller(top + band_rows_, stack_rows);
      list_terms(top, bottom);
      for (Index depth = 0; depth < dense.channels; depth += LANES) {
        fill_band(top, bottom, depth);
        dense.height == 1 ? add_patches<1>(depth) : add_patches<0>(depth);
      }
    }
  }

  // LANES sums from the dense channel `depth` on. Those of the next sparse channel are PITCH floats further.
  const float* sums(Index depth, Index tap) const { return sums_ + 9 * depth * sparse_.channels + tap * LANES; }
  static constexpr Index PITCH = 9 * LANES;

 private:
  static constexpr Index BAND_FLOATS = 6400;

  NOINLINE void list_terms(Index top, Index bottom) {
    const Sparse in = sparse_;
    const Dense dense = dense_;
    Term** ends = ends_;
    for (Index channel = 0; channel < in.channels; channel++) ends[channel] = terms_ + channel * capacity_;
    for (Index stacked = top; stacked < bottom; stacked++) {
      const Index image = stacked / (dense_.height + 1), row = stacked % (dense_.height + 1);
      if (row >= in.height) continue;
      const uint32_t* masks = in.mask_row(image, row);
      const float* value_row = in.value_row(image, row);
      // The two columns of a pool never share a channel, so one loop takes both.
      const Index columns = 1 << in.column_shift, right = (columns - 1) * in.words();
      for (Index column = 0; column < in.width; column += columns, masks += columns * in.words()) {
        const uint32_t corner = uint32_t(((stacked - top) * pitch_ + column) * LANES);
        const float* values = value_row + (column >> in.column_shift) * in.channels;
        // This loop waits on branches, so fetching the band meanwhile costs nothing.
        prefetch(dense.values + ((image * dense.height + row) * dense.width + column) * dense.channels,
                 columns * dense.channels);
        for (Index first = 0; first < in.channels; first += 2 * WORD) {
          const bool both = in.channels - first > WORD;
          const uint64_t further = right ? wide_mask(masks + right + first / WORD, both) : 0;
          for (uint64_t mask = wide_mask(masks + first / WORD, both) | further; mask; mask &= mask - 1) {
            const Index bit = __builtin_ctzll(mask), channel = first + bit;
            *ends[channel]++ = {corner + uint32_t((further >> bit & 1) * LANES), values[channel]};
          }
        }
      }
    }
  }

  NOINLINE void fill_band(Index top, Index bottom, Index depth) {
    const Dense in = dense_;
    // This finds the stack's row `top - 1`. Adding height + 1 first keeps the division clear of negative numbers.
    Index image = (top + in.height) / (in.height + 1) - 1, row = (top + in.height) % (in.height + 1);
    for (Index stacked = top - 1; stacked <= bottom; stacked++) {
      float* to = band_ + ((stacked - top + 1) * pitch_ + 1) * LANES;
      if (row == in.height || image == sparse_.images) {
        clear(to, in.width * LANES);
        row = 0;
        image++;
        continue;
      }
      const float* from = in.values + (image * in.height + row++) * in.width * in.channels + depth;
      for (Index column = 0; column < in.width; column++) store(to + column * LANES, load(from + column * in.channels));
    }
  }

  // Each patch's first and last SKIPPED rows are known to be padding.
  template <Index SKIPPED>
  NOINLINE void add_patches(Index depth) {
    const Index down = pitch_ * LANES;
    float* sums = sums_ + 9 * depth * sparse_.channels;
    for (Index channel = 0; channel < sparse_.channels; channel++, sums += PITCH) {
      const Term *term = terms_ + channel * capacity_, *end = ends_[channel];
      if (term == end) continue;
      Vec sum[9] = {};
      for (; term < end; term++) {
        const float* patch = band_ + SKIPPED * down + term->corner;
        UNROLL
        for (Index row = SKIPPED; row < 3 - SKIPPED; row++, patch += down) {
          asm("" : "+r"(patch));  // one base register: indexed loads cost more
          UNROLL
          for (Index column = 0; column < 3; column++)
            sum[3 * row + column] += term->value * load(patch + column * LANES);
        }
      }
      UNROLL
      for (Index tap = 3 * SKIPPED; tap < 9 - 3 * SKIPPED; tap++) add_to(sums + tap * LANES, sum[tap]);
    }
  }

  const Sparse sparse_;
  const Dense dense_;
  const Index pitch_, band_rows_, capacity_;
  float *sums_, *band_;
  Term *terms_, **ends_;  // a list for each sparse channel
};

}  // namespace mijax

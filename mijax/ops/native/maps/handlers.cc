// The operations on maps as XLA FFI handlers. They check every shape, since the kernels trust them.
#include "../ffi_checks.h"
#include "maps.h"

namespace mijax {
namespace {

constexpr Index ANY = -1;

// Hands out a call's arguments and then its results, in order, each once it has the expected shape.
class Call {
 public:
  Call(ffi::RemainingArgs arguments, ffi::RemainingRets results, ffi::Dictionary settings)
      : arguments_(arguments), results_(results), settings_(settings) {}

  Maps maps(Index count = ANY, Index times = ANY) {
    const In array = next(ffi::F32, {count, times, batch_});
    const auto shape = array.dimensions();
    batch_ = shape[2];
    require(batch_ % BATCH_MULTIPLE == 0, "the batch must be a multiple of 16");
    return {floats(array), shape[0], shape[1], batch_, shape[1] * batch_};
  }

  // Maps that the call has only if it `keeps` them.
  Maps kept(Index count) {
    const Index times = number("times");
    require(times > 0, "there must be a time");
    return number("keeps") ? maps(count, times) : Maps{nullptr, count, times, batch_, times * batch_};
  }

  In signals() { return next(ffi::F32, {ANY, ANY, ANY}); }
  Maps like(Maps other) { return maps(other.count, other.times); }
  float* values(Index count) { return floats(next(ffi::F32, {count})); }

  Kernel kernel(Index taps = ANY, Index inputs = ANY, Index outputs = ANY) {
    const In array = next(ffi::F32, {taps, inputs, outputs});
    const auto shape = array.dimensions();
    const Index dilation = number("dilation");
    require(dilation > 0, "the dilation must be positive");
    return {floats(array), shape[0], shape[1], shape[2], dilation, number("lead")};
  }

  Kernel like(Kernel other) { return kernel(other.taps, other.inputs, other.outputs); }

  Kernel of_spectra(Index inputs) {
    const Kernel found = kernel(ANY, inputs);
    require(found.taps <= LONGEST_FILTER && found.dilation == 1, "a front has at most 512 taps, and no dilation");
    return found;
  }

  // The kernel that mixes channels has one tap, and so no lead.
  Kernel mix(Index channels, Index maps = ANY) {
    Kernel found = kernel(1, channels, maps);
    require(found.dilation == 1, "a front has no dilation");
    found.lead = 0;
    return found;
  }

  Dropout dropout() {
    const uint32_t seed = *static_cast<const uint32_t*>(next(ffi::U32, {}).untyped_data());
    const Index trials = number("trials");
    require(0 < trials && trials <= batch_, "the trials do not fit the batch");
    return {seed, uint32_t(number("drop_below")), fraction("keep_scale"), trials};
  }

  Finish finish(Index maps) {
    const Index function = number("function"), pool = number("pool");
    require(0 <= function && function < Index(Function::COUNT) && pool > 0, "no such activation or pool");
    Dropout noise = dropout();
    noise.reversed_rows = number("reversed_rows");
    return {Function(function), pool,         noise,       number("measures") != 0, fraction("epsilon"), values(maps),
            values(maps),       values(maps), values(maps)};
  }

  // The results hold the statistics that are used. They start as those of the arguments.
  void return_statistics(Finish& finish, Index maps) {
    for (float** statistic : {&finish.mean, &finish.variance}) {
      float* result = values(maps);
      __builtin_memcpy(result, *statistic, maps * sizeof(float));
      *statistic = result;
    }
  }

  Attention attention() {
    const Maps queries = maps(), keys = maps(ANY, queries.times), values = like(keys);
    const Index size = number("head_size");
    require(0 < size && size <= LARGEST_HEAD, "a head has 1 to 16 maps");
    require(keys.count % size == 0 && queries.count % keys.count == 0, "the heads do not fit the maps");
    return {queries, keys, values, size, dropout()};
  }

  Index number(const char* name) const { return found(settings_.get<int64_t>(name)); }
  float fraction(const char* name) const { return found(settings_.get<float>(name)); }

  static void require(bool holds, const char* reason) {
    if (!holds) throw Refusal{reason};
  }

 private:
  In next(ffi::DataType type, std::initializer_list<Index> shape) {
    const size_t place = taken_++, arguments = arguments_.size();
    const In array = place < arguments ? found(arguments_.get<In>(place)) : *found(results_.get<In>(place - arguments));
    const auto sides = array.dimensions();
    bool fits = array.element_type() == type && sides.size() == shape.size();
    for (size_t axis = 0; fits && axis < shape.size(); axis++) {
      fits = sides[axis] > 0 && (shape.begin()[axis] == ANY || shape.begin()[axis] == sides[axis]);
    }
    require(fits, "an array's shape or type does not fit the others");
    return array;
  }

  ffi::RemainingArgs arguments_;
  ffi::RemainingRets results_;
  ffi::Dictionary settings_;
  size_t taken_ = 0;
  Index batch_ = ANY;
};

void require_groups(Maps x, Kernel kernel) {
  Call::require(x.count % kernel.inputs == 0 && kernel.outputs % (x.count / kernel.inputs) == 0,
                "the kernel does not divide the maps into groups");
}

void run_as_maps(Call& call, MapsWorkspace&) {
  const In signals = call.signals();
  const auto shape = signals.dimensions();
  const Maps x = call.maps(shape[1], shape[2]);
  Call::require(shape[0] <= x.batch, "the trials do not fit the batch");
  as_maps(floats(signals), shape[0], x);
}

void run_convolve(Call& call, MapsWorkspace& memory) {
  const Maps x = call.maps();
  const Kernel kernel = call.kernel();
  const float* bias = call.values(kernel.outputs);
  require_groups(x, kernel);
  convolve(x, kernel, bias, call.maps(kernel.outputs), memory);
}

void run_convolve_backward(Call& call, MapsWorkspace& memory) {
  const Maps x = call.maps(), dy = call.maps();
  const Kernel dkernel = call.kernel(ANY, ANY, dy.count);
  require_groups(x, dkernel);
  convolve_backward(x, dy, dkernel, call.number("biased") ? call.values(dy.count) : nullptr, memory);
}

void run_autocorrelate(Call& call, MapsWorkspace& memory) {
  const Maps x = call.maps();
  const Index lags = call.number("lags");
  Call::require(lags > 0, "there must be a lag");
  autocorrelate(x, lags, call.values(lags), memory);
}

void run_finish(Call& call, MapsWorkspace&) {
  const Maps x = call.maps();
  Finish settings = call.finish(x.count);
  const Maps y = call.maps(x.count, x.times / settings.pool);
  call.return_statistics(settings, x.count);
  finish(x, settings, 0, y);
}

void run_finish_backward(Call& call, MapsWorkspace&) {
  const Maps x = call.maps();
  const Finish settings = call.finish(x.count);
  const Maps dy = call.maps(x.count, x.times / settings.pool), dx = call.like(x);
  finish_backward(x, settings, 0, dy, dx, {call.values(x.count), call.values(x.count)});
}

Index norm_size(const Call& call, Maps x) {
  const Index size = call.number("size");
  Call::require(size > 0 && x.count % size == 0, "the norm does not divide the maps into groups");
  return size;
}

void run_layer_norm(Call& call, MapsWorkspace&) {
  const Maps x = call.maps();
  const float *scale = call.values(x.count), *bias = call.values(x.count);
  layer_norm(x, norm_size(call, x), call.fraction("epsilon"), scale, bias, call.like(x));
}

void run_layer_norm_backward(Call& call, MapsWorkspace& memory) {
  const Maps x = call.maps();
  const float* scale = call.values(x.count);
  const Maps dy = call.like(x), dx = call.like(x);
  const NormGradients gradients = {call.values(x.count), call.values(x.count)};
  layer_norm_backward(x, norm_size(call, x), call.fraction("epsilon"), scale, dy, dx, gradients, memory);
}

void run_mix_and_filter(Call& call, MapsWorkspace& memory) {
  const Maps x = call.maps();
  const Kernel mix = call.mix(x.count), kernel = call.kernel(ANY, 1, mix.outputs);
  Finish settings = call.finish(mix.outputs);
  const Maps filtered = call.maps(mix.outputs), y = call.maps(mix.outputs, filtered.times / settings.pool);
  call.return_statistics(settings, y.count);
  mix_and_filter(x, mix, kernel, settings, filtered, y, memory);
}

void run_mix_and_filter_backward(Call& call, MapsWorkspace& memory) {
  const Maps x = call.maps();
  const Kernel mix = call.mix(x.count), kernel = call.kernel(ANY, 1, mix.outputs);
  const Finish settings = call.finish(mix.outputs);
  const Maps filtered = call.maps(mix.outputs), dy = call.maps(mix.outputs, filtered.times / settings.pool);
  const Kernel dmix = call.mix(x.count, dy.count), dkernel = call.like(kernel);
  const NormGradients gradients = {call.values(dy.count), call.values(dy.count)};
  mix_and_filter_backward(x, mix, kernel, settings, filtered, dy, dmix, dkernel, gradients, memory);
}

void run_convolve_and_finish(Call& call, MapsWorkspace& memory) {
  const Maps x = call.maps();
  const Kernel kernel = call.of_spectra(x.count);
  const float* bias = call.values(kernel.outputs);
  Finish settings = call.finish(kernel.outputs);
  const Maps filtered = call.kept(kernel.outputs), y = call.maps(kernel.outputs, filtered.times / settings.pool);
  call.return_statistics(settings, y.count);
  convolve_and_finish(x, kernel, bias, filtered, settings, y, memory);
}

void run_convolve_and_finish_backward(Call& call, MapsWorkspace& memory) {
  const Maps x = call.maps();
  const Kernel kernel = call.of_spectra(x.count);
  const float* bias = call.values(kernel.outputs);
  const Finish settings = call.finish(kernel.outputs);
  const Maps filtered = call.kept(kernel.outputs), dy = call.maps(kernel.outputs, filtered.times / settings.pool);
  const Kernel dkernel = call.like(kernel);
  float* dbias = call.values(dy.count);
  const NormGradients gradients = {call.values(dy.count), call.values(dy.count)};
  convolve_and_finish_backward(x, kernel, bias, filtered, settings, dy, dkernel, dbias, gradients, memory);
}

void run_filter_and_mix(Call& call, MapsWorkspace& memory) {
  const Maps x = call.maps();
  const Kernel kernel = call.of_spectra(1);
  const float* bias = call.values(kernel.outputs);
  const Kernel mix = call.mix(x.count);
  Call::require(mix.outputs % kernel.outputs == 0, "every filter must have equally many maps");
  filter_and_mix(x, kernel, bias, mix, call.maps(mix.outputs), memory);
}

void run_filter_and_mix_backward(Call& call, MapsWorkspace& memory) {
  const Maps x = call.maps();
  const Kernel kernel = call.of_spectra(1);
  const float* bias = call.values(kernel.outputs);
  const Kernel mix = call.mix(x.count);
  Call::require(mix.outputs % kernel.outputs == 0, "every filter must have equally many maps");
  const Maps dy = call.maps(mix.outputs);
  const Kernel dkernel = call.like(kernel);
  float* dbias = call.values(kernel.outputs);
  filter_and_mix_backward(x, kernel, bias, mix, dy, dkernel, dbias, call.mix(x.count, dy.count), memory);
}

void run_attend(Call& call, MapsWorkspace& memory) {
  const Attention attention = call.attention();
  const Maps y = call.like(attention.queries);
  attend(attention, y, call.maps(y.count / attention.head_size, y.times), memory);
}

void run_attend_backward(Call& call, MapsWorkspace& memory) {
  const Attention attention = call.attention();
  const Maps y = call.like(attention.queries), log_sums = call.maps(y.count / attention.head_size, y.times);
  const Maps dy = call.like(y), dqueries = call.like(dy);
  const Maps dkeys = call.like(attention.keys), dvalues = call.like(dkeys);
  attend_backward(attention, y, log_sums, dy, dqueries, dkeys, dvalues, memory);
}

// A thread runs one handler at a time, so all its calls can share this.
MapsWorkspace& thread_workspace() {
  static thread_local MapsWorkspace workspace;
  return workspace;
}

template <void (*run)(Call&, MapsWorkspace&)>
ffi::Error handle(ffi::RemainingArgs arguments, ffi::RemainingRets results, ffi::Dictionary settings) try {
  Call call(arguments, results, settings);
  run(call, thread_workspace());
  return ffi::Error::Success();
} catch (...) {
  return current_error();
}

}  // namespace

#define HANDLER(name)                                             \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(mijax_##name, handle<run_##name>, \
                                ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attrs())

HANDLER(as_maps);
HANDLER(convolve);
HANDLER(convolve_backward);
HANDLER(autocorrelate);
HANDLER(finish);
HANDLER(finish_backward);
HANDLER(layer_norm);
HANDLER(layer_norm_backward);
HANDLER(mix_and_filter);
HANDLER(mix_and_filter_backward);
HANDLER(convolve_and_finish);
HANDLER(convolve_and_finish_backward);
HANDLER(filter_and_mix);
HANDLER(filter_and_mix_backward);
HANDLER(attend);
HANDLER(attend_backward);

}  // namespace mijax

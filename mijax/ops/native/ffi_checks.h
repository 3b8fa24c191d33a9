// What all handlers share: the types of their arrays, how they get them, and how they refuse a call.
#pragma once

#include <initializer_list>
#include <new>
#include <tuple>
#include <type_traits>

#include "scratch.h"
#include "xla/ffi/api/ffi.h"

namespace mijax {

namespace ffi = xla::ffi;
// One type for all arrays keeps the templates few, and the build short.
using In = ffi::AnyBuffer;
using Out = ffi::Result<ffi::AnyBuffer>;

struct Refusal {
  const char* reason;
};

// Called in a catch block.
inline ffi::Error current_error() {
  try {
    throw;
  } catch (const Refusal& refusal) {
    return ffi::Error(ffi::ErrorCode::kInvalidArgument, refusal.reason);
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "Out of memory in a native convolution");
  }
}

inline void expect(const In& array, ffi::DataType type, std::initializer_list<Index> shape, const char* reason) {
  const auto found = array.dimensions();
  bool same = array.element_type() == type && found.size() == shape.size();
  for (size_t axis = 0; same && axis < shape.size(); axis++) same = found[axis] == shape.begin()[axis];
  if (!same) throw Refusal{reason};
}

inline float* floats(const In& array) { return static_cast<float*>(array.untyped_data()); }

template <class T>
T found(ffi::ErrorOr<T> maybe) {
  if (!maybe.has_value()) throw Refusal{"an array or a setting is missing"};
  return maybe.value();
}

// Calls `run` with the next argument for each `In`, the next result for each `Out`, and else the next named setting.
template <class... Parameters>
ffi::Error handle(void (*run)(Parameters...), ffi::RemainingArgs arguments, ffi::RemainingRets results,
                  ffi::Dictionary settings, std::initializer_list<const char*> names) try {
  size_t argument = 0, result = 0, name = 0;
  auto next = [&](auto* type) {
    using T = std::remove_pointer_t<decltype(type)>;
    if constexpr (std::is_same_v<T, In>)
      return found(arguments.get<In>(argument++));
    else if constexpr (std::is_same_v<T, Out>)
      return found(results.get<In>(result++));
    else
      return found(settings.get<T>(names.begin()[name++]));
  };
  // Unlike those of a call, the values between braces are computed from left to right.
  std::apply(run, std::tuple<Parameters...>{next(static_cast<Parameters*>(nullptr))...});
  return ffi::Error::Success();
} catch (...) {
  return current_error();
}

#define HANDLER_OF(symbol, run, ...)                                                                                  \
  ffi::Error symbol##_unpacking(ffi::RemainingArgs arguments, ffi::RemainingRets results, ffi::Dictionary settings) { \
    return handle(run, arguments, results, settings, {__VA_ARGS__});                                                  \
  }                                                                                                                   \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(symbol, symbol##_unpacking, ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attrs())

}  // namespace mijax

// What all handlers share: the types of their arrays, and how they refuse a call.
#pragma once

#include <initializer_list>
#include <new>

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

}  // namespace mijax

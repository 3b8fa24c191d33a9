// Makes one call to a handler as XLA would, so that an emulator can run the kernels without Python and JAX.
//
// Its arguments are the library and the handler's name. It reads what tests/support/arm.py writes, and writes the
// results.
#include <dlfcn.h>

#include <cstdio>
#include <cstdlib>
#include <vector>

#include "xla/ffi/api/c_api.h"

static int64_t number() {
  int64_t value;
  if (fread(&value, sizeof value, 1, stdin) != 1) exit(2);
  return value;
}

static void* bytes(int64_t count) {
  void* data = aligned_alloc(64, (count / 64 + 1) * 64);
  if (int64_t(fread(data, 1, count, stdin)) != count) exit(2);
  return data;
}

struct Array {
  XLA_FFI_Buffer buffer = {XLA_FFI_Buffer_STRUCT_SIZE};
  int64_t size;

  Array() {
    buffer.dtype = XLA_FFI_DataType(number());
    buffer.rank = number();
    buffer.dims = static_cast<int64_t*>(bytes(8 * buffer.rank));
    buffer.data = bytes(size = number());
  }
};

int main(int, char** words) {
  std::vector<Array> arguments(number()), results(number());
  for (int64_t left = number(); left > 0; left--) {
    const int64_t argument = number();
    results[number()].buffer.data = arguments[argument].buffer.data;
  }
  std::vector<void*> read, written, settings;
  for (Array& array : arguments) read.push_back(&array.buffer);
  for (Array& array : results) written.push_back(&array.buffer);
  std::vector<XLA_FFI_AttrType> kinds;
  std::vector<XLA_FFI_ByteSpan*> names;
  for (int64_t left = number(); left > 0; left--) {
    const Array name, setting;
    const XLA_FFI_Buffer& value = setting.buffer;
    names.push_back(new XLA_FFI_ByteSpan{static_cast<char*>(name.buffer.data), size_t(name.size)});
    kinds.push_back(value.rank ? XLA_FFI_AttrType_ARRAY : XLA_FFI_AttrType_SCALAR);
    if (value.rank) settings.push_back(new XLA_FFI_Array{value.dtype, size_t(value.dims[0]), value.data});
    if (!value.rank) settings.push_back(new XLA_FFI_Scalar{value.dtype, value.data});
  }
  std::vector<XLA_FFI_ArgType> read_kinds(read.size(), XLA_FFI_ArgType_BUFFER);
  std::vector<XLA_FFI_RetType> written_kinds(written.size(), XLA_FFI_RetType_BUFFER);
  XLA_FFI_CallFrame frame = {XLA_FFI_CallFrame_STRUCT_SIZE};
  frame.stage = XLA_FFI_ExecutionStage_EXECUTE;
  frame.args = {XLA_FFI_Args_STRUCT_SIZE, nullptr, int64_t(read.size()), read_kinds.data(), read.data()};
  frame.rets = {XLA_FFI_Rets_STRUCT_SIZE, nullptr, int64_t(written.size()), written_kinds.data(), written.data()};
  frame.attrs = {
      XLA_FFI_Attrs_STRUCT_SIZE, nullptr, int64_t(names.size()), kinds.data(), names.data(), settings.data()};
  if (reinterpret_cast<XLA_FFI_Handler*>(dlsym(dlopen(words[1], RTLD_NOW), words[2]))(&frame)) return 1;
  for (const Array& array : results) fwrite(array.buffer.data, 1, array.size, stdout);
}

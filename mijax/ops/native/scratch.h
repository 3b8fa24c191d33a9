// Memory that its owner keeps from call to call, since fresh pages would cost more than the arithmetic. No kernel owns
// any: each is handed a Scratch by its caller, and two that are in use at once need one each.
#pragma once

#include <cstddef>
#include <new>

namespace mijax {

using Index = std::ptrdiff_t;

template <class T>
class Scratch {
 public:
  Scratch() = default;
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  ~Scratch() { ::operator delete(memory_, CACHE_LINE); }

  // Gives room for `count` items. What an earlier call gave is no longer valid.
  T* take(Index count) {
    if (count > count_ || EXACT) {
      ::operator delete(memory_, CACHE_LINE);
      memory_ = nullptr;
      count_ = 0;
      memory_ = ::operator new(count * sizeof(T), CACHE_LINE);
      count_ = count;
    }
    return static_cast<T*>(memory_);
  }

 private:
#if defined(__SANITIZE_ADDRESS__)
  static constexpr bool EXACT = true;  // spare room would hide an overrun from the sanitizer
#else
  static constexpr bool EXACT = false;
#endif
  static constexpr std::align_val_t CACHE_LINE{64};
  void* memory_ = nullptr;
  Index count_ = 0;
};

template <class T>
void clear(T* items, Index count) {
  __builtin_memset(items, 0, count * sizeof(T));
}

inline Index smaller(Index a, Index b) { return a < b ? a : b; }
inline Index larger(Index a, Index b) { return a > b ? a : b; }

}  // namespace mijax

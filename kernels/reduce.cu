// The second pass of a sum that stays on the device, run by one block. Without atomics, results
// repeat exactly.
#include "common.cuh"

template <class T>
KERNEL finish_sum(const T* partials, index_t count, T* total) {
  double value = 0;
  FOR_EACH(i, count) value += partials[i];
  store_partial(value, Sum(), total);
}
FOR_DOUBLE(finish_sum)

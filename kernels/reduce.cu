// The second pass of every reduction, run by one block. Without atomics, results repeat exactly.
#include "common.cuh"

template <class Join>
INLINE void finish(const double* partials, index_t count, double* total, Join join) {
  double value = 0;  // maxima are of norms, so zero starts both kinds
  FOR_EACH(i, count) value = join(value, partials[i]);
  store_partial(value, join, total);
}

template <class T>
KERNEL finish_sum(const T* partials, index_t count, T* total) {
  finish(partials, count, total, Sum());
}
FOR_DOUBLE(finish_sum)

template <class T>
KERNEL finish_max(const T* partials, index_t count, T* total) {
  finish(partials, count, total, Max());
}
FOR_DOUBLE(finish_max)

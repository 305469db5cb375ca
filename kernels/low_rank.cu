// Chosen entries of a product of two thin factors; see primitives/low_rank.py.
#include "common.cuh"

// Entries come sorted by row, so a warp shares a row of `left` and reads whole rows of `right`.
template <class T>
KERNEL sampled_product(const T* __restrict__ left, const T* __restrict__ right, index_t rank,
                       const int* __restrict__ rows, const int* __restrict__ columns, index_t count,
                       T* __restrict__ out) {
  FOR_EACH(i, count) {
    const T *a = left + rows[i] * rank, *b = right + columns[i] * rank;
    T sum = {};
    for (index_t k = 0; k < rank; ++k) sum = sum + a[k] * b[k];
    out[i] = sum;
  }
}
FOR_ALL(sampled_product)

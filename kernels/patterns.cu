// A matrix of bytes times a vector; see primitives/patterns.py.
#include "common.cuh"

// A warp to a row.
template <class T>
KERNEL byte_product(const signed char* __restrict__ matrix, index_t rows, index_t length,
                    const T* __restrict__ v, T* __restrict__ out) {
  FOR_EACH(thread, rows * WARP) {
    const signed char* row = matrix + thread / WARP * length;
    T part = 0;
    for (index_t j = thread % WARP; j < length; j += WARP) part += row[j] * v[j];
    const double sum = warp_reduce(part, Sum());
    if (thread % WARP == 0) out[thread / WARP] = sum;
  }
}
FOR_REAL(byte_product)

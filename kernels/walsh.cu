// Walsh-Hadamard butterflies; see primitives/transforms/walsh.py.
#include "common.cuh"

// Every stage within tiles of `tile` elements, in shared memory: one read and one write of x.
template <class T>
KERNEL walsh_tiles(T* x, index_t count, index_t tile, double scale) {
  DYNAMIC_SHARED(T, local);
  for (index_t start = blockIdx.x * tile; start < count; start += gridDim.x * tile) {
    for (int k = threadIdx.x; k < tile; k += blockDim.x) local[k] = x[start + k] * Real<T>(scale);
    for (int span = 1; span < tile; span *= 2) {
      __syncthreads();
      for (int pair = threadIdx.x; pair < tile / 2; pair += blockDim.x) {
        const int k = 2 * pair - (pair & (span - 1));
        const T a = local[k], b = local[k + span];
        local[k] = a + b;
        local[k + span] = a - b;
      }
    }
    __syncthreads();
    for (int k = threadIdx.x; k < tile; k += blockDim.x) x[start + k] = local[k];
  }
}
FOR_ALL(walsh_tiles)

// The two stages with spans `span` and 2 `span`, in registers.
template <class T>
KERNEL walsh_stages(T* x, index_t count, index_t span) {
  FOR_EACH(quad, count / 4) {
    T* p = x + 4 * quad - 3 * (quad & (span - 1));
    const T a = p[0] + p[span], b = p[0] - p[span];
    const T c = p[2 * span] + p[3 * span], d = p[2 * span] - p[3 * span];
    p[0] = a + c;
    p[span] = b + d;
    p[2 * span] = a - c;
    p[3 * span] = b - d;
  }
}
FOR_ALL(walsh_stages)

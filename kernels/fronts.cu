// The fronts of nested dissection, one launch to a group; see primitives/fronts.py.
//
// A front has p pivots followed by q border pixels, f in all. The children's updates are gathered
// through `sources` (2, f), which is -1 where a child has no such pixel, so nothing needs atomics.
#include "common.cuh"

constexpr int LINKS = 7;  // the diagonals of the matrix

#define CHILDREN const index_t *sources, const T *left, index_t left_size, const T *right, index_t right_size

// Entry (i, j) of the sum of the children's Schur complements, which hold their lower triangles.
template <class T>
INLINE T extend_add(CHILDREN, index_t f, index_t box, index_t i, index_t j) {
  const auto entry = [&](const T* child, index_t size, index_t a, index_t b) {
    if (a < 0 || b < 0) return T(0);
    return child[(box * size + (a > b ? a : b)) * size + (a > b ? b : a)];
  };
  return entry(left, left_size, sources[i], sources[j]) +
         entry(right, right_size, sources[f + i], sources[f + j]);
}

// A block to a front, held as a packed lower triangle in shared memory. Eliminating pivot k also
// turns column k into that of the panel [inverse(L11); -L21 inverse(L11)].
template <class T>
KERNEL factor_small(index_t p, index_t f, const index_t* origins, const index_t* link_rows,
                    const index_t* link_bands, const T* bands, CHILDREN, T* panels, T* updates) {
  DYNAMIC_SHARED(T, front);
  T* column = front + f * (f + 1) / 2;
  const index_t box = blockIdx.x;
  const int size = f, pivots = p, q = size - pivots;
  const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP, warps = blockDim.x / WARP;
  const auto at = [&](int i, int j) -> T& { return front[i * (i + 1) / 2 + j]; };

  for (int i = warp; i < size; i += warps)
    for (int j = lane; j <= i; j += WARP)
      at(i, j) = extend_add(sources, left, left_size, right, right_size, f, box, i, j);
  __syncthreads();
  for (int link = threadIdx.x; link < pivots * LINKS; link += blockDim.x)
    if (link_rows[link] >= 0) at(link_rows[link], link / LINKS) += bands[origins[box] + link_bands[link]];
  __syncthreads();

  for (int k = 0; k < pivots; ++k) {
    const T d = 1 / root(at(k, k));
    for (int j = threadIdx.x; j < size; j += blockDim.x)
      column[j] = d * (j < k ? at(k, j) : j == k ? T(1) : at(j, k));
    __syncthreads();
    for (int i = k + warp; i < size; i += warps)
      for (int j = lane; j <= i; j += WARP)
        at(i, j) = i == k ? column[j] : (j == k ? T(0) : at(i, j)) - column[i] * column[j];
    __syncthreads();
  }

  for (int k = warp; k < pivots; k += warps)
    for (int i = lane; i < size; i += WARP) panels[(box * p + k) * f + i] = i < k ? T(0) : at(i, k);
  for (int i = warp; i < q; i += warps)
    for (int j = lane; j <= i; j += WARP) updates[(box * q + i) * q + j] = at(pivots + i, pivots + j);
}
FOR_REAL(factor_small)

// Whole symmetric fronts in global memory, for cuSOLVER and cuBLAS to factor.
template <class T>
KERNEL assemble_large(index_t boxes, index_t p, index_t f, const index_t* origins,
                      const index_t* link_rows, const index_t* link_bands, const T* bands, CHILDREN,
                      T* fronts) {
  FOR_EACH(entry, boxes * f * f) {
    const index_t row = entry / f, box = row / f, i = row - box * f, j = entry - row * f;
    const index_t low = i < j ? i : j, high = i < j ? j : i;
    T sum = extend_add(sources, left, left_size, right, right_size, f, box, i, j);
    if (low < p)
      for (index_t link = low * LINKS; link < (low + 1) * LINKS; ++link)
        if (link_rows[link] == high) sum += bands[origins[box] + link_bands[link]];
    fronts[entry] = sum;
  }
}
FOR_REAL(assemble_large)

// A block to each `blockDim.x` rows of a front: work = panel (pivots' right-hand side) + the rest.
// The children's work vectors have `left_size` and `right_size` entries, their borders last.
template <class T>
KERNEL solve_forward(index_t p, index_t f, const index_t* origins, const index_t* pixels,
                     const T* panels, const T* rhs, CHILDREN, index_t left_pivots,
                     index_t right_pivots, T* work) {
  __shared__ T staged[BLOCK];
  const index_t tiles = (f + blockDim.x - 1) / blockDim.x, box = blockIdx.x / tiles;
  const index_t i = blockIdx.x % tiles * blockDim.x + threadIdx.x;
  const auto from_children = [&](index_t row) {
    const index_t a = sources[row], b = sources[f + row];
    return (a < 0 ? T(0) : left[box * left_size + left_pivots + a]) +
           (b < 0 ? T(0) : right[box * right_size + right_pivots + b]);
  };
  T sum = i >= p && i < f ? from_children(i) : T(0);
  for (index_t start = 0; start < p; start += blockDim.x) {
    const index_t k = start + threadIdx.x, count = p - start < blockDim.x ? p - start : blockDim.x;
    if (k < p) staged[threadIdx.x] = rhs[origins[box] + pixels[k]] + from_children(k);
    __syncthreads();
    if (i < f)
      for (index_t s = 0; s < count; ++s) sum += panels[(box * p + start + s) * f + i] * staged[s];
    __syncthreads();
  }
  if (i < f) work[box * f + i] = sum;
}
FOR_REAL(solve_forward)

// A warp to a pivot. Border pixels belong to ancestors, which are solved already.
template <class T>
KERNEL solve_backward(index_t boxes, index_t p, index_t f, const index_t* origins,
                      const index_t* pixels, const T* panels, const T* work, T* x) {
  FOR_EACH(thread, boxes * p * WARP) {
    const index_t pivot = thread / WARP, box = pivot / p, k = pivot - box * p;
    double sum = 0;
    for (index_t i = k + thread % WARP; i < f; i += WARP)
      sum += panels[pivot * f + i] * (i < p ? work[box * f + i] : x[origins[box] + pixels[i]]);
    sum = warp_reduce(sum, Sum());
    if (thread % WARP == 0) x[origins[box] + pixels[k]] = sum;
  }
}
FOR_REAL(solve_backward)

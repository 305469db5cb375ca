// Nested dissection, a launch to a whole level; see primitives/device_fronts.py.
//
// A front has p pivots followed by its border pixels, f rows in all, and is held as a packed lower
// triangle. Eliminating pivot k also turns column k into that of the panel
// [inverse(L11); -L21 inverse(L11)]. A parent gathers from its children, so nothing needs atomics.
#include "common.cuh"

#ifndef STORED
#define STORED double  // the type in which panels are kept
#endif
constexpr int LINKS = 7;   // the diagonals of the matrix
constexpr int TILE = 32;   // pivots of a large front that are eliminated at once
constexpr int SMALL = 96;  // rows; a front of doubles then fits every GPU's 48 KiB of shared memory
static_assert(TILE == WARP, "a lane takes a column of a tile");

// Where the first front of a group lies in one of a level's arrays, and the stride to the next.
struct Run {
  index_t start, stride;
};

struct Group {
  index_t pivots, size, first_box, tables;
  Run panel, work, triangle;
  struct {
    Run border_work, triangle;
    index_t skip;  // rows of its triangle before the border
  } child[2];
};

INLINE index_t packed(index_t i, index_t j) { return i * (i + 1) / 2 + j; }

// Each box has its group's number and its origin. A level gives `share` blocks to each.
#define LEVEL const index_t *groups, const index_t *boxes, const index_t *tables, index_t share
#define FRONT Front(groups, boxes, tables, share)

struct Front {
  const Group& group;
  const index_t origin, number;
  const int p, f, part;
  const index_t *const pixels, *const sources, *const link_rows, *const link_bands;
  INLINE Front(LEVEL) : Front(groups, boxes, tables, blockIdx.x / (unsigned)share, share) {}
  INLINE Front(const index_t* groups, const index_t* boxes, const index_t* tables, index_t box, int share)
      : group(((const Group*)groups)[boxes[2 * box]]), origin(boxes[2 * box + 1]),
        number(box - group.first_box), p(group.pivots), f(group.size), part(blockIdx.x - box * share),
        pixels(tables + group.tables), sources(pixels + f), link_rows(sources + 2 * f),
        link_bands(link_rows + LINKS * p) {}
  INLINE index_t at(const Run& run) const { return run.start + number * run.stride; }

  // Entry (i, j) of the sum of the children's Schur complements. A source is -1 if there is none.
  template <class T>
  INLINE T extend_add(const T* below, int i, int j) const {
    T sum = 0;
    for (int side = 0; side < 2; ++side) {
      const index_t a = sources[side * f + i], b = sources[side * f + j], skip = group.child[side].skip;
      if (a >= 0 && b >= 0)
        sum += below[at(group.child[side].triangle) + packed(skip + (a > b ? a : b), skip + (a > b ? b : a))];
    }
    return sum;
  }

  template <class T>
  INLINE T from_children(const T* below, int i) const {
    T sum = 0;
    for (int side = 0; side < 2; ++side)
      if (sources[side * f + i] >= 0) sum += below[at(group.child[side].border_work) + sources[side * f + i]];
    return sum;
  }
};

#define LANES const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP, warps = blockDim.x / WARP

// A block to a front, in shared memory. Only its Schur complement goes to `triangles`.
template <class T>
KERNEL factor_small(LEVEL, const T* bands, const T* below, STORED* panels, T* triangles) {
  DYNAMIC_SHARED(T, local);
  LANES;
  const Front front = FRONT;
  const int p = front.p, f = front.f;
  T* column = local + f * (f + 1) / 2;
  const auto at = [&](int i, int j) -> T& { return local[i * (i + 1) / 2 + j]; };

  for (int i = warp; i < f; i += warps)
    for (int j = lane; j <= i; j += WARP) at(i, j) = front.extend_add(below, i, j);
  __syncthreads();
  for (int link = threadIdx.x; link < p * LINKS; link += blockDim.x)
    if (front.link_rows[link] >= 0)
      at(front.link_rows[link], link / LINKS) += bands[front.origin + front.link_bands[link]];
  __syncthreads();

  for (int k = 0; k < p; ++k) {
    for (int j = threadIdx.x; j < f; j += blockDim.x)
      column[j] = inverse_root(at(k, k)) * (j < k ? at(k, j) : j == k ? T(1) : at(j, k));
    __syncthreads();
    for (int i = k + warp; i < f; i += warps)
      for (int j = lane; j <= i; j += WARP)
        at(i, j) = i == k ? column[j] : (j == k ? T(0) : at(i, j)) - column[i] * column[j];
    __syncthreads();
  }

  panels += front.at(front.group.panel), triangles += front.at(front.group.triangle);
  for (int k = warp; k < p; k += warps)
    for (int i = k + lane; i < f; i += WARP) panels[k * f + i] = at(i, k);
  for (int i = warp; i < f - p; i += warps)
    for (int j = lane; j <= i; j += WARP) triangles[packed(i, j)] = at(p + i, p + j);
}
FOR_REAL(factor_small)

// A large front stays whole in `triangles`. A warp to a row.
template <class T>
KERNEL assemble_large(LEVEL, const T* bands, const T* below, T* triangles) {
  LANES;
  const Front front = FRONT;
  const int i = front.part * warps + warp;
  for (int j = lane; j <= i && i < front.f; j += WARP) {
    T sum = front.extend_add(below, i, j);
    for (int link = j * LINKS; link < (j + 1) * LINKS && j < front.p; ++link)
      if (front.link_rows[link] == i) sum += bands[front.origin + front.link_bands[link]];
    triangles[front.at(front.group.triangle) + packed(i, j)] = sum;
  }
}
FOR_REAL(assemble_large)

// `column` of factor_small, for the TILE pivots from `first` at once. Each block factors their
// diagonal tile as L L', and a thread solves with L for one row. `columns` is TILE arrays like `work`.
template <class T>
KERNEL sweep_columns(LEVEL, index_t first, const T* triangles, index_t rows, T* columns) {
  __shared__ T L[TILE][TILE + 1], scale[TILE];
  LANES;
  const Front front = FRONT;
  const int count = front.p - first < TILE ? front.p - first : TILE, t = threadIdx.x;
  if (count <= 0 || front.part * BLOCK >= front.f) return;
  const T* F = triangles + front.at(front.group.triangle);

  for (int i = warp; i < count; i += warps)
    if (lane <= i) L[i][lane] = F[packed(first + i, first + lane)];
  __syncthreads();
  for (int k = 0; k < count; ++k) {
    if (t >= k && t < count) {
      T entry = L[t][k], pivot = L[k][k];
      for (int s = 0; s < k; ++s) entry -= L[t][s] * L[k][s], pivot -= L[k][s] * L[k][s];
      if (t == k) scale[k] = inverse_root(pivot);
      else L[t][k] = entry * inverse_root(pivot);
    }
    __syncthreads();
  }

  const int j = front.part * BLOCK + t;
  if (j >= front.f) return;
  T solved[TILE];
#pragma unroll
  for (int k = 0; k < TILE; ++k)
    if (k < count) {
      const index_t pivot = first + k;
      T value = j < first ? F[packed(pivot, j)] : j < first + count ? T(j == pivot) : F[packed(j, pivot)];
#pragma unroll
      for (int s = 0; s < k; ++s) value -= L[k][s] * solved[s];
      columns[k * rows + front.at(front.group.work) + j] = solved[k] = value * scale[k];
    }
}
FOR_REAL(sweep_columns)

// A block to a tile of the lower triangle, from the pivots' rows down. After the last pivot the
// first p columns are final, and go to `panels`.
template <class T>
KERNEL sweep_update(LEVEL, index_t first, index_t tiles, index_t rows, const T* columns, T* triangles,
                    STORED* panels) {
  __shared__ T of_rows[TILE][TILE], of_columns[TILE][TILE];
  LANES;
  const Front front = FRONT;
  const int count = front.p - first < TILE ? front.p - first : TILE, f = front.f;
  const int top = first + front.part / (int)tiles * TILE, left = front.part % (int)tiles * TILE;
  if (count <= 0 || top >= f || left > top) return;

  for (int k = warp; k < count; k += warps) {
    const T* column = columns + k * rows + front.at(front.group.work);
    of_rows[k][lane] = top + lane < f ? column[top + lane] : T(0);
    of_columns[k][lane] = left + lane < f ? column[left + lane] : T(0);
  }
  __syncthreads();

  constexpr int EACH = TILE * WARP / BLOCK;
  T sums[EACH] = {};
  for (int k = 0; k < count; ++k)
#pragma unroll
    for (int e = 0; e < EACH; ++e) sums[e] += of_rows[k][warp * EACH + e] * of_columns[k][lane];
  const int j = left + lane, end = first + count;
#pragma unroll
  for (int e = 0; e < EACH; ++e) {
    const int i = top + warp * EACH + e;
    if (i >= f || j > i) continue;
    T& entry = triangles[front.at(front.group.triangle) + packed(i, j)];
    entry = i < end ? of_columns[i - first][lane] : (j >= first && j < end ? T(0) : entry) - sums[e];
    if (j < front.p && (i < end || end == front.p)) panels[front.at(front.group.panel) + (index_t)j * f + i] = entry;
  }
}
FOR_REAL(sweep_update)

// work = panel (the pivots' right-hand side) + the rest. A block takes `height` rows, and each row's
// pivots are shared among the threads that this leaves.
template <class T>
KERNEL solve_forward(LEVEL, index_t height, const STORED* __restrict__ panels, const T* __restrict__ rhs,
                     const T* __restrict__ below, T* __restrict__ work) {
  __shared__ T staged[BLOCK];
  const Front front = FRONT;
  const int f = front.f, t = threadIdx.x, tall = height, slices = blockDim.x / tall;
  const int top = front.part * tall, i = top + t % tall, slice = t / tall;
  const int pivots = front.p < top + tall ? front.p : top + tall;  // the rest of L11's row is zero
  if (top >= f) return;
  panels += front.at(front.group.panel);

  T sum = 0;
  for (int start = 0; start < pivots; start += blockDim.x) {
    const int k = start + t, count = pivots - start < (int)blockDim.x ? pivots - start : blockDim.x;
    if (k < pivots) staged[t] = rhs[front.origin + front.pixels[k]] + front.from_children(below, k);
    __syncthreads();
    for (int s = slice; s < count && start + s <= i && i < f; s += slices)
      sum += panels[(index_t)(start + s) * f + i] * staged[s];
    __syncthreads();
  }
  staged[t] = sum;
  __syncthreads();
  if (slice > 0 || i >= f) return;
  for (int other = 1; other < slices; ++other) sum += staged[other * tall + t];
  work[front.at(front.group.work) + i] = i < front.p ? sum : sum + front.from_children(below, i);
}
FOR_DOUBLE(solve_forward)

// `width` lanes to a pivot. Border pixels belong to ancestors, which are solved already.
template <class T>
KERNEL solve_backward(LEVEL, index_t width, const STORED* __restrict__ panels, const T* __restrict__ work,
                      T* x) {
  const Front front = FRONT;
  const int wide = width, lane = threadIdx.x % wide, p = front.p, f = front.f;
  const int k = (front.part * blockDim.x + threadIdx.x) / wide;
  panels += front.at(front.group.panel), work += front.at(front.group.work), x += front.origin;
  double sum = 0;
  for (int i = k + lane; i < f && k < p; i += wide)
    sum += panels[(index_t)k * f + i] * (i < p ? work[i] : x[front.pixels[i]]);
  for (int step = wide / 2; step > 0; step /= 2) sum += __shfl_down_sync(0xffffffffu, sum, step);
  if (lane == 0 && k < p) x[front.pixels[k]] = sum;
}
FOR_DOUBLE(solve_backward)

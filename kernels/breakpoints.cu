// The root of IMRO's piecewise-linear equation by radix selection; see primitives/breakpoints.py.
//
// Positive doubles order as their bits do. Each round cuts the bracket's bit patterns into PARTS
// buckets, sums the live kinks by bucket, and keeps the bucket that holds the root. So the count of
// rounds is fixed whatever the data, and the host never waits. Each block compacts a stretch of
// `room` kinks of its own, in place and in order, which keeps the sums repeatable.
#include "common.cuh"

constexpr int PARTS = 16;
constexpr int SUMS = 2 * PARTS + 1;  // a block reports two sums a bucket, then its live count

// Within (LOW, HIGH], phi(nu) = OFFSET + SLOPE nu, less the hinges that are still live.
enum { OFFSET, SLOPE, LOW, HIGH, LIVE, ROOT };

INLINE index_t bucket_width(const double* state) {
  return (__double_as_longlong(state[HIGH]) - __double_as_longlong(state[LOW])) / PARTS + 1;
}

// Every thread calls this. Those that keep a kink add it to the block's list.
INLINE void append(bool keep, complex128 kink, complex128* list, index_t& length) {
  __shared__ int of_warp[BLOCK / WARP];
  const unsigned votes = __ballot_sync(0xffffffffu, keep);
  const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;
  if (lane == 0) of_warp[warp] = __popc(votes);
  __syncthreads();
  index_t place = length + __popc(votes & ((1u << lane) - 1));
  for (int other = 0; other < BLOCK / WARP; ++other) {
    if (other < warp) place += of_warp[other];
    length += of_warp[other];
  }
  if (keep) list[place] = kink;
  __syncthreads();
}

// A kink is (where, the change of slope). Those left of the bracket count as bucket 0.
template <class T>
KERNEL find_kinks(const T* __restrict__ c, const T* __restrict__ u, const double* scale,
                  const T* __restrict__ weights, index_t nonneg, index_t count, const double* pull,
                  const double* length, index_t room, complex128* kinks, double* sums, double* state) {
  const double sign = *pull < 0 ? -1 : 1, low = sign * *pull, high = low / Max()(1 - *length, 1e-16);
  double slope = 0, moment = 0;
  index_t live = 0;
  for (index_t start = (index_t)blockIdx.x * BLOCK; start < count; start += (index_t)gridDim.x * BLOCK) {
    const index_t i = start + threadIdx.x;
    const double v = i < count ? sign * u[i] : 0;
    for (int side = 1; side >= (nonneg ? 1 : -1); side -= 2) {
      complex128 kink = {};
      if (v * v > 0) kink = {(side * *scale * weights[i] - c[i]) / v, side * v > 0 ? v * v : -v * v};
      if (kink.im < 0 && kink.re > 0) slope -= kink.im;  // active until its kink
      if (kink.im > 0 && kink.re <= 0) slope += kink.im;  // active already
      if (kink.re > 0 && kink.re <= low) slope += kink.im, moment += kink.im * kink.re;
      append(kink.re > low && kink.re <= high, kink, kinks + blockIdx.x * room, live);
    }
  }
  slope = block_reduce(slope, Sum());
  moment = block_reduce(moment, Sum());
  if (threadIdx.x < SUMS)
    sums[blockIdx.x * SUMS + threadIdx.x] =
        threadIdx.x == 0 ? slope : threadIdx.x == 1 ? moment : threadIdx.x == SUMS - 1 ? live : 0;
  if (blockIdx.x == 0 && threadIdx.x == 0)
    state[OFFSET] = -low, state[SLOPE] = 1, state[LOW] = low, state[HIGH] = high, state[LIVE] = 1;
}
FOR_REAL(find_kinks)

// Drop the kinks that the last round left outside the bracket, and sum the rest by bucket.
template <class T>
KERNEL sum_buckets(index_t room, complex128* kinks, T* sums, const T* state) {
  __shared__ double of_warp[BLOCK / WARP][2 * PARTS];
  if (state[LIVE] == 0) return;
  complex128* list = kinks + blockIdx.x * room;
  const index_t count = sums[blockIdx.x * SUMS + SUMS - 1];
  const index_t first = __double_as_longlong(state[LOW]) + 1, width = bucket_width(state);
  double totals[2 * PARTS] = {};
  index_t live = 0;
  for (index_t start = 0; start < count; start += BLOCK) {
    const index_t k = start + threadIdx.x;
    const bool present = k < count;
    const complex128 kink = present ? list[k] : complex128{};
    const bool keep = kink.re > state[LOW] && kink.re <= state[HIGH];
    const int bucket = keep ? (__double_as_longlong(kink.re) - first) / width : -1;
#pragma unroll
    for (int part = 0; part < PARTS; ++part)
      if (part == bucket) totals[2 * part] += kink.im, totals[2 * part + 1] += kink.im * kink.re;
    append(keep, kink, list, live);
  }
  const bool busy = (index_t)(threadIdx.x / WARP * WARP) < count;
#pragma unroll
  for (int sum = 0; sum < 2 * PARTS; ++sum) {
    const double total = busy ? warp_reduce(totals[sum], Sum()) : 0;
    if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP][sum] = total;
  }
  __syncthreads();
  if (threadIdx.x < SUMS) {
    double total = threadIdx.x == SUMS - 1 ? live : 0;
    if (threadIdx.x < 2 * PARTS)
      for (int warp = 0; warp < BLOCK / WARP; ++warp) total += of_warp[warp][threadIdx.x];
    sums[blockIdx.x * SUMS + threadIdx.x] = total;
  }
}
FOR_DOUBLE(sum_buckets)

// One block: narrow the bracket to a bucket, and keep ROOT up to date.
template <class T>
KERNEL choose_bucket(index_t blocks, const T* sums, index_t is_first, const T* pull, T* state) {
  __shared__ double totals[SUMS];
  if (threadIdx.x < SUMS) {
    double total = 0;
    for (index_t block = 0; block < blocks; ++block) total += sums[block * SUMS + threadIdx.x];
    totals[threadIdx.x] = total;
  }
  __syncthreads();
  if (threadIdx.x > 0 || state[LIVE] == 0) return;
  double offset = state[OFFSET], slope = state[SLOPE], low = state[LOW], high = state[HIGH];
  if (is_first) {
    slope -= totals[0], offset += totals[1];
  } else {
    const index_t width = bucket_width(state);
    for (int part = 0; part < PARTS; ++part) {
      const double edge = __longlong_as_double(__double_as_longlong(low) + width);
      if (!(edge < high)) break;
      const double s = slope - totals[2 * part], a = offset + totals[2 * part + 1];
      if (a + s * edge > 0) high = edge;
      else low = edge, slope = s, offset = a;
    }
  }
  const double nu = slope > 0 ? -offset / slope : high;
  state[OFFSET] = offset, state[SLOPE] = slope, state[LOW] = low, state[HIGH] = high;
  state[LIVE] = totals[SUMS - 1];
  state[ROOT] = (*pull < 0 ? -1 : 1) * (nu < low ? low : nu > high ? high : nu);
}
FOR_DOUBLE(choose_bucket)

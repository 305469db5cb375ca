// IMRO's step, with the root of its piecewise-linear equation found by radix selection; see
// primitives/breakpoints.py.
//
// Positive doubles order as their bits do. A round cuts the bracket's bit patterns into PARTS buckets
// and sums the live kinks by bucket. The next launch starts by keeping the bucket that holds the
// root, which each block works out for itself. So the count of launches is fixed whatever the data,
// and the host never waits. Each block compacts a list of its own, in place and in order, which
// keeps the sums repeatable.
#include "common.cuh"

constexpr int PARTS = 16;
constexpr int ROUNDS = 15;  // the first bracket spans at most 2^58 doubles
constexpr int REPORT = 33;  // a block's two sums for each bucket, and its count of live kinks
constexpr int STATE = 7;
constexpr int SUMS = 2 * PARTS;
static_assert(SUMS == WARP && REPORT == SUMS + 1, "a lane takes one sum");

// With signs turned so that the root is positive, phi(nu) = offset + slope nu within (low, high],
// less the hinges that are live. A launch reads the last state and reports, and writes new ones.
struct State {
  double sign, offset, slope, low, high, live, rounds;
  INLINE index_t width() const { return (__double_as_longlong(high) - __double_as_longlong(low)) / PARTS + 1; }
};
static_assert(sizeof(State) == STATE * sizeof(double), "the host makes room for it");

struct Kink {
  double place, bend;  // the slope of phi falls by `bend` there
};

#define TERMS                                                                                    \
  const T *__restrict__ c, const T *__restrict__ u, double scale, const T *__restrict__ weights, \
      index_t nonneg, index_t count

template <class T>
INLINE T shrunk(T value, T threshold, bool nonneg) {
  return value < -threshold && !nonneg ? value + threshold : value <= threshold ? T(0) : value - threshold;
}

// Every thread calls this. Those that keep a kink add it to the block's list.
INLINE void append(bool keep, Kink kink, Kink* list, index_t& length) {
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

// Each lane brings a share of its own sum. The first warp gets the totals.
INLINE double over_warps(double share) {
  __shared__ double shares[BLOCK / WARP][WARP];
  shares[threadIdx.x / WARP][threadIdx.x % WARP] = share;
  __syncthreads();
  for (int warp = 1; warp < BLOCK / WARP && threadIdx.x < WARP; ++warp) share += shares[warp][threadIdx.x];
  __syncthreads();
  return share;
}

// The state after the last launch's reports. Every thread calls this.
INLINE State narrowed(const State* last, const double* reports, index_t blocks) {
  __shared__ double totals[SUMS];
  __shared__ State next;
  if (last->live == 0) return *last;
  double share = 0, live = 0;
  for (index_t block = threadIdx.x / WARP; block < blocks; block += BLOCK / WARP)
    share += reports[block * REPORT + threadIdx.x % WARP];
  for (index_t block = threadIdx.x; block < blocks; block += BLOCK) live += reports[block * REPORT + SUMS];
  share = over_warps(share);
  if (threadIdx.x < SUMS) totals[threadIdx.x] = share;
  live = block_reduce(live, Sum());
  if (threadIdx.x == 0) {
    State s = *last;
    const index_t width = s.width();
    if (s.rounds == 0) s.slope -= totals[0], s.offset += totals[1];  // the kinks before the bracket
    for (int part = 0; part < PARTS && s.rounds > 0; ++part) {
      const double edge = __longlong_as_double(__double_as_longlong(s.low) + width);
      if (!(edge < s.high)) break;
      const double slope = s.slope - totals[2 * part], offset = s.offset + totals[2 * part + 1];
      if (offset + slope * edge > 0) s.high = edge;
      else s.low = edge, s.slope = slope, s.offset = offset;
    }
    s.live = live, s.rounds += 1;
    next = s;
  }
  __syncthreads();
  return next;
}

// Each block's share of -phi(0) and of |u|^2.
template <class T>
KERNEL measure_pull(TERMS, const T* __restrict__ x, double* partials) {
  const T factor = scale;
  double pull = 0, length = 0;
  FOR_EACH(i, count) {
    const double v = u[i];
    pull += v * (shrunk(c[i], factor * weights[i], nonneg) - x[i]), length += v * v;
  }
  store_partial(pull, Sum(), partials);
  store_partial(length, Sum(), partials + gridDim.x);
}
FOR_REAL(measure_pull)

// Most kinks lie far outside the bracket, which the type of the data shows with no division.
template <class T>
KERNEL find_kinks(TERMS, const double* partials, index_t room, double* lists, double* reports, double* state) {
  double pull = 0, length = 0;
  for (index_t block = threadIdx.x; block < gridDim.x; block += BLOCK)
    pull += partials[block], length += partials[gridDim.x + block];
  pull = block_reduce(pull, Sum()), length = block_reduce(length, Sum());
  const double sign = pull < 0 ? -1 : 1, low = sign * pull, high = low / Max()(1 - length, 1e-16);
  const T turn = sign, factor = scale, reach = 1.001 * high;

  double slope = 0, moment = 0;
  index_t live = 0;
  for (index_t start = (index_t)blockIdx.x * BLOCK; start < count; start += (index_t)gridDim.x * BLOCK) {
    const index_t i = start + threadIdx.x;
    const T v = i < count ? turn * u[i] : T(0), size = v < 0 ? -v : v;
    for (int side = 1; side >= (nonneg ? 1 : -1); side -= 2) {
      Kink kink = {};
      bool keep = false;
      if (size > 0) {
        const T way = side * (factor * weights[i]) - c[i], ahead = v < 0 ? -way : way;
        const bool turns_on = (side > 0) == (v > 0);
        if (turns_on != (ahead > 0)) slope += double(v) * v;  // it is on at zero
        if (ahead > 0 && ahead <= reach * size) {
          kink = {double(ahead) / size, double(turns_on ? size : -size) * size};
          if (kink.place <= low) slope += kink.bend, moment += kink.bend * kink.place;
          keep = kink.place > low && kink.place <= high;
        }
      }
      append(keep, kink, (Kink*)lists + blockIdx.x * room, live);
    }
  }
  slope = block_reduce(slope, Sum()), moment = block_reduce(moment, Sum());
  const int t = threadIdx.x;
  if (t < REPORT) reports[blockIdx.x * REPORT + t] = t == 0 ? slope : t == 1 ? moment : t == SUMS ? live : 0;
  if (blockIdx.x == 0 && t == 0) *(State*)state = {sign, -low, 1, low, high, 1, 0};
}
FOR_REAL(find_kinks)

// Drop the kinks outside the new bracket, and sum the rest by bucket. With none left it only copies
// the state.
template <class T>
KERNEL sum_buckets(const T* last_reports, const T* last_state, index_t room, T* lists, T* reports, T* state) {
  __shared__ int buckets[BLOCK];
  __shared__ double terms[BLOCK][2];
  const State s = narrowed((const State*)last_state, last_reports, gridDim.x);
  if (blockIdx.x == 0 && threadIdx.x == 0) *(State*)state = s;
  if (s.live == 0) return;

  Kink* list = (Kink*)lists + blockIdx.x * room;
  const index_t count = last_reports[blockIdx.x * REPORT + SUMS];
  const index_t first = __double_as_longlong(s.low) + 1, width = s.width();
  const int t = threadIdx.x, lane = t % WARP;
  double share = 0;
  index_t live = 0;
  for (index_t start = 0; start < count; start += BLOCK) {
    const Kink kink = start + t < count ? list[start + t] : Kink{};
    const bool keep = kink.place > s.low && kink.place <= s.high;
    buckets[t] = keep ? (__double_as_longlong(kink.place) - first) / width : -1;
    terms[t][0] = kink.bend, terms[t][1] = kink.bend * kink.place;
    __syncthreads();
    for (int k = t - lane; k < t - lane + WARP && start + k < count; ++k)
      if (buckets[k] == lane / 2) share += terms[k][lane % 2];
    append(keep, kink, list, live);
  }
  share = over_warps(share);
  if (t < REPORT) reports[blockIdx.x * REPORT + t] = t < SUMS ? share : live;
}
FOR_DOUBLE(sum_buckets)

template <class T>
KERNEL step_to_root(TERMS, const double* reports, const double* state, T* __restrict__ y) {
  const State s = narrowed((const State*)state, reports, gridDim.x);
  const double nu = s.slope > 0 ? -s.offset / s.slope : s.high;
  const T found = s.sign * (nu < s.low ? s.low : nu > s.high ? s.high : nu), factor = scale;
  FOR_EACH(i, count) y[i] = shrunk(c[i] + found * u[i], factor * weights[i], nonneg);
}
FOR_REAL(step_to_root)

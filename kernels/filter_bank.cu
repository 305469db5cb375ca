// The adaptive prior's pass; see primitives/filter_bank.py.
//
// A thread walks down one column of a band of rows. The bands of all planes lie end to end, each
// with a margin on both sides, and neighbouring blocks overlap by two margins.
#define RESIDENT (sizeof(T) > 8 ? 1 : 2)
#include "common.cuh"

constexpr int TAPS = 5;
constexpr int REACH = 2;
constexpr int MARGIN = 2 * REACH;
constexpr int BAND = 16;  // rows at most

#define FOR_TAPS(t) _Pragma("unroll") for (int t = 0; t < TAPS; ++t)

// Tap t of filter a: cos(πa(t + ½)/5)/5, times √2 unless a is zero.
template <class R>
INLINE R tap(int a, int t) {
  const int turn = a * (2 * t + 1) % 20, half = turn > 10 ? 20 - turn : turn;
  const int quarter = half > 5 ? 10 - half : half;
  const double size = quarter == 0   ? 0.282842712474619
                      : quarter == 1 ? 0.26899940478558293
                      : quarter == 2 ? 0.22882456112707372
                      : quarter == 3 ? 0.16625077511098138
                      : quarter == 4 ? 0.08740320488976422
                                     : 0;
  return R(a == 0 ? 0.2 : half > 5 ? -size : size);
}

INLINE index_t mirrored(index_t k, index_t n) {
  while (k < 0 || k >= n) k = k < 0 ? -1 - k : 2 * n - 1 - k;
  return k;
}

// Filter b across the values that this thread and its neighbours have shared.
template <class T>
INLINE T across(const T* line, int b) {
  T sum = {};
  FOR_TAPS(t) sum = sum + line[threadIdx.x + t] * tap<Real<T>>(b, t);
  return sum;
}

template <class T>
KERNEL adaptive_pass(const T* pilot, const T* x, const T* v, const T* u, index_t planes,
                     index_t rows, index_t columns, index_t band, double scale, double radius,
                     double floor, index_t keeps_mean, T* out, double* partials) {
  typedef Real<T> R;
  __shared__ T lines[4][BLOCK + 2 * REACH], fields[TAPS][BLOCK + 2 * REACH];
  const T* const images[4] = {pilot, x, v, u};
  const int own = threadIdx.x + REACH;
  if (threadIdx.x < 2 * REACH) {  // the ends are read only for results that are dropped
    const int end = threadIdx.x < REACH ? threadIdx.x : BLOCK + threadIdx.x;
    FOR_TAPS(k) fields[k][end] = lines[k % 4][end] = T{};
  }
  const index_t width = columns + 2 * MARGIN, bands = (rows + band - 1) / band;
  const index_t step = BLOCK - 2 * MARGIN, places = planes * bands * width;
  double value = 0, energy = 0, peak = 0;
  for (index_t first = blockIdx.x * step; first < places; first += gridDim.x * step) {
    const index_t place = first + threadIdx.x, strip = place / width % (planes * bands);
    const index_t column = place % width - MARGIN, top = strip % bands * band;
    const index_t offset = strip / bands * rows * columns + mirrored(column, columns);
    const bool owns = threadIdx.x >= MARGIN && threadIdx.x < BLOCK - MARGIN && place < places &&
                      column >= 0 && column < columns;
    T sums[TAPS] = {};  // of Tᴴg, for the rows about this one
    for (int i = -REACH; i < band + REACH; ++i) {
      const index_t row = top + i;
      const bool counts = partials && owns && i >= 0 && i < band && row < rows;
      index_t at[TAPS];
      FOR_TAPS(t) at[t] = offset + mirrored(row + t - REACH, rows) * columns;
      FOR_TAPS(a) {
        if (a && rows == 1) continue;
        _Pragma("unroll") for (int k = 0; k < 4; ++k) if (images[k]) {
          T sum = {};
          FOR_TAPS(t) sum = sum + images[k][at[t]] * tap<R>(a, t);
          lines[k][own] = sum;
        }
        __syncthreads();
        FOR_TAPS(b) {
          T g = {};
          if (a || b || keeps_mean) {
            const T p = across(lines[0], b), t = across(lines[1], b) * R(scale);
            const R weight = R(floor) + R(1 - floor) / (1 + inner(p, p)), size = root(inner(t, t));
            g = t * (weight / (size < 1 ? 1 : size));
            if (v) {
              g = g + across(lines[2], b);
              const R most = R(radius) * weight, length = root(inner(g, g));
              g = g * (most / (length < most ? most : length));
            }
            if (u) g = g + across(lines[3], b);
            if (counts) {
              const R inside = size < 1 ? size : 1, share = inner(g, g) / weight;
              value += weight * inside * (size - inside / 2);
              energy += share;
              peak = Max()(peak, share / weight);
            }
          }
          fields[b][own] = g;
        }
        __syncthreads();
        T back = {};
        FOR_TAPS(b) FOR_TAPS(t) back = back + fields[b][own + REACH - t] * tap<R>(b, t);
        FOR_TAPS(t) sums[t] = sums[t] + back * tap<R>(a, t);
      }
      if (out && owns && i >= REACH && row - REACH < rows) out[at[0]] = sums[0];
      FOR_TAPS(t) sums[t] = t + 1 < TAPS ? sums[(t + 1) % TAPS] : T{};
    }
  }
  if (!partials) return;
  value = block_reduce(value, Sum()), energy = block_reduce(energy, Sum());
  peak = block_reduce(peak, Max());
  double* const mine = partials + 3 * blockIdx.x;
  if (threadIdx.x == 0) mine[0] = value, mine[1] = energy, mine[2] = peak;
}
FOR_ALL(adaptive_pass)

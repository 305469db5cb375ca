// Between a fine grid and samples that lie off it; see primitives/transforms/gridding.py.
#include "common.cuh"

constexpr int TAPS = 6;

// Samples come sorted by their corner, the first cell that they touch. Of the three axes, the
// first 3 - axes have one cell and one tap.
#define TABLES                                                                                 \
  index_t images, index_t axes, index_t n0, index_t n1, index_t n2, index_t count,             \
      const index_t *__restrict__ order, const Real<T> *__restrict__ weights
#define FOR_TAPS(t, axis) for (int t = 0; t < (axis + axes < 3 ? 1 : TAPS); ++t)
#define WEIGHT(axis, t) weights[(axis * TAPS + t) * count + s]

INLINE int wrapped(int k, int n) { return k < 0 ? k + n : k < n ? k : k - n; }

template <class T>
KERNEL interpolate(const T* __restrict__ grids, TABLES, const int* __restrict__ corners,
                   T* __restrict__ out) {
  FOR_EACH(s, count)
    for (index_t image = 0; image < images; ++image) {
      T sum = {};
      FOR_TAPS(a, 0) FOR_TAPS(b, 1) {
        const index_t plane = image * n0 + wrapped(corners[s] + a, n0);
        const T* row = grids + (plane * n1 + wrapped(corners[count + s] + b, n1)) * n2;
        T part = {};
        FOR_TAPS(c, 2) part = part + row[wrapped(corners[2 * count + s] + c, n2)] * WEIGHT(2, c);
        sum = sum + part * (WEIGHT(0, a) * WEIGHT(1, b));
      }
      out[image * count + order[s]] = sum;
    }
}
FOR_ALL(interpolate)

// Each cell gathers from the samples that touch it, so no two threads add to one place.
template <class T>
KERNEL spread(const T* __restrict__ values, TABLES, const index_t* __restrict__ starts,
              T* __restrict__ out) {
  FOR_EACH(i, images * n0 * n1 * n2) {
    const index_t line = i / n2, plane = line / n1, image = plane / n0;
    const int k0 = plane - image * n0, k1 = line - plane * n1, k2 = i - line * n2;
    T sum = {};
    FOR_TAPS(a, 0) FOR_TAPS(b, 1) {
      const index_t* row = starts + (wrapped(k0 - a, n0) * n1 + wrapped(k1 - b, n1)) * n2;
      FOR_TAPS(c, 2) {
        const index_t* cell = row + wrapped(k2 - c, n2);
        for (index_t s = cell[0]; s < cell[1]; ++s)
          sum = sum + values[image * count + order[s]] * (WEIGHT(0, a) * WEIGHT(1, b) * WEIGHT(2, c));
      }
    }
    out[i] = sum;
  }
}
FOR_ALL(spread)

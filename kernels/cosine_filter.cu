// A DCT's twiddles, the division of its coefficients and the twiddles back, in one pass over the FFT
// of a folded image; see primitives/transforms/cosine_filter.py.
//
// Along an axis V[k] and V[-k] give the coefficients k and n - k, and no others need them:
//     X[k] = w V[k] + conj(w) V[-k],   X[n - k] = i (w V[k] - conj(w) V[-k]).
// So a thread takes the corners of a box. Bit 0 of a corner says that it is mirrored along the last
// axis, where a real image stores only V[k], since V[-k] is then its conjugate.
#define RESIDENT (sizeof(T) << AXES > 64 ? 1 : 2)  // eight complex doubles need more registers
#include "common.cuh"

#ifndef AXES
#define AXES 2
#endif
constexpr int CORNERS = 1 << AXES;
#define UNROLLED(i, count) _Pragma("unroll") for (int i = 0; i < (count); ++i)

template <class R> INLINE Complex<R> times_i(Complex<R> a) { return {-a.im, a.re}; }

// Axis a counts from the last. `half` is n / 2 + 1, and w is the table of dct.cu.
template <class T>
KERNEL cosine_filter(index_t n0, index_t n1, index_t n2, DIVISOR(half0), DIVISOR(half1), index_t boxes,
                     const Complex<Real<T>>* __restrict__ w0, const Complex<Real<T>>* __restrict__ w1,
                     const Complex<Real<T>>* __restrict__ w2, const T* __restrict__ offset,
                     const double* weight_at, double weight, const Real<T>* __restrict__ first,
                     const Real<T>* __restrict__ second, Complex<Real<T>>* spectrum) {
  typedef Real<T> R;
  typedef Complex<R> C;
  constexpr bool REAL = sizeof(T) == sizeof(R);
  const place_t n[] = {place_t(n0), place_t(n1), place_t(n2)}, length = REAL ? half0 : n0;
  const Divisor by[] = {{half0, half0_inverse}, {half1, half1_inverse}};
  const C* const tables[] = {w0, w1, w2};
  const R factor = weight_at ? *weight_at : weight;

  FOR_PLACES(box, boxes) {
    place_t rest = box, k[AXES], row[CORNERS], column[CORNERS];
    C w[AXES], v[CORNERS];
    R gain = 1;  // the way back has twice the table's entry at k = 0
    int zeros = 0;
    UNROLLED(a, AXES) {
      k[a] = a + 1 < AXES ? by[a % 2].split(rest) : rest;
      w[a] = tables[a][k[a]];
      if (k[a] == 0) gain *= 2, zeros |= 1 << a;
    }
    UNROLLED(c, CORNERS) {
      const auto along = [&](int a) { return c >> a & 1 && k[a] ? n[a] - k[a] : k[a]; };
      column[c] = along(0), row[c] = 0;
      UNROLLED(a, AXES - 1) row[c] = row[c] * n[AXES - 1 - a] + along(AXES - 1 - a);
      if (!(REAL && c & 1)) v[c] = spectrum[row[c] * length + column[c]];
    }
    const auto each_pair = [&](auto change) {
      UNROLLED(a, AXES) UNROLLED(c, CORNERS)
        if (!(c >> a & 1) && !(REAL && (a == 0 || c & 1))) change(w[a], v[c], v[c | 1 << a]);
    };
    const auto divided = [&](int c, T value) {
      const place_t at = row[c] * n[0] + column[c];
      const R eigenvalue = factor * first[at] + second[at];
      const bool exists = eigenvalue > 0 && !(c & zeros);  // there is no X[n]
      return (offset ? value + offset[at] : value) * (exists ? gain / eigenvalue : R(0));
    };

    each_pair([](C w, C& low, C& high) {
      const C p = w * low, q = conjugate(w) * high;
      low = p + q, high = times_i(p - q);
    });
    UNROLLED(c, CORNERS) {
      if constexpr (!REAL) {
        v[c] = divided(c, v[c]);
      } else if (c % 2 == 0) {
        const C z = w[0] * v[c];
        v[c] = conjugate(w[0]) * C{divided(c, 2 * z.re), -divided(c + 1, -2 * z.im)};
      }
    }
    each_pair([](C w, C& low, C& high) {
      const C turned = times_i(high);
      high = w * (low + turned), low = conjugate(w) * (low - turned);
    });
    UNROLLED(c, CORNERS) if (!(REAL && c & 1)) spectrum[row[c] * length + column[c]] = v[c];
  }
}
FOR_ALL(cosine_filter)

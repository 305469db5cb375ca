// The passes before and after the one real FFT of a DCT in up to three dimensions, after Makhoul,
// "A fast cosine transform in one and two dimensions". See primitives/transforms/dct.py.
//
// x is (batch, n0, n1, n2, parts), with two parts if it is complex. The FFT runs on planes of
// (batch, parts, n0, n1, n2), and its half spectrum is (batch, parts, n0, n1, n2 / 2 + 1).
#include "common.cuh"

#define SIZES index_t batch, DIVISOR(n0), DIVISOR(n1), DIVISOR(n2), DIVISOR(half), index_t parts
#define PLACE_OF(i, last) place_of(i, {n0, n0_inverse}, {n1, n1_inverse}, {last, last##_inverse})

struct Place {
  place_t image, k0, k1, k2;
};

INLINE Place place_of(place_t i, Divisor n0, Divisor n1, Divisor n2) {
  const place_t k2 = n2.split(i), k1 = n1.split(i), k0 = n0.split(i);
  return {i, k0, k1, k2};
}

INLINE place_t mirrored(place_t k, place_t n) { return k ? n - k : 0; }

template <class T>
KERNEL dct_reorder(SIZES, index_t undo, T* __restrict__ x, T* __restrict__ planes) {
  FOR_PLACES(i, batch * n0 * n1 * n2) {
    const Place p = PLACE_OF(i, n2);
    for (index_t part = 0; part < parts; ++part) {
      const index_t row = ((p.image * parts + part) * n0 + folded(p.k0, n0)) * n1 + folded(p.k1, n1);
      if (undo) x[i * parts + part] = planes[row * n2 + folded(p.k2, n2)];
      else planes[row * n2 + folded(p.k2, n2)] = x[i * parts + part];
    }
  }
}
FOR_ALL(dct_reorder)

// Along each axis X[k] = w[k] V[k] + conj(w[k]) V[-k]. The tables w hold the normalisation too.
template <class T>
KERNEL dct_twiddle(SIZES, const Complex<T>* __restrict__ w0, const Complex<T>* __restrict__ w1,
                   const Complex<T>* __restrict__ w2, const Complex<T>* __restrict__ spectrum,
                   T* __restrict__ out) {
  FOR_PLACES(i, batch * n0 * n1 * n2) {
    const Place p = PLACE_OF(i, n2);
    // The sum is real, so where V[k] is not stored its conjugate term serves as well.
    const bool stored = p.k2 < half;
    const index_t k2 = stored ? p.k2 : n2 - p.k2, m0 = mirrored(p.k0, n0), m1 = mirrored(p.k1, n1);
    const Complex<T> a = w0[p.k0], b = w1[p.k1], c = stored ? conjugate(w2[p.k2]) : w2[p.k2];
    for (index_t part = 0; part < parts; ++part) {
      const Complex<T>* v = spectrum + (p.image * parts + part) * n0 * n1 * half + k2;
      const auto along = [&](index_t k0) {
        return b * v[(k0 * n1 + p.k1) * half] + conjugate(b) * v[(k0 * n1 + m1) * half];
      };
      out[i * parts + part] = 2 * inner(c, a * along(p.k0) + conjugate(a) * along(m0));
    }
  }
}
FOR_REAL(dct_twiddle)

// Along each axis V[k] = conj(w[k]) (X[k] - i X[n - k]), with X[n] = 0.
template <class T>
KERNEL idct_twiddle(SIZES, const Complex<T>* __restrict__ w0, const Complex<T>* __restrict__ w1,
                    const Complex<T>* __restrict__ w2, const T* __restrict__ x,
                    Complex<T>* __restrict__ spectrum) {
  typedef Complex<T> C;
  FOR_PLACES(i, batch * parts * n0 * n1 * half) {
    const Place p = PLACE_OF(i, half);
    const place_t part = p.image & (parts - 1);
    const T* image = x + (p.image - part) * n0 * n1 * n2 + part;
    const auto join = [](C a, C b) { return C{a.re + b.im, a.im - b.re}; };  // a - i b
    const auto row = [&](index_t k0, index_t k1) {
      const T* r = image + (k0 * n1 + k1) * n2 * parts;
      return C{r[p.k2 * parts], p.k2 ? -r[(n2 - p.k2) * parts] : T(0)};
    };
    const auto plane = [&](index_t k0) { return join(row(k0, p.k1), p.k1 ? row(k0, n1 - p.k1) : C{}); };
    const C v = join(plane(p.k0), p.k0 ? plane(n0 - p.k0) : C{});
    spectrum[i] = conjugate(w0[p.k0] * w1[p.k1] * w2[p.k2]) * v;
  }
}
FOR_REAL(idct_twiddle)

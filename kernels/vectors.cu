// Elementwise passes; see primitives/vectors.py.
#include "common.cuh"

template <class T>
KERNEL dot(const T* x, const T* y, index_t count, double* partials) {
  double sum = 0;
  FOR_EACH(i, count) sum += inner(widen(x[i]), widen(y[i]));
  store_partial(sum, Sum(), partials);
}
FOR_ALL(dot)

template <class T>
KERNEL gram(const T* x, const T* y, index_t count, double* partials) {
  double xx = 0, xy = 0, yy = 0;
  FOR_EACH(i, count) {
    const auto a = widen(x[i]), b = widen(y[i]);
    xx += inner(a, a), xy += inner(a, b), yy += inner(b, b);
  }
  store_partial(xx, Sum(), partials);
  store_partial(xy, Sum(), partials + gridDim.x);
  store_partial(yy, Sum(), partials + 2 * gridDim.x);
}
FOR_ALL(gram)

template <class T>
KERNEL energy(const T* x, const Real<T>* weights, index_t count, double* partials) {
  double sum = 0;
  FOR_EACH(i, count) sum += weights[i] * inner(widen(x[i]), widen(x[i]));
  store_partial(sum, Sum(), partials);
}
FOR_ALL(energy)

// A factor comes from device memory where its pointer is not null. out may be x or y.
template <class T>
KERNEL combine(const double* a_at, double a, const T* x, const double* b_at, double b, const T* y,
               index_t count, T* out) {
  const Real<T> p = a_at ? *a_at : a, q = b_at ? *b_at : b;
  FOR_EACH(i, count) out[i] = x[i] * p + y[i] * q;
}
FOR_ALL(combine)

template <class T>
KERNEL divide_spectrum(T* c, const T* offset, const double* weight_at, double weight,
                       const Real<T>* first, const Real<T>* second, index_t count) {
  typedef Real<T> R;
  const R factor = weight_at ? *weight_at : weight;
  FOR_EACH(i, count) {
    const R eigenvalue = factor * first[i] + second[i];
    c[i] = (offset ? c[i] + offset[i] : c[i]) * (eigenvalue > 0 ? 1 / eigenvalue : R(0));
  }
}
FOR_ALL(divide_spectrum)

template <class R> INLINE R real_part(R a) { return a; }
template <class R> INLINE R real_part(Complex<R> a) { return a.re; }

template <class T>
KERNEL shrink(const T* __restrict__ x, const double* scale_at, double scale,
              const Real<T>* __restrict__ weights, index_t nonneg, index_t count, T* __restrict__ out) {
  typedef Real<T> R;
  const R factor = scale_at ? *scale_at : scale;
  FOR_EACH(i, count) {
    const R size = nonneg ? real_part(x[i]) : root(inner(x[i], x[i]));
    const R rest = size - factor * weights[i];
    out[i] = x[i] * (rest <= 0 ? R(0) : rest / size);
  }
}
FOR_ALL(shrink)

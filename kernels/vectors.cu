// Elementwise passes; see primitives/vectors.py.
#include "common.cuh"

template <class T>
KERNEL dot(const T* x, const T* y, index_t count, double* partials) {
  double sum = 0;
  FOR_EACH(i, count) sum += inner(widen(x[i]), widen(y[i]));
  store_partial(sum, Sum(), partials);
}
FOR_ALL(dot)

// A factor comes from device memory where its pointer is not null. out may be x or y.
template <class T>
KERNEL combine(const double* a_at, double a, const T* x, const double* b_at, double b, const T* y,
               index_t count, T* out) {
  const Real<T> p = a_at ? *a_at : a, q = b_at ? *b_at : b;
  FOR_EACH(i, count) out[i] = x[i] * p + y[i] * q;
}
FOR_ALL(combine)

template <class T>
KERNEL divide_spectrum(T* c, const T* offset, double weight, const Real<T>* first,
                       const Real<T>* second, index_t count) {
  typedef Real<T> R;
  FOR_EACH(i, count) {
    const R eigenvalue = R(weight) * first[i] + second[i];
    c[i] = (offset ? c[i] + offset[i] : c[i]) * (eigenvalue > 0 ? 1 / eigenvalue : R(0));
  }
}
FOR_ALL(divide_spectrum)

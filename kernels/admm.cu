// All of an ADMM step but its linear solve; see primitives/admm.py.
#include "stencil.cuh"

template <class T>
KERNEL admm_pass(GRID_PARAMETERS, const T* __restrict__ x, const T* __restrict__ w, double relax,
                 double rescale, T* __restrict__ w_next, T* __restrict__ rhs) {
  typedef Real<T> R;
  const Grid grid = GRID;
  const auto update = [&](const Pixel& p, bool own) {
    const Field<T> d = differences(grid, p, x);
    Field<T> v = fetch(grid, p, w), next;
    Groups<R> s = ball_factors(grid, p, v);
    FOR_COMPONENTS(a, c) v[a][c] = v[a][c] + (d[a][c] - v[a][c] * (1 - s[a])) * R(relax);
    s = ball_factors(grid, p, v);
    FOR_COMPONENTS(a, c) {
      const R shrunk = R(rescale) * (1 - s[a]);
      next[a][c] = v[a][c] * (shrunk + s[a]);
      v[a][c] = v[a][c] * (shrunk - s[a]);
    }
    if (own) store(grid, p, next, w_next);
    return v;
  };
  scatter(grid, update, rhs);
}
FOR_ALL(admm_pass)

template <class T>
KERNEL nonneg_pass(const T* __restrict__ x, T* __restrict__ v, double relax, double rescale,
                   double weight, index_t count, T* __restrict__ rhs) {
  FOR_EACH(i, count) {
    T next = v[i] + T(relax) * (x[i] - (v[i] > 0 ? v[i] : T(0)));
    if (next > 0) next *= T(rescale);
    v[i] = next;
    rhs[i] += T(weight) * (next > 0 ? next : -next);
  }
}
FOR_REAL(nonneg_pass)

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
INLINE T clip(T value, T low, T high) {
  return value < low ? low : value > high ? high : value;
}

template <class T>
KERNEL box_pass(index_t count, const T* __restrict__ x, const T* __restrict__ w, double rho,
                double low, double high, double relax, double rescale, T* __restrict__ w_next,
                T* __restrict__ rhs) {
  FOR_EACH(i, count) {
    const T value = w[i] + T(relax) * (T(rho) * x[i] - clip(w[i], T(low), T(high)));
    const T z = clip(value, T(low), T(high)), g = value - z;
    w_next[i] = T(rescale) * z + g;
    rhs[i] += T(rescale) * z - g;
  }
}
FOR_REAL(box_pass)

template <class T>
KERNEL average_box(index_t count, const T* w, double low, double high, double share, T* mean) {
  FOR_EACH(i, count) {
    const T g = w[i] - clip(w[i], T(low), T(high));
    mean[i] = share == 1 ? g : mean[i] + T(share) * (g - mean[i]);
  }
}
FOR_REAL(average_box)

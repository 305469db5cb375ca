// The passes that make a dual field feasible; see primitives/dual_bound.py.
#include "stencil.cuh"

template <class T>
INLINE double largest_square(const Grid& grid, const Pixel& p, const Triple<T>& f) {
  const Triple<Real<T>> s = group_inner(grid, p, f, f);
  return Max()(s[0], Max()(s[1], s[2]));
}

template <class T>
KERNEL project_ball(GRID_PARAMETERS, const T* __restrict__ field, T* __restrict__ out) {
  const Grid grid = GRID;
  FOR_EACH(i, grid.size) {
    const Pixel p = locate(grid, i);
    Triple<T> g = fetch(grid, p, field);
    const Triple<Real<T>> s = ball_factors(grid, p, g);
    FOR_AXES(a) g[a] = g[a] * s[a];
    store(grid, p, g, out);
  }
}
FOR_ALL(project_ball)

template <class T>
KERNEL repair_pass(GRID_PARAMETERS, const T* __restrict__ phi, const T* __restrict__ y,
                   T* __restrict__ y_next, T* __restrict__ out, double* partials) {
  const Grid grid = GRID;
  double peak = 0;
  const auto update = [&](const Pixel& p, bool own) {
    const Triple<T> d = differences(grid, p, phi);
    Triple<T> v = fetch(grid, p, y);
    FOR_AXES(a) v[a] = v[a] + d[a];
    if (own) peak = Max()(peak, largest_square(grid, p, v));
    FOR_AXES(a) v[a] = v[a] + d[a];
    const Triple<Real<T>> s = ball_factors(grid, p, v);
    FOR_AXES(a) v[a] = v[a] * s[a] - d[a];
    if (own) store(grid, p, v, y_next);
    return v;
  };
  FOR_EACH(i, grid.size) out[i] = adjoint_of<T>(grid, locate(grid, i), update);
  store_partial(peak, Max(), partials);
}
FOR_ALL(repair_pass)

template <class T>
KERNEL add_differences(GRID_PARAMETERS, const T* __restrict__ phi, T* __restrict__ y, double* partials) {
  const Grid grid = GRID;
  double peak = 0;
  FOR_EACH(i, grid.size) {
    const Pixel p = locate(grid, i);
    const Triple<T> d = differences(grid, p, phi);
    Triple<T> v = fetch(grid, p, y);
    FOR_AXES(a) v[a] = v[a] + d[a];
    store(grid, p, v, y);
    peak = Max()(peak, largest_square(grid, p, v));
  }
  store_partial(peak, Max(), partials);
}
FOR_ALL(add_differences)

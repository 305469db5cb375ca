// The passes that make a dual field feasible; see primitives/dual_bound.py.
#include "stencil.cuh"

template <class T>
INLINE double largest_square(const Grid& grid, const Pixel& p, const Field<T>& f) {
  const Groups<Real<T>> s = group_inner(grid, p, f, f);
  double most = 0;
  FOR_AXES(a) most = Max()(most, s[a]);
  return most;
}

template <class T>
KERNEL project_ball(GRID_PARAMETERS, const T* __restrict__ field, double share, T* __restrict__ mean) {
  const Grid grid = GRID;
  FOR_PLACES(i, grid.size) {
    const Pixel p = locate(grid, i);
    Field<T> g = project(grid, p, fetch(grid, p, field));
    if (share != 1) {
      const Field<T> old = fetch(grid, p, mean);
      FOR_COMPONENTS(a, c) g[a][c] = old[a][c] + (g[a][c] - old[a][c]) * Real<T>(share);
    }
    store(grid, p, g, mean);
  }
}
FOR_ALL(project_ball)

template <class T>
KERNEL repair_pass(GRID_PARAMETERS, const T* __restrict__ phi, const T* __restrict__ y,
                   T* __restrict__ y_next, T* __restrict__ out, double* partials) {
  const Grid grid = GRID;
  double peak = 0;
  const auto update = [&](const Pixel& p, bool own) {
    const Field<T> d = differences(grid, p, phi);
    Field<T> v = fetch(grid, p, y);
    FOR_COMPONENTS(a, c) v[a][c] = v[a][c] + d[a][c];
    if (own) peak = Max()(peak, largest_square(grid, p, v));
    FOR_COMPONENTS(a, c) v[a][c] = v[a][c] + d[a][c];
    const Groups<Real<T>> s = ball_factors(grid, p, v);
    FOR_COMPONENTS(a, c) v[a][c] = v[a][c] * s[a] - d[a][c];
    if (own) store(grid, p, v, y_next);
    return v;
  };
  scatter(grid, update, out);
  store_partial(peak, Max(), partials);
}
FOR_ALL(repair_pass)

template <class T>
KERNEL add_differences(GRID_PARAMETERS, const T* __restrict__ phi, T* __restrict__ y) {
  const Grid grid = GRID;
  FOR_PLACES(i, grid.size) {
    const Pixel p = locate(grid, i);
    const Field<T> d = differences(grid, p, phi);
    Field<T> v = fetch(grid, p, y);
    FOR_COMPONENTS(a, c) v[a][c] = v[a][c] + d[a][c];
    store(grid, p, v, y);
  }
}
FOR_ALL(add_differences)

template <class T>
KERNEL field_peak(GRID_PARAMETERS, const T* __restrict__ y, double* partials) {
  const Grid grid = GRID;
  double peak = 0;
  FOR_PLACES(i, grid.size) {
    const Pixel p = locate(grid, i);
    peak = Max()(peak, largest_square(grid, p, fetch(grid, p, y)));
  }
  store_partial(peak, Max(), partials);
}
FOR_ALL(field_peak)

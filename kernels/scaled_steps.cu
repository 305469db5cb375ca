// Primal-dual steps with a step size for each pixel; see primitives/scaled_steps.py.
#include "stencil.cuh"

template <class T>
KERNEL field_step(GRID_PARAMETERS, const T* __restrict__ x, const T* __restrict__ sizes,
                  const T* __restrict__ g, double relax, double share, T* __restrict__ g_next,
                  T* __restrict__ mean, T* __restrict__ out) {
  const Grid grid = GRID;
  const auto update = [&](const Pixel& p, bool own) {
    const Field<T> old = fetch(grid, p, g);
    Field<T> v = differences(grid, p, x);
    FOR_COMPONENTS(a, c) v[a][c] = old[a][c] + sizes[p.at] * v[a][c];
    v = project(grid, p, v);
    if (own) {
      Field<T> w = fetch(grid, p, mean);
      FOR_COMPONENTS(a, c) w[a][c] += T(share) * (v[a][c] - w[a][c]);
      store(grid, p, w, mean);
      FOR_COMPONENTS(a, c) w[a][c] = old[a][c] + T(relax) * (v[a][c] - old[a][c]);
      store(grid, p, w, g_next);
    }
    FOR_COMPONENTS(a, c) v[a][c] += v[a][c] - old[a][c];
    return v;
  };
  scatter(grid, update, out);
}
FOR_REAL(field_step)

template <class T>
KERNEL image_step(index_t count, T* __restrict__ change, const T* __restrict__ prior, double lam,
                  const T* __restrict__ sizes, double relax, T* __restrict__ x) {
  FOR_EACH(i, count) {
    const T wanted = sizes[i] * (change[i] - T(lam) * prior[i]);
    change[i] = wanted < -x[i] ? -x[i] : wanted;
    x[i] += T(relax) * change[i];
  }
}
FOR_REAL(image_step)

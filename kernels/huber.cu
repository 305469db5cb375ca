// The pseudo-Huber prior and its derivatives, one pass each; see primitives/huber.py.
#include "stencil.cuh"

// Returns D = (mu^2 + |v|^2)^(-1/2) and scales v by it.
template <class T>
INLINE Groups<Real<T>> normalise(const Grid& grid, const Pixel& p, Field<T>& v, double mu) {
  Groups<Real<T>> d = group_inner(grid, p, v, v);
  FOR_AXES(a) d[a] = inverse_root(Real<T>(mu * mu) + d[a]);
  FOR_COMPONENTS(a, c) v[a][c] = v[a][c] * d[a];
  return d;
}

template <class T>
KERNEL huber_value(GRID_PARAMETERS, const T* __restrict__ x, double mu, double* partials) {
  const Grid grid = GRID;
  double sum = 0;
  FOR_PLACES(i, grid.size) {
    const Pixel p = locate(grid, i);
    const Field<T> v = differences(grid, p, x);
    const Groups<Real<T>> s = group_inner(grid, p, v, v);
    FOR_AXES(a) if (a == 0 || !grid.joint) sum += root(mu * mu + s[a]) - mu;
  }
  store_partial(sum, Sum(), partials);
}
FOR_ALL(huber_value)

template <class T>
KERNEL huber_gradient(GRID_PARAMETERS, const T* __restrict__ x, double mu, T* __restrict__ out) {
  const Grid grid = GRID;
  const auto direction = [&](const Pixel& p, bool) {
    Field<T> v = differences(grid, p, x);
    normalise(grid, p, v, mu);
    return v;
  };
  scatter(grid, direction, out);
}
FOR_ALL(huber_gradient)

template <class T>
KERNEL huber_product(GRID_PARAMETERS, const T* __restrict__ x, const T* __restrict__ dual, double mu,
                     const T* __restrict__ step, T* __restrict__ out) {
  typedef Real<T> R;
  const Grid grid = GRID;
  const auto curve = [&](const Pixel& p, bool) {
    Field<T> v = differences(grid, p, x), u = differences(grid, p, step);
    const Field<T> g = fetch(grid, p, dual);
    const Groups<R> d = normalise(grid, p, v, mu);
    const Groups<R> vu = group_inner(grid, p, v, u), gu = group_inner(grid, p, g, u);
    FOR_COMPONENTS(a, c) u[a][c] = (u[a][c] - (g[a][c] * vu[a] + v[a][c] * gu[a]) * R(0.5)) * d[a];
    return u;
  };
  scatter(grid, curve, out);
}
FOR_ALL(huber_product)

template <class T>
KERNEL huber_dual(GRID_PARAMETERS, const T* __restrict__ x, T* __restrict__ dual, double mu,
                  const T* __restrict__ step) {
  typedef Real<T> R;
  const Grid grid = GRID;
  FOR_PLACES(i, grid.size) {
    const Pixel p = locate(grid, i);
    Field<T> v = differences(grid, p, x), g = fetch(grid, p, dual);
    const Field<T> u = differences(grid, p, step);
    const Groups<R> d = normalise(grid, p, v, mu), vu = group_inner(grid, p, v, u);
    FOR_COMPONENTS(a, c) g[a][c] = v[a][c] + (u[a][c] - g[a][c] * vu[a]) * d[a];
    store(grid, p, project(grid, p, g), dual);
  }
}
FOR_ALL(huber_dual)

template <class R>
struct Curvature {
  R down, right, cross;
};

template <class T>
INLINE Curvature<Real<T>> curvature(const Grid& grid, const T* x, const T* dual, double mu,
                                    place_t row, place_t column) {
  typedef Real<T> R;
  if (row < 0 || column < 0) return {};
  const Pixel p = {row * grid.stride[0] + column, {row, column}};
  Field<T> v = differences(grid, p, x);
  const Field<T> g = fetch(grid, p, dual);
  const Groups<R> d = normalise(grid, p, v, mu);
  const R share = R(sizeof(R)) / sizeof(T);  // the mean over the real and imaginary parts
  constexpr int last = DIRECTIONS - 1;
  const bool down = counts(grid, p, 0), right = last == 1 && counts(grid, p, 1);
  const R s0 = grid.scale[0], s1 = grid.scale[1];
  const R cross = -d[0] * share * (inner(g[0][0], v[last][0]) + inner(g[last][0], v[0][0])) / 2;
  return {down ? s0 * s0 * d[0] * (1 - share * inner(g[0][0], v[0][0])) : R(0),
          right ? s1 * s1 * d[last] * (1 - share * inner(g[last][0], v[last][0])) : R(0),
          down && right && grid.joint ? s0 * s1 * cross : R(0)};
}

template <class T>
KERNEL huber_bands(GRID_PARAMETERS, const T* __restrict__ x, const T* __restrict__ dual, double mu,
                   double ridge, Real<T>* __restrict__ bands) {
  typedef Real<T> R;
  const Grid grid = GRID;
  FOR_PLACES(i, grid.size) {
    const Pixel p = locate(grid, i);
    const Curvature<R> c = curvature(grid, x, dual, mu, p.place[0], p.place[1]);
    const R above = curvature(grid, x, dual, mu, p.place[0] - 1, p.place[1]).down;
    const R left = curvature(grid, x, dual, mu, p.place[0], p.place[1] - 1).right;
    bands[i] = R(ridge) + c.down + c.right + 2 * c.cross + above + left;
    bands[grid.size + i] = -c.down - c.cross;
    bands[2 * grid.size + i] = -c.right - c.cross;
    bands[3 * grid.size + i] = c.cross;
  }
}
FOR_ALL(huber_bands)

// The pseudo-Huber prior and its derivatives, one pass each; see primitives/huber.py.
#include "stencil.cuh"

// Returns D = (mu^2 + |v|^2)^(-1/2) and scales v by it.
template <class T>
INLINE Triple<Real<T>> normalise(const Grid& grid, const Pixel& p, Triple<T>& v, double mu) {
  Triple<Real<T>> d = group_inner(grid, p, v, v);
  FOR_AXES(a) {
    d[a] = inverse_root(Real<T>(mu * mu) + d[a]);
    v[a] = v[a] * d[a];
  }
  return d;
}

template <class T>
KERNEL huber_value(GRID_PARAMETERS, const T* __restrict__ x, double mu, double* partials) {
  const Grid grid = GRID;
  double sum = 0;
  FOR_EACH(i, grid.size) {
    const Pixel p = locate(grid, i);
    const Triple<T> v = differences(grid, p, x);
    const Triple<Real<T>> s = group_inner(grid, p, v, v);
    FOR_AXES(a) if (a == 0 || (grid.has(a) && !grid.joint)) sum += root(mu * mu + s[a]) - mu;
  }
  store_partial(sum, Sum(), partials);
}
FOR_ALL(huber_value)

template <class T>
KERNEL huber_gradient(GRID_PARAMETERS, const T* __restrict__ x, double mu, T* __restrict__ out) {
  const Grid grid = GRID;
  const auto direction = [&](const Pixel& p, bool) {
    Triple<T> v = differences(grid, p, x);
    normalise(grid, p, v, mu);
    return v;
  };
  FOR_EACH(i, grid.size) out[i] = adjoint_of<T>(grid, locate(grid, i), direction);
}
FOR_ALL(huber_gradient)

template <class T>
KERNEL huber_product(GRID_PARAMETERS, const T* __restrict__ x, const T* __restrict__ dual, double mu,
                     const T* __restrict__ step, T* __restrict__ out) {
  typedef Real<T> R;
  const Grid grid = GRID;
  const auto curve = [&](const Pixel& p, bool) {
    Triple<T> v = differences(grid, p, x), u = differences(grid, p, step);
    const Triple<T> g = fetch(grid, p, dual);
    const Triple<R> d = normalise(grid, p, v, mu);
    const Triple<R> vu = group_inner(grid, p, v, u), gu = group_inner(grid, p, g, u);
    FOR_AXES(a) u[a] = (u[a] - (g[a] * vu[a] + v[a] * gu[a]) * R(0.5)) * d[a];
    return u;
  };
  FOR_EACH(i, grid.size) out[i] = adjoint_of<T>(grid, locate(grid, i), curve);
}
FOR_ALL(huber_product)

template <class T>
KERNEL huber_dual(GRID_PARAMETERS, const T* __restrict__ x, T* __restrict__ dual, double mu,
                  const T* __restrict__ step) {
  typedef Real<T> R;
  const Grid grid = GRID;
  FOR_EACH(i, grid.size) {
    const Pixel p = locate(grid, i);
    Triple<T> v = differences(grid, p, x), g = fetch(grid, p, dual);
    const Triple<T> u = differences(grid, p, step);
    const Triple<R> d = normalise(grid, p, v, mu), vu = group_inner(grid, p, v, u);
    FOR_AXES(a) g[a] = v[a] + (u[a] - g[a] * vu[a]) * d[a];
    const Triple<R> s = ball_factors(grid, p, g);
    FOR_AXES(a) g[a] = g[a] * s[a];
    store(grid, p, g, dual);
  }
}
FOR_ALL(huber_dual)

template <class R>
struct Curvature {
  R down, right, cross;
};

template <class T>
INLINE Curvature<Real<T>> curvature(const Grid& grid, const T* x, const T* dual, double mu,
                                    index_t row, index_t column) {
  typedef Real<T> R;
  if (row < 0 || column < 0) return {};
  const Pixel p = {row * grid.stride[0] + column, {row, column, 0}};
  Triple<T> v = differences(grid, p, x);
  const Triple<T> g = fetch(grid, p, dual);
  const Triple<R> d = normalise(grid, p, v, mu);
  const R share = R(sizeof(R)) / sizeof(T);  // the mean over the real and imaginary parts
  const bool down = counts(grid, p, 0), right = counts(grid, p, 1);
  return {down ? d[0] * (1 - share * inner(g[0], v[0])) : R(0),
          right ? d[1] * (1 - share * inner(g[1], v[1])) : R(0),
          down && right && grid.joint ? -d[0] * share * (inner(g[0], v[1]) + inner(g[1], v[0])) / 2 : R(0)};
}

template <class T>
KERNEL huber_bands(GRID_PARAMETERS, const T* __restrict__ x, const T* __restrict__ dual, double mu,
                   double ridge, Real<T>* __restrict__ bands) {
  typedef Real<T> R;
  const Grid grid = GRID;
  FOR_EACH(i, grid.size) {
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

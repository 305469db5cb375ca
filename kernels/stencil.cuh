// Forward differences and their adjoint, fused around a pointwise map; see primitives/stencil.py.
// Loops over the three axes are unrolled, so that a pixel's values stay in registers.
#ifndef GPUCS_STENCIL
#define GPUCS_STENCIL
#include "common.cuh"

constexpr int NEUMANN = 0, FREE = 1, PERIODIC = 2;

#define GRID_PARAMETERS index_t n0, index_t n1, index_t n2, index_t axes, index_t joint, index_t boundary
#define GRID Grid{{n0, n1, n2}, {n1 * n2, n2, 1}, n0 * n1 * n2, (int)axes, (int)boundary, joint != 0}
#define FOR_AXES(a) _Pragma("unroll") for (int a = 0; a < 3; ++a)

struct Grid {
  index_t extent[3], stride[3], size;
  int axes, boundary;  // with no axes, a pixel's one component is its own value
  bool joint;          // whether the components share one norm

  INLINE bool has(int a) const { return a < axes || a == 0; }
};

struct Pixel {
  index_t at, place[3];
};

template <class T>
struct Triple {
  T v[3];
  INLINE T& operator[](int a) { return v[a]; }
  INLINE const T& operator[](int a) const { return v[a]; }
};

INLINE Pixel locate(const Grid& grid, index_t i) {
  if (grid.axes < 2) return {i, {i, 0, 0}};
  const index_t first = i / grid.stride[0], rest = i - first * grid.stride[0];
  const index_t second = grid.axes < 3 ? rest : rest / grid.stride[1];
  return {i, {first, second, rest - second * grid.stride[1]}};
}

INLINE bool is_last(const Grid& grid, const Pixel& p, int a) {
  return a < grid.axes && p.place[a] == grid.extent[a] - 1;
}

// Whether component a is part of the prior.
INLINE bool counts(const Grid& grid, const Pixel& p, int a) {
  return grid.has(a) && (grid.boundary == PERIODIC || !is_last(grid, p, a));
}

template <class T>
INLINE Triple<T> differences(const Grid& grid, const Pixel& p, const T* x) {
  Triple<T> d = {};
  const T here = x[p.at];
  if (grid.axes == 0) d[0] = here;
  FOR_AXES(a) if (a < grid.axes) {
    if (!is_last(grid, p, a)) d[a] = x[p.at + grid.stride[a]] - here;
    else if (grid.boundary != NEUMANN) d[a] = x[p.at - p.place[a] * grid.stride[a]] - here;
  }
  return d;
}

template <class T>
INLINE Triple<T> fetch(const Grid& grid, const Pixel& p, const T* field) {
  Triple<T> f = {};
  FOR_AXES(a) if (grid.has(a)) f[a] = field[a * grid.size + p.at];
  return f;
}

template <class T>
INLINE void store(const Grid& grid, const Pixel& p, const Triple<T>& f, T* field) {
  FOR_AXES(a) if (grid.has(a)) field[a * grid.size + p.at] = f[a];
}

// For each component, the inner product of f and g over the group that it belongs to.
template <class T>
INLINE Triple<Real<T>> group_inner(const Grid& grid, const Pixel& p, const Triple<T>& f,
                                   const Triple<T>& g) {
  Triple<Real<T>> s = {};
  FOR_AXES(a) if (counts(grid, p, a)) s[a] = inner(f[a], g[a]);
  if (grid.joint) s[0] = s[1] = s[2] = s[0] + s[1] + s[2];
  return s;
}

// The factors that take each group of f into the unit ball.
template <class T>
INLINE Triple<Real<T>> ball_factors(const Grid& grid, const Pixel& p, const Triple<T>& f) {
  typedef Real<T> R;
  Triple<R> s = group_inner(grid, p, f, f);
  FOR_AXES(a) s[a] = !counts(grid, p, a) ? R(0) : s[a] > 1 ? inverse_root(s[a]) : R(1);
  return s;
}

// The adjoint of the differences, at one pixel, of the field map(pixel, own). The map runs again
// at each predecessor, from cached reads, which costs less than a second pass through memory.
// It must write only where own is true, and never to an array that it reads.
template <class T, class Map>
INLINE T adjoint_of(const Grid& grid, const Pixel& p, Map map) {
  const Triple<T> here = map(p, true);
  if (grid.axes == 0) return here[0];
  const bool wraps = grid.boundary != NEUMANN;
  T sum = {};
  FOR_AXES(a) if (a < grid.axes) {
    if (wraps || !is_last(grid, p, a)) sum = sum - here[a];
    if (wraps || p.place[a] > 0) {
      const index_t step = p.place[a] > 0 ? -1 : grid.extent[a] - 1;
      Pixel before = p;
      before.place[a] += step;
      before.at += step * grid.stride[a];
      sum = sum + map(before, false)[a];
    }
  }
  return sum;
}

#endif

// Forward differences and their adjoint, fused around a pointwise map; see primitives/stencil.py.
// The counts of axes and channels are fixed at compile time, so that a pixel's values stay in
// registers. A thread takes all the channels of a pixel.
#ifndef GPUCS_STENCIL
#define GPUCS_STENCIL

#ifndef AXES
#define AXES 2  // with none, a pixel's one component is its own value
#define CHANNELS 1
#endif
#define RESIDENT (AXES * CHANNELS > 4 ? 1 : 2)
#include "common.cuh"

constexpr int NEUMANN = 0, FREE = 1, PERIODIC = 2;
constexpr int DIRECTIONS = AXES ? AXES : 1;

#define GRID_PARAMETERS                                                                        \
  index_t n0, index_t n1, index_t n2, index_t n3, double s0, double s1, double s2, double s3, \
      index_t joint, index_t boundary
#define GRID \
  Grid{{n0, n1, n2, n3}, {n1 * n2 * n3, n2 * n3, n3, 1}, {s0, s1, s2, s3}, n0 * n1 * n2 * n3, (int)boundary, joint != 0}

// Many channels would take too long to unroll.
#define FOR_AXES(a) _Pragma("unroll") for (int a = 0; a < DIRECTIONS; ++a)
#if CHANNELS <= 4
#define FOR_CHANNELS(c) _Pragma("unroll") for (int c = 0; c < CHANNELS; ++c)
#else
#define FOR_CHANNELS(c) _Pragma("unroll 1") for (int c = 0; c < CHANNELS; ++c)
#endif
#define FOR_COMPONENTS(a, c) FOR_AXES(a) FOR_CHANNELS(c)

struct Grid {
  index_t extent[4], stride[4];
  double scale[4];
  index_t size;  // of one channel
  int boundary;
  bool joint;  // whether the axes share one norm; the channels always do
};

struct Pixel {
  index_t at, place[4];
};

// A value for each axis and channel.
template <class T>
struct Field {
  T v[DIRECTIONS][CHANNELS];
  Field() = default;
  // The compiler's own copy would take many channels through registers at once, and spill.
  INLINE Field(const Field& f) { *this = f; }
  INLINE void operator=(const Field& f) { FOR_COMPONENTS(a, c) v[a][c] = f.v[a][c]; }
  INLINE T* operator[](int a) { return v[a]; }
  INLINE const T* operator[](int a) const { return v[a]; }
};

// A value for the group that each axis belongs to.
template <class R>
struct Groups {
  R v[DIRECTIONS];
  INLINE R& operator[](int a) { return v[a]; }
  INLINE const R& operator[](int a) const { return v[a]; }
};

INLINE Pixel locate(const Grid& grid, index_t i) {
  Pixel p = {i};
  FOR_AXES(a) {
    p.place[a] = a + 1 < DIRECTIONS ? i / grid.stride[a] : i;
    i -= p.place[a] * grid.stride[a];
  }
  return p;
}

INLINE bool is_last(const Grid& grid, const Pixel& p, int a) {
  return AXES > 0 && p.place[a] == grid.extent[a] - 1;
}

// Whether the components of axis a are part of the prior.
INLINE bool counts(const Grid& grid, const Pixel& p, int a) {
  return grid.boundary == PERIODIC || !is_last(grid, p, a);
}

template <class T>
INLINE Field<T> differences(const Grid& grid, const Pixel& p, const T* x) {
  Field<T> d;
  FOR_COMPONENTS(a, c) {
    const T* here = x + c * grid.size + p.at;
    const index_t step = !is_last(grid, p, a) ? 1 : grid.boundary == NEUMANN ? 0 : -p.place[a];
    d[a][c] = AXES ? (here[step * grid.stride[a]] - *here) * Real<T>(grid.scale[a]) : *here;
  }
  return d;
}

template <class T>
INLINE Field<T> fetch(const Grid& grid, const Pixel& p, const T* field) {
  Field<T> f;
  FOR_COMPONENTS(a, c) f[a][c] = field[(a * CHANNELS + c) * grid.size + p.at];
  return f;
}

template <class T>
INLINE void store(const Grid& grid, const Pixel& p, const Field<T>& f, T* field) {
  FOR_COMPONENTS(a, c) field[(a * CHANNELS + c) * grid.size + p.at] = f[a][c];
}

// The inner product of f and g over each group.
template <class T>
INLINE Groups<Real<T>> group_inner(const Grid& grid, const Pixel& p, const Field<T>& f, const Field<T>& g) {
  Groups<Real<T>> s = {};
  Real<T> total = 0;
  FOR_COMPONENTS(a, c) if (counts(grid, p, a)) s[a] += inner(f[a][c], g[a][c]);
  FOR_AXES(a) total += s[a];
  if (grid.joint) FOR_AXES(a) s[a] = total;
  return s;
}

// The factors that take each group of f into the unit ball.
template <class T>
INLINE Groups<Real<T>> ball_factors(const Grid& grid, const Pixel& p, const Field<T>& f) {
  typedef Real<T> R;
  Groups<R> s = group_inner(grid, p, f, f);
  FOR_AXES(a) s[a] = !counts(grid, p, a) ? R(0) : s[a] > 1 ? inverse_root(s[a]) : R(1);
  return s;
}

template <class T>
INLINE Field<T> project(const Grid& grid, const Pixel& p, Field<T> f) {
  const Groups<Real<T>> s = ball_factors(grid, p, f);
  FOR_COMPONENTS(a, c) f[a][c] = f[a][c] * s[a];
  return f;
}

// out gets the adjoint of the differences of the field map(pixel, own). The map runs again at each
// predecessor, from cached reads, which costs less than a second pass through memory. It must write
// only where own is true, and never to an array that it reads.
template <class T, class Map>
INLINE void scatter(const Grid& grid, Map map, T* out) {
  const bool wraps = grid.boundary != NEUMANN;
  FOR_EACH(i, grid.size) {
    const Pixel p = locate(grid, i);
    const Field<T> here = map(p, true);
    T sum[CHANNELS] = {};
    if (!AXES) sum[0] = here[0][0];
    FOR_AXES(a) if (AXES) {
      const Real<T> scale = grid.scale[a];
      if (wraps || !is_last(grid, p, a)) FOR_CHANNELS(c) sum[c] = sum[c] - here[a][c] * scale;
      if (wraps || p.place[a] > 0) {
        const index_t step = p.place[a] > 0 ? -1 : grid.extent[a] - 1;
        Pixel before = p;
        before.place[a] += step;
        before.at += step * grid.stride[a];
        const Field<T> there = map(before, false);
        FOR_CHANNELS(c) sum[c] = sum[c] + there[a][c] * scale;
      }
    }
    FOR_CHANNELS(c) out[c * grid.size + i] = sum[c];
  }
}

#endif

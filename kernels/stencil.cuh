// Forward differences and their adjoint, fused around a pointwise map; see primitives/stencil.py.
// The counts of axes and channels are fixed at compile time, so that a pixel's values stay in
// registers. A thread takes all the channels of a pixel.
#ifndef GPUCS_STENCIL
#define GPUCS_STENCIL

#ifndef AXES
#define AXES 2  // with none, a pixel's components are its own values
#define CHANNELS 1
#endif
#define RESIDENT (AXES * CHANNELS > 4 ? 1 : 2)
#include "common.cuh"

constexpr int NEUMANN = 0, FREE = 1, PERIODIC = 2;
constexpr int DIRECTIONS = AXES ? AXES : 1;

#ifndef FOLDED
// Whether images, but not fields, lie in folded order. That is the form of most ADMM steps, so it
// knows the rest at compile time too: the boundary of a DCT, and JOINT.
#define FOLDED 0
#define JOINT 0
#endif

#define GRID_PARAMETERS                                                                       \
  index_t n0, DIVISOR(n1), DIVISOR(n2), DIVISOR(n3), double s0, double s1, double s2, double s3, \
      index_t joint, index_t boundary
#define GRID \
  Grid(n0, {n1, n1_inverse}, {n2, n2_inverse}, {n3, n3_inverse}, s0, s1, s2, s3, joint, boundary)

// Many channels would take too long to unroll.
#define FOR_AXES(a) _Pragma("unroll") for (int a = 0; a < DIRECTIONS; ++a)
#if CHANNELS <= 4
#define FOR_CHANNELS(c) _Pragma("unroll") for (int c = 0; c < CHANNELS; ++c)
#else
#define FOR_CHANNELS(c) _Pragma("unroll 1") for (int c = 0; c < CHANNELS; ++c)
#endif
#define FOR_COMPONENTS(a, c) FOR_AXES(a) FOR_CHANNELS(c)

struct Grid {
  place_t extent[4], stride[4], size = 1;  // of one channel
  Divisor by[3];
  double scale[4];
  int boundary;
  bool joint;  // whether the axes share one norm; the channels always do
  INLINE Grid(index_t n0, Divisor n1, Divisor n2, Divisor n3, double s0, double s1, double s2,
              double s3, index_t joint, index_t boundary)
      : extent{place_t(n0), n1.n, n2.n, n3.n}, by{n1, n2, n3}, scale{s0, s1, s2, s3},
        boundary(FOLDED ? NEUMANN : boundary), joint(FOLDED ? JOINT : joint != 0) {
    FOR_AXES(a) stride[DIRECTIONS - 1 - a] = size, size *= extent[DIRECTIONS - 1 - a];
  }
};

struct Pixel {
  place_t at, place[4];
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

INLINE Pixel locate(const Grid& grid, place_t i) {
  Pixel p = {i};
  FOR_AXES(a) {
    const int axis = DIRECTIONS - 1 - a;
    p.place[axis] = axis ? grid.by[axis ? axis - 1 : 0].split(i) : i;
  }
  return p;
}

INLINE Pixel moved(const Grid& grid, Pixel p, int a, place_t place) {
  p.at += (place - p.place[a]) * grid.stride[a];
  p.place[a] = place;
  return p;
}

INLINE place_t in_image(const Grid& grid, const Pixel& p, int c) {
  if (!FOLDED) return c * grid.size + p.at;
  place_t at = folded(c, CHANNELS) * grid.size;
  FOR_AXES(a) at += folded(p.place[a], grid.extent[a]) * grid.stride[a];
  return at;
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
    const place_t next = !is_last(grid, p, a) ? p.place[a] + 1 : grid.boundary == NEUMANN ? p.place[a] : 0;
    const T here = x[in_image(grid, p, c)];
    d[a][c] = AXES ? (x[in_image(grid, moved(grid, p, a, next), c)] - here) * Real<T>(grid.scale[a]) : here;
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
  FOR_PLACES(i, grid.size) {
    const Pixel p = locate(grid, i);
    const Field<T> here = map(p, true);
    T sum[CHANNELS] = {};
    if (!AXES) FOR_CHANNELS(c) sum[c] = here[0][c];
    FOR_AXES(a) if (AXES) {
      const Real<T> scale = grid.scale[a];
      if (wraps || !is_last(grid, p, a)) FOR_CHANNELS(c) sum[c] = sum[c] - here[a][c] * scale;
      if (wraps || p.place[a] > 0) {
        const place_t before = (p.place[a] > 0 ? p.place[a] : grid.extent[a]) - 1;
        const Field<T> there = map(moved(grid, p, a, before), false);
        FOR_CHANNELS(c) sum[c] = sum[c] + there[a][c] * scale;
      }
    }
    FOR_CHANNELS(c) out[in_image(grid, p, c)] = sum[c];
  }
}

#endif

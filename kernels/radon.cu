// Line integrals and their adjoint; see primitives/radon.py.
#include "rays.cuh"

#define SCAN                                                                              \
  index_t slices, index_t rows, index_t columns, index_t views, index_t detectors,        \
      const T *__restrict__ rays

// A thread serves SLICES slices, which share each ray's arithmetic. In a last bundle that is not
// full, the spare sums read its first slice, so that the inner loops need no test.
#ifndef SLICES
#define SLICES 1
#endif
constexpr int BUNDLE = 12;  // what SLICES is for a volume
#define FOR_BUNDLE(s) _Pragma("unroll") for (int s = 0; s < SLICES; ++s)

template <class T>
KERNEL project(const T* __restrict__ x, SCAN, T* __restrict__ out) {
  const index_t bundles = (slices + SLICES - 1) / SLICES;
  FOR_EACH(i, views * bundles * detectors) {
    const index_t line = i / detectors, view = line / bundles, detector = i - line * detectors;
    const index_t first = (line - view * bundles) * SLICES;
    const Ray<T> ray(rays, views * detectors, view * detectors + detector, rows, columns);
    const int lines = ray.steep ? rows : columns, width = ray.steep ? columns : rows;
    const index_t across = ray.steep ? columns : 1, along = ray.steep ? 1 : columns;
    const T* images[SLICES];
    T sums[SLICES];
    FOR_BUNDLE(s) {
      images[s] = x + (first + s < slices ? first + s : first) * rows * columns;
      sums[s] = 0;
    }
    for (int k = 0; k < lines; ++k) {
      const T at = ray.place(k);
      if (!(at > 0 && at < width + 1)) continue;
      const int left = int(at);
      const T share = at - left;
      const index_t after = k * across + left * along;
      if (left > 0) FOR_BUNDLE(s) sums[s] += (1 - share) * images[s][after - along];
      if (left < width) FOR_BUNDLE(s) sums[s] += share * images[s][after];
    }
    FOR_BUNDLE(s)
    if (first + s < slices) out[(view * slices + first + s) * detectors + detector] = sums[s] * ray.length;
  }
}
FOR_REAL(project)

// Each pixel gathers from the detectors whose rays may pass within one pixel of it.
template <class T>
KERNEL back_project(const T* __restrict__ y, SCAN, const T* __restrict__ turns, double center,
                    double pitch, double nearness, T* __restrict__ out) {
  const T middle = center, density = 1 / pitch, q = nearness;
  FOR_EACH(i, (slices + SLICES - 1) / SLICES * rows * columns) {
    const index_t line = i / columns, bundle = line / rows, first = bundle * SLICES;
    const int row = line - bundle * rows, column = i - line * columns;
    const T right = column - T(columns - 1) / 2, up = T(rows - 1) / 2 - row;
    const T* sinograms[SLICES];
    T sums[SLICES];
    FOR_BUNDLE(s) {
      sinograms[s] = y + (first + s < slices ? first + s : first) * detectors;
      sums[s] = 0;
    }
    for (index_t view = 0; view < views; ++view) {
      const Shadow<T> shadow(right, up, turns[view], turns[views + view], middle, density, q,
                             detectors);
      _Pragma("unroll 1") for (int d = shadow.first; d <= shadow.last; ++d) {
        const Ray<T> ray(rays, views * detectors, view * detectors + d, rows, columns);
        const T weight = ray.share(row, column) * ray.length;
        if (weight > 0) FOR_BUNDLE(s) sums[s] += weight * sinograms[s][view * slices * detectors + d];
      }
    }
    FOR_BUNDLE(s)
    if (first + s < slices) out[((first + s) * rows + row) * columns + column] = sums[s];
  }
}
FOR_REAL(back_project)

// See primitives/pixel_driven.py. The first detector and the last two are zero.
template <class T>
KERNEL smear(const T* __restrict__ y, index_t slices, index_t rows, index_t columns, index_t views,
             index_t detectors, const T* __restrict__ turns, double center, double density,
             double nearness, T* __restrict__ out) {
  const T middle = center, rate = density, q = nearness;
  FOR_EACH(i, slices * rows * columns) {
    const index_t line = i / columns, slice = line / rows;
    const int row = line - slice * rows, column = i - line * columns;
    const T right = column - T(columns - 1) / 2, up = T(rows - 1) / 2 - row;
    T sum = 0;
    for (index_t view = 0; view < views; ++view) {
      const T c = turns[view], s = turns[views + view], zoom = 1 / (1 + q * (up * c - right * s));
      const T at = middle + rate * ((right * c + up * s) * zoom);
      if (!(at > 0 && at < detectors - 2)) continue;
      const T* values = y + (view * slices + slice) * detectors + int(at);
      sum += zoom * zoom * (values[0] + (at - int(at)) * (values[1] - values[0]));
    }
    out[i] = sum;
  }
}
FOR_REAL(smear)

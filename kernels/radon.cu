// Line integrals and their adjoint; see primitives/radon.py.
#include "common.cuh"

#define SCAN                                                                              \
  index_t slices, index_t rows, index_t columns, index_t views, index_t detectors,        \
      const T *__restrict__ rays

// It crosses line i of the image at place(i) along that line. The lines are rows if it is steep.
template <class T>
struct Ray {
  T offset, slope, length, middle;
  bool steep;
  INLINE Ray(const T* rays, index_t count, index_t k, int rows, int columns)
      : offset(rays[k]), slope(rays[count + k]), length(rays[2 * count + k]), steep(length > 0) {
    middle = T((steep ? rows : columns) - 1) / 2;
    length = steep ? length : -length;
  }
  INLINE T place(int line) const { return offset + slope * (line - middle); }
};

template <class T>
KERNEL project(const T* __restrict__ x, SCAN, T* __restrict__ out) {
  FOR_EACH(i, views * slices * detectors) {
    const index_t line = i / detectors, view = line / slices;
    const Ray<T> ray(rays, views * detectors, i + (view - line) * detectors, rows, columns);
    const int lines = ray.steep ? rows : columns, width = ray.steep ? columns : rows;
    const index_t across = ray.steep ? columns : 1, along = ray.steep ? 1 : columns;
    const T* image = x + (line - view * slices) * rows * columns;
    T sum = 0;
    for (int k = 0; k < lines; ++k, image += across) {
      const T at = ray.place(k);  // from 1, as if each line began with a zero
      if (!(at > 0 && at < width + 1)) continue;
      const int left = int(at);
      if (left > 0) sum += (1 - (at - left)) * image[(left - 1) * along];
      if (left < width) sum += (at - left) * image[left * along];
    }
    out[i] = sum * ray.length;
  }
}
FOR_REAL(project)

// Each pixel gathers from the detectors whose rays may pass within one pixel of it.
template <class T>
KERNEL back_project(const T* __restrict__ y, SCAN, const T* __restrict__ turns, double center,
                    double pitch, double nearness, T* __restrict__ out) {
  const T middle = center, density = 1 / pitch, q = nearness;
  FOR_EACH(i, slices * rows * columns) {
    const index_t line = i / columns, slice = line / rows;
    const int row = line - slice * rows, column = i - line * columns;
    const T right = column - T(columns - 1) / 2, up = T(rows - 1) / 2 - row;
    T sum = 0;
    for (index_t view = 0; view < views; ++view) {
      const T c = turns[view], s = turns[views + view], depth = 1 + q * (up * c - right * s);
      const T seen = (right * c + up * s) / depth, at = middle + seen * density;
      const T reach = T(1.01) * density * root(1 + q * q * seen * seen) / (depth - q);
      const T low = at - reach, high = at + reach;
      if (!(high >= 0 && low < detectors)) continue;
      const T* values = y + (view * slices + slice) * detectors;
      for (int d = low < 0 ? 0 : int(low) + 1; d < detectors && d <= high; ++d) {
        const Ray<T> ray(rays, views * detectors, view * detectors + d, rows, columns);
        const T away = ray.place(ray.steep ? row : column) - (ray.steep ? column : row) - 1;
        const T share = 1 - (away < 0 ? -away : away);
        if (share > 0) sum += share * ray.length * values[d];
      }
    }
    out[i] = sum;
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

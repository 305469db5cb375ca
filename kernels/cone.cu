// Line integrals of a cone beam, their adjoint, and Feldkamp's smearing; see primitives/cone.py.
#include "rays.cuh"

#define SCAN                                                                                    \
  index_t slices, index_t rows, index_t columns, index_t views, index_t lines, index_t detectors, \
      const T *__restrict__ rays, const T *__restrict__ heights, double level

// The rays of one detector column. On line i, a row's ray has its height times depth(i).
template <class T>
struct Column : Ray<T> {
  T mid_depth, deepening;
  INLINE Column(const T* rays, index_t count, index_t k, int rows, int columns)
      : Ray<T>(rays, count, k, rows, columns),
        mid_depth(rays[3 * count + k]),
        deepening(rays[4 * count + k]) {}
  INLINE T depth(int line) const { return mid_depth + deepening * (line - this->middle); }
  INLINE T stride(T height) const {
    return root(this->length * this->length + height * deepening * height * deepening);
  }
};

template <class T>
KERNEL cone_project(const T* __restrict__ x, SCAN, T* __restrict__ out) {
  const T ground = level + 1;
  const index_t plane = rows * columns;
  FOR_EACH(i, views * lines * detectors) {
    const index_t line = i / detectors, view = line / lines;
    const Column<T> ray(rays, views * detectors, i + (view - line) * detectors, rows, columns);
    const T height = heights[line - view * lines];
    const int count = ray.steep ? rows : columns, width = ray.steep ? columns : rows;
    const index_t across = ray.steep ? columns : 1, along = ray.steep ? 1 : columns;
    T sum = 0;
    for (int k = 0; k < count; ++k) {
      const T at = ray.place(k), z = ground + height * ray.depth(k);
      if (!(at > 0 && at < width + 1 && z > 0 && z < slices + 1)) continue;
      const int left = int(at), below = int(z);
      for (int slice = below - 1; slice <= below; ++slice) {
        if (slice < 0 || slice >= slices) continue;
        const T* entries = x + slice * plane + k * across;
        T value = 0;
        if (left > 0) value += (1 - (at - left)) * entries[(left - 1) * along];
        if (left < width) value += (at - left) * entries[left * along];
        sum += (slice < below ? 1 - (z - below) : z - below) * value;
      }
    }
    out[i] = sum * ray.stride(height);
  }
}
FOR_REAL(cone_project)

// Each voxel gathers from the detectors whose rays may pass within one voxel of it.
template <class T>
KERNEL cone_back_project(const T* __restrict__ y, SCAN, const T* __restrict__ turns, double center,
                         double pitch, double nearness, T* __restrict__ out) {
  const T middle = center, density = 1 / pitch, q = nearness, ground = level + 1;
  FOR_EACH(i, slices * rows * columns) {
    const index_t line = i / columns, slice = line / rows;
    const int row = line - slice * rows, column = i - line * columns;
    const T right = column - T(columns - 1) / 2, up = T(rows - 1) / 2 - row, z = slice + 1;
    T sum = 0;
    for (index_t view = 0; view < views; ++view) {
      const Shadow<T> shadow(right, up, turns[view], turns[views + view], middle, density, q,
                             detectors);
      for (int d = shadow.first; d <= shadow.last; ++d) {
        const Column<T> ray(rays, views * detectors, view * detectors + d, rows, columns);
        const T share = ray.share(row, column);
        if (!(share > 0)) continue;
        const T depth = ray.depth(ray.steep ? row : column), reach = T(1.01) * density / depth;
        const T at = ((z - ground) / depth - heights[0]) * density, low = at - reach;
        if (!(low < lines)) continue;
        for (int r = low < 0 ? 0 : int(low) + 1; r < lines && r <= at + reach; ++r) {
          const T away = ground + heights[r] * depth - z, part = 1 - (away < 0 ? -away : away);
          if (part > 0)
            sum += share * part * ray.stride(heights[r]) * y[(view * lines + r) * detectors + d];
        }
      }
    }
    out[i] = sum;
  }
}
FOR_REAL(cone_back_project)

template <class T>
KERNEL cone_smear(const T* __restrict__ y, index_t slices, index_t rows, index_t columns,
                  index_t views, index_t lines, index_t detectors, const T* __restrict__ turns,
                  double center_row, double center, double density, double nearness, double level,
                  T* __restrict__ out) {
  const T middle_row = center_row, middle = center, rate = density, q = nearness, last = lines - 1;
  FOR_EACH(i, slices * rows * columns) {
    const index_t line = i / columns, slice = line / rows;
    const int row = line - slice * rows, column = i - line * columns;
    const T right = column - T(columns - 1) / 2, up = T(rows - 1) / 2 - row;
    const T height = slice - T(level);
    T sum = 0;
    for (index_t view = 0; view < views; ++view) {
      const T c = turns[view], s = turns[views + view], zoom = 1 / (1 + q * (up * c - right * s));
      const T at = middle + rate * ((right * c + up * s) * zoom);
      if (!(at > 0 && at < detectors - 2)) continue;
      const T seen = middle_row + rate * (height * zoom), z = seen < 0 ? 0 : seen > last ? last : seen;
      const T* below = y + (view * lines + int(z)) * detectors + int(at);
      const T* above = z < last ? below + detectors : below;
      const T lower = below[0] + (at - int(at)) * (below[1] - below[0]);
      const T upper = above[0] + (at - int(at)) * (above[1] - above[0]);
      sum += zoom * zoom * (lower + (z - int(z)) * (upper - lower));
    }
    out[i] = sum;
  }
}
FOR_REAL(cone_smear)

// The rays of a parallel or a fan beam through one slice; see primitives/radon.py.
#ifndef GPUCS_RAYS
#define GPUCS_RAYS
#include "common.cuh"

// It crosses line i of the image at place(i) along that line. The lines are rows if it is steep.
// Places count from 1, as if each line began with a zero.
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
  // Of a pixel in what the ray takes from the pixel's line. It is negative if the ray is far off.
  INLINE T share(int row, int column) const {
    const T away = place(steep ? row : column) - (steep ? column : row) - 1;
    return 1 - (away < 0 ? -away : away);
  }
};

// The detectors from `first` to `last`, whose rays may pass within one pixel of a point.
template <class T>
struct Shadow {
  int first, last;
  INLINE Shadow(T right, T up, T cosine, T sine, T middle, T density, T nearness, int detectors) {
    const T depth = 1 + nearness * (up * cosine - right * sine);
    const T seen = (right * cosine + up * sine) / depth, at = middle + seen * density;
    const T slant = root(1 + nearness * nearness * seen * seen);
    const T reach = T(1.01) * density * slant / (depth - nearness);
    const T low = at - reach, high = at + reach;
    first = low < 0 ? 0 : low < detectors ? int(low) + 1 : detectors;
    last = high < 0 ? -1 : high < detectors ? int(high) : detectors - 1;
  }
};

#endif

// Exact TV denoising of one line, by one thread; see primitives/taut_string.py.
#include "common.cuh"

struct Knot {
  double place, slope, intercept;
};

template <class T>
KERNEL denoise_line(const T* __restrict__ y, index_t n, double lam, T* __restrict__ room,
                    T* __restrict__ tops, T* __restrict__ x) {
  FOR_EACH(line, 1) {
    Knot *low = (Knot*)room + n, *high = low;
    for (index_t k = 0; k < n; ++k) {
      const T edge = k ? lam : 0, level = k < n - 1 ? lam : 0;
      T slope = 1, intercept = -y[k] - edge, top_slope = 1, top = -y[k] + edge;
      for (; low < high && slope * low->place + intercept <= -level; ++low)
        slope += low->slope, intercept += low->intercept;
      for (; low < high && top_slope * high[-1].place + top >= level; --high)
        top_slope -= high[-1].slope, top -= high[-1].intercept;
      x[k] = (-level - intercept) / slope;
      tops[k] = (level - top) / top_slope;
      *--low = {x[k], slope, intercept + level};
      *high++ = {tops[k], -top_slope, level - top};
    }
    for (index_t k = n - 2; k >= 0; --k) x[k] = fmin(fmax(x[k + 1], x[k]), tops[k]);
  }
}
FOR_DOUBLE(denoise_line)

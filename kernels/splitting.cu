// The vector updates of near-circulant splitting; see primitives/splitting.py.
#include "common.cuh"

#define DUAL_STEP                                                                             \
  index_t count, T *__restrict__ r, T *__restrict__ image, T *__restrict__ h, T *__restrict__ mean, \
      double move, double sigma, double relax, double share

// `change` gives y - h from the index, the new residual and h.
template <class T, class Change>
INLINE void dual_step(DUAL_STEP, Change change) {
  FOR_EACH(i, count) {
    const T residual = r[i] - T(move) * image[i], old = h[i];
    const T d = change(i, residual, old), y = old + d;
    r[i] = residual;
    image[i] = y + d;
    h[i] = old + T(relax) * d;
    mean[i] += T(share) * (y - mean[i]);
  }
}

template <class T>
KERNEL squares_step(DUAL_STEP) {
  const T rate = T(sigma) / (1 + T(sigma));
  dual_step(count, r, image, h, mean, move, sigma, relax, share,
            [&](index_t, T residual, T old) { return rate * (residual - old); });
}
FOR_REAL(squares_step)

template <class T>
KERNEL counts_step(DUAL_STEP, const T* __restrict__ counts) {
  dual_step(count, r, image, h, mean, move, sigma, relax, share, [&](index_t i, T residual, T old) {
    const T t = 1 + old - T(sigma) * (counts[i] - residual), product = T(sigma) * counts[i];
    const T length = root(t * t + 4 * product);
    const T y = (t >= 0 ? (length + t) / 2 : 2 * product / (length - t)) - 1;
    return (product > 0 || y < 0 ? y : T(0)) - old;
  });
}
FOR_REAL(counts_step)

template <class T>
KERNEL right_side(index_t count, T* __restrict__ part, const T* __restrict__ normal,
                  const T* __restrict__ x, double a, double b, double c, T* __restrict__ q) {
  FOR_EACH(i, count) {
    const T sum = T(a) * part[i] + T(b) * normal[i] + T(c) * x[i];
    part[i] = sum;
    q[i] += sum;
  }
}
FOR_REAL(right_side)

template <class T>
KERNEL accumulate(index_t count, T* __restrict__ change, const T* __restrict__ x, double unit,
                  double keep, T* __restrict__ total) {
  FOR_EACH(i, count) {
    total[i] = T(keep) * total[i] + change[i];
    change[i] += T(unit) * x[i];
  }
}
FOR_REAL(accumulate)

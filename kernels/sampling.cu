// Samples of a stack of images, and coil maps; see primitives/sampling.py.
#include "common.cuh"

#define SAMPLES                                                                                 \
  index_t images, index_t size, const index_t *__restrict__ indices, const T *__restrict__ factors, \
      index_t count

// A thread takes one sample of every image, so that it reads its index and factor once.
template <class T>
KERNEL pick(const T* __restrict__ stack, SAMPLES, T* __restrict__ out) {
  FOR_EACH(i, count)
    for (index_t k = 0; k < images; ++k) {
      const T value = stack[k * size + indices[i]];
      out[k * count + i] = factors ? value * factors[i] : value;
    }
}
FOR_ALL(pick)

template <class T>
KERNEL place(const T* __restrict__ values, SAMPLES, T* __restrict__ out) {
  FOR_EACH(i, count)
    for (index_t k = 0; k < images; ++k) {
      const T value = values[k * count + i];
      out[k * size + indices[i]] = factors ? value * conjugate(factors[i]) : value;
    }
}
FOR_ALL(place)

#define COILS const T *__restrict__ maps, index_t coils, index_t frames, index_t size

template <class T>
KERNEL to_coils(COILS, const T* __restrict__ x, T* __restrict__ out) {
  FOR_EACH(i, size)
    for (index_t at = i; at < frames * size; at += size)
      for (index_t coil = 0; coil < coils; ++coil)
        out[coil * frames * size + at] = maps[coil * size + i] * x[at];
}
FOR_ALL(to_coils)

template <class T>
KERNEL from_coils(COILS, const T* __restrict__ images, T* __restrict__ out) {
  FOR_EACH(i, size)
    for (index_t at = i; at < frames * size; at += size) {
      T sum = {};
      for (index_t coil = 0; coil < coils; ++coil)
        sum = sum + conjugate(maps[coil * size + i]) * images[coil * frames * size + at];
      out[at] = sum;
    }
}
FOR_ALL(from_coils)

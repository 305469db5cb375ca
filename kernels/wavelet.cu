// Periodic filters along one axis; see primitives/transforms/wavelet.py.
#include "common.cuh"

// Where a transformed axis keeps what would be entry i if its two channels were interleaved.
INLINE index_t separated(index_t i, index_t n) { return i % 2 * (n / 2) + i / 2; }

template <class T>
KERNEL filter_bank(const T* __restrict__ x, index_t outer, index_t n, index_t inner,
                   const index_t* __restrict__ offsets, const T* __restrict__ weights, index_t taps,
                   index_t adjoint, T* __restrict__ out) {
  FOR_EACH(entry, outer * n * inner) {
    const index_t line = entry / inner, place = line % n;
    const index_t i = adjoint ? place : place < n / 2 ? 2 * place : 2 * place - n + 1;
    const T* column = x + (entry - place * inner);
    T sum = 0;
    for (index_t t = 0; t < taps; ++t) {
      index_t source = i + offsets[i % 2 * taps + t];
      while (source < 0) source += n;
      while (source >= n) source -= n;
      sum += weights[i % 2 * taps + t] * column[(adjoint ? separated(source, n) : source) * inner];
    }
    out[entry] = sum;
  }
}
FOR_REAL(filter_bank)

// Each of `rows` runs is filtered on its own, with taps `shift` apart that wrap round it.
template <class T>
KERNEL filter_round(const T* __restrict__ x, index_t rows, index_t length, const T* __restrict__ taps,
                    index_t count, index_t shift, double keep, T* __restrict__ out) {
  const index_t back = length - shift * (count / 2) % length;
  FOR_EACH(i, rows * length) {
    const index_t place = i % length;
    index_t source = place + back;
    T sum = keep ? T(keep) * out[i] : T(0);
    for (index_t t = 0; t < count; ++t, source += shift) {
      if (source >= length) source -= length;
      sum += taps[t] * x[i - place + source];
    }
    out[i] = sum;
  }
}
FOR_REAL(filter_round)

// Element types, thread indexing and block reductions. No system header: NVRTC has none.
#ifndef GPUCS_COMMON
#define GPUCS_COMMON

typedef long long index_t;
constexpr int BLOCK = 256;  // threads
constexpr int WARP = 32;

#define INLINE __device__ __forceinline__
// Asking for only two resident blocks leaves 128 registers a thread, so that nothing spills.
#ifndef RESIDENT
#define RESIDENT 2
#endif
#define KERNEL __global__ void __launch_bounds__(BLOCK, RESIDENT)

// The element types for which a kernel exists. nvcc instantiates them here, NVRTC on demand.
#ifndef INSTANCE
#ifdef __CUDACC_RTC__
#define INSTANCE(kernel, T)
#else
#define INSTANCE(kernel, T) void* kernel##_##T = (void*)kernel<T>;
#endif
#endif
#define FOR_DOUBLE(kernel) INSTANCE(kernel, double)
#define FOR_REAL(kernel) INSTANCE(kernel, float) INSTANCE(kernel, double)
#define FOR_COMPLEX(kernel) INSTANCE(kernel, complex64) INSTANCE(kernel, complex128)
#define FOR_ALL(kernel) FOR_REAL(kernel) FOR_COMPLEX(kernel)

#ifndef DYNAMIC_SHARED
#define DYNAMIC_SHARED(T, name)                                  \
  extern __shared__ __align__(16) unsigned char dynamic_bytes[]; \
  T* name = reinterpret_cast<T*>(dynamic_bytes)
#endif

// Neighbouring threads take neighbouring items, so that access is coalesced.
#define FOR_EACH(i, count)                                                     \
  for (index_t i = (index_t)blockIdx.x * blockDim.x + threadIdx.x; i < (count); \
       i += (index_t)gridDim.x * blockDim.x)

// Places on a grid. A GPU has no integer division, and takes several instructions for 64-bit sums.
#ifndef WIDE
#define WIDE 0
#endif
#if WIDE
typedef index_t place_t;
#else
typedef int place_t;
#endif
#define FOR_PLACES(i, count)                                                    \
  _Pragma("unroll 1") for (place_t i = (place_t)blockIdx.x * BLOCK + threadIdx.x; i < (count); \
                           i += (place_t)gridDim.x * BLOCK)

// Division by a product and a shift, which is exact below 2^30. backend/kernels.py finds the two.
#define DIVISOR(n) index_t n, index_t n##_inverse
struct Divisor {
  place_t n;
  unsigned factor, shift;
  INLINE Divisor(index_t n, index_t inverse) : n(n), factor(inverse >> 8), shift(inverse & 255) {}
  // Returns i % n, and leaves i / n in i.
  INLINE place_t split(place_t& i) const {
    const place_t whole = i;
    i = WIDE ? i / n : place_t((unsigned long long)(unsigned)i * factor >> shift);
    return whole - i * n;
  }
};

// The order in which an FFT gives a DCT: even samples first, then the odd ones backwards.
INLINE place_t folded(place_t k, place_t n) { return k & 1 ? n - 1 - (k >> 1) : k >> 1; }

template <class R>
struct alignas(2 * sizeof(R)) Complex {
  R re, im;
};
typedef Complex<float> complex64;
typedef Complex<double> complex128;

template <class T> struct RealOf { typedef T type; };
template <class R> struct RealOf<Complex<R>> { typedef R type; };
template <class T> using Real = typename RealOf<T>::type;

template <class R> INLINE Complex<R> operator+(Complex<R> a, Complex<R> b) { return {a.re + b.re, a.im + b.im}; }
template <class R> INLINE Complex<R> operator-(Complex<R> a, Complex<R> b) { return {a.re - b.re, a.im - b.im}; }
template <class R> INLINE Complex<R> operator*(Complex<R> a, R s) { return {a.re * s, a.im * s}; }
template <class R> INLINE Complex<R> operator*(Complex<R> a, Complex<R> b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
template <class R> INLINE R conjugate(R a) { return a; }
template <class R> INLINE Complex<R> conjugate(Complex<R> a) { return {a.re, -a.im}; }

// Re(conj(a) b): the inner product of complex numbers seen as pairs of reals.
template <class R> INLINE R inner(R a, R b) { return a * b; }
template <class R> INLINE R inner(Complex<R> a, Complex<R> b) { return a.re * b.re + a.im * b.im; }

template <class R> INLINE double widen(R a) { return a; }
template <class R> INLINE complex128 widen(Complex<R> a) { return {a.re, a.im}; }

INLINE float root(float a) { return sqrtf(a); }
INLINE double root(double a) { return sqrt(a); }
INLINE float inverse_root(float a) { return rsqrtf(a); }
INLINE double inverse_root(double a) { return rsqrt(a); }

struct Sum {
  INLINE double operator()(double a, double b) const { return a + b; }
};
struct Max {  // keeps NaN, which fmax would drop
  INLINE double operator()(double a, double b) const { return a > b || a != a ? a : b; }
};

// Lane 0 gets the result.
template <class Join>
INLINE double warp_reduce(double value, Join join) {
  for (int step = WARP / 2; step > 0; step /= 2)
    value = join(value, __shfl_down_sync(0xffffffffu, value, step));
  return value;
}

// Every thread of a full block calls this and gets the result, joined in a fixed order.
template <class Join>
INLINE double block_reduce(double value, Join join) {
  __shared__ double of_warp[BLOCK / WARP];
  value = warp_reduce(value, join);
  if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP] = value;
  __syncthreads();
  value = of_warp[0];
  for (int warp = 1; warp < BLOCK / WARP; ++warp) value = join(value, of_warp[warp]);
  __syncthreads();  // the next call reuses of_warp
  return value;
}

// The first pass of a reduction. The host makes the second, or reduce.cu does.
template <class Join>
INLINE void store_partial(double value, Join join, double* partials) {
  value = block_reduce(value, join);
  if (threadIdx.x == 0) partials[blockIdx.x] = value;
}

#endif

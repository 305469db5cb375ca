// The eigenvectors of many small positive semidefinite matrices; see primitives/eigen.py.
// One-sided Jacobi (Hestenes): rotations Q make the rows of QG orthogonal. The rows of Q are then the
// conjugate eigenvectors, and the norms of those of QG the eigenvalues. A block takes a matrix, and
// a thread a pair of rows, in the order of a round-robin tournament.
#include "common.cuh"

constexpr int MOST_SWEEPS = 40;

// (a, b) <- (c a - s phase b, s a + c phase b)
template <class T>
INLINE void rotate(T* a, T* b, int n, Real<T> c, Real<T> s, T phase) {
  for (int j = 0; j < n; ++j) {
    const T first = a[j], second = b[j] * phase;
    a[j] = first * c - second * s;
    b[j] = first * s + second * c;
  }
}

// Whether the rows had to be turned. Those whose square is below `negligible` are rounding.
template <class T>
INLINE bool make_orthogonal(T* g, T* q, int n, int i, int k, Real<T> rounding, Real<T> negligible) {
  typedef Real<T> R;
  T *a = g + i * n, *b = g + k * n, product = {};
  R aa = 0, bb = 0;
  for (int j = 0; j < n; ++j) {
    aa += inner(a[j], a[j]), bb += inner(b[j], b[j]);
    product = product + a[j] * conjugate(b[j]);
  }
  const R size = root(inner(product, product));
  if (!(size > rounding * root(aa) * root(bb)) || (aa < bb ? aa : bb) <= negligible) return false;
  const R zeta = (bb - aa) / (2 * size), steep = zeta < 0 ? -zeta : zeta;
  const R tangent = (zeta < 0 ? -1 : 1) / (steep + root(1 + zeta * zeta));
  const R c = 1 / root(1 + tangent * tangent);
  rotate(a, b, n, c, c * tangent, product * (1 / size));
  rotate(q + i * n, q + k * n, n, c, c * tangent, product * (1 / size));
  return true;
}

// It overwrites `grams`, each of trace at most one. `rotations` start as identities.
template <class T>
KERNEL jacobi(T* grams, index_t count, index_t n, double epsilon, T* rotations, Real<T>* values) {
  typedef Real<T> R;
  __shared__ int turned;
  const int seats = n + n % 2;  // with an odd count of rows, one sits each round out
  for (index_t matrix = blockIdx.x; matrix < count; matrix += gridDim.x) {
    T *g = grams + matrix * n * n, *q = rotations + matrix * n * n;
    bool is_done = false;
    for (int sweep = 0; sweep < MOST_SWEEPS && !is_done; ++sweep) {
      if (threadIdx.x == 0) turned = 0;
      __syncthreads();
      for (int round = 0; round < seats - 1; ++round) {
        for (int pair = threadIdx.x; pair < seats / 2; pair += blockDim.x) {
          const int i = (round + pair) % (seats - 1);
          const int k = pair ? (round + seats - 1 - pair) % (seats - 1) : seats - 1;
          if (k < n && make_orthogonal(g, q, n, i, k, R(n * epsilon), R(epsilon * epsilon / (n * n))))
            turned = 1;
        }
        __syncthreads();
      }
      is_done = !turned;
      __syncthreads();
    }
    for (int i = threadIdx.x; i < n; i += blockDim.x) {
      R square = 0;
      for (int j = 0; j < n; ++j) square += inner(g[i * n + j], g[i * n + j]);
      values[matrix * n + i] = root(is_done ? square : -1 - square);  // NaN, so that nothing is proved
    }
  }
}
FOR_ALL(jacobi)

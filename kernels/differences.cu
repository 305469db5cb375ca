// Forward differences and their adjoint; see primitives/differences.py.
#include "stencil.cuh"

template <class T>
KERNEL gradient(GRID_PARAMETERS, const T* __restrict__ x, T* __restrict__ out) {
  const Grid grid = GRID;
  FOR_PLACES(i, grid.size) {
    const Pixel p = locate(grid, i);
    store(grid, p, differences(grid, p, x), out);
  }
}
FOR_ALL(gradient)

template <class T>
KERNEL gradient_adjoint(GRID_PARAMETERS, const T* __restrict__ field, T* __restrict__ out) {
  const Grid grid = GRID;
  scatter(grid, [&](const Pixel& p, bool) { return fetch(grid, p, field); }, out);
}
FOR_ALL(gradient_adjoint)

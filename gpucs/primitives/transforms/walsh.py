"""The fast Walsh-Hadamard transform."""

from gpucs.backend import Array, kernels, on_host, threads
from gpucs.primitives.jit import compiled, times

DEVICE_TILE = 2048  # elements in shared memory: 32 KiB of complex128
HOST_TILE = 4096  # stays in the first-level cache


def walsh(x: Array) -> Array:
    """Transform x in place: orthonormal, in natural order, over all axes; its own inverse.

    The size is a power of two. Hadamard matrices are Kronecker products, so the transform of the
    flat array is that along every axis.
    """
    size, scale = x.size, x.size**-0.5
    tile = min(size, HOST_TILE if on_host(x) else DEVICE_TILE)
    if (size // tile).bit_length() % 2 == 0:  # the stages beyond a tile go in pairs
        tile //= 2
    if on_host(x):
        flat = x.reshape(-1)
        threads.share(_tiles, size // tile, size, flat, tile, x.real.dtype.type(scale))
    else:
        blocks, shared = min(size // tile, kernels.MAX_BLOCKS), tile * x.dtype.itemsize
        kernels.launch("walsh:walsh_tiles", x, blocks, x, size, tile, scale, shared=shared)
    span = tile
    while span < size:
        if on_host(x):
            threads.share(_stages, span, size // 2, flat, span)
        else:
            kernels.launch_over("walsh:walsh_stages", x, size // 4, x, size, span)
        span *= 4
    return x


@compiled
def _stages(start: int, stop: int, x: Array, span: int) -> None:
    for base in range(start, x.size, 4 * span):
        p, q, r, s = x[base:], x[base + span :], x[base + 2 * span :], x[base + 3 * span :]
        for j in range(stop - start):
            a, b, c, d = p[j] + q[j], p[j] - q[j], r[j] + s[j], r[j] - s[j]
            p[j], q[j], r[j], s[j] = a + c, b + d, a - c, b - d


@compiled
def _tiles(start: int, stop: int, x: Array, tile: int, scale: float) -> None:
    for index in range(start, stop):
        part, span = x[index * tile : (index + 1) * tile], 1
        for j in range(tile):
            part[j] = times(part[j], scale)
        if tile >= 4:  # spelt out, since runs of one element would not vectorise
            for j in range(0, tile, 4):
                a, b = part[j] + part[j + 1], part[j] - part[j + 1]
                c, d = part[j + 2] + part[j + 3], part[j + 2] - part[j + 3]
                part[j], part[j + 1], part[j + 2], part[j + 3] = a + c, b + d, a - c, b - d
            span = 4
        while 4 * span <= tile:
            _stages(0, span, part, span)
            span *= 4
        if span < tile:
            low, high = part[:span], part[span:]
            for j in range(span):
                low[j], high[j] = low[j] + high[j], low[j] - high[j]

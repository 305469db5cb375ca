"""Volumes in slabs, and the cone beam."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import gpucs
from bench.common import best_time, in_new_process, peak_bytes, relative, table
from gpucs import operators as ops
from gpucs.backend import threads
from gpucs.slabs.sizes import held_bytes


def part(shape, rng, slices=slice(None)):
    """A cylinder with pores and inclusions, whose line integrals are about one."""
    z, y, x = (np.linspace(-1, 1, n, dtype=np.float32) for n in shape)
    z, y = z[slices, None, None] * np.float32(shape[0] / shape[1]), y[:, None]
    volume = np.zeros((len(z), *shape[1:]), np.float32) + (x**2 + y**2 < 0.7)
    for height, a, b, size in rng.uniform(-0.5, 0.5, (24 * shape[0] // shape[1], 4)).tolist():
        away = (z - 2 * height * shape[0] / shape[1]) ** 2 + (y - a) ** 2 + (x - b) ** 2
        volume += np.float32(0.4 * np.sign(size)) * (away < size**2 / 4)
    return volume.clip(0) * np.float32(1.5 / shape[1])


def noisy(b, size, rng):
    return b + np.float32(size) * rng.standard_normal(b.shape, np.float32)


def sinograms(shape, seed):
    """Half as many measurements as voxels, made a few slices at a time."""
    angles, rng = np.linspace(0, np.pi, shape[1] // 2, endpoint=False), np.random.default_rng(seed)
    b = np.empty((len(angles), shape[0], shape[2]), np.float32)
    for first in range(0, shape[0], 16):
        x = part(shape, np.random.default_rng(seed), slices := slice(first, first + 16))
        b[:, slices] = noisy(ops.Radon(x.shape, angles) @ x, 0.02, rng)
    return ops.Radon(shape, angles), b


def problems(side, rng):
    shape = (side,) * 3
    x = part(shape, rng)
    A, b = sinograms(shape, 1)
    yield "CT", A, b, {"lam": 0.06}
    yield "CT, x ≥ 0", A, b, {"lam": 0.06, "nonneg": True}
    A = ops.ConeBeam(shape, 2 * A.geometry.angles, shape[1:], source_distance=4 * side)
    yield "cone beam, x ≥ 0", A, noisy(A @ x, 0.02, rng), {"lam": 0.06, "nonneg": True}
    x, line = x * np.float32(side / 2), np.exp(-(np.arange(-3, 4) ** 2) / 3)
    yield "denoising", ops.Identity(shape), noisy(x, 0.1, rng), {"lam": 0.08}
    kernel = np.einsum("i,j,k", line, line, line) / line.sum() ** 3
    A = ops.Convolution(kernel, shape, "valid")
    yield "7³ blur", A, noisy(A @ x, 0.02, rng), {"lam": 0.003}
    turns, places = np.arange(4).reshape(4, 1, 1, 1) * np.pi / 2, np.linspace(-1, 1, side)
    maps = np.exp((0.8 + 1j) * (np.cos(turns) * places + np.sin(turns) * places[:, None]))
    maps = np.complex64(maps / np.linalg.norm(maps, axis=0)).repeat(side, axis=1)
    lines = (rng.random(shape[1:]) < 0.25) | (np.hypot(places, places[:, None]) < 0.15)
    A = ops.Sense(maps, lines)
    yield "4 coils", A, noisy(A @ x, 0.02, rng), {"lam": 0.008}


def traced(solve):
    """Its result, its CPU seconds, and the most bytes that NumPy's new arrays held."""
    tracemalloc.start()
    started, result = time.process_time(), solve()
    seconds, peak = time.process_time() - started, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, seconds, peak


def slabs(setting):
    """A whole solve beside one in about half its memory. Bytes count the inputs."""
    side, rows = setting.size or 128, []
    for name, A, b, options in problems(side, setting.rng()):
        whole, seconds, peak = traced(lambda: gpucs.tv(A, b, **options))  # noqa: B023
        peak, inputs = peak + held_bytes((A, b)), held_bytes((A, b))
        memory = peak * (0.6 if "blur" in name else 0.5)  # half leaves a blur too little
        cut, its_seconds, its_peak = traced(lambda: gpucs.tv(A, b, **options, memory=memory))  # noqa: B023
        assert whole.converged and cut.converged and "slabs" in cut.method
        pairs = (
            (whole.iterations, cut.iterations),
            (whole.matvecs, cut.matvecs),
            (peak / side**3, (its_peak + inputs) / side**3),
        )
        cells = [f"{first:.0f}, {second:.0f}" for first, second in pairs]
        rows.append((name, *cells, cut.matvecs / whole.matvecs, its_seconds / seconds))
    header = "steps", "products", "bytes a voxel", "ratio of products", "ratio of CPU time"
    table((f"{side}³: whole, in slabs", *header), rows)


def _on_workers(file, shape, workers):
    import distributed

    A = ops.Radon(shape, np.linspace(0, np.pi, shape[1] // 2, endpoint=False))
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        where = {"scheduler": client, "slab": shape[1] // 4, "nonneg": True}
        small, b = sinograms((shape[1] // 2, 16, 16), 0)  # so that no import is timed
        gpucs.solve_volume(small, b, 0.06, store=f"{file}-first-{workers}.zarr", **where)
        started = sum(client.run(time.process_time).values())
        result = gpucs.solve_volume(A, file, 0.06, store=f"{file}-{workers}.zarr", **where)
        spent = sum(client.run(time.process_time).values()) - started
        peaks = peak_bytes() / 2**20, max(client.run(peak_bytes).values()) / 2**20
    assert result.converged
    return result.matvecs, result.seconds, spent, spent / result.matvecs, *peaks


def workers(setting):
    """CT with x ≥ 0 on Dask: one worker and two, and then ten times the slices."""
    side, rows = setting.size or 128, []
    with tempfile.TemporaryDirectory() as folder:
        for depth, count in ((side, 1), (side, 2), (10 * side, 2)):
            shape, file = (depth, side, side), Path(folder, f"{depth}.npy")
            np.save(file, sinograms(shape, setting.seed)[1])
            found = in_new_process(_on_workers, file, shape, count)
            rows.append(("×".join(map(str, shape)), count, *found))
    times = "seconds", "workers' CPU seconds", "CPU seconds a product"
    table(("volume", "workers", "products", *times, "caller, MiB", "worker, MiB"), rows)


def _within(side, memory, seed):
    A, b = sinograms((side,) * 3, seed)
    result = gpucs.tv(A, b, 0.06, nonneg=True, memory=memory)
    facts = result.status, result.gap, result.iterations, result.matvecs, result.seconds
    return *facts, peak_bytes() / 1e9


def cube(setting):
    """One 512³ CT volume with x ≥ 0, given 80 bytes a voxel. The peak is the whole process's."""
    side = setting.size or 512
    row = in_new_process(_within, side, 80 * side**3, setting.seed)
    table(("side", "status", "gap", "steps", "products", "seconds", "peak, GB"), [(side, *row)])


def _rtk(A, x, y):
    """RTK's Joseph projector and its transpose. Its y is our z, and its z is our rows."""
    import itk

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads.count())
    geometry, kind = itk.ThreeDCircularProjectionGeometry.New(), itk.Image[itk.F, 3]
    distance = A.geometry.source_distance
    for angle in A.geometry.angles:
        geometry.AddProjection(distance, 2 * distance, float(np.degrees(angle)))

    def centred(values, size=1.0):
        image = itk.image_from_array(np.ascontiguousarray(values))
        image.SetSpacing([size] * 3)
        image.SetOrigin([-size * (n - 1) / 2 for n in values.shape[::-1]])
        return image

    def product(filters, start, size, given):
        step = filters[kind, kind].New()
        step.SetGeometry(geometry)
        step.SetInput(0, centred(np.zeros_like(start), size))
        step.SetInput(1, given)
        step.Update()
        return itk.array_from_image(step.GetOutput())

    volume, views = (
        centred(x := x.swapaxes(0, 1)),
        centred(y, 2.0),
    )  # RTK's rays end at the detector
    return (
        lambda: product(itk.JosephForwardProjectionImageFilter, y, 2.0, volume),
        lambda: product(itk.JosephBackProjectionImageFilter, x, 1.0, views).swapaxes(0, 1),
    )


def cone(setting):
    """The cone beam's projector and its adjoint beside RTK's, on the CPU."""
    side = setting.size or 128
    angles = np.linspace(0, 2 * np.pi, side // 2, endpoint=False)
    A = ops.ConeBeam((side,) * 3, angles, (side, side), source_distance=3 * side)
    x = part(A.ishape, setting.rng())
    x[:4] = x[-4:] = 0  # RTK's rays end at the centres of the outer voxels, and ours beyond them
    y, inner, rows = A @ x, (slice(2, -2),) * 3, []
    pairs = zip((lambda: A @ x, lambda: A.H @ y), _rtk(A, x, y), strict=True)
    for name, calls in zip(("project", "back-project"), pairs, strict=True):
        seconds, spent, results = [], [], []
        for call in calls:
            call()
            started = time.process_time()
            least, result = best_time(call)
            seconds.append(least)
            spent.append(time.process_time() - started)
            results.append(result[inner])
        rows.append(
            (name, *seconds, seconds[1] / seconds[0], spent[1] / spent[0], relative(*results))
        )
    ratios = "ratio", "ratio of CPU time", "difference"
    table((f"{side}³, {len(angles)} views", "gpucs, s", "RTK, s", *ratios), rows)

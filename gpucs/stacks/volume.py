"""`solve_volume`."""

import hashlib
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from gpucs import checks
from gpucs.api import budget, imaging, penalised, priors, volumes
from gpucs.api.call import Call
from gpucs.api.measurements import Noise
from gpucs.api.options import START, Options, with_options
from gpucs.api.volumes import Described, Request
from gpucs.backend import CPU, devices, threads, to_host
from gpucs.backend.capacity import in_units
from gpucs.io.axes import Axes
from gpucs.io.reading import describe
from gpucs.io.store import axes_as_json
from gpucs.io.volume_store import Planes, VolumeStore
from gpucs.priors.named.tv import TV
from gpucs.result import Result
from gpucs.slabs import sizes
from gpucs.slabs.certificate import Answer
from gpucs.slabs.cuts import CannotCut
from gpucs.slabs.job import Job, Layout
from gpucs.slabs.site import Site
from gpucs.stacks import origin

BAND = 2**25  # bytes of an input that the caller holds at a time
USUAL_ROOM = 0.8  # of what is free
PROBED_ROWS = 3  # whose products stand for the operator in a store


@with_options(START)
def solve_volume(
    A: Any,
    b: Any,
    lam: Any,
    *,
    store: str | os.PathLike[str],
    slab: int | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    threads_per_worker: int | None = None,
    memory: float | None = None,
    isotropic: bool = True,
    nonneg: bool = False,
    real: bool = False,
    weights: Any = None,
    noise: str = "gaussian",
    background: Any = 0,
    spacing: Any = None,
    axes: Axes | None = None,
    **options: Unpack[Options],
) -> Result:
    """Total variation on one large volume, in slabs over Dask's workers, with one duality gap.

    It minimises the objective of `tv`. The state is kept in a Zarr store, so no process holds the
    whole volume, and a rerun resumes from the last whole round. All the workers must see the store
    under the same path.

    Parameters
    ----------
    A : operator
        An `Identity`, `Mask`, `Radon`, `ConeBeam` or `Convolution` of a volume, or a `Sense` with
        whole readouts along the first axis.
    b : array or path
        The data. A file, or anything else with a shape that can be sliced, is read in parts.
    lam : float or "auto"
        λ, the weight of the prior. "auto" chooses it on the middle slices.
    store : path
        The Zarr store, which is created or resumed.
    slab : int, optional
        The slices in a slab. By default the most that fit, with a slab for each worker at least.
    scheduler : str or Client, optional
        A Dask cluster. Without one, a local cluster is started.
    workers : int, optional
        The processes of a local cluster: by default one for each GPU if `device` asks for GPUs,
        else one for each core.
    threads_per_worker : int, optional
        The threads that one task may use.
    memory : float, optional
        The bytes that one task may hold on its device. By default, most of what is free.
    isotropic, nonneg, real, noise, spacing
        As for `tv`.
    weights, background : float, array or path, optional
        As for `tv`. They are read as b is.
    axes : Axes, optional
        The volume's axes, which the store keeps.

    Returns
    -------
    Result
        Its `x` is the store's Zarr array "x", which is read on indexing. `iterations` counts the
        steps of this call. A callback gets no x.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> ball = np.linalg.norm(np.mgrid[-16:16, -16:16, -16:16], axis=0) < 10
    >>> b = ball + 0.1 * np.random.default_rng(0).standard_normal(ball.shape)
    >>> A = gpucs.operators.Identity(b.shape)
    >>> result = gpucs.solve_volume(A, b, 0.1, store="ball.zarr", slab=16)  # doctest: +SKIP
    >>> result.converged, round(float(result.x[16, 16, 16]), 1)  # doctest: +SKIP
    (True, 1.0)
    """
    from gpucs.stacks import cluster, on_workers

    if scheduler is not None and workers is not None:
        raise ValueError("workers sizes a local cluster, so cannot be used with scheduler.")
    device = devices.requested(options.get("device")) or "cpu"
    call = Call("solve_volume", options | {"device": "cpu" if scheduler else device}, None)
    model = Noise(_opened(weights), noise, _opened(background))
    nonneg = checks.flag("nonneg", nonneg) or model.counted
    prior = priors.checked(TV(isotropic, spacing), nonneg, CPU)
    lam, real = penalised.check_balance(b, lam, None)[0], checks.flag("real", real) or nonneg
    request = Request(A, _opened(b), lam, None, prior, model, None, real)
    slab = slab if slab is None else checks.count("slab", slab)
    memory = memory if memory is None else checks.number("memory", memory, cure="Pass bytes.")

    with ExitStack() as stack:
        stack.enter_context(_naming_what_cannot_be_cut(call, request))
        stack.enter_context(call.active())
        volume = volumes.describe(call, request)
        gpus = [] if scheduler is not None else cluster.visible_gpus(device)
        device = device if scheduler is not None else "cuda" if gpus else "cpu"
        most = -(-volume.job.cut.ishape[0] // (slab or 4 * sizes.HALO))
        usual = len(gpus) or min(most, threads.count())
        workers = checks.count("workers", usual if workers is None else workers)
        if threads_per_worker is None:
            threads_per_worker = 1 if scheduler is not None else max(1, threads.count() // workers)
        each = checks.count("threads_per_worker", threads_per_worker)

        settings = _settings(volume, lam)
        results = VolumeStore(Path(store).expanduser(), settings)
        stack.enter_context(results.locked())
        origin.require_same_record(results, settings)
        inputs = _copied_inputs(results, volume, request.b)
        environments = cluster.worker_environments(workers, gpus, each)
        client = stack.enter_context(cluster.connected(scheduler, environments))
        free, name = on_workers.least_free(client, device)
        tasks = sum(client.nthreads().values())
        job = _cut(volume.job, slab, memory or USUAL_ROOM * free, tasks)
        if lam == "auto":
            lam = _chosen_lam(call, request, volume, results, memory)
        crew = on_workers.OnWorkers(job, results, inputs, client, device, each)
        stack.enter_context(crew.team)

        def image(answer: Answer, is_final: bool) -> Any:
            if not is_final:
                return None
            results.set_result(None)
            crew.map(_publish, [(answer,)] * len(job.slabs))
            return results.x()

        limits = call.limits(imaging.DEFAULT_TOL)
        result = replace(volumes.run(call, crew, lam, limits, image, crew.resumed()), device=name)
        results.set_result(result.summary())
        if axes is not None:
            results.group.attrs["axes"] = axes_as_json(axes)
        results.remove("inputs")
        for array, generation in (results.record() or {}).get("generations", {}).items():
            results.remove(f"state/{array}-{1 - generation}")
        return result


def _opened(value: Any) -> Any:
    return describe(value) if isinstance(value, str | os.PathLike) else value


@contextmanager
def _naming_what_cannot_be_cut(call: Call, request: Request) -> Iterator[None]:
    try:
        yield
    except CannotCut as cause:
        needed = in_units(budget.room_for(call, request, math.inf)[0])
        raise ValueError(
            f"This volume cannot be cut into slabs, since {cause}. Whole, gpucs.tv needs about "
            f"{needed} for it."
        ) from None


def _settings(volume: Described, lam: Any) -> dict[str, Any]:
    """What the optimum depends on, beside the inputs. A few blocks stand for the operator."""
    job, cut = volume.job, volume.job.cut
    sums = []
    for row in np.linspace(0, cut.rows - 1, PROBED_ROWS + 2)[1:-1].round().astype(int).tolist():
        for seen in cut.slices_seen(rows := range(row, row + 1)):
            for part in (seen[k : k + sizes.HALO] for k in range(0, len(seen), sizes.HALO)):
                sums += origin.fingerprint(cut.block(rows, part, volume.read))["sums"]
    return {
        "A": {"shape": f"{type(cut).__name__} {cut.ishape} {cut.oshape}", "sums": sums},
        "lam": lam,
        "isotropic": job.isotropic,
        "spacing": list(job.spacing),
        "nonneg": job.nonneg,
        "noise": "poisson" if job.is_counted else "gaussian",
        "dtype": job.dtype.name,
    }


def _bands(layout: Layout) -> Iterator[range]:
    step = max(1, BAND * layout.planes // layout.nbytes)
    return (range(layout.planes)[first : first + step] for first in range(0, layout.planes, step))


def _copied_inputs(results: VolumeStore, volume: Described, b: Any) -> dict[str, Planes]:
    """Copy them into the store, where the workers read them. Refuse any that have changed."""
    arrays, digests = {}, {}
    for name, layout in volume.job.inputs.items():
        arrays[name], digest = results.planes(f"inputs/{name}", *layout), hashlib.sha256()
        for planes in _bands(layout):
            arrays[name].write(planes, values := volume.read(name, planes))
            for plane in np.moveaxis(values, layout.axis, 0):
                digest.update(origin.digest(plane))
        digests[name] = digest.hexdigest()
    digests.pop("x0", None)
    if volume.job.cut.moves_b:  # whose rounding may differ between machines
        digests["b"] = origin.digest(to_host(checks.raw_array("b", b[...]))).hex()
    kept = results.group.attrs.get("digests") if results.record() else None
    for name in sorted(digests.keys() | (kept or {}).keys()):
        if kept and kept.get(name) != digests.get(name):
            results.remove("inputs")
            raise origin.refusal(results, name)
    if not kept:
        results.group.attrs.update({"digests": digests, "chosen_lam": None})
    return arrays


def _cut(job: Job, slab: int | None, room: float, tasks: int) -> Job:
    if slab is not None:
        found = sizes.with_slabs(job, slab)
        if (needed := sizes.needed(found, "worker")) > room:
            raise MemoryError(
                f"slab is {slab}, for which a task needs {in_units(needed)}, but it may hold "
                f"{in_units(room)}. Pass a thinner slab, or leave it out."
            )
        return found
    if (fitted := sizes.fitted(job, room, "worker", tasks)) is None:
        raise MemoryError(
            f"Even the thinnest slab needs {in_units(sizes.least(job, 'worker'))}, but a task may "
            f"hold {in_units(room)}. Use fewer workers or larger ones, or bin the data."
        )
    return fitted


def _chosen_lam(
    call: Call, request: Request, volume: Described, results: VolumeStore, memory: float | None
) -> float:
    """The store's, or one that is chosen in the caller's own process."""
    if (lam := results.group.attrs.get("chosen_lam")) is None:
        room = memory or USUAL_ROOM * call.device.free()
        slices = int(volume.job.cut.ishape[0] * room / budget.room_for(call, request, math.inf)[0])
        lam = volumes.sampled_lam(call, volume, slices, imaging.tv)
        results.group.attrs["chosen_lam"] = lam
    return float(lam)


def _publish(site: Site, answer: Answer) -> None:
    site.arrays.write("answer", site.slab.slices, answer.slices(site, site.slab.slices))

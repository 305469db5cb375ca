"""What is learnt of a volume before any step: whether its data is sound, and how A measures it."""

import math
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, cast, copied, to_host
from gpucs.linear.majoriser import at_knots
from gpucs.operators.bases import COSINE
from gpucs.primitives import huber
from gpucs.primitives.vectors import read_dot
from gpucs.slabs.cuts import CannotCut
from gpucs.slabs.job import Job
from gpucs.slabs.site import Crew, Site

FAINT = 1e-8  # ‖A·1‖²/‖1‖² over ‖A‖², below which rounding could hide what A says of the mean
PROBED_SLICES = 2  # of an operator that treats every slice alike


class Part(NamedTuple):
    """Of one slab's rows. W has the misfit's typical curvatures, and aⱼ is A·(ones in slab j)."""

    slabs: list[int]  # the j that these rows see
    gram: Array  # ⟨aⱼ, Waₖ⟩
    fits: Array  # ⟨aⱼ, Wb⟩
    weighted_square: float  # ⟨b, Wb⟩
    square: float
    largest: float
    counts: float
    unexplained: int  # counts that neither a flat image nor the background could cause


class Survey(NamedTuple):
    gram: Array
    fits: Array
    level: complex  # of the constant image that fits best
    null_misfit: float  # roughly that of this image
    b_norm: float
    largest_datum: float
    curvature: float  # the misfit's typical second derivative
    spectra: list[Array]  # for each window: C ⪰ AᴴA at a few knots, or one bound for all of it

    @property
    def norm(self) -> float:
        """About ‖A‖."""
        return max(float(spectrum.max()) for spectrum in self.spectra) ** 0.5


def survey(crew: Crew) -> Survey:
    job = crew.job
    parts, spectra = zip(*crew.map(_survey, [()] * len(job.slabs)), strict=True)
    parts = tuple(part for part in parts if part is not None)
    if sum(part.unexplained for part in parts):
        raise ValueError(
            "b has counts where A sends no light from a flat image, and background is zero "
            "there. Pass a background, or drop those measurements with weights of zero."
        )
    gram = np.zeros((len(job.slabs),) * 2, np.result_type(job.dtype, np.float64))
    fits = np.zeros_like(gram[0])
    for part in (part for part in parts if part.slabs):
        gram[np.ix_(part.slabs, part.slabs)] += part.gram
        fits[part.slabs] += part.fits
    flat, fit = float(gram.sum().real), fits.sum().item()
    level = fit / (flat or 1.0)
    level = max(level.real, 0.0) if job.nonneg else level
    explained = 2 * (fit * level.conjugate()).real - flat * abs(level) ** 2
    mean_count = sum(part.counts for part in parts) / math.prod(job.cut.oshape)
    found = Survey(
        gram,
        fits,
        level,
        (sum(part.weighted_square for part in parts) - explained) / 2,
        sum(part.square for part in parts) ** 0.5,
        max(part.largest for part in parts),
        1 / (mean_count or 1.0),
        list(spectra),
    )
    if not found.norm:
        raise ValueError("weights are all zero, so nothing is measured; make some positive.")
    if not job.is_counted and flat <= FAINT * found.norm**2 * math.prod(job.cut.ishape):
        raise CannotCut("A hardly measures a constant image, which the proof across slabs needs")
    return found


def _survey(site: Site) -> tuple[Part | None, Array]:
    _check_rows(site, site.slab.window_rows)
    return _of_rows(site) if site.slab.rows else None, _spectrum(site)


def _check_rows(site: Site, rows: range) -> None:
    job, xp = site.job, site.xp
    where = f"in rows {max(rows.start, 0)} to {min(rows.stop, job.cut.rows) - 1} of its axis"
    where += f" {job.cut.axis}"
    for name in job.inputs.keys() & {"weights", "background"}:
        values = site.read(name, rows)
        if not bool(xp.all(xp.isfinite(values) & (values >= 0))):
            raise ValueError(f"{name} must be finite and not negative, but is not {where}.")
        if name == "weights" and job.is_counted and not bool(xp.all((values == 0) | (values == 1))):
            raise ValueError(
                "noise='poisson' weighs each count by itself, so weights may only be 0, to drop a "
                "measurement, or 1."
            )
    data = site.data(rows, job.dtype)
    if not bool(xp.all(xp.isfinite(data.b))):
        raise ValueError(
            f"b must be finite, but holds NaN or infinity {where}. Replace those values, or give "
            "them weights of zero."
        )
    if data.counts is not None and bool(xp.any(data.counts < 0)):
        raise ValueError(
            f"b holds negative values {where}. Photon counts cannot be; pass them raw, with "
            "background=."
        )


def _of_rows(site: Site) -> Part:
    job, xp, rows = site.job, site.xp, site.slab.rows
    data = site.data(rows, np.float64)
    ones = np.ones(job.cut.ishape[0])
    images: dict[int, Array] = {}
    for seen in job.cut.slices_seen(rows):
        for k, slab in enumerate(job.slabs):
            if part := range(max(seen.start, slab.slices.start), min(seen.stop, slab.slices.stop)):
                image = site.operator(rows, part, data).forward(site.levels(part, ones))
                images[k] = images.get(k, 0) + cast(image, data.b.dtype)
    curvatures = data.inverse_counts()

    def inner(u: Array, v: Array) -> complex:
        v = v if curvatures is None else v * curvatures
        return (
            complex(read_dot(u, v), read_dot(u * 1j, v))
            if job.dtype.kind == "c"
            else read_dot(u, v)
        )

    gram = np.array([[inner(u, v) for v in images.values()] for u in images.values()])
    counts, unexplained = 0.0, 0
    if data.counts is not None:
        flat = sum(images.values(), xp.zeros_like(data.b))
        is_unlit = (flat <= 0) & (data.background == 0) & (data.counts > 0)
        counts, unexplained = float(xp.sum(data.counts)), int(xp.sum(is_unlit))
    return Part(
        list(images),
        gram.reshape(len(images), len(images)),
        np.array([inner(image, data.b) for image in images.values()]),
        inner(data.b, data.b).real,
        read_dot(data.b, data.b),
        float(xp.max(abs(data.b))),
        counts,
        unexplained,
    )


def _spectrum(site: Site) -> Array:
    job, cut, (_, _, window, rows) = site.job, site.job.cut, site.slab
    data = site.data(rows, job.dtype)
    if cut.white_norm is not None:
        weight = 1.0 if data.roots is None else float(site.xp.max(data.roots))
        return np.array((weight * cut.white_norm) ** 2)
    if cut.is_uniform and data.roots is None:
        window = rows = window[:PROBED_SLICES]
    knots = to_host(at_knots(site.operator(rows, window, data), COSINE, data.b))
    return knots.max(axis=0, keepdims=True) if window != site.slab.window else knots


def start(site: Site, level: complex | None) -> float:
    """Write a first state, and return the slab's total variation.

    x is the user's, a constant at `level`, or the operator's direct image.
    """
    job, slices, rows = site.job, site.slab.slices, site.slab.rows
    if "x0" in job.inputs:
        x = copied(site.read("x0", slices), job.dtype)
    elif level is not None:
        x = cast(site.levels(slices, np.full(job.cut.ishape[0], level)), job.dtype)
    else:
        seeing = job.cut.rows_seeing(slices)
        data = site.data(seeing, job.dtype)
        x = cast(site.operator(seeing, slices, data).direct(data.b), job.dtype)
    site.write("x", slices, x := feasible(job, x))
    for name, layout in job.state.items():
        if name != "x":
            planes = rows if name in ("h", "mean_y", "r") else slices
            site.write(
                name, planes, site.xp.zeros(layout.shape_of(len(planes)), dtype=layout.dtype)
            )
    return float(huber.value(job.stencil(len(slices)), x, 0.0))


def feasible(job: Job, x: Array) -> Array:
    """It overwrites x."""
    if job.nonneg:
        x *= x > 0
    return x

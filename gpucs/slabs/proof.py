"""One lower bound for the whole volume, from tasks that each see one slab and write nothing.

As in problems/certificate/proof.py, take any y, any g, and any s ≤ 0 if x ≥ 0, and let
e = Aᴴy/λ − s − ∇ᴴg. With P at least the largest |g|, every x' and every t ≤ 1/P have

    objective(x') ≥ dual(ty) − tλ⟨e, x'⟩.

Both slabs at a face take the stored value of g across it, so their parts of g make one field. Each
computes its own part of e in double precision. Running sums along the three axes carry e off: they
give a field whose ∇ᴴ is e less its mean, and the largest value of that field is added to P. The
mean must be mere rounding, or nothing is proven. It is charged, as is the rounding of the products.

The dual is concave in t and zero at zero. So each slab evaluates its share on one ladder of t, and
straight lines between the rungs lie below the whole.

The bound relies on what that file lists, and on each `Cut` listing every row that reads a slice.
The tests remove each guard in turn, and must then find a false bound.
"""

import math
from typing import NamedTuple

import numpy as np

from gpucs.backend import Array, cast, copied, real_type, to_host, with_precision
from gpucs.primitives.differences import gradient_adjoint
from gpucs.primitives.dual_bound import largest_square
from gpucs.primitives.vectors import combine, read_dot, read_grams, scaled
from gpucs.problems.certificate.proof import EPSILON, ROUNDINGS
from gpucs.slabs.job import Job, hull
from gpucs.slabs.repair import Repair
from gpucs.slabs.site import Data, Site
from gpucs.slabs.survey import Survey

LADDER = 1 / (1 + np.append(0, 3.0 ** np.arange(-8, 3)))  # of t, downwards


class Share(NamedTuple):
    """One slab's part of the proof."""

    duals: Array  # on the ladder, of its own rows
    y_square: float  # of its own rows
    peak: float  # of |g|
    carried: tuple[float, float]  # the largest running sums of e along the two axes of a slice
    means: Array  # of e in each slice
    summands: float  # the sum of the moduli of all that e was formed from


def stored_y(site: Site, rows: range, data: Data, lam: float) -> Array:
    """In double precision, and within the domain of the dual."""
    if site.job.is_plain_denoising:  # then the fields give the y that meets the equality
        first, last = faces(site)
        g = with_precision(_stored_g(site, last), np.float64)
        y = gradient_adjoint(site.job.stencil(len(rows) + 1), g)[:-1]
        y[0] += site.job.scales[0] * with_precision(first, np.float64)
        return scaled(lam, y + stored_s(site) if site.job.nonneg else y)
    y = with_precision(site.read("mean_y", rows), np.float64)
    if data.counts is None:
        return y
    return site.xp.maximum(site.xp.where(data.counts > 0, y, site.xp.minimum(y, 0.0)), -1.0)


def rows_of(site: Site) -> range:
    """Those that read the slab, and its own."""
    return hull(site.job.cut.rows_seeing(site.slab.slices), site.slab.rows)


def faces(site: Site) -> tuple[Array, Array]:
    """The stored g across the slab's first face and its last. None crosses the volume's ends."""
    slices, (depth, *plane) = site.slab.slices, site.job.cut.ishape
    first, last = (
        site.read("mean_g", range(k - 1, k))[0, 0]
        if 0 < k < depth
        else site.xp.zeros(tuple(plane), dtype=site.job.dtype)
        for k in (slices.start, slices.stop)
    )
    return first, last


def _stored_g(site: Site, last: Array) -> Array:
    """With this value across the last face, and a spare slice of zeros beyond it."""
    job, slices = site.job, site.slab.slices
    g = site.xp.zeros(job.stencil(len(slices) + 1).field_shape, dtype=job.dtype)
    g[:, :-1] = site.read("mean_g", slices)
    g[0, -2] = last
    return g


def stored_s(site: Site) -> Array:
    return site.xp.minimum(site.read("mean_s", site.slab.slices), 0)


def duals_on_ladder(site: Site, data: Data, y: Array, rows: range) -> Array:
    """The share of the slab's own rows in dual(ty). It is −∞ where ty leaves the domain."""
    if not site.slab.rows:
        return np.zeros(len(LADDER))
    xp, y = site.xp, site.own_rows(y, rows)
    if data.counts is None:
        square, inner, _ = read_grams((y, site.own_rows(data.b, rows)))[0]
        return LADDER * inner - LADDER**2 * square / 2
    counts, background = (site.own_rows(v, rows) for v in (data.counts, data.background))
    lit, linear = y * (counts > 0), read_dot(background, y)
    if bool(xp.any(y - lit > 0)):
        return np.full(len(LADDER), -math.inf)
    least, least_lit = float(xp.min(y)), float(xp.min(lit))
    return np.array(
        [
            read_dot(counts, xp.log1p(t * lit)) - t * linear
            if t * least >= -1 and t * least_lit > -1
            else -math.inf
            for t in LADDER.tolist()
        ]
    )


def prove(site: Site, lam: float, levels: Array, allowed: float, rho: float) -> Share:
    """For the stored y less W·A·levels, and fields that are repaired until |g| ≤ 1 + allowed."""
    job, xp, slices, rows = site.job, site.xp, site.slab.slices, rows_of(site)
    data = site.data(rows, np.float64)
    shift = site.measured(rows, data, lambda part: site.levels(part, levels))
    shift = shift if data.counts is None else shift * data.inverse_counts()
    y = combine(1.0, stored_y(site, rows, data, lam), -1.0, shift, out=shift)
    duals, own = duals_on_ladder(site, data, y, rows), site.own_rows(y, rows)
    y_square = read_dot(own, own) if site.slab.rows else 0.0
    del own, shift
    e = site.operator(rows, slices, data).adjoint(y)
    del y, data
    e *= 1 / lam
    summands = float(xp.sum(abs(e)))
    first, last = faces(site)
    e[0] -= job.scales[0] * with_precision(first, np.float64)
    g, s = _repaired(site, e, last, allowed, rho)

    # Only what follows is trusted.
    g = with_precision(g, np.float64)
    g[0, -2], g[:, -1] = last, 0
    stencil = job.stencil(len(slices) + 1)
    peak = largest_square(stencil, g) ** 0.5
    e -= gradient_adjoint(stencil, g)[:-1]
    del g
    if s is not None:
        e -= (s := xp.minimum(s, 0))
        summands -= float(xp.sum(s))
    summands += 2 * sum(job.scales) * peak * e.size
    carried = []
    for axis in (2, 1):
        means = xp.mean(e, axis=axis, keepdims=True)
        e -= means
        carried.append(float(xp.max(abs(xp.cumsum(e, axis=axis)))))
        e = means
    return Share(duals, y_square, peak, (carried[1], carried[0]), to_host(e).reshape(-1), summands)


def _repaired(
    site: Site, goal: Array, last: Array, allowed: float, rho: float
) -> tuple[Array, Array | None]:
    """g, and s in double precision. The sum of s stays, since y has been balanced against it."""
    job, xp = site.job, site.xp
    repair = Repair(job, _stored_g(site, last), copied(goal, job.dtype), allowed)
    if not job.nonneg:
        return repair.field(None), None
    total = float(xp.sum(cast(stored_s(site), np.float64)))
    s = cast(repair.move_box(stored_s(site), rho), np.float64) if total and allowed else None
    if s is None or not (moved := float(xp.sum(s))) < 0:
        s = cast(stored_s(site), np.float64)
    else:
        s = scaled(total / moved, s)
    return repair.field(cast(s, job.dtype)), s


def dual_at(duals: Array, most: float) -> float:
    """The best that the ladder proves of dual(ty), for t up to `most`."""
    is_known = np.isfinite(duals)
    rungs, values = np.append(LADDER[is_known], 0)[::-1], np.append(duals[is_known], 0)[::-1]
    return float(max(np.interp(most, rungs, values), values[rungs <= most].max()))


def bound(
    job: Job, survey: Survey, lam: float, shares: list[Share], x_norm: float, misfit: float
) -> float:
    """On the optimum, given ‖x‖ and the misfit of an x near it."""
    voxels, rounding = math.prod(job.cut.ishape), job.cut.rounding
    means = np.concatenate([share.means for share in shares])
    mean = means.mean()
    if not abs(mean) * voxels <= ROUNDINGS * rounding * sum(share.summands for share in shares):
        return 0.0
    carried = abs(np.cumsum(means - mean)).max(), *np.max([s.carried for s in shares], axis=0)
    peak = float(np.max([share.peak for share in shares]))
    peak += math.hypot(*np.divide(carried, job.scales)) * (1 + EPSILON * max(job.cut.ishape) ** 2)

    y_norm = sum(share.y_square for share in shares) ** 0.5
    excess = 0.0
    excess += lam * abs(mean) * voxels**0.5 * x_norm
    excess += 2 * rounding * survey.largest_datum * y_norm
    excess += 2 * rounding * survey.norm * y_norm / math.prod(job.cut.oshape) ** 0.5 * x_norm
    excess += 4 * EPSILON * lam * max(job.scales) * peak * x_norm
    if job.cut.moves_b:  # which was then rounded to its own type
        moved = np.finfo(real_type(job.inputs["b"].dtype)).eps * survey.b_norm
        excess += float(moved * (y_norm + (2 * misfit) ** 0.5 + moved))
    duals = np.sum([share.duals for share in shares], axis=0)
    return max(0.0, dual_at(duals, 1 / max(peak, 1.0)) - excess)

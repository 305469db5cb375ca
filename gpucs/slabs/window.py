"""A slab with its halo, as a smaller problem that its surroundings press on.

It holds the prior's part of a step: w = z + g for total variation, and v = z + s for x ≥ 0. The
dual g of a pixel whose differences cross a face of the window is frozen, so the optimum of the
whole volume is a fixed point of every window.
"""

import numpy as np

from gpucs.backend import Array, cast, copied, empty, namespace, real_type
from gpucs.linear.majoriser import from_knots
from gpucs.linear.spectral import quick_filter
from gpucs.operators.bases import COSINE
from gpucs.operators.gradient import Differences
from gpucs.primitives import huber
from gpucs.primitives.admm import admm_pass, average_box, box_pass
from gpucs.primitives.differences import gradient, gradient_adjoint
from gpucs.primitives.dual_bound import average_ball, project_ball
from gpucs.primitives.vectors import read_dot, scaled
from gpucs.slabs.job import within
from gpucs.slabs.pace import Pace, Sums
from gpucs.slabs.site import Site

SAMPLE = 4  # one in so many slices shows how far the splits move


class Window:
    """`rhs` is the splits' part of the next right-hand side, and `filter` solves for x/τ."""

    def __init__(self, site: Site, pace: Pace, spectrum: Array) -> None:
        job, (slices, _, window, _) = site.job, site.slab
        self.site, self.job, self.pace = site, job, pace
        self.stencil = job.stencil(len(window))
        self.is_bound = not spectrum.ndim
        self.ridge = pace.rho if job.nonneg else 0.0
        self.x = site.read("x", window)
        self._make_filter(spectrum)

        own = within(slices, window)
        count = min(len(own), max(2, len(own) // SAMPLE))
        self.sample = slice(first := own.start + (len(own) - count) // 2, first + count)
        self.w, self.mean_g = site.read("w", window), site.read("mean_g", window)
        self.faces = self._freeze_faces()
        self.spare = empty(self.w)
        if job.nonneg:
            self.v, self.mean_s = site.read("v", window), site.read("mean_s", window)
        self.rhs = empty(self.x)
        is_new = float(not pace.steps)  # then z becomes ∇x, and otherwise stays
        point = scaled(1 / pace.tau, self.x)
        self.split(point, is_new, 1.0, pace.rho / pace.stored_rho)
        self.before = self._snapshot()

    def _make_filter(self, spectrum: Array) -> None:
        x = self.x
        if self.is_bound:
            self.spectrum = namespace(x).full(x.shape, float(spectrum), dtype=real_type(x.dtype))
        else:
            self.spectrum = from_knots(self.site.device.put(spectrum), x.shape, COSINE, x)
        second = Differences(self.stencil).eigenvalues(x)
        second += self.ridge
        self.filter = quick_filter(COSINE, self.spectrum, second, x, lasting=True)

    def variation(self) -> float:
        slices, _, window, _ = self.site.slab
        own = within(slices, window)
        return variation(self.site, self.x[own.start : own.stop + 1], len(own))

    def _freeze_faces(self) -> list[tuple[int, Array]]:
        """The planes of the window that frozen duals act on, each with its part of ∇ᴴg.

        The window's own stencil ends without a difference across its last face. So there the pass
        keeps a dual that fits the differences within the plane, and the rest of g is frozen.
        """
        site, xp, window = self.site, self.site.xp, self.site.slab.window
        across, faces = self.job.scales[0], []
        if window.start:
            below = site.read("w", range(window.start - 1, window.start))
            faces.append((0, across * self._ball(below)[0, 0]))
        if window.stop < self.job.cut.ishape[0]:
            w = copied(self.w[:, -1:])
            g = self._ball(w)
            z, kept = w - g, copied(g)
            z[0] = kept[0] = 0
            if self.job.isotropic:
                size = xp.sum(abs(z) ** 2, axis=0) ** 0.5
                kept[...] = xp.where(size > 0, z / (size + (size == 0)), kept)
            self.w[:, -1:] = z + kept
            rest = gradient_adjoint(self.job.stencil(1), g - kept)
            faces.append((-1, rest[0] - across * g[0, 0]))
        return faces

    def _ball(self, w: Array) -> Array:
        xp = self.site.xp
        sizes = xp.sum(abs(w) ** 2, axis=0) ** 0.5 if self.job.isotropic else abs(w)
        return cast(w / xp.maximum(sizes, 1.0), w.dtype)

    def split(self, point: Array, relaxation: float, rescale: float, box_rescale: float) -> None:
        """Update w and v from a point in units of τ, and set their part of the right-hand side."""
        admm_pass(self.stencil, point, self.w, relaxation, rescale, self.spare, self.rhs)
        self.w, self.spare = self.spare, self.w
        if self.job.nonneg:
            v = self.spare[0]
            bounds = 0.0, np.inf
            box_pass(point, self.v, self.ridge, *bounds, relaxation, box_rescale, v, self.rhs)
            self.v[...] = v

    def average_duals(self, share: float) -> None:
        average_ball(self.stencil, self.w, share, self.mean_g)
        if self.job.nonneg:
            average_box(self.v, 0.0, np.inf, share, self.mean_s)

    def _snapshot(self) -> tuple[Array, ...]:
        """Of the sample: x and g, and the box's z in the units of x, and its s."""
        xp, x = self.site.xp, copied(self.x[self.sample])
        g = project_ball(self.job.stencil(len(x)), copied(self.w[:, self.sample]))
        if not self.job.nonneg:
            return x, g
        v = self.v[self.sample]
        return x, g, xp.maximum(v, 0) * self.pace.tau, xp.minimum(v, 0)

    def finish(self, objective: float, slope: float = 0.0, energy: float = 0.0) -> Sums:
        """Write the slab. `slope` and `energy` are those of the whole window."""
        site, (slices, _, window, _) = self.site, self.site.slab
        del self.spare, self.rhs, self.filter, self.spectrum
        x, *others = (now - then for now, then in zip(self._snapshot(), self.before, strict=True))
        changes = gradient(self.job.stencil(len(x)), x), *others
        z, g, box_z, box_g, *_ = *(read_dot(change, change) for change in changes), 0.0, 0.0
        for name in ("x", "w", "mean_g", *(("v", "mean_s") if self.job.nonneg else ())):
            site.write(name, slices, getattr(self, name), window)
        own, unit = len(slices) / len(window), self.pace.tau**-2
        moved = unit * z, g, unit * box_z, box_g
        return Sums(objective, self.variation(), own * slope, own * energy, *moved)


def variation(site: Site, x: Array, own: int) -> float:
    """That of the first `own` slices of x, which has one more unless the volume ends there."""
    total = float(huber.value(site.job.stencil(len(x)), x, 0.0))
    if len(x) > own:
        total -= float(huber.value(site.job.stencil(1), x[own:], 0.0))
    return total

"""A visit: steps of near-circulant splitting on a slab and its halo, which write only the slab.

The step is that of near_circulant.py, with w = z + g for total variation, and v = z + s for x ≥ 0.
The rest of the volume stays as it was. Rows that read slices outside the window see those as
constants, and the dual g of a pixel whose differences cross a face of the window is frozen. So the
optimum is a fixed point of every visit.

The last step of a round is not over-relaxed, so the stored x is the answer.
"""

from functools import partial

import numpy as np

from gpucs.backend import Array, Scalar, cast, copied, empty, namespace, real_type
from gpucs.linear.majoriser import from_knots
from gpucs.linear.spectral import quick_filter
from gpucs.operators.bases import COSINE
from gpucs.operators.gradient import Differences
from gpucs.primitives import huber, splitting
from gpucs.primitives.admm import admm_pass, average_box, box_pass
from gpucs.primitives.differences import gradient, gradient_adjoint
from gpucs.primitives.dual_bound import average_ball, project_ball
from gpucs.primitives.vectors import combine, dot, energy, read_dot, scaled
from gpucs.problems.misfits import Counts
from gpucs.slabs.job import within
from gpucs.slabs.pace import TUNING, Pace, Sums
from gpucs.slabs.site import Data, Site

SAMPLE = 4  # one in so many slices shows how far the splits move


def visit(
    site: Site, lam: float, pace: Pace, steps: int, spectrum: Array, growth: float, curvature: float
) -> tuple[Sums, float]:
    """Return the slab's sums, and the factor by which its C must now be raised."""
    window = _Window(site, lam, pace, spectrum, growth, curvature)
    for left in reversed(range(steps)):
        window.step(is_last=not left)
    site.arrays.meanwhile()
    return window.finish()


def exchange(site: Site) -> tuple[float, float]:
    """Write the residual of the slab's rows, for coupled slabs. Return ‖Δr‖² and ‖f″Δr‖²."""
    if not (rows := site.slab.rows):
        return 0.0, 0.0
    data = site.data(rows, site.job.dtype)
    r, change = site.residual(rows, data, partial(site.read, "x")), site.read("r", rows)
    change -= r
    site.write("r", rows, r)
    slope = _times_curvature(change, data, site.read("mean_y", rows))
    return read_dot(change, change), read_dot(slope, slope)


class _Window:
    """δ is `move` times `total`, and `image` is A times `total`."""

    def __init__(
        self, site: Site, lam: float, pace: Pace, spectrum: Array, growth: float, curvature: float
    ) -> None:
        job, (slices, _, window, rows) = site.job, site.slab
        self.site, self.job, self.lam, self.pace, self.curvature = site, job, lam, pace, curvature
        self.stencil = job.stencil(len(window))
        self.is_bound = not spectrum.ndim
        self.growth: Scalar = growth
        self.ridge = pace.rho if job.nonneg else 0.0

        data = site.data(rows, job.dtype)
        if job.is_coupled:
            self.r = site.read("r", rows)
        else:
            self.r = site.residual(rows, data, partial(site.read, "x"))
        self.x = site.read("x", window)
        self.objective = self._misfit(data) + lam * self._variation()
        self.data = data._replace(b=None, background=None)
        self.A = site.operator(rows, window, data)
        self.h, self.mean_y = site.read("h", rows), site.read("mean_y", rows)
        if not pace.steps:
            self.h[...] = self.r if data.counts is None else _counts(data).first_dual(self.r)
        del data
        self._make_filter(spectrum)
        self.image, self.total = site.xp.zeros_like(self.r), site.xp.zeros_like(self.x)
        self.move = 0.0
        self.slope = self.energy = 0.0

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
        self._split(point, is_new, 1.0, pace.rho / pace.stored_rho)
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

    def _misfit(self, data: Data) -> float:
        if not self.site.slab.rows:
            return 0.0
        r = self.r if data.counts is None else abs(_counts(data).squares(self.r)) ** 0.5
        r = self.site.own_rows(r, self.site.slab.window_rows)
        return read_dot(r, r) / 2

    def _variation(self) -> float:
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

    def _split(self, point: Array, relaxation: float, rescale: float, box_rescale: float) -> None:
        """Update w and v from a point in units of τ, and set their part of the right-hand side."""
        admm_pass(self.stencil, point, self.w, relaxation, rescale, self.spare, self.rhs)
        self.w, self.spare = self.spare, self.w
        if self.job.nonneg:
            v = self.spare[0]
            bounds = 0.0, np.inf
            box_pass(point, self.v, self.ridge, *bounds, relaxation, box_rescale, v, self.rhs)
            self.v[...] = v

    def step(self, is_last: bool) -> None:
        pace, tau = self.pace, self.pace.tau
        self.pace = later = pace.after(1)
        relaxation = 1.0 if later.ends_a_round else TUNING.relaxation
        sigma = self.curvature * pace.damping / later.steps
        share = min(1.0, TUNING.memory / later.steps)

        arrays = self.r, self.image, self.h, self.mean_y
        dual_step = splitting.DualStep(*arrays, self.move, sigma, relaxation, share)
        if self.data.counts is None:
            splitting.squares_step(dual_step)
        else:
            splitting.counts_step(dual_step, self.data.counts)
        del arrays, dual_step
        self._inner_steps(self.growth * sigma * tau / self.lam, tau, tau / later.tau)
        self.move = relaxation * tau / TUNING.inner_steps
        combine(1.0, self.x, self.move, self.total, out=self.x)
        average_ball(self.stencil, self.w, share, self.mean_g)
        if self.job.nonneg:
            average_box(self.v, 0.0, np.inf, share, self.mean_s)

        if self.job.is_coupled:
            self.energy = self._energy() * self.move**2
        elif not is_last:  # the next visit finds its residual afresh
            self.image = None
            self.image = cast(self.A.forward(self.total), self.r.dtype)
            if (is_final := later.after(1).ends_a_round) or later.steps <= TUNING.guarded_steps:
                self._guard(is_final)

    def _inner_steps(self, weight: Scalar, tau: float, rescale: float) -> None:
        """Sum them in `total`."""
        fixed = cast(self.A.adjoint(self.image), self.x.dtype)
        for plane, push in self.faces:
            fixed[plane] -= self.lam * push
        self.spare = None  # which makes room for the differences
        normal = gradient_adjoint(self.stencil, gradient(self.stencil, self.x))
        factors = 1 / self.lam, -1 / tau, -self.ridge / tau
        splitting.right_side(fixed, normal, self.x, *factors, self.rhs)
        del normal
        self.spare = empty(self.w)
        for done in range(1, TUNING.inner_steps + 1):
            point = self.filter(self.rhs, weight)
            splitting.accumulate(point, self.x, 1 / tau, done > 1, self.total)
            self.rhs = empty(point)
            if done < TUNING.inner_steps:
                self._split(point, TUNING.relaxation, 1.0, 1.0)
                combine(1.0, self.rhs, 1.0, fixed, out=self.rhs)
            else:
                self._split(point, TUNING.relaxation, rescale, rescale)
            del point

    def _energy(self) -> Scalar:
        if self.is_bound:
            return self.spectrum.reshape(-1)[0] * dot(self.total, self.total)
        return energy(COSINE.forward(self.total, 3), self.spectrum)

    def _guard(self, is_final: bool) -> None:
        """Keep C above AᴴA along the last step. The scalars stay on the device."""
        self.energy = self._energy()
        if not self.is_bound:
            needed = TUNING.margin * dot(self.image, self.image) / (self.energy + 1e-300)
            self.growth = self.site.xp.maximum(self.growth, needed)
        if is_final:
            slope = _times_curvature(self.image, self.data, self.mean_y)
            self.slope = dot(slope, slope)

    def _snapshot(self) -> tuple[Array, ...]:
        """Of the sample: x and g, and the box's z in the units of x, and its s."""
        xp, x = self.site.xp, copied(self.x[self.sample])
        g = project_ball(self.job.stencil(len(x)), copied(self.w[:, self.sample]))
        if not self.job.nonneg:
            return x, g
        v = self.v[self.sample]
        return x, g, xp.maximum(v, 0) * self.pace.tau, xp.minimum(v, 0)

    def finish(self) -> tuple[Sums, float]:
        site, (slices, rows, window, window_rows) = self.site, self.site.slab
        del self.spare, self.rhs, self.filter, self.total, self.spectrum
        x, *others = (now - then for now, then in zip(self._snapshot(), self.before, strict=True))
        changes = gradient(self.job.stencil(len(x)), x), *others
        z, g, box_z, box_g, *_ = *(read_dot(change, change) for change in changes), 0.0, 0.0
        for name in self.job.state.keys() - {"r"}:
            planes = (rows, window_rows) if name in ("h", "mean_y") else (slices, window)
            site.write(name, planes[0], getattr(self, name), planes[1])
        growth, own, unit = float(self.growth), len(slices) / len(window), self.pace.tau**-2
        step = own * float(self.slope), own * growth * float(self.energy)
        sums = Sums(self.objective, self._variation(), *step, unit * z, g, unit * box_z, box_g)
        return sums, growth


def variation(site: Site, x: Array, own: int) -> float:
    """That of the first `own` slices of x, which has one more unless the volume ends there."""
    total = float(huber.value(site.job.stencil(len(x)), x, 0.0))
    if len(x) > own:
        total -= float(huber.value(site.job.stencil(1), x[own:], 0.0))
    return total


def _counts(data: Data) -> Counts:
    return Counts(data.counts, data.background)


def _times_curvature(image: Array, data: Data, y: Array) -> Array:
    inverse = data.inverse_counts()
    return image if inverse is None else image * (1 + y) ** 2 * inverse

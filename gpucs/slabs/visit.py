"""A visit: steps on a slab and its halo, which write only the slab.

The step is that of near_circulant.py, or for plain denoising that of admm.py. The rest of the
volume stays as it was, so rows that read slices outside the window see those as constants.

The last step of a round is not over-relaxed, so the stored x is the answer.
"""

from functools import partial

from gpucs.backend import Array, Scalar, cast, empty
from gpucs.methods.imaging.near_circulant import TUNING, share_in_means
from gpucs.operators.bases import COSINE
from gpucs.primitives import splitting
from gpucs.primitives.differences import gradient, gradient_adjoint
from gpucs.primitives.vectors import combine, dot, energy, read_dot, scaled
from gpucs.problems.misfits import Counts
from gpucs.slabs.pace import RELAXATION, Pace, Sums
from gpucs.slabs.site import Data, Site
from gpucs.slabs.window import Window


def visit(
    site: Site, lam: float, pace: Pace, steps: int, spectrum: Array, growth: float, curvature: float
) -> tuple[Sums, float]:
    """Return the slab's sums, and the factor by which its C must now be raised."""
    if site.job.is_plain_denoising:
        return _denoise(site, lam, pace, steps, spectrum), growth
    state = _Splitting(site, lam, pace, spectrum, growth, curvature)
    for left in reversed(range(steps)):
        state.step(is_last=not left)
    site.arrays.meanwhile()
    return state.finish()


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


def _denoise(site: Site, lam: float, pace: Pace, steps: int, spectrum: Array) -> Sums:
    """The filter solves ADMM's system exactly, so a step needs no product and no dual for b."""
    window, b = Window(site, pace, spectrum), site.data(site.slab.window, site.job.dtype).b
    r = site.own_rows(b - window.x, site.slab.window)
    objective = read_dot(r, r) / 2 + lam * window.variation()
    fixed = scaled(1 / lam, b)
    del r, b
    for plane, push in window.faces:
        fixed[plane] -= push
    for _ in range(steps):
        tau, window.pace = window.pace.tau, window.pace.after(1)
        point = window.filter(combine(1.0, window.rhs, 1.0, fixed, out=window.rhs), tau / lam)
        window.rhs = empty(point)
        window.split(point, RELAXATION, tau / window.pace.tau, tau / window.pace.tau)
    window.average_duals(1.0)
    window.x = scaled(tau, point)
    site.arrays.meanwhile()
    return window.finish(objective)


class _Splitting:
    """δ is `move` times `total`, and `image` is A times `total`."""

    def __init__(
        self, site: Site, lam: float, pace: Pace, spectrum: Array, growth: float, curvature: float
    ) -> None:
        job, (_, _, window, rows) = site.job, site.slab
        self.site, self.job, self.lam, self.curvature = site, job, lam, curvature
        self.growth: Scalar = growth

        data = site.data(rows, job.dtype)
        if job.is_coupled:
            self.r = site.read("r", rows)
        else:
            self.r = site.residual(rows, data, partial(site.read, "x"))
        misfit = self._misfit(data)
        self.data = data._replace(b=None, background=None)
        self.A = site.operator(rows, window, data)
        self.h, self.mean_y = site.read("h", rows), site.read("mean_y", rows)
        if not pace.steps:
            self.h[...] = self.r if data.counts is None else _counts(data).first_dual(self.r)
        del data
        self.window = Window(site, pace, spectrum)
        self.objective = misfit + lam * self.window.variation()
        self.image, self.total = site.xp.zeros_like(self.r), site.xp.zeros_like(self.window.x)
        self.move = 0.0
        self.slope = self.energy = 0.0

    def _misfit(self, data: Data) -> float:
        if not self.site.slab.rows:
            return 0.0
        r = self.r if data.counts is None else abs(_counts(data).squares(self.r)) ** 0.5
        r = self.site.own_rows(r, self.site.slab.window_rows)
        return read_dot(r, r) / 2

    def step(self, is_last: bool) -> None:
        window, pace, tau = self.window, self.window.pace, self.window.pace.tau
        window.pace = later = pace.after(1)
        relaxation = 1.0 if later.ends_a_round else RELAXATION
        sigma, share = self.curvature * pace.damping / later.steps, share_in_means(later.steps)

        arrays = self.r, self.image, self.h, self.mean_y
        dual_step = splitting.DualStep(*arrays, self.move, sigma, relaxation, share)
        if self.data.counts is None:
            splitting.squares_step(dual_step)
        else:
            splitting.counts_step(dual_step, self.data.counts)
        del arrays, dual_step
        self._inner_steps(self.growth * sigma * tau / self.lam, tau, tau / later.tau)
        self.move = relaxation * tau / TUNING.inner_steps
        combine(1.0, window.x, self.move, self.total, out=window.x)
        window.average_duals(share)

        if self.job.is_coupled:
            self.energy = self._energy() * self.move**2
        elif not is_last:  # the next visit finds its residual afresh
            self.image = None
            self.image = cast(self.A.forward(self.total), self.r.dtype)
            if (is_final := later.after(1).ends_a_round) or later.steps <= TUNING.guarded_steps:
                self._guard(is_final)

    def _inner_steps(self, weight: Scalar, tau: float, rescale: float) -> None:
        """Sum them in `total`."""
        window = self.window
        fixed = cast(self.A.adjoint(self.image), window.x.dtype)
        for plane, push in window.faces:
            fixed[plane] -= self.lam * push
        window.spare = None  # which makes room for the differences
        normal = gradient_adjoint(window.stencil, gradient(window.stencil, window.x))
        factors = 1 / self.lam, -1 / tau, -window.ridge / tau
        splitting.right_side(fixed, normal, window.x, *factors, window.rhs)
        del normal
        window.spare = empty(window.w)
        for done in range(1, TUNING.inner_steps + 1):
            point = window.filter(window.rhs, weight)
            splitting.accumulate(point, window.x, 1 / tau, done > 1, self.total)
            window.rhs = empty(point)
            if done < TUNING.inner_steps:
                window.split(point, RELAXATION, 1.0, 1.0)
                combine(1.0, window.rhs, 1.0, fixed, out=window.rhs)
            else:
                window.split(point, RELAXATION, rescale, rescale)
            del point

    def _energy(self) -> Scalar:
        window = self.window
        if window.is_bound:
            return window.spectrum.reshape(-1)[0] * dot(self.total, self.total)
        return energy(COSINE.forward(self.total, 3), window.spectrum)

    def _guard(self, is_final: bool) -> None:
        """Keep C above AᴴA along the last step. The scalars stay on the device."""
        self.energy = self._energy()
        if not self.window.is_bound:
            needed = TUNING.margin * dot(self.image, self.image) / (self.energy + 1e-300)
            self.growth = self.site.xp.maximum(self.growth, needed)
        if is_final:
            slope = _times_curvature(self.image, self.data, self.mean_y)
            self.slope = dot(slope, slope)

    def finish(self) -> tuple[Sums, float]:
        slab, growth = self.site.slab, float(self.growth)
        del self.total
        self.site.write("h", slab.rows, self.h, slab.window_rows)
        self.site.write("mean_y", slab.rows, self.mean_y, slab.window_rows)
        step = float(self.slope), growth * float(self.energy)
        return self.window.finish(self.objective, *step), growth


def _counts(data: Data) -> Counts:
    return Counts(data.counts, data.background)


def _times_curvature(image: Array, data: Data, y: Array) -> Array:
    inverse = data.inverse_counts()
    return image if inverse is None else image * (1 + y) ** 2 * inverse

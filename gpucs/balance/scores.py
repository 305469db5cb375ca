"""Estimates of a reconstruction's error at one λ, from rough solves along a warm-started path.

The usual estimate is cross-validation: the misfit on measurements that were held out. Where b is a
whole picture, holding pixels out would lose them for good, or cost the exact linear solve. There it
is Stein's unbiased risk estimate (SURE), with one random probe for the degrees of freedom (Ramani,
Blu and Unser, "Monte-Carlo SURE").

The constants were tuned on the pictures that bench/choosing.py lists for tuning.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpucs.backend import Array, cast, copied, device_of, to_host
from gpucs.balance import noise
from gpucs.driver import Limits, Run
from gpucs.linear.gram_sum import GramSum
from gpucs.linear.spectral import pseudo_inverse
from gpucs.methods.base import Method
from gpucs.operators import Identity
from gpucs.operators.bases import FOURIER, PIXELS
from gpucs.primitives.vectors import norm, read_dot, reals
from gpucs.problems.analysis import Analysis
from gpucs.problems.base import Point
from gpucs.problems.penalised import Penalised

# The steps for each λ, in units of the method's `rough_steps`.
EFFORT = 1.5
DENOISING_EFFORT = 0.7
COMPARING_TOL = 1e-3  # no solve that only compares λ goes further
FEW_PHOTONS = 10.0  # in a count
NORMAL_MEDIAN = 0.455  # of the square of a standard normal number


class Trial(NamedTuple):
    """What a score found at one λ."""

    error: float
    end: Point
    noise_lam: float  # about the λ below which the noise would start to enter x
    is_exact: bool = False  # whether x fits the data that it saw, as far as the model can
    terms: Array = None  # of the error, one for each measurement that was held out
    least_lam: float = 0.0  # below which x would fit the faults of the model


class Score:
    first_lam: float
    noise_is_known: bool  # as that of photon counts is

    def __call__(self, lam: float) -> Trial:
        raise NotImplementedError

    def discount(self, best: Trial) -> float:
        """The best λ over that of the least score."""
        return 1.0

    def doubt(self, best: Trial) -> str | None:
        """Why the least score may not mark the best λ."""
        raise NotImplementedError


def solve_to_compare(
    problem: Penalised, method: Method, limits: Limits, start: Point | None, steps: int | None
) -> Point:
    """The end of a quiet solve to a loose gap, of so many steps at most."""
    run = Run(problem, method, limits.inner(max(limits.tol, COMPARING_TOL), steps)).finish(start)
    if run.status == "interrupted":
        raise KeyboardInterrupt
    return run.resume_point()


class _Path:
    """Rough solves of one problem at many λ. Each starts from the nearest λ that is still held."""

    def __init__(self, problem: Penalised, method: Method, limits: Limits, effort: float) -> None:
        self.problem, self.method, self.limits = problem, method, limits
        self.steps = round(effort * (method.rough_steps(problem) or 0))
        self.ends: dict[float, Point] = {}

    def solve(self, lam: float, will_do: Callable[[Point], bool] | None = None) -> Point:
        start = None
        if self.ends:
            nearest = min(self.ends, key=lambda other: abs(math.log(other / lam)))
            start = self.ends[nearest]
            self.ends = {nearest: start}
        problem = self.problem.at(lam)
        if self.steps:
            steps = 2 * self.steps if start is None else self.steps
            limits = self.limits.inner(max(self.limits.tol, COMPARING_TOL), steps)
            self.ends[lam] = Run(problem, self.method, limits).sketch(start, will_do)
        else:
            self.ends[lam] = solve_to_compare(problem, self.method, self.limits, start, None)
        return self.ends[lam]


class CrossValidation(Score):
    """A robust mean of the squared residuals on one set of held-out measurements."""

    SHARE = 0.1  # of the measurements that is held out
    SHARE_OF_FEW = 0.2  # the same, of FEW measurements or fewer
    FEW = 1000
    NEVER_HELD = 10.0  # measurements this many times larger than most always stay
    SETTLED = 0.02  # the share by which the held-out residuals may still move when a solve ends
    OUTLIER = 10.0  # beyond this many medians, a squared residual counts by its logarithm
    EXACT = 0.01  # a training misfit below this share of the held-out one is an exact fit
    MISMATCH = 4.0  # times the variance that counts state, which a fault of the model adds
    FAULTY = 100.0  # times the variance of the noise, above which a misfit is the model's fault
    WILD = 0.005  # the share of the residuals that may be outliers
    AIR = 0.1  # of the brightest pixel
    LEAST_OBJECT = 0.6  # the share of the picture that it is taken to fill
    FITTED_NOISE = 0.1  # the weight of the noise that x has fitted
    # The share of the training misfit that counts as lost detail. The second was tuned on the
    # liver and the spiral of bench/mri.py.
    LOST_DETAIL = 0.04
    LOST_DETAIL_NON_CARTESIAN = 0.5

    def __init__(
        self, problem: Penalised, method: Method, limits: Limits, start: tuple[float, Any] | None
    ) -> None:
        """`start` is a first λ, and any point to start from."""
        A, misfit, xp = problem.A, problem.misfit, problem.xp
        held = self._held_out(problem)
        self.test_operator = A.rows(held)
        self.test_misfit = misfit.rows(held)
        self.training = problem.with_data(A.rows(~held), misfit.rows(~held))
        self.test_areas = self.training_areas = 1.0
        self.lost_detail = 0.0 if A.basis in (None, PIXELS) else self.LOST_DETAIL
        # Where samples crowd, as at the centre of a trajectory, each says less of the error in x.
        if (areas := A.areas(problem.b.reshape(-1))) is not None:
            areas = areas.reshape(-1) / xp.mean(areas)
            self.test_areas, self.training_areas = areas[held], areas[~held]
            self.lost_detail = self.LOST_DETAIL_NON_CARTESIAN
        self.noise_is_known = self.test_misfit.deviations() is not None
        self.path = _Path(self.training, method, limits, EFFORT)
        self.first_lam = 0.3 * problem.first_lam() if start is None else start[0]
        self.path.ends = dict([start] if start and start[1] else [])
        self.scale = 0.0  # of the squared residuals; the first trial fixes it
        self.brightness: Array = None  # and this too
        self.least_misfit = self.least_variance = math.inf

    def _has_settled(self) -> Callable[[Point], bool]:
        """A test of whether the held-out residuals have hardly moved since its last call."""
        last = None

        def test(point: Point) -> bool:
            nonlocal last
            x = cast(point.x, self.training.double)
            residual = self.test_misfit.residual(self.test_operator.forward(x))
            before, last = last, residual
            return before is not None and norm(residual - before) < self.SETTLED * norm(residual)

        return test

    def _held_out(self, problem: Penalised) -> Array:
        """A flat mask. The few largest measurements carry the outline of a picture. Without one of
        them the fit would be another problem altogether, so they are never held out.
        """
        xp, b = problem.xp, problem.b.reshape(-1)
        mean = xp.mean(b)
        large = xp.abs(b) > self.NEVER_HELD * xp.mean(xp.abs(b - mean)) + xp.abs(mean)
        keys = device_of(b).put(np.random.default_rng(0).random(b.size)) + large
        share = self.SHARE if b.size > self.FEW else self.SHARE_OF_FEW
        return keys <= xp.sort(keys)[round(b.size * share) - 1]

    def _test_squares(self, x: Array) -> Array:
        r = self.test_misfit.residual(self.test_operator.forward(cast(x, self.training.double)))
        return self.test_misfit.squares(r).reshape(-1) * self.test_areas

    def _brightness(self, x: Array) -> Array:
        """A weight for each count that was held out, from its mean as x predicts it.

        The likelihood counts an error for less where the mean is large, but a picture does not.
        Means of few photons weigh about alike, since they are themselves guesses.
        """
        if not self.noise_is_known:
            return 1.0
        xp, image = self.training.xp, self.test_operator.forward(cast(x, self.training.double))
        means = (abs(image) + self.test_misfit.background).reshape(-1) + FEW_PHOTONS
        return means / float(xp.mean(means))

    def _terms(self, squares: Array) -> Array:
        return self.training.xp.log1p(squares / self.scale) * self.brightness

    def __call__(self, lam: float) -> Trial:
        training, xp = self.training, self.training.xp
        end = self.path.solve(lam, self._has_settled())
        squares = self._test_squares(end.x)
        # Counts state their own noise. Where most are zero, the median residual would not.
        seen_median = float(xp.sort(squares)[squares.size // 2])
        median = NORMAL_MEDIAN if self.noise_is_known else seen_median
        variance = median / NORMAL_MEDIAN
        self.scale = self.scale or self.OUTLIER * median or float(xp.max(squares)) or 1.0
        if self.brightness is None:
            self.brightness = self._brightness(end.x)
        terms = self._terms(squares)
        training_squares = training.misfit.squares(training.residual(end.x)).reshape(-1)
        misfit = float(xp.mean(training_squares * self.training_areas))
        # Noise shows in the median residual, or in what no λ fits. Misfit beyond that is error too.
        self.least_misfit = min(self.least_misfit, misfit)
        excess = max(0.0, misfit**0.5 - max(variance, self.least_misfit) ** 0.5)
        error = float(xp.mean(terms)) + excess**2 / self.scale
        if training.A.basis == PIXELS or self.noise_is_known:
            fitted_share = max(0.0, 1 - (misfit / (float(xp.mean(squares)) or 1.0)) ** 0.5)
            error *= 1 + self.FITTED_NOISE * fitted_share
        error += self.lost_detail * misfit / self.scale
        noise_lam = self._lam_for(variance)
        is_exact = misfit < self.EXACT * median
        if self.noise_is_known and seen_median > self.MISMATCH * median:
            # The model does not describe the counts, and any lower λ would only fit its faults.
            is_exact |= lam < noise_lam * (seen_median / median) ** 0.5
        self.least_variance = min(self.least_variance, variance)
        least_lam = self._lam_for(self._faults(training_squares, misfit))
        return Trial(error, end.carried(), noise_lam, is_exact, terms, least_lam)

    def _lam_for(self, variance: float) -> float:
        """About the λ that keeps noise of this variance out of x."""
        training = self.training
        return float((variance * training.misfit.curvature_scale) ** 0.5 * training.unit_noise_lam)

    def _faults(self, squares: Array, misfit: float) -> float:
        """The variance of the model's own errors, if they far exceed the noise; else zero.

        Pixels cannot follow a sharp edge, for example. Neighbouring measurements share such an
        error, so fitting it helps to predict those that were held out, but spoils x.
        """
        if self.noise_is_known or misfit <= self.FAULTY * self.least_variance:
            return 0.0
        xp = self.training.xp
        squares = squares * self.training_areas
        largest = xp.sort(squares)[int((1 - self.WILD) * squares.size)]
        variance = float(xp.mean(xp.minimum(squares, largest)))
        return variance if variance > self.FAULTY * self.least_variance else 0.0

    def discount(self, best: Trial) -> float:
        """An object's k-space measures the air round it too. A large λ does well there, and so
        lowers the score, but it paints over the object, by which the picture is judged.
        """
        training, xp = self.training, self.training.xp
        if training.A.basis != FOURIER or training.dtype.kind != "c" or training.A.blurs:
            return 1.0
        if not isinstance(training, Analysis):  # then x is no picture
            return 1.0
        sizes = abs(best.end.x)
        return max(self.LEAST_OBJECT, float(xp.mean(sizes > self.AIR * xp.max(sizes))))

    def doubt(self, best: Trial) -> str | None:
        xp = self.training.xp
        gains = self._terms(self._test_squares(self.training.null_image())) - best.terms
        mean = float(xp.mean(gains))
        if mean * gains.size > norm(gains - mean):  # one standard error
            return None
        return "no λ predicts the measurements that were held out clearly better than a flat x does"


class SURE(Score):
    """For denoising and deconvolution. It estimates the error in the frequencies that A passes."""

    FEWEST_PIXELS = 1000  # from which a blurred picture shows its noise
    PERTURBATION = 0.2  # of b by the probe, in standard deviations of the noise
    FAINT = 0.05  # below this share of a blur's greatest power, a frequency's error counts for less
    FAINT_NOISE = 1.1  # so the noise that x keeps counts this many times, for what it leaves there

    @classmethod
    def suits(cls, problem: Penalised) -> bool:
        """Whether b is a whole picture, from which its noise can be read."""
        A = problem.A
        blurs = A.basis == FOURIER and A.oshape == A.ishape and A.shape[0] >= cls.FEWEST_PIXELS
        return A.shape[0] == A.shape[1] and (A.tight is not None or (blurs and max(A.oshape) > 8))

    def __init__(self, problem: Penalised, method: Method, limits: Limits) -> None:
        A, b = problem.A, problem.b
        self.problem, self.noise_is_known = problem, problem.misfit.deviations() is not None
        probe, self._doubt = _like_the_noise(problem)
        perturbed = problem.with_data(A, problem.misfit.moved(self.PERTURBATION * probe))
        effort = DENOISING_EFFORT if A.tight else EFFORT
        self.paths = [_Path(each, method, limits, effort) for each in (problem, perturbed)]
        self.deblur = None
        if not A.tight:
            ridge = self.FAINT * float(A.eigenvalues(b).max())
            self.deblur = pseudo_inverse(GramSum([A, Identity(A.ishape)], [1.0, ridge]), b)
        self.deblurred_probe = self._deblurred(probe)
        deviation = norm(probe) / math.sqrt(reals(probe).size)
        self.first_lam = 0.6 * deviation * problem.misfit.curvature_scale * problem.unit_noise_lam

    def __call__(self, lam: float) -> Trial:
        problem = self.problem
        end, perturbed = (path.solve(lam) for path in self.paths)
        response = problem.A.forward(cast(perturbed.x - end.x, problem.double))
        kept_noise = 2 * read_dot(self.deblurred_probe, response) / self.PERTURBATION
        if self.deblur is not None:
            kept_noise *= self.FAINT_NOISE
        r = problem.residual(end.x)
        return Trial(read_dot(self._deblurred(r), r) + kept_noise, end, self.first_lam)

    def _deblurred(self, v: Array) -> Array:
        """An error in Ax, with the blur undone as far as that is stable."""
        return v if self.deblur is None else self.deblur(copied(v), 0.0)

    def doubt(self, best: Trial) -> str | None:
        return self._doubt


def _like_the_noise(problem: Penalised) -> tuple[Array, str | None]:
    """Random measurements with the size and the spectrum of the noise in b, and any doubt."""
    A, b = problem.A, problem.b
    rng = np.random.default_rng(0)
    if (deviations := problem.misfit.deviations()) is not None:
        return device_of(b).put(_like_photons(to_host(deviations) ** 2, rng)), None
    signs = rng.choice([-1.0, 1.0], b.shape)
    probe, doubt = noise.sample(A.adjoint(b) if A.tight else b, blurred=not A.tight)
    if probe is None:
        return cast(device_of(b).put(signs), b.dtype) * (1e-6 * norm(b) / math.sqrt(b.size)), doubt
    return A.forward(probe) / A.tight if A.tight else probe, doubt


def _like_photons(counts: Array, rng: np.random.Generator) -> Array:
    """Noise of this variance. x is far from linear in a count of one or two, so from a small count
    the perturbation takes whole photons.
    """
    share = SURE.PERTURBATION**2
    whole = np.where(counts < FEW_PHOTONS, np.floor(counts + 1e-9), 0).astype(int)
    taken = (share * whole - rng.binomial(whole, share)) / SURE.PERTURBATION
    return taken + rng.choice([-1.0, 1.0], counts.shape) * np.sqrt(abs(counts - whole))

"""The gradient delays of a radial scan, from where its spokes cross.

A delay moves the spoke of direction n by Sn, for a symmetric matrix S. Near the centre of k-space
the spokes measure the same values many times over, so they fit one image only once they are put in
their true places. S is fitted by Gauss-Newton steps on that misfit. This needs no opposite spokes,
so it serves half a turn and golden angles too.

The parts of Sn along the spoke and across it are fitted apart, since some trajectories and some
scanners have only the first.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpucs.backend import Array

STRAIGHT = 0.02  # of a step, by which a sample may stray from an evenly sampled line
NEAR = 3.0  # samples, within which a spoke passes the centre
REACH = 4  # samples on either side of the centre, that are fitted
FEWEST, GROUP, MOST_GROUPS = 5, 28, 6  # spokes, and groups of them that each fit one image
RIDGES = 0.02, 1e-3  # the share of the power that is noise; more has fewer false minima
STEADY = 1.0  # the cost of a spoke's gain that is off by one, in the misfit's units
MOST_COILS = 6  # mixtures of them, that are fitted
BALANCED = 0.1  # the length of the mean direction of spokes that point all ways
STEPS, SETTLED = 12, 2e-3  # of Gauss and Newton, and the move in samples that ends them
NOTICEABLE = 0.1  # samples; a smaller shift costs a picture under 3%
EXPLAINED = 0.5  # of the misfit, that delays must remove to be named


@dataclass(frozen=True)
class Spokes:
    """Straight readouts, with coordinates as (spoke, sample, axis)."""

    coords: Array
    axis: int  # of the trajectory, along which they run

    @staticmethod
    def of(coords: Array) -> "Spokes | None":
        """From a trajectory with its coordinates last, if it is one of evenly sampled lines."""
        for axis in np.argsort(coords.shape[:-1])[::-1] if coords.ndim > 2 else ():
            lines = np.moveaxis(coords, axis, -2).reshape(-1, coords.shape[axis], coords.shape[-1])
            steps = np.diff(lines, axis=1)
            lengths = np.linalg.norm(steps[:, :1], axis=-1, keepdims=True)
            if (
                lengths.size
                and lengths.all()
                and (abs(steps - steps[:, :1]) < STRAIGHT * lengths).all()
            ):
                turns = np.linalg.svd(steps[:, 0] / lengths[:, 0], compute_uv=False)
                if len(turns) > 1 and turns[1] > 0.1 * turns[0] and lines.shape[1] > 2 * REACH:
                    return Spokes(lines.astype(float), int(axis))
        return None

    @property
    def steps(self) -> Array:
        """From one sample of each spoke to the next."""
        return (self.coords[:, -1] - self.coords[:, 0]) / (self.coords.shape[1] - 1)

    def moved(self, delays: Array, shape: tuple[int, ...]) -> Array:
        """The true trajectory, in the `shape` of the nominal one."""
        lengths = np.linalg.norm(self.steps, axis=1, keepdims=True)
        coords = self.coords + (_moves(self.steps / lengths) @ delays * lengths)[:, None]
        others = np.delete(shape[:-1], self.axis)
        return np.moveaxis(coords.reshape(*others, *coords.shape[1:]), -2, self.axis)


def corrected(coords: Array, delays: Array) -> Array:
    spokes = Spokes.of(coords)
    if spokes is None:
        raise ValueError(NO_SPOKES)
    return spokes.moved(delays, coords.shape)


NO_SPOKES = (
    f"`correct_delays` needs at least {FEWEST} spokes that pass through the centre of k-space, "
    "each straight and evenly sampled along its own axis of the trajectory. Leave it out."
)


def estimate(samples: Array, coords: Array, wanted: bool) -> tuple[Array | None, tuple[str, ...]]:
    """The delays for `corrected` if they are `wanted`, and what to say of them.

    `samples` is on the host, with the coils first and then the axes of `coords`.
    """
    spokes = Spokes.of(coords)
    groups = [] if spokes is None else list(_groups(samples, spokes, MOST_GROUPS if wanted else 1))
    if not groups:
        if wanted:
            raise ValueError(NO_SPOKES)
        return None, ()
    delays, before, after = _fitted(groups, wanted)
    along = np.concatenate(
        [np.einsum("si,sip,p->s", g.directions, g.moves, delays) for g in groups]
    )
    ends = dict.fromkeys(f"{size:.2f}" for size in (abs(along).min(), abs(along).max()))
    sizes = f"{' to '.join(ends)} samples"
    is_plain = after < (1 - EXPLAINED) * before
    if wanted:
        doubt = "" if is_plain or abs(along).max() < NOTICEABLE else ", but they still disagree"
        return delays, (f"moving the spokes by {sizes}, for gradient delays{doubt}",)
    if is_plain and abs(along).max() > NOTICEABLE:
        return None, (
            f"the spokes miss the centre of k-space by {sizes}, as gradient delays make them, "
            "which streaks the picture; `correct_delays` moves them",
        )
    return None, ()


def _moves(directions: Array) -> Array:
    """(spoke, axis, parameter): how each parameter moves each spoke."""
    dims, columns = directions.shape[1], []
    for i, j in itertools.combinations_with_replacement(range(dims), 2):
        S = np.zeros((dims, dims))
        S[i, j] = S[j, i] = 1
        along = directions * np.sum(directions @ S * directions, axis=1, keepdims=True)
        columns += [along, directions @ S - along]
    return np.stack(columns, axis=-1)


class _Group:
    """The middle of some spokes, in units of a sample.

    An image within the readout's field of view has the covariance K = Π sinc(kₐ − k′ₐ) in k-space.
    The misfit of the best such image is yᴴ(K + noise)⁻¹y, so no image need be formed. Each spoke
    has a complex gain of its own, for eddy currents and for a signal that has not settled.
    """

    def __init__(self, places: Array, values: Array, directions: Array) -> None:
        self.places, self.directions, self.moves = places, directions, _moves(directions)
        self.spokes = np.eye(len(places)).repeat(places.shape[1], axis=0)  # which each sample is on
        values = values / np.linalg.norm(values, axis=(0, 2), keepdims=True)
        left, sizes, _ = np.linalg.svd(values.reshape(len(values), -1).T, full_matrices=False)
        self.values = (left * sizes)[:, :MOST_COILS]

    def linearised(self, delays: Array, ridge: float) -> tuple[float, Array, Array]:
        """The misfit, and half its gradient and its Gauss-Newton matrix."""
        places = (self.places + (self.moves @ delays)[:, None]).reshape(len(self.values), -1)
        sincs, slopes = zip(*map(_sinc, places.T), strict=True)
        inverse = np.linalg.inv(np.prod(sincs, axis=0) + ridge * np.eye(len(places)))
        pairs = self.spokes.T @ (inverse * (self.values.conj() @ self.values.T)) @ self.spokes
        P = np.linalg.inv(pairs + STEADY * np.eye(len(pairs)))
        gains = len(P) * P.sum(axis=1) / P.sum()  # the best whose mean is one
        values = self.values * (self.spokes @ gains)[:, None]
        weights = inverse @ values
        gradients = [
            np.prod([slope, *sincs[:axis], *sincs[axis + 1 :]], axis=0) @ weights
            for axis, slope in enumerate(slopes)
        ]
        moves = self.moves.repeat(self.places.shape[1], axis=0)
        J = np.einsum("anc,nap->pnc", gradients, moves)
        flat, whitened = J.reshape(len(J), -1).conj(), inverse @ J
        hessian = flat @ whitened.reshape(flat.shape).T
        shared = self.spokes.T @ np.einsum("nc,pnc->np", self.values.conj(), whitened)
        P -= np.outer(P.sum(axis=1), P.sum(axis=0)) / P.sum()
        hessian -= shared.conj().T @ P @ shared  # what the gains can explain as well
        misfit = np.vdot(values, weights).real + STEADY * np.sum(abs(gains - 1) ** 2)
        return float(misfit), -(flat @ weights.ravel()).real, hessian.real


def _sinc(places: Array) -> tuple[Array, Array]:
    """Of their differences, and its derivative."""
    waves = np.exp(1j * np.pi * places)
    turns, apart = np.outer(waves, waves.conj()), np.subtract.outer(places, places)
    is_zero = abs(apart) < 1e-5
    apart[is_zero] = np.inf
    sinc = turns.imag / (np.pi * apart) + is_zero
    return sinc, (turns.real - sinc) / apart


def _groups(samples: Array, spokes: Spokes, most: int) -> Iterator[_Group]:
    """From the end of the scan, when the signal has settled."""
    steps, count = spokes.steps, spokes.coords.shape[1]
    values = np.moveaxis(samples, spokes.axis + 1, -1).reshape(len(samples), -1, count)
    lengths = np.linalg.norm(steps, axis=1)
    middles = np.rint(-np.sum(spokes.coords[:, 0] * steps, axis=1) / lengths**2).astype(int)
    usable = np.flatnonzero((middles >= REACH) & (middles < count - REACH))
    misses = spokes.coords[usable, middles[usable]] / lengths[usable, None]
    is_flat = ~steps.any(axis=0)  # as along a stack of stars
    is_near = (abs(misses) < np.where(is_flat, 0.5, NEAR)).all(axis=1)
    centres = values[:, usable, middles[usable]]
    usable = usable[is_near & centres.any(axis=0) & np.isfinite(centres).all(axis=0)][::-1]
    directions = steps / lengths[:, None]
    for number in range(most):
        if len(usable) < (GROUP // 2 if number else FEWEST):
            return
        own = usable[_all_ways(directions[usable])][:, None]
        usable = usable[~np.isin(usable, own)]
        window = middles[own] + np.arange(-REACH, REACH + 1)
        if np.isfinite(some := values[:, own, window].astype(complex)).all():
            places = spokes.coords[own, window] / np.median(lengths)
            yield _Group(places, some, directions[own[:, 0]])


def _all_ways(directions: Array) -> list[int]:
    """The first spokes, which see one contrast, if they point all ways. Else the furthest apart.

    Those of half a turn then include its two ends, which are nearly opposite and tell the most.
    """
    chosen = list(range(min(GROUP, len(directions))))
    if np.linalg.norm(directions[chosen].mean(axis=0)) < BALANCED:
        return chosen
    nearest = np.full(len(directions), -1.0)
    for k in range(1, len(chosen)):
        nearest = np.maximum(nearest, directions @ directions[chosen[k - 1]])
        nearest[chosen[k - 1]] = np.inf
        chosen[k] = int(nearest.argmin())
    return chosen


def _fitted(groups: list[_Group], wanted: bool) -> tuple[Array, float, float]:
    """The delays, and the misfit without them and with them."""

    def linearised(delays: Array, ridge: float) -> list[Array]:
        each = (group.linearised(delays, ridge) for group in groups)
        return [sum(parts) for parts in zip(*each, strict=True)]

    def descended(delays: Array, state: list[Array], ridge: float) -> tuple[Array, float]:
        for _ in range(STEPS):
            misfit, gradient, hessian = state
            step = -np.linalg.lstsq(hessian, gradient, rcond=1e-6)[0]
            if abs(step).max() < (SETTLED if wanted else NOTICEABLE / 5):
                break
            step /= max(1, abs(step).max())
            trials = ((k * step, linearised(delays + k * step, ridge)) for k in (1, 0.25))
            if (better := next((t for t in trials if t[1][0] < misfit), None)) is None:
                break
            delays, state = delays + better[0], better[1]
        return delays, state[0]

    guess, (rough, fine) = _to_the_echo(groups[0]), RIDGES
    starts = [0 * guess, guess] if abs(guess).max() > 2 * NOTICEABLE else [0 * guess]
    states = [linearised(start, rough) for start in starts]
    best = int(np.argmin([state[0] for state in states]))
    delays, misfit = descended(starts[best], states[best], rough)
    if wanted:
        delays, _ = descended(delays, linearised(delays, fine), fine)
    return delays, states[0][0], misfit


def _to_the_echo(group: _Group) -> Array:
    """The equal delays that put the spokes' mean echo at the centre, as a first guess."""
    power = np.sum(abs(group.values) ** 2, axis=1).reshape(group.places.shape[:2]) ** 2
    radii = np.einsum("ska,sa->sk", group.places, group.directions)
    pairs = itertools.combinations_with_replacement(range(group.places.shape[-1]), 2)
    return -np.average(radii, weights=power) * np.ravel([(i == j, 0) for i, j in pairs])

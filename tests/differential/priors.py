"""Random priors for `solve`, on the grid that was drawn for total variation."""

import math

import numpy as np

from gpucs import priors
from tests import reference
from tests.differential.parts import pick
from tests.priors import definitions

MOST_COEFFICIENTS = 4000  # of the adaptive prior, or Clarabel would be slow


def kinds(rng, case):
    """One to three that suit the shape of x."""
    shape, channel_axis = case.shape, case.options.get("channel_axis")
    axes = len(shape) - (channel_axis is not None)
    known = ["tv", "huber", "hessian", "l1"]
    known += ["wavelets"] * (axes <= 3)
    known += ["adaptive"] * 3 * (5**axes * math.prod(shape) <= MOST_COEFFICIENTS)
    known += ["low rank"] * (len(shape) > 1 and not channel_axis and shape[0] <= 6)
    return [pick(rng, *known) for _ in range(pick(rng, 1, 1, 1, 2, 2, 3))]


def ignore_constants(names):
    return not {"l1", "low rank"} & set(names)


def install(rng, case, names, truth):
    """Put their sum in the place of TV's arguments, once the units of the case are known."""
    options = case.options
    spacing = options.pop("spacing", None)
    grid = {"channel_axis": options.pop("channel_axis", None)}
    isotropic = options.pop("isotropic")
    x_unit = float(np.ravel(case.x_unit)[0])
    unit = float(np.ravel(case.prior_unit)[0]) / x_unit
    spacing = spacing and [h * unit for h in spacing]
    drawn = [_part(rng, case, name, truth, x_unit, grid, spacing, isotropic) for name in names]
    factors = rng.uniform(0.3, 2, len(names))
    first, *others = (unit * f * prior for f, (prior, _) in zip(factors, drawn, strict=True))
    options["prior"] = sum(others, first)
    case.prior = lambda x: sum(f * value(x) for f, (_, value) in zip(factors, drawn, strict=True))
    case.T = 10 * np.vstack([case.T, np.eye(truth.size)])
    if "lam" in options and not np.any(case.offset) and _is_real(case) and rng.random() < 0.2:
        case.ceiling = 0.8 * max(truth.max(), 1.0)
        options["prior"] += priors.Box(-math.inf, case.ceiling * x_unit)
    if options.get("method") == "pdncg":
        options["method"] = "admm"
    case.call = "solve"


def _is_real(case):
    return np.isrealobj(case.A) or case.options.get("real") or case.options.get("nonneg")


def _part(rng, case, name, truth, x_unit, grid, spacing, isotropic):
    """The prior in the call's units, and its value in plain ones."""
    shape = case.shape
    if name in ("tv", "huber"):
        delta = 0 if name == "tv" else 10 ** rng.uniform(-2, 0)
        given = {"spacing": spacing, "isotropic": isotropic, **grid}
        prior = priors.TV(huber=delta * x_unit, **given)
        return prior, lambda x: definitions.variation(x, shape, huber=delta, **given)
    if name == "hessian":
        prior = priors.Hessian(spacing=spacing, **grid)
        return prior, lambda x: definitions.hessian(x, shape, spacing, **grid)
    if name == "l1":
        weights = rng.uniform(0.1, 1, shape) * (rng.random(shape) > pick(rng, 0, 0.2))
        weights.flat[0] = 1
        return priors.L1(weights=weights), reference.weighted_l1(weights.ravel())
    if name == "wavelets":
        family = pick(rng, "haar", "db2", "bior2.2")
        prior = priors.Wavelets(family, 1, **grid)
        return prior, lambda x: definitions.wavelets(x, shape, family, 1, **grid)
    if name == "low rank":
        block = pick(rng, 2, 3)
        return priors.LowRank(block), lambda x: definitions.low_rank(x, shape, block)
    pilot = truth + pick(rng, 0.01, 0.3) * rng.standard_normal(truth.size) + case.offset
    prior = priors.Adaptive(x_unit * pilot.reshape(shape), **grid)
    return prior, lambda x: definitions.adaptive(x, shape, pilot - case.offset, **grid)

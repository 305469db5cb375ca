"""A random problem in plain units, and the call that states it in others."""

import math
from dataclasses import dataclass, field

import numpy as np

from gpucs import operators as ops
from tests import reference
from tests.differential import parts, priors
from tests.differential.parts import pick

METHODS = {
    "tv": ["admm", "near-circulant", "pdncg"],
    "analysis": ["admm", "near-circulant", "pdncg"],
    "lasso": ["imro2d", "imro1d", "fimro", "ista", "fista"],
}


@dataclass
class Case:
    """The call's x is x_unit·(x + offset), and its misfit and prior are those here in other units.

    A and T are dense. For TV, T only shows the size of the prior's terms.
    """

    call: str
    shape: tuple
    options: dict = field(default_factory=dict)
    A: np.ndarray = None
    T: np.ndarray = None
    b: np.ndarray = None  # less the image of the offset
    weights: np.ndarray = 1.0
    background: float = None  # of counts
    prior: object = None
    offset: np.ndarray = 0.0
    x_unit: np.ndarray = 1.0
    b_unit: float = 1.0
    prior_unit: float = 1.0
    ceiling: float = None  # of a box
    lam: float = None  # the factor of an array of λ
    at_defaults: bool = True


def _unit(rng, chance, size=None):
    """Powers of two from 1e-12 to 1e12, which change no digit."""
    return 2.0 ** (rng.integers(-40, 41, size) * (rng.random() < chance))


def _dense(B):
    B = ops.as_operator(B)
    return reference.dense(B.forward, B.ishape)


def _shape(rng, call):
    dims = pick(rng, 1, 1, 2, 2, 2, 3, 4) if call == "tv" else pick(rng, 1, 1, 2)
    low, high = {1: (8, 70), 2: (4, 10), 3: (2, 6), 4: (2, 4)}[dims]
    sizes = rng.integers(low, high, dims)
    return tuple(int(2 ** round(math.log2(n)) if rng.random() < 0.3 else n) for n in sizes)


def _tv(rng, case):
    options, axes = case.options, len(case.shape)
    grid = {"isotropic": bool(rng.random() < 0.7)}
    if axes > 1 and rng.random() < 0.2:
        grid["channel_axis"], axes = int(rng.integers(axes)), axes - 1
    case.prior_unit = _unit(rng, 0.1)
    if rng.random() < 0.25 or case.prior_unit != 1:
        grid["spacing"] = [*rng.uniform(0.5, 3, axes)]
        if axes > 1 and rng.random() < 0.3:
            grid["spacing"][rng.integers(axes)] = np.inf
    case.prior = reference.total_variation(case.shape, **grid)
    case.T = np.vstack(reference.gradient_blocks(case.shape))
    options |= grid | {"shape": case.shape}
    if "spacing" in grid:
        options["spacing"] = [h / case.prior_unit for h in grid["spacing"]]
    return reference.steps_image(case.shape, rng).ravel(), np.ones(case.T.shape[1])


def _analysis(rng, case, columns):
    T, case.prior_unit = parts.transform(rng, case.shape), _unit(rng, 0.3)
    if isinstance(T, np.ndarray) and rng.random() < 0.2:
        T = T.astype(np.float32)
    case.T = _dense(T)
    case.prior = lambda x: reference.weighted_l1()(case.T @ x)
    if np.any(columns != 1):
        T = case.T / columns
    scaled = T if case.prior_unit == 1 else float(case.prior_unit) * T
    case.options["transform"] = parts.dressed(rng, scaled)
    n = case.T.shape[1]
    truth = reference.steps_image(case.shape, rng).ravel() + np.linspace(0, rng.uniform(0, 2), n)
    ignored = [v for v in (np.ones(n), np.arange(n) / 64) if abs(case.T @ v).max() < 1e-14]
    return truth, pick(rng, *ignored) if ignored else np.zeros(n)


def _lasso(rng, case, each, labels):
    n = math.prod(case.shape)
    lams = (
        rng.uniform(0.5, 2, n) * (rng.random(n) > pick(rng, 0, 0.05, 0.3)) if each else np.ones(n)
    )
    case.prior, case.T = reference.weighted_l1(lams), np.diag(lams)
    if labels is not None:
        lams, case.options["groups"] = lams[labels], labels.reshape(case.shape)
        case.prior, case.T = reference.group_norms(labels, lams), np.diag(lams)
    return rng.standard_normal(n) * (rng.random(n) < 0.2) + np.eye(1, n)[0], 1.0 * (lams == 0)


def _darkened(rng, case, truth):
    """The truth with some channels or free frames black, and whether there are any."""
    options, axes = case.options, list(range(len(case.shape)))
    free = [axes.pop(options["channel_axis"])] if "channel_axis" in options else []
    free += [k for k, h in zip(axes, options.get("spacing", ()), strict=False) if h == np.inf]
    if not free or rng.random() < 0.3:
        return truth, False
    lit = rng.random([n if k in free else 1 for k, n in enumerate(case.shape)]) < 0.6
    return (truth.reshape(case.shape) * lit).ravel(), True


def _channels_apart(rng, case):
    """A matrix that measures each channel alone, or now and then its mean only in tiny units.

    The optimum is then too large for any method to reach, so only the truth of the bound is asked.
    """
    has_faint = rng.random() < 0.4
    if has_faint:
        case.options["max_iter"] = 700
    places = np.arange(math.prod(case.shape)).reshape(case.shape)
    channels = np.moveaxis(places, case.options["channel_axis"], 0)
    blocks = []
    for channel in channels.reshape(len(channels), -1):
        pixels = np.eye(places.size)[channel]
        faint = np.vstack([np.diff(pixels, axis=0), 2.0 ** -rng.integers(20, 60) * pixels[:1]])
        plain = pick(rng, pixels, pixels[::2], (pixels[1:] + pixels[:-1]) / 2)
        blocks.append(faint if has_faint and rng.random() < 0.5 else plain)
    return np.vstack(blocks)


def _measure(rng, case, truth, noise, single, background):
    """The data in plain units, as the call will hold it."""
    A, options = case.A, case.options
    if options.get("noise"):
        case.background = options["background"] = pick(rng, 0.1, 3.0) if background else 0.0
        means = A @ (abs(truth) * pick(rng, 3, 50)) + case.background
        case.b = rng.poisson(np.maximum(means, 0)).astype(float)
        return case.b
    errors = rng.standard_normal((len(A), 2)) @ [1, 1j] if np.iscomplexobj(A) else None
    b = A @ (truth + case.offset) + noise * (
        rng.standard_normal(len(A)) if errors is None else errors
    )
    b = b.astype({"f": "f4", "c": "c8"}[b.dtype.kind]) if single else b
    wide = np.result_type(b, np.longdouble)
    case.b = (b - A.astype(wide) @ (case.offset + 0 * truth)).astype(np.result_type(b, float))
    return b


def _operator(rng, case, single):
    A = parts.measurement(rng, case.shape)
    A = parts.composed(rng, A, case.shape) if rng.random() < 0.25 else A
    if case.call == "lasso" and not isinstance(A, np.ndarray) and A.ishape == case.shape:
        W = ops.Wavelet(case.shape, "haar", 1)
        A = A @ W.H if W.oshape == case.shape and case.shape[0] % 4 == 0 else A
    if isinstance(A, np.ndarray) and (single or rng.random() < 0.1):
        A = A.astype({"f": "f4", "c": "c8"}[A.dtype.kind])
    case.A = _dense(A)
    return A


def _stop(rng, case, start):
    options = case.options
    if rng.random() < 0.1:
        options["x0"] = case.x_unit * (start + case.offset * rng.integers(2))
    if rng.random() < 0.15:
        names = METHODS[case.call]
        names = names[:2] if options.get("nonneg") and case.call != "lasso" else names
        names = ["imro-cg", "fista"] if "groups" in options else names
        options["method"], options["max_iter"] = pick(rng, *names), 150
    if rng.random() < 0.05:
        options["tol"], options["max_iter"] = pick(rng, 0.1, 1e-5, 1e-8), 1000
    if rng.random() < 0.2:
        options["max_iter"] = pick(rng, 0, 1, 3, 10, 30)
    if case.call == "analysis" and options.get("method") == "pdncg":  # thousands of products a step
        options["max_iter"] = min(options["max_iter"], 8)
    case.at_defaults = "max_iter" not in options


def draw(seed, any_prior=False):
    """With `any_prior`, a case of total variation becomes one of `solve`."""
    rng = np.random.default_rng(seed)
    call = pick(rng, "tv", "tv", "analysis", "analysis", "lasso")
    call = "tv" if any_prior else call
    case, single = Case(call, _shape(rng, call)), rng.random() < 0.2
    A, options, n = _operator(rng, case, single), case.options, math.prod(case.shape)
    balance = pick(rng, *["lam"] * 12, "sigma", "sigma", "sigma", "exact", "auto")
    each = call == "lasso" and balance == "lam" and rng.random() < 0.6
    columns = _unit(rng, 0.2 * ((each or call == "analysis") and not single), n)
    labels, dark, later = None, False, np.random.default_rng([seed, 2])
    if call == "lasso" and (other := np.random.default_rng([seed, 1])).random() < 0.3:
        labels = other.integers(0, n // 2, n)
        columns = columns[labels]
    if call == "tv":
        truth, ignored = _tv(rng, case)
        if any_prior:
            names = priors.kinds(later, case)
            ignored *= priors.ignore_constants(names)
        truth, dark = _darkened(later, case, truth)
        if "channel_axis" in options and later.random() < 0.5:
            A = case.A = _channels_apart(later, case)
            single = False
    else:
        truth, ignored = (
            _lasso(rng, case, each, labels) if call == "lasso" else _analysis(rng, case, columns)
        )
    if rng.random() < 0.2:
        options["nonneg"], truth = True, np.maximum(truth, 0)
    elif call == "tv" and rng.random() < 0.2:
        options["real"] = True
    lit = np.isrealobj(case.A) and case.A.min() > -1e-12 and balance in ("lam", "auto")
    if call == "tv" and lit and rng.random() < (0.8 if dark else 0.4):
        options["noise"], options["nonneg"] = "poisson", True
    else:
        case.b_unit = _unit(rng, 0.4)
        case.offset = ignored * 10 ** rng.uniform(-12, 12) * (rng.random() < 0.4)
    noise = 0 if balance == "exact" else pick(rng, 0.01, 0.05, 0.2)
    b = _measure(rng, case, truth, noise, single, not dark or later.random() < 0.5)
    b = b * float(case.b_unit)
    gain, rows = _unit(rng, 0.4), 1.0
    if rng.random() < 0.2:
        case.weights = (rng.random(len(b)) > 0.1) | (np.arange(len(b)) < 2)
        if not options.get("noise"):
            case.weights = case.weights * rng.uniform(0.2, 3, len(b))
            rows = _unit(rng, 0.3 * (not single), len(b))
        options["weights"] = case.weights / rows**2
    if np.any(columns != 1) or np.any(rows != 1):
        A, b = np.reshape(rows, (-1, 1)) * case.A / columns, b * rows
    options["A"], options["b"] = parts.dressed(rng, A if gain == 1 else float(gain) * A), b
    options |= {"dtype": "float32"} if not single and rng.random() < 0.05 else {}
    case.x_unit, case.prior_unit = (v * case.b_unit / gain for v in (columns, case.prior_unit))
    lam = (noise if case.background is None else 0.1) * 10 ** rng.uniform(-1, 1.5)
    lam *= case.b_unit**2 / case.prior_unit
    if balance in ("sigma", "exact"):
        size = noise * np.sum(case.weights * np.ones(len(b)) * (1 + np.iscomplexobj(b))) ** 0.5
        options["sigma"] = case.b_unit * size * pick(rng, 1.0, 1.3, 3.0, 20.0)
    else:
        options["lam"] = lam * np.diag(case.T) / columns if each else lam
        options |= {"lam": "auto"} if balance == "auto" else {}
    case.lam = lam
    _stop(rng, case, truth + rng.standard_normal(n))
    if any_prior:
        priors.install(later, case, names, truth)
    return case

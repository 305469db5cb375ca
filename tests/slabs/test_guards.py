"""Each guard in slabs/proof.py is needed: without it, one of these duals proves a false bound.

Most start from a step across the slabs' face, whose optimum and duals are known in closed form.
"""

import inspect
import re
import types

import numpy as np
import pytest

import gpucs
from gpucs import operators as ops
from gpucs.slabs import certificate, cuts, proof
from tests.differential.slabs import cut

pytestmark = pytest.mark.filterwarnings("ignore::gpucs.ConvergenceWarning")

SHAPE = 8, 4, 5
COARSE = 1e-6  # a rounding whose effects can be seen
STEP = np.repeat([-1.0, 1.0], 4).reshape(8, 1, 1) + np.zeros(SHAPE)
X, Y = 0.75 * STEP, 0.25 * STEP  # the optimum for b = STEP and λ = 1
OPTIMUM = 35.0
INNER = 40.0  # ⟨Y, STEP⟩


def field_for(y):
    """The g whose ∇ᴴ is a y that is constant in each slice."""
    return np.stack([-np.cumsum(y, axis=0), 0 * y, 0 * y])


def convolution(*entries, axis=2, rounding=ops.Operator.rounding):
    A = ops.Convolution(np.moveaxis(np.reshape(entries, (1, 1, -1)), 2, axis), SHAPE)
    A.rounding = rounding
    return A


def case(b=STEP, x=X, y=Y, g=None, s=None, A=None, lam=1.0, faces=None, error=0.0, **options):
    """The dual's value is taken from a b that rounding has made too large by the share `error`."""
    g = field_for(y / lam) if g is None else g
    across = np.concatenate([0 * y[:1], (g[0] if faces is None else faces)[:-1], 0 * y[:1]])

    def bound_and_objective(module, patch):
        def fields(site, *_):
            slices = site.slab.slices
            spare = np.zeros((3, 1, *SHAPE[1:]))
            return np.concatenate([g[:, slices], spare], axis=1), None if s is None else s[slices]

        bounds, bound, ladder = [], module.bound, module.duals_on_ladder
        module.stored_y = lambda site, rows, *_: y[rows].copy()
        module.faces = lambda site: across[[site.slab.slices.start, site.slab.slices.stop]]
        module._repaired = fields
        module.duals_on_ladder = lambda site, data, *rest: ladder(
            site, data._replace(b=data.b * (1 + error)), *rest
        )
        module.bound = lambda *given: bounds.append(bound(*given)) or bounds[-1]
        patch.setattr(certificate, "proof", module)
        patch.setattr(certificate.Volume, "_levels", lambda self, sums: 0 * sums)
        patch.setattr(certificate.Volume, "require_valid", lambda self: None)
        with cut(4):
            limits = {"memory": 1, "max_iter": 0, "dtype": float}
            result = gpucs.tv(A or ops.Identity(SHAPE), b, lam, x0=x, **limits, **options)
        return bounds[-1], result.objective

    return bound_and_objective


def mean_of_a_poor_x(module, patch):
    """This x is smaller than the optimum, so what is charged by its size is too little."""
    bound, _ = case(STEP + 1, X + 0.4, Y + 0.1, field_for(Y))(module, patch)
    return bound, OPTIMUM


def coarse_differences(module, patch):
    module.EPSILON = COARSE
    return case(error=2 * COARSE * np.linalg.norm(X) / INNER)(module, patch)


def moved_data(module, patch):
    patch.setattr(cuts.Voxels, "moves_b", True)
    return case(np.float32(STEP), error=2.0**-24)(module, patch)


ALTERNATING = 100.0 * (-1) ** np.arange(4).reshape(4, 1)  # which the mean of two rows cannot see
BRIGHT, DIM = 4.0 * (STEP > 0), (0.25 + ALTERNATING / 2000) * (STEP > 0)
COUNTS = {"noise": "poisson", "lam": 100.0}

# The text of a guard, what takes its place, and the case that then proves too much.
GUARDS = {
    "a mean that is not rounding": (
        "if not abs(mean) * voxels <=",
        "if False and not abs(mean) * voxels <=",
        mean_of_a_poor_x,
    ),
    "running sums": ("peak += math.hypot", "math.hypot", case(y=STEP, g=field_for(0 * Y))),
    "a mean that is rounding": (
        "excess += lam * abs(mean)",
        "lam * abs(mean)",
        case(STEP + 1e3, X + 1e3, Y + 1e-4, field_for(Y), A=convolution(1.0, rounding=COARSE)),
    ),
    "the rounding of a large b": (
        "excess += 2 * rounding * survey.largest_datum",
        "survey.largest_datum",
        case(
            STEP + ALTERNATING,
            y=Y + ALTERNATING,
            g=field_for(Y),
            A=convolution(0.5, 0.5, axis=1, rounding=COARSE),
            error=COARSE / 10,
        ),
    ),
    "the rounding of a large A": (
        "excess += 2 * rounding * survey.norm",
        "survey.norm",
        case(A=convolution(-4.5, 10, -4.5, rounding=COARSE), error=COARSE),
    ),
    "the rounding of the differences": ("excess += 4 * EPSILON", "EPSILON", coarse_differences),
    "the rounding of a b that was moved": ("excess += float(moved", "float(moved", moved_data),
    "one value across a face": (
        "g[0, -2], g[:, -1] = last, 0",
        "g[:, -1] = 0",
        case(STEP + 5, X + 5, y=0.25 * (STEP < 0), g=field_for(-Y) * (STEP < 0), faces=0 * Y),
    ),
    "the sign of s": (
        "xp.minimum(s, 0))",
        "s)",
        case(STEP + 5, X + 5, y=STEP + 5, g=field_for(0 * Y), s=STEP + 5, nonneg=True),
    ),
    "y ≥ −1 for counts": (
        "t * least >= -1 and ",
        "",
        case(BRIGHT, x=2 + 0 * X, y=3 * STEP, **COUNTS),
    ),
    "y ≤ 0 where nothing was counted": (
        "if bool(xp.any(y - lit > 0))",
        "if False",
        case(DIM, 0.75 + 0 * X, -X, A=convolution(-1.0), background=1.0 * (STEP > 0), **COUNTS),
    ),
}


def copy_of_proof(old="", new=""):
    source, module = inspect.getsource(proof), types.ModuleType(proof.__name__)
    assert not old or source.count(old) == 1
    exec(source.replace(old, new), vars(module))
    return module


@pytest.mark.parametrize("name", GUARDS)
def test_a_guard_is_needed(name, monkeypatch):
    old, new, attempt = GUARDS[name]
    bound, objective = attempt(copy_of_proof(), monkeypatch)
    assert bound <= objective
    bound, objective = attempt(copy_of_proof(old, new), monkeypatch)
    assert bound > objective * (1 + 1e-9)


def test_the_true_duals_prove_the_optimum(monkeypatch):
    bound, objective = case()(copy_of_proof(), monkeypatch)
    assert objective == OPTIMUM and objective * (1 - 1e-12) < bound <= objective


def test_every_charge_and_refusal_of_the_bound_has_a_case():
    for line in re.findall(r"(?:\w+ \+=|if not) .*", inspect.getsource(proof.bound)):
        assert any(line.startswith(old) for old, _, _ in GUARDS.values()), line

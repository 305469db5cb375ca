"""What a store's results come from, and whether a call may resume it."""

import hashlib
from collections.abc import Iterator
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, is_sparse, to_host
from gpucs.io.store import Store
from gpucs.operators import Operator, as_operator
from gpucs.operators.foreign import is_operator
from gpucs.operators.sizes import column_sizes

LIMITS = ("max_iter", "max_time")  # they may change, since no converged slice depends on them
ALIKE = 1e-6  # the relative difference between products of one operator, in any precision
FUNCTIONS = partial, FunctionType  # other libraries' operators can be called too
CURE = "Use another store, or delete this one to start again."


def digest(array: Array) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data).digest()


class Origin:
    def __init__(self, settings: dict[str, Any]) -> None:
        given = {name: value for name, value in settings.items() if value is not None}
        self.operators = {
            name: as_operator(v) for name, v in given.items() if is_operator(v) or is_sparse(v)
        }
        self.record = {name: _fingerprint(v) for name, v in (given | self.operators).items()}

    def require_same(self, store: Store) -> None:
        """Refuse a store of other settings. One that lacks the operators' probes gets them."""
        for name in sorted((self.record.keys() | store.origin.keys()) - set(LIMITS)):
            if not _same(store.origin.get(name), self.record.get(name)):
                raise ValueError(f"{store.path} was made with a different {name}. {CURE}")
        missing = {}
        for name, operator in self.operators.items():
            for side, product, allowed in _probes(operator):
                if (old := store.probe(f"{name}-{side}")) is None:
                    missing[f"{name}-{side}"] = product
                elif old.shape != product.shape or np.any(abs(old - product) > allowed):
                    raise ValueError(f"{store.path} was made with a different {name}. {CURE}")
        store.add_probes(missing)

    def allows_more(self, store: Store) -> bool:
        """Whether a limit may be higher than in the store's last whole run."""
        pairs = ((store.origin.get(name), self.record.get(name)) for name in LIMITS)
        return any(old != new and (old is None or new is None or new > old) for old, new in pairs)


def _fingerprint(value: Any) -> Any:
    """A setting as JSON. Of an operator, that is only its shape and three sums."""
    if isinstance(value, Operator):
        m, n = value.shape
        image = (value @ np.sin(np.arange(n) ** 2 % 10007)).reshape(-1)
        sums = [np.cos(np.arange(m) ** 2 % prime) @ image for prime in (9973, 7919, 6007)]
        return {"shape": str(value.ishape), "sums": [float(s.real + s.imag) for s in sums]}
    if isinstance(value, partial):
        named = sorted(
            (name, _fingerprint(v)) for name, v in value.keywords.items() if v is not None
        )
        return str([*map(_fingerprint, (value.func, *value.args)), *named])
    if isinstance(value, FunctionType):
        return value.__qualname__
    if getattr(value, "ndim", 0) or isinstance(value, list | tuple):
        return digest(to_host(checks.array("a setting", value, finite=False))).hex()
    if isinstance(value, int | float | np.number):
        return float(value)
    return np.dtype(value).name if isinstance(value, type | np.dtype) else str(value)


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        difference = np.linalg.norm(np.subtract(old["sums"], new["sums"]))
        return bool(
            old["shape"] == new["shape"] and difference <= ALIKE * np.linalg.norm(old["sums"])
        )
    return bool(old == new)


def _probes(operator: Operator) -> Iterator[tuple[str, Array, Array]]:
    """A fixed product with the columns and one with the rows, and how far each entry may differ:
    by a share of the size of its own column or row, and by what rounding leaves there.
    """
    for side, B in (("columns", operator), ("rows", operator.H)):
        z = np.sin(np.arange(1, B.shape[0] + 1) ** 2 % 1_000_003 + 0.5).reshape(B.oshape)
        product = B.adjoint(z)
        rounding = sum(abs(B.adjoint(k * z) / k - product) for k in (3.0, 5.0, 7.0, 11.0))
        sizes = column_sizes(B, np.ones(B.oshape), probes=8)
        yield side, product.reshape(-1), (10 * ALIKE * sizes + 100 * rounding).reshape(-1)

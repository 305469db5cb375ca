"""What a store's results come from, and whether a call may resume it."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, is_sparse, to_host
from gpucs.instruments.base import Measurement, Model
from gpucs.io.store import Store
from gpucs.io.volume_store import VolumeStore
from gpucs.operators import Operator, as_operator
from gpucs.operators.foreign import is_operator
from gpucs.operators.sizes import column_sizes
from gpucs.priors.named.base import Regulariser

LIMITS = ("max_iter", "max_time")  # they may change, since no converged slice depends on them
ALIKE = 1e-6  # the relative difference between products of one operator, in any precision
ESTIMATED_ALIKE = 1e-4  # the same for an operator that is estimated from a slice
PRIMES = 9973, 7919, 6007


def refusal(store: Store | VolumeStore, cause: str | int) -> ValueError:
    """`cause` is a setting that differs, or a slice."""
    made = f"with a different {cause}"
    if isinstance(cause, int):
        made = f"from other data: slice {cause} differs"
    cure = "Use another store, or delete this one to start again."
    return ValueError(f"{store.path} was made {made}. {cure}")


def digest(array: Array) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data).digest()


def fingerprint(value: Any) -> Any:
    """A setting as JSON. Of an operator, that is only its shape and three sums."""
    if isinstance(value, Operator):
        return {"shape": str(value.ishape), "sums": _sums(_product(value))}
    if isinstance(value, Model):
        given = {name: fingerprint(v) for name, v in value.given.items() if v is not None}
        return {"instrument": value.name, "given": given}
    if getattr(value, "ndim", 0) or isinstance(value, list | tuple):
        return digest(to_host(checks.array("a setting", value, finite=False))).hex()
    if isinstance(value, int | float | np.number | np.bool_ | np.ndarray):
        return float(value)
    if isinstance(value, type | np.dtype):
        return np.dtype(value).name
    if hasattr(value, "name"):  # a method; a field that a later release adds has its default
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        changed = (f.name for f in fields if getattr(value, f.name) != f.default)
        given = {name: fingerprint(getattr(value, name)) for name in changed}
        return {"method": value.name, "given": given}
    return "function" if callable(value) else str(value)


def sketch(found: Measurement, weights: Any) -> Array:
    """Three fixed sums each of a product with A, of b and of the weights, and three sizes."""
    weights = np.zeros(1) if weights is None else weights
    sums = [_sums(values) for values in (_product(found.A), found.b, weights)]
    corner = sum(part.start or 0 for part in found.box)
    return np.array([*sums, [*found.A.shape, corner]], float)


def alike(old: Array, new: Array) -> bool:
    """Whether two sketches are of one measurement."""
    differences = np.linalg.norm(old - new, axis=1)
    close = differences <= ESTIMATED_ALIKE * np.linalg.norm(old, axis=1)
    return bool(close.all() and not differences[-1])


def _product(operator: Operator) -> Array:
    return operator @ np.sin(np.arange(operator.shape[1]) ** 2 % 10007)


def _sums(values: Any) -> list[float]:
    values = np.nan_to_num(np.ravel(to_host(checks.raw_array("b", values))), posinf=0, neginf=0)
    sums = [np.cos(np.arange(values.size) ** 2 % prime) @ values for prime in PRIMES]
    return [float(total.real + total.imag) for total in sums]


class Origin:
    def __init__(
        self, settings: dict[str, Any], as_json: Callable[[Any], Any] = fingerprint
    ) -> None:
        if isinstance(prior := settings.get("prior"), Regulariser):
            settings = settings | prior.settings()
        given = {name: value for name, value in settings.items() if value is not None}
        self.operators = {
            name: as_operator(v)
            for name, v in given.items()
            if not isinstance(v, Model) and (is_operator(v) or is_sparse(v))
        }
        self.record = {name: as_json(v) for name, v in (given | self.operators).items()}

    def require_same(self, store: Store) -> None:
        """Refuse a store of other settings. One that lacks the operators' probes gets them."""
        require_same_record(store, self.record)
        missing = {}
        for name, operator in self.operators.items():
            for side, product, allowed in _probes(operator):
                if (old := store.probe(f"{name}-{side}")) is None:
                    missing[f"{name}-{side}"] = product
                elif old.shape != product.shape or np.any(abs(old - product) > allowed):
                    raise refusal(store, name)
        store.add_probes(missing)

    def allows_more(self, store: Store) -> bool:
        """Whether a limit may be higher than in the store's last whole run."""
        pairs = ((store.origin.get(name), self.record.get(name)) for name in LIMITS)
        return any(old != new and (old is None or new is None or new > old) for old, new in pairs)


def require_same_record(store: Store | VolumeStore, record: dict[str, Any]) -> None:
    for name in sorted((record.keys() | store.origin.keys()) - set(LIMITS)):
        if not _same(store.origin.get(name), record.get(name)):
            raise refusal(store, name)


def _same(old: Any, new: Any) -> bool:
    if all(isinstance(each, dict) and "sums" in each for each in (old, new)):
        if len(old["sums"]) != len(new["sums"]):
            return False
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

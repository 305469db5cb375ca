"""The gauges that `augmented` offers, by name."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.backend import Array, Device, Shape, device_of, to_host
from gpucs.balance.tv_gauge import TotalVariation
from gpucs.driver import Limits
from gpucs.problems import gauges
from gpucs.problems.norms import Groups
from gpucs.problems.penalised import Penalised


class Custom(gauges.Gauge):
    def __init__(self, prox: Callable[[Array, float], Array]) -> None:
        self._prox = prox

    def prox(self, v: Array, t: float, accuracy: float) -> Array:
        x = checks.array("The output of gauge", self._prox(v.copy(), t), finite=False)
        if x.shape != v.shape or device_of(x) != device_of(v) or x.dtype.kind != v.dtype.kind:
            raise ValueError(
                f"gauge returned a {x.dtype} array of shape {x.shape} on {device_of(x)}; it must "
                f"be like its argument: {v.dtype}, of shape {v.shape}, on {device_of(v)}."
            )
        return x.astype(v.dtype)


def group_norms(groups: Any, shape: Shape, device: Device) -> Groups:
    labels = to_host(checks.raw_array("groups", groups))
    if labels.dtype.kind in "fc" and np.isnan(labels).any():
        raise ValueError("groups holds NaN; give each entry of x a label, its own if it is alone.")
    if labels.dtype.kind == "O" and not all(isinstance(label, str | int) for label in labels.flat):
        raise ValueError("groups must hold a label, a number or a string, for each entry of x.")
    return Groups(checks.fit("groups", labels, shape, "x"), device)


def build_gauge(gauge: Any, groups: Any, data: Penalised, limits: Limits) -> gauges.Gauge:
    shape = data.A.ishape
    if not callable(gauge):
        checks.choice("gauge", gauge, ("l1", "group", "nuclear", "tv"))
    if (gauge == "group") != (groups is not None):
        raise ValueError(
            "Pass groups, a label for each entry of x, with gauge='group' and only then."
        )
    if callable(gauge):
        return Custom(gauge)
    if gauge == "nuclear" and len(shape) != 2:
        raise ValueError(f"gauge='nuclear' needs a matrix, but x has shape {shape}; pass shape=.")
    if gauge == "group":
        return gauges.L1(group_norms(groups, shape, device_of(data.b)))
    if gauge == "tv":
        return TotalVariation(shape, limits)
    return gauges.Nuclear() if gauge == "nuclear" else gauges.L1()

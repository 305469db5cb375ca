"""From the arguments of `tv` to a volume in slabs, and from its run to a `Result`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpucs import checks
from gpucs.api.call import Call, Report
from gpucs.api.layout import grid_for
from gpucs.api.measurements import Noise
from gpucs.backend import Array, Shape, to_host
from gpucs.driver import Limits
from gpucs.methods import NearCirculant
from gpucs.operators import Operator
from gpucs.priors.named.base import Regulariser
from gpucs.priors.named.box import Box
from gpucs.priors.named.tv import TV
from gpucs.result import Result
from gpucs.slabs import described
from gpucs.slabs.certificate import Answer, Volume
from gpucs.slabs.cuts import CannotCut
from gpucs.slabs.held import planes_of
from gpucs.slabs.job import Job, Layout
from gpucs.slabs.rounds import Rounds
from gpucs.slabs.site import Crew
from gpucs.slabs.survey import survey

MOST_SAMPLED_ROWS = 32  # on which λ is chosen


class Request(NamedTuple):
    """A call's arguments. `prior` has been checked, and holds any x ≥ 0."""

    A: Any
    b: Any
    lam: Any
    sigma: float | None
    prior: Regulariser
    noise: Noise
    shape: Any
    real: bool


@dataclass(frozen=True)
class Described:
    """`inputs` are arrays on the host, or anything else that can be sliced."""

    job: Job
    inputs: dict[str, Any]

    def read(self, name: str, planes: range) -> Array:
        return planes_of(self.inputs[name], self.job.inputs[name], planes)


def describe(call: Call, request: Request) -> Described:
    """Nothing is read yet, unless the measurements must be rearranged."""
    A, noise = request.A, request.noise
    if request.sigma is not None:
        raise CannotCut("sigma needs the whole volume; pass lam, or lam='auto'")
    if call.options.get("method", "auto") not in ("auto", NearCirculant.name, NearCirculant()):
        raise CannotCut("slabs have a method of their own; leave `method` out")
    if not isinstance(A, Operator):
        raise CannotCut(f"A is a {type(A).__name__}, and not one of gpucs.operators")
    if request.shape is not None and checks.shape("shape", request.shape) != A.ishape:
        raise CannotCut(f"shape is {request.shape}, but A takes {A.ishape}")
    whole, mask = described.unmasked(A)
    cut, (prior, nonneg) = described.cut_of(whole), _total_variation(request.prior)
    spacing = grid_for(A.ishape, prior.isotropic, prior.spacing, None)[1].spacing
    if spacing is None or math.inf in spacing:
        raise CannotCut("spacing leaves an axis free; solve its parts apart, as solve_stack does")

    given = {"b": request.b, "weights": noise.weights, "background": noise.background}
    if not noise.counted and not (np.isscalar(given.pop("background")) and noise.background == 0):
        raise ValueError("background works only with noise='poisson'; subtract it from b instead.")
    inputs = {k: _sliceable(k, v, A.oshape) for k, v in given.items() if v is not None}
    for name in inputs.keys() - {"b"}:
        if inputs[name].dtype.kind == "c":
            raise ValueError(f"{name} is complex; pass real numbers that are zero or more.")
    b_type = checks.working_type("b", inputs["b"].dtype)
    if mask is not None:
        inputs.setdefault("weights", np.broadcast_to(True, A.oshape))
        inputs = {k: described.filled(mask, whole.oshape, v) for k, v in inputs.items()}
    inputs["b"], weights = cut.arranged(inputs["b"], inputs.get("weights"))
    inputs |= {} if weights is None else {"weights": weights}
    layouts = {name: Layout(cut.oshape, cut.axis, v.dtype) for name, v in inputs.items()}
    for name, values in cut.inputs(whole).items():
        inputs[name], layouts[name] = values, Layout(values.shape, 1, values.dtype)

    has_complex_data = A.is_complex or b_type.kind == "c"
    dtype = _type_of_x(call, request, b_type, has_complex_data)
    if (x0 := call.options.get("x0")) is not None:
        inputs["x0"] = x0 = _sliceable("x0", x0, A.ishape)
        layouts["x0"] = Layout(A.ishape, 0, x0.dtype)
        if x0.dtype.kind == "c" and dtype.kind != "c":
            raise ValueError("x0 is complex, but x is real here; pass x0.real.")
    has_complex_data |= dtype.kind == "c"
    settings = prior.isotropic, spacing, nonneg, noise.counted
    return Described(Job(cut, dtype, has_complex_data, layouts, *settings), inputs)


def _total_variation(prior: Regulariser) -> tuple[TV, bool]:
    """The prior's one penalty, and whether x ≥ 0."""
    boxes = [part for _, part in prior.parts if isinstance(part, Box)]
    others = [part for part in prior.parts if not isinstance(part.prior, Box)]
    if len(others) == 1 and others[0].factor == 1 and type(found := others[0].prior) is TV:
        if found.channel_axis is not None:
            raise CannotCut("channel_axis joins several images")
        if found.huber:
            raise CannotCut("the prior is smoothed by `huber`")
        if all((box.lower, box.upper) == (0, math.inf) for box in boxes):
            return found, bool(boxes)
    raise CannotCut(f"the prior is {prior}; only TV can be, with or without x ≥ 0")


def _sliceable(name: str, value: Any, shape: Shape) -> Any:
    """An array that is read on demand stays so. One number stands for all."""
    is_lazy = not hasattr(value, "__dlpack__") and getattr(value, "shape", None) == shape
    if not is_lazy:
        value = to_host(checks.raw_array(name, value))
    checks.working_type(name, np.dtype(value.dtype))
    if is_lazy:
        return value
    if value.size == 1 and name in ("weights", "background"):
        return np.broadcast_to(value.reshape(()), shape)
    whose = {"b": "the output of A", "x0": "x"}.get(name, "b")
    return checks.fit(name, value, shape, whose)


def _type_of_x(call: Call, request: Request, b_type: np.dtype, is_complex: bool) -> np.dtype:
    asked_complex = call.asked_type is not None and call.asked_type.kind == "c"
    if request.real and asked_complex:
        raise ValueError("dtype is complex, but x is real here; pass float32 or float64.")
    if request.noise.counted and is_complex:
        raise ValueError("noise='poisson' needs real counts from a real A, but A or b is complex.")
    return call.answer_type(b_type, complex_=(is_complex or asked_complex) and not request.real)


def sampled_lam(call: Call, volume: Described, slices: int, tv: Callable[..., Result]) -> float:
    """lam="auto" for the middle rows of the measurements, which see about so many slices."""
    job, cut = volume.job, volume.job.cut
    middle = min(cut.first_row(cut.ishape[0] // 2), cut.rows - 1)
    for count in range(min(MOST_SAMPLED_ROWS, cut.rows), 0, -1):
        first = min(max(middle - count // 2, 0), cut.rows - count)
        seen = cut.slices_seen(rows := range(first, first + count))
        if len(part := range(seen[0].start, seen[-1].stop)) <= max(slices, 2):
            break

    def read(name: str, planes: range) -> Array:
        return call.device.put(np.ascontiguousarray(volume.read(name, planes)))

    options = {name: read(name, rows) for name in job.inputs.keys() & {"weights", "background"}}
    options |= {name: call.options.get(name) for name in ("max_time", "progress")}
    result = tv(
        cut.block(rows, part, read),
        read("b", rows),
        "auto",
        isotropic=job.isotropic,
        nonneg=job.nonneg,
        real=job.dtype.kind != "c",
        noise="poisson" if job.is_counted else "gaussian",
        spacing=job.spacing,
        tol=0.1,
        device=str(call.device),
        dtype=job.dtype,
        memory=math.inf,
        **{name: value for name, value in options.items() if value is not None},
    )
    if result.status == "interrupted":
        raise KeyboardInterrupt
    call.count(round(result.matvecs * len(part) / cut.ishape[0]))
    return float(result.lam)


def run(
    call: Call,
    crew: Crew,
    lam: float,
    limits: Limits,
    image: Callable[[Answer, bool], Array],
    record: dict[str, Any] | None = None,
) -> Result:
    """`image` gives x for an answer, and is told whether the run is over."""
    earlier = call.tally[0]

    def package(answer: Answer, put: Any, **fields: Any) -> Result:
        result = Result(image(answer, fields["status"] != "running"), **fields)
        return replace(result, matvecs=earlier + round(crew.products))

    report, volume = Report(lam=lam, package=package), Volume(crew, survey(crew), lam)
    finished = call.run(volume, Rounds(), limits, record, report)  # type: ignore[arg-type]
    if finished.status != "interrupted":
        volume.require_valid()
    return call.result(finished, report)

"""From the prior that a user wrote to the terms of a problem."""

import math
from typing import Any

import numpy as np

from gpucs import checks
from gpucs.api.layout import Layout, grid_for
from gpucs.backend import Device, Shape
from gpucs.priors.named.base import Image, Part, Regulariser, Sum
from gpucs.priors.named.box import Box
from gpucs.priors.named.l1 import L1
from gpucs.priors.prior import Prior


def checked(prior: Any, nonneg: bool, device: Device) -> Regulariser:
    """The prior with x ≥ 0 as a part, and its transforms as operators."""
    if not isinstance(prior, Regulariser):
        raise TypeError(
            f"prior is {prior!r}; pass an instance from gpucs.priors, such as gpucs.priors.TV()."
        )
    prior = prior + Box(0, math.inf) if nonneg else prior
    return Sum(tuple(Part(f, p.on(device) if isinstance(p, L1) else p) for f, p in prior.parts))


def needs_real(prior: Regulariser) -> bool:
    has_box = any(isinstance(part, Box) for _, part in prior.parts)
    return has_box or any(T.real_domain for T in _transforms(prior))


def layout_of(prior: Regulariser, shape: Shape) -> Layout:
    """For an A that takes `shape`. A transform may know the axes of x where A does not."""
    transforms = [T for T in _transforms(prior) if checks.agree(T.ishape, shape)]
    shapes = shape, *(T.ishape for T in transforms)
    given = max(shapes, key=lambda each: len(checks.without_ones(each)))
    if all(isinstance(part, L1 | Box) for _, part in prior.parts):  # which need no grid
        return Layout(given, next((T.ishape for T in transforms if T.stencil), given))
    axes = [part.channel_axis for _, part in prior.parts if hasattr(part, "channel_axis")]
    places = {None if a is None else checks.axis("channel_axis", a, given, "x") for a in axes}
    if len(places) > 1:
        raise ValueError(f"The parts of {prior} differ in channel_axis; give each the same.")
    return grid_for(given, True, None, axes[0] if axes else None)[0]


def terms_of(prior: Regulariser, layout: Layout, dtype: np.dtype, device: Device) -> Prior:
    image = Image(layout, dtype, device)
    parts = sorted(prior.parts, key=lambda part: part.prior.order)
    terms = (part.term(image) if f == 1 else part.term(image).times(f) for f, part in parts)
    return Prior(*terms)


def _transforms(prior: Regulariser) -> list[Any]:
    parts = (part for _, part in prior.parts if isinstance(part, L1))
    return [part.transform for part in parts if part.transform is not None]

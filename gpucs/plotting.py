"""An answer beside the history of its gap."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucs.backend import Array
from gpucs.errors import require


def figure(
    x: Array, histories: Sequence[Sequence[Any]], criterion: str, colour: bool = False
) -> Any:
    """A volume is shown by its middle slice, and complex values by their modulus."""
    drawing, (left, right) = require("matplotlib.pyplot", "plot", "Plotting").subplots(
        1, 2, figsize=(10, 4.2), layout="constrained"
    )
    x = np.squeeze(np.abs(x) if np.iscomplexobj(x) else x)
    while x.ndim > 2 + colour:
        x = x[len(x) // 2]
    if x.ndim < 2:
        left.plot(x)
    elif colour:
        left.imshow(np.clip(x / max(1.0, np.quantile(x, 0.99)), 0, 1))
    else:
        drawing.colorbar(left.imshow(x, cmap="gray"), ax=left)
    for history in histories:
        gaps = [max(record.gap, 1e-16) for record in history]
        right.semilogy([record.iteration for record in history], gaps, marker=".")
    right.set(xlabel="iteration", ylabel=criterion)
    return drawing

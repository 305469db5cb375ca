"""A filter bank whose weights follow a first reconstruction."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from gpucs import checks
from gpucs.backend import Array, Shape, cast, complex_type, is_complex
from gpucs.priors.named.base import Image, Regulariser
from gpucs.priors.named.tv import TV
from gpucs.priors.norm import NormTerm
from gpucs.priors.term import Term

WEIGHT = 0.8  # with which the best λ is that of total variation
MOST_AXES = 3


@dataclass(frozen=True, eq=False, repr=False)
class Adaptive(Regulariser):
    """An edge-preserving prior that keeps texture, and needs no training.

    It is 0.8·Σ W·ψ(|Tx|). T correlates the mirrored image with the 24 cosine filters of 5×5 other
    than the mean (4 in a signal, 124 in a volume). A pilot image p sets the rest: ε = mean|Tp|,
    W = 0.05 + 0.95/(1 + |Tp|²/ε²), and ψ is Huber's function with δ = ε/5. So what the pilot shows
    is penalised little. This is one round of reweighting, as in Candès, Wakin and Boyd, "Enhancing
    sparsity by reweighted ℓ1 minimization". A flat pilot gives W = 1 and δ = 0.

    The duality gap is that of this convex problem, given the pilot. It says nothing of the pilot.

    Parameters
    ----------
    pilot : array, optional
        In the shape of x. By default it is the answer with `TV` in this prior's place, at the same
        `lam` or `sigma`, and `lam="auto"` is chosen for that. `result.pilot` then holds it.
    spacing : sequence of float, optional
        That of the pilot's `TV`. The filters take no account of it, but leave out any first axes
        whose step is `inf`.
    channel_axis : int, optional
        An axis of colours, or other channels that show one scene. The filters act on their DCT.
        For unrelated channels, put their axis first and give it a `spacing` of `inf`.

    Examples
    --------
    >>> import numpy as np, gpucs
    >>> waves = np.sin(np.indices((48, 48)).sum(axis=0) / 2)
    >>> b = waves + 0.2 * np.random.default_rng(0).standard_normal(waves.shape)
    >>> A = gpucs.operators.Identity(b.shape)
    >>> result = gpucs.solve(A, b, 0.1, prior=gpucs.priors.Adaptive())
    >>> result.criterion
    'duality gap given the pilot'
    >>> bool(np.linalg.norm(result.x - waves) < np.linalg.norm(result.pilot - waves))
    True
    """

    pilot: Any = None
    _: KW_ONLY
    spacing: Any = None
    channel_axis: int | None = None

    order = 2

    def __post_init__(self) -> None:
        if self.pilot is not None:
            self._keep(pilot=checks.array("pilot", self.pilot))

    def piloted_by(self) -> Regulariser:
        return TV(spacing=self.spacing, channel_axis=self.channel_axis)

    def filtered_axes(self, image: Image) -> int:
        """How many of the last axes they are."""
        stencil = image.site.stencil(True, self.spacing, self.channel_axis)
        axes, ndim = stencil.differenced_axes, len(stencil.shape)
        if len(axes) > MOST_AXES or axes[0] != ndim - len(axes):
            raise ValueError(
                f"Adaptive filters up to {MOST_AXES} axes, which must be the last, but x has shape "
                f"{image.site.given} and spacing is {self.spacing}. Name a channel_axis, or give "
                "only the first axes a spacing of inf."
            )
        return len(axes)

    def term(self, image: Image) -> Term:
        from gpucs.priors.adaptive import AdaptiveTerm, PilotedHuber, mean_coefficient
        from gpucs.priors.filters import CosineBank

        channelled = image.site.stencil(True, self.spacing, self.channel_axis).channelled
        bank = CosineBank(image.site.working, self.filtered_axes(image), channelled=channelled)
        pilot = image.site.inwards(self._pilot(image, image.site.given))
        if not (epsilon := mean_coefficient(bank, pilot)):
            return NormTerm(bank.times(WEIGHT))
        return AdaptiveTerm(bank, PilotedHuber(bank, pilot, epsilon), WEIGHT)

    def _pilot(self, image: Image, shape: Shape) -> Array:
        pilot = checks.fit("pilot", image.device.put(self.pilot), shape, "x")
        if is_complex(pilot) and image.dtype.kind != "c":
            raise ValueError("pilot is complex, but x is real here; pass a real one.")
        return cast(pilot, complex_type(pilot.dtype) if image.dtype.kind == "c" else pilot.dtype)

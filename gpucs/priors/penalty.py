"""What a convex function must define to be a part of a prior."""

from typing import Any

from gpucs.backend import Array


class Penalty:
    """A convex h ≥ 0 with h(0) = 0, or a constraint. Its conjugate is h*(g) = sup Re⟨g, u⟩ − h(u).

    Write it with the arrays' own namespace, and it runs on every device. `value`, `dual_norm` and
    `conjugate` are a part of the proof of the duality gap. `prox_conjugate` only steers the steps.
    """

    homogeneous = False  # whether h(tu) = t·h(u) for t > 0, so that h* is zero wherever finite

    def summands(self, entries: int) -> int:
        """How many it has, for a u of so many entries. Its value over this is a typical |u|."""
        return entries

    def value(self, u: Array) -> float:
        raise NotImplementedError

    def prox_conjugate(self, w: Array, step: float, out: Array) -> None:
        """out ← argmin ½‖g − w‖² + step·h*(g). A step of zero projects onto the domain of h*.

        `out` may be w. This runs at every step, so it should not wait for the device.
        """
        raise NotImplementedError

    def dual_norm(self, g: Array, error: float) -> float:
        """A t that puts g'/t in the domain of h*, for every g' within an ℓ2 distance `error` of g.

        It is zero if that domain is a cone, as when h* is finite everywhere.
        """
        raise NotImplementedError

    def conjugate(self, g: Array, error: float) -> float:
        """A bound on h*(g') for the same g', given that their dual norm is at most one."""
        raise NotImplementedError

    def fingerprint(self) -> dict[str, Any]:
        """Its name and its parameters."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {"penalty": type(self).__name__, **public}

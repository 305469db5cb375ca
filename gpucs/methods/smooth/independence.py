"""Detecting that gradients have lost their independence: section 2.1.3 of Karimi's thesis.

With λᵢ = √(f(xᵢ) − f(xᵢ₊₁))/‖gᵢ‖, a block of 2ᵖ steps from x_r must satisfy

    (f(x_end) − f(x_r))/4·Σλᵢ + Σλᵢ⟨gᵢ, xᵢ − x_r⟩ < 0        (2.4)
    ‖Σλᵢgᵢ‖ ≤ ρ·√(Σλᵢ²‖gᵢ‖²)                                 (2.5)

Linear CG always does. Where a block fails, the next one of its length is corrected: its steps also
minimise along Σλᵢgᵢ and x − x_r.
"""

from dataclasses import dataclass, replace

from gpucs.backend import Array
from gpucs.primitives.vectors import combine, norm, read_dot, scaled
from gpucs.problems.smooth import Sample

SHORTEST = 16  # steps in a block, as in the thesis


@dataclass(frozen=True)
class _Block:
    anchor: Array  # x_r
    q: Array = None  # Σλg
    weight: float = 0.0  # Σλ
    drift: float = 0.0  # Σλ⟨g, x − x_r⟩
    fall: float = 0.0  # f(x_r) − f(x), which is also Σλ²‖g‖²
    correcting: bool = False

    def after(self, at: Sample, fall: float) -> "_Block":
        """The sums once a step from `at` has lowered f by `fall`."""
        fall = max(fall, 0.0)
        lam = fall**0.5 / (norm(at.g) or 1.0)
        q = scaled(lam, at.g) if self.q is None else combine(1.0, self.q, lam, at.g)
        drift = self.drift + lam * read_dot(at.g, combine(1.0, at.x, -1.0, self.anchor))
        return replace(self, q=q, weight=self.weight + lam, drift=drift, fall=self.fall + fall)

    def holds(self, rho: float) -> bool:
        return self.drift < self.fall * self.weight / 4 and norm(self.q) <= rho * self.fall**0.5


class Independence:
    def __init__(self, start: Sample, rho: float) -> None:
        self.rho, self.steps, self.blocks = rho, 0, [_Block(start.x)]

    def record(self, old: Sample, new: Sample, fall: float) -> None:
        self.steps += 1
        self.blocks = [block.after(old, fall) for block in self.blocks]
        if self.steps == SHORTEST << len(self.blocks) - 1:
            self.blocks.append(self.blocks[-1])  # a block twice as long began at the start too
        for level, block in enumerate(self.blocks):
            if self.steps % (SHORTEST << level) == 0:
                failed = not block.correcting and not block.holds(self.rho)
                self.blocks[level] = _Block(new.x, correcting=failed)

    def directions(self, at: Sample) -> list[Array]:
        """What a correction step searches along, beside the gradient and the last step."""
        active = [block for block in self.blocks if block.correcting and block.q is not None]
        return [v for block in active for v in (block.q, combine(1.0, at.x, -1.0, block.anchor))]

    def accepts(self, old: Sample, new: Sample, fall: float) -> bool:
        """Whether the blocks under correction survive this step and a like one after it."""
        blocks = (block for block in self.blocks if block.correcting)
        return all(block.after(old, fall).after(new, fall).holds(self.rho) for block in blocks)

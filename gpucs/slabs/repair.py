"""Moving one slab's duals onto their equality, with g held on its faces. No proof rests on this.

These are the Douglas-Rachford rounds of problems/certificate/search.py. A field here has one more
slice than the slab, so that the fused passes see the differences across the slab's last face.
"""

import numpy as np

from gpucs.backend import Array, copied, empty
from gpucs.linear.spectral import quick_filter
from gpucs.operators.bases import COSINE
from gpucs.operators.gradient import Differences
from gpucs.primitives.admm import average_box
from gpucs.primitives.differences import gradient_adjoint
from gpucs.primitives.dual_bound import add_differences, repair_pass
from gpucs.primitives.vectors import combine
from gpucs.problems.certificate.search import MOST_ROUNDS, TUNING
from gpucs.slabs.job import Job

PATIENCE = 2 * TUNING.patience  # since g is held on the faces, it settles more slowly


class Repair:
    """Towards ∇ᴴg + s = goal within the slab, and |g| ≤ 1 + allowed. It overwrites g and the goal.

    The goal has lost what crosses the first face already. g's last slice is spare.
    """

    def __init__(self, job: Job, g: Array, goal: Array, allowed: float) -> None:
        self.job, self.allowed = job, allowed
        self.radius = 1 + allowed / 2  # the rounds head for balls that are this much larger
        self.stencil, self.across = job.stencil(len(goal) + 1), job.scales[0]
        self.g, self.goal = g, goal
        g *= 1 / self.radius
        goal *= 1 / self.radius
        self.face = copied(g[0, -2])
        goal[-1] += self.across * self.face

    def move_box(self, s: Array, rho: float) -> Array:
        """s after rounds in which it moves too. It overwrites s."""
        s *= 1 / self.radius
        self._rounds(s, TUNING.box_freedom * rho)
        s *= self.radius
        return s

    def field(self, s: Array | None) -> Array:
        """g after rounds in which only it moves."""
        if s is not None:
            combine(1.0, self.goal, -1 / self.radius, s, out=self.goal)
        self._rounds(None, 0.0)
        self.g *= self.radius
        return self.g

    def _rounds(self, s: Array | None, rho: float) -> None:
        goal = self.goal
        values = Differences(self.job.stencil(len(goal))).eigenvalues(goal)
        values += rho
        solve = quick_filter(COSINE, values, values, goal, lasting=False)
        phi, spare = empty(goal, self.stencil.shape), empty(self.g)

        def project(adjoint: Array, box: Array | None) -> None:
            """Set φ so that g + ∇φ and s + ρφ meet the equality, and the face's value."""
            residual = adjoint[:-1]
            residual[-1] += self.across * self.g[0, -2]
            combine(1.0, goal, -1.0, residual, out=residual)
            if box is not None:
                combine(1.0, residual, -1.0, box, out=residual)
            phi[:-1] = solve(residual, 0.0)
            phi[-1] = phi[-2] + (self.face - self.g[0, -2]) / self.across
            self.g[:, -1] = 0

        project(adjoint := gradient_adjoint(self.stencil, self.g), s)
        for done in range(1, MOST_ROUNDS if self.allowed else 1):
            excess = self.radius * repair_pass(self.stencil, phi, self.g, spare, adjoint) ** 0.5 - 1
            if not self.allowed < excess <= PATIENCE / done * self.allowed:
                break
            self.g, spare = spare, self.g
            if s is not None:
                _onto_box(combine(1.0, s, 2 * rho, phi[:-1], out=s))
                combine(1.0, s, -rho, phi[:-1], out=s)
            project(adjoint, s)
        add_differences(self.stencil, phi, self.g)
        self.g[:, -1] = 0
        if s is not None:
            _onto_box(combine(1.0, s, rho, phi[:-1], out=s))


def _onto_box(s: Array) -> None:
    """The dual of x ≥ 0 is not positive."""
    average_box(s, 0.0, np.inf, 1.0, s)

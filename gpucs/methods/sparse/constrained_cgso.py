"""CGSO on a polyhedron, applied to the lasso: Algorithm A.1 and section A.2 of Karimi's thesis.

The lasso is ½‖Ax − b‖² + λ·Σy subject to y ≥ x and y ≥ −x. From y = |x|, each step minimises that
over the feasible part of the plane spanned by the projected gradient p and the last step d.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpucs.backend import Array, namespace
from gpucs.methods.sparse.proximal import Iterate, ProximalMethod, Terms, subgradient
from gpucs.primitives.vectors import combine, dot, read_dot
from gpucs.problems.lasso import Lasso


@dataclass(frozen=True)
class ConstrainedCGSO(ProximalMethod):
    """`CGSO` for a real lasso, written as a smooth problem on a polyhedron.

    Parameters
    ----------
    continuation : bool
        Whether to start from a large λ, and lower it in stages.

    References
    ----------
    Karimi, "On the relationship between conjugate gradient and optimal first-order methods for
    convex optimization", Algorithm A.1.
    """

    name = "cgso"

    def refuse(self, problem: Lasso) -> str | None:
        if problem.dtype.kind == "c":
            return "complex x, for which |x| ≤ y is no polyhedron"
        return super().refuse(problem)

    def steps(self, terms: Terms, start: Iterate) -> Iterator[Iterate]:
        xp, now, old = namespace(start.x), start, start
        rounding = 100 * float(np.finfo(start.x.dtype).eps)
        while True:
            x, weights = now.x, terms.weights
            # (A.25), (A.31) and (A.39) to (A.41). `leaves` is where y parts from |x|.
            leaves = (-now.correlation * xp.sign(x) > weights) & (not terms.nonneg)
            along = subgradient(x, now.correlation, terms.norms, weights, terms.nonneg) / 2
            px = xp.where(leaves, now.correlation, along)
            py = xp.where(leaves, -weights, xp.where(x == 0, xp.abs(px), px * xp.sign(x)))
            dx, dy = x - old.x, xp.abs(x) - xp.abs(old.x)

            images = terms.A.forward(px), combine(1.0, old.r, -1.0, now.r)
            hessian = np.array([[read_dot(a, b) for b in images] for a in images])
            pairs = (px, py), (dx, dy)
            slope = np.array([float(dot(weights, y) - dot(now.correlation, v)) for v, y in pairs])
            # Each row is a constraint: rows[0] + α·rows[1] + β·rows[2] ≥ 0.
            sides = zip((x, px, dx), (xp.abs(x), py, dy), strict=True)
            rows = [xp.stack([y - v, v if terms.nonneg else y + v]).reshape(-1) for v, y in sides]
            alpha, beta = _minimise_on_polygon(hessian, slope, rows, rounding)

            moved = x + alpha * px + beta * dx
            noise = rounding * (xp.abs(x) + abs(alpha) * xp.abs(px) + abs(beta) * xp.abs(dx))
            kept = (moved if terms.nonneg else xp.abs(moved)) > noise
            old, now = now, terms.at(moved * kept)
            yield now


def _minimise_on_polygon(
    hessian: Array, slope: Array, rows: list[Array], rounding: float
) -> tuple[float, float]:
    """A convex quadratic in two unknowns, by adding the constraint that is met first on the way.

    The new minimum lies on the line of the constraint just added, which leaves one unknown.
    """
    xp = namespace(rows[0])
    units = np.array([h**-0.5 if h > 0 else 0.0 for h in np.diag(hessian)])
    hessian, slope = hessian * np.outer(units, units) + 1e-12 * np.eye(2), slope * units
    point = np.linalg.solve(hessian, -slope)
    seen: list[tuple[float, Array]] = []
    while True:
        alpha, beta = map(float, point * units)
        change = alpha * rows[1] + beta * rows[2]
        noise = rounding * (rows[0] + abs(alpha) * xp.abs(rows[1]) + abs(beta) * xp.abs(rows[2]))
        broken = rows[0] + change < -noise
        reach = xp.where(broken, rows[0] / xp.where(broken, -change, 1.0), 2.0)
        first = xp.argmax(-reach)
        fraction = float(reach[first])
        if fraction > 1 or len(seen) == 20:
            return min(fraction, 1.0) * alpha, min(fraction, 1.0) * beta
        room, normal = float(rows[0][first]), units * [float(row[first]) for row in rows[1:]]
        room, normal = room / np.hypot(*normal), normal / np.hypot(*normal)
        base, line = -room * normal, np.array([-normal[1], normal[0]])
        t = -line @ (slope + hessian @ base) / (line @ hessian @ line)
        for other_room, other in seen:
            if abs(rate := other @ line) > 1e-14:
                limit = -(other_room + other @ base) / rate
                t = max(t, limit) if rate > 0 else min(t, limit)
        point = base + t * line
        seen.append((room, normal))

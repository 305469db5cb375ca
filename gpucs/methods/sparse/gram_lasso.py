"""A small lasso, given by the Gram matrix G of its unit columns and the correlation at a start.

FISTA steps find the support where G is well conditioned. What they leave is finished by the
semismooth Newton augmented Lagrangian method of Li, Sun and Toh, "A highly efficient semismooth
Newton augmented Lagrangian method for solving Lasso problems", which a singular G does not trouble.
"""

from dataclasses import dataclass

from gpucs.backend import Array, cast, is_complex, linalg, namespace
from gpucs.methods.momentum import momentum
from gpucs.methods.sparse.proximal import subgradient
from gpucs.primitives.columns import combination, submatrix
from gpucs.primitives.vectors import combine, dot, norm, read_dot, reals
from gpucs.problems.norms import Norms

BURST = 10  # FISTA steps between looks at the error
# The cut in the error that a burst must make for FISTA to go on, in a full and in a rough solve.
WORTHWHILE, ROUGH = 0.3, 0.7
LARGEST_SIGMA = 1e11  # G + I/σ must stay positive definite in floating point
NEWTON_STEPS = 100  # in one solve; the caller refreshes the correlation and calls again


@dataclass
class GramLasso:
    gram: Array  # row i begins with column i of G
    norms: Norms
    weights: Array
    nonneg: bool
    allowed: Array  # the size of subgradient at which each entry counts as solved
    sigma: float  # the proximal parameter to start Newton's method with
    steps: int = 0

    def error(self, x: Array, correlation: Array) -> float:
        least = subgradient(x, correlation, self.norms, self.weights, self.nonneg)
        return float(namespace(x).max(self.norms.sizes(least) / self.allowed))

    def solve(self, x: Array, correlation: Array, rough: bool) -> Array:
        """A `rough` solve takes FISTA steps only, and may end short of `allowed`."""
        x, correlation, error = self._accelerated(x, correlation, ROUGH if rough else WORTHWHILE)
        return x if rough or error <= 1 else self._proximal_points(x, correlation, error)

    def _accelerated(self, x: Array, correlation: Array, cut: float) -> tuple[Array, Array, float]:
        """FISTA, with L raised until it bounds the curvature met, while bursts `cut` the error."""
        lipschitz, error = 1.5, self.error(x, correlation)
        y, at_y, t = x, correlation, 1.0
        while error > 1:
            for _ in range(BURST):
                while True:
                    moved = combine(1.0, y, 1 / lipschitz, at_y)
                    new = self.norms.shrink(moved, 1 / lipschitz, self.weights, self.nonneg)
                    step = new - y
                    change = combination(self.gram, step)
                    if not bool(dot(step, change) > lipschitz * dot(step, step)):
                        break
                    lipschitz *= 1.3
                at_new, (t, beta) = at_y - change, momentum(t, step, new - x)
                y, at_y = new + beta * (new - x), at_new + beta * (at_new - correlation)
                x, correlation = new, at_new
            self.steps += BURST
            before, error = error, self.error(x, correlation)
            if error > cut * before:
                break
        return x, correlation, error

    def _proximal_points(self, x: Array, correlation: Array, error: float) -> Array:
        """Each x⁺ minimises the lasso plus ‖· − x‖²/2σ, so solves v = shrink(x + σ·corr(v), σw)."""
        xp, v, at_v, taken = namespace(x), x, correlation, 0
        for _ in range(NEWTON_STEPS):
            z = combine(1.0, x, self.sigma, at_v)
            # A new σ would first lose much of the support and win it back slowly. So the search
            # starts from where x⁺ would be if it kept the signs of x.
            jump = not taken and self.norms.is_polyhedral(x)
            if jump:
                image = xp.where(x == 0, 0.0, z - self.sigma * self.weights * xp.sign(x))
            else:
                image = self.norms.shrink(z, self.sigma, self.weights, self.nonneg)
            d = self._newton_direction(v, z, image)
            change = combination(self.gram, d)
            if jump:
                t, image, reached = 1.0, x, self._shrunk(z, 1.0, change)
            else:
                t, reached = self._line_search(v, z, image, d, change)
            v, at_v = combine(1.0, v, t, d), combine(1.0, at_v, -t, change)
            self.steps, taken = self.steps + 1, taken + 1
            # After a full step on one support, v is more accurate than `reached`, whose rounding σ
            # magnifies. For single real entries it is exact.
            pattern = xp.sign if self.norms.is_polyhedral(v) else lambda each: each != 0
            same = t == 1 and bool(xp.all(pattern(image) == pattern(reached)))
            solved = same and self.norms.is_polyhedral(v)
            if not solved and norm(v - reached) > 0.1 * norm(reached - x) and taken < 30:
                continue
            x = v * (reached != 0) if same else reached
            x = xp.maximum(x, 0.0) if self.nonneg else x
            before, error = error, self.error(x, at_v - combination(self.gram, x - v))
            if error <= 1 or (self.sigma == LARGEST_SIGMA and error > 0.99 * before):
                break
            growth = 100 if taken <= 2 else 5 if taken < 30 else 0.1
            self.sigma, taken = min(LARGEST_SIGMA, growth * self.sigma), 0
        return x

    def _shrunk(self, z: Array, t: float, change: Array) -> Array:
        moved = combine(1.0, z, -t * self.sigma, change)
        return self.norms.shrink(moved, self.sigma, self.weights, self.nonneg)

    def _newton_direction(self, v: Array, z: Array, image: Array) -> Array:
        """Solve (I + σPG)d = image − v, with P the Jacobian of the shrinking."""
        xp = namespace(v)
        active = xp.nonzero(image)[0]
        d = xp.where(image == 0, -v, 0.0)
        if not active.size:
            return d
        block = submatrix(self.gram, active)
        miss, rhs = (image - v)[active], -combination(self.gram, d)[active]
        if self.norms.is_polyhedral(v):
            block.reshape(-1)[:: active.size + 1] += 1 / self.sigma
            d[active] = linalg.solve_positive(block, rhs + miss / self.sigma)
            return d
        # P is 1 along each norm's own direction, and less across it.
        sizes = self.norms.sizes(image)[active]
        across = self.norms.pressure(z, self.nonneg)[active] / sizes
        along, places = reals(image[active] / sizes), active
        if is_complex(v):
            block = cast(xp.stack([block, 1j * block], axis=1), block.dtype)
            block = reals(block).reshape(along.size, along.size)
            across, places = (xp.stack([a, a], axis=1).reshape(-1) for a in (across, places))
        ridge = self.norms.together(places) * (along * (1 - across))[:, None] * along
        ridge.reshape(-1)[:: along.size + 1] += across
        ridge /= self.sigma
        solved = linalg.solve_positive(block + ridge, reals(rhs) + ridge @ reals(miss))
        d[active] = solved.view(d.dtype)
        return d

    def _line_search(
        self, v: Array, z: Array, image: Array, d: Array, change: Array
    ) -> tuple[float, Array]:
        """Near the minimum of the dual along d, found from its slope, which does not cancel."""

        def slope_at(t: float) -> tuple[float, Array]:
            reached = self._shrunk(z, t, change)
            return read_dot(change, combine(1.0, v, t, d) - reached), reached

        first = read_dot(change, v - image)
        low, high, t = 0.0, 1.0, 1.0
        for _ in range(40):
            slope, reached = slope_at(t)
            if first >= 0 or abs(slope) <= -0.2 * first or (t == 1 and slope <= 0):
                break
            low, high = (t, high) if slope < 0 else (low, t)
            t = (low + high) / 2
        else:
            reached = slope_at(t)[1]
        return t, reached

"""The Bregman proximal gradient method of Huang and Dai."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.checks import between, one_of, positive
from jaxdd.base.control import while_loop
from jaxdd.base.trees import select
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.problem import Point, Problem, Solver, Step, as_int32, dot, largest, lowered

_MAX_ALPHA = 1e3  # the step is then within 0.1% of the longest that g = c‖x‖² allows
_MAX_CUTS = 60
_NEWTON_STEPS = 8


class _Backtracking(NamedTuple):
    alpha: Array
    point: Point
    accepted: Array
    cuts: Array
    evaluations: Array


@dataclass(frozen=True)
class BPG(Solver):
    """The Bregman proximal gradient method.

    It splits E = f + g, and steps to the minimum of g + (f linearised) + D_h/α.

    Args:
        kernel: h is c‖x‖² ("quadratic"), or that plus a term in ‖x‖⁴ ("quartic"). x holds the glide
            distances from the start.
        c: no step is longer than ∇E/2c; in D. The paper's π forbids long steps along soft modes;
            the default, 10⁻³ times the density, allows them.
        d: by default g = c‖x‖². With −1 ≤ d ≤ 1 it is (1 + d)/2 · E, which runs from forward to
            backward Euler.
        barzilai_borwein: the first trial of α, "long" (s·s/s·v) or "short" (s·v/v·v).
        gamma: α is cut until E falls by gamma·‖Δx‖²; in D. By default 10⁻⁶ times the density.

    Examples:
        >>> dd.relax(dd.random_system(8), dd.BPG()).status
        'converged'
    """

    kernel: str = "quadratic"
    c: float | None = None
    d: float | None = None
    barzilai_borwein: str = "short"
    gamma: float | None = None

    def __post_init__(self) -> None:
        one_of("kernel", self.kernel, ("quadratic", "quartic"))
        one_of("barzilai_borwein step", self.barzilai_borwein, ("long", "short"))
        self._set(
            c=None if self.c is None else positive("c", self.c),
            d=None if self.d is None else between("d", self.d, -1, 1),
            gamma=None if self.gamma is None else positive("gamma", self.gamma),
        )

    @property
    def needs_matrices(self) -> bool:  # type: ignore[override]
        return self.d is not None and self.d > -1

    def init(self, problem: Problem, point: Point) -> Array:
        return 2 * self._c(problem) / problem.stiffness

    def step(self, problem: Problem, point: Point, alpha: Array) -> Step:
        gamma = 1e-6 * problem.stiffness if self.gamma is None else self.gamma

        def attempt(search: _Backtracking) -> _Backtracking:
            new, solved, evaluations = self._proximal_point(problem, point, search.alpha)
            move = new.x - point.x
            accepted = solved & lowered(problem, point, new, gamma * dot(move, move))
            accepted &= largest(move / problem.max_move(point.x)) <= 1
            cut = jnp.minimum(search.alpha / 2, 1.0) if self.d is None else search.alpha / 2
            evaluations += search.evaluations
            return _Backtracking(cut, new, accepted, search.cuts + 1, evaluations)

        # A first trial beyond the largest allowed move would only be cut back.
        longest = 2 * self._c(problem) / largest(point.gradient / problem.max_move(point.x))
        if self.d is None:
            longest = jnp.where(longest < 1, longest / (1 - longest), _MAX_ALPHA)
        first = _Backtracking(
            jnp.minimum(alpha, 0.99 * longest), point, jnp.bool_(False), as_int32(0), as_int32(0)
        )
        last = while_loop(lambda s: ~s.accepted & (s.cuts < _MAX_CUTS), attempt, first)
        new = select(last.accepted, last.point, point)
        return Step(new, self._barzilai_borwein(problem, point, new), last.evaluations)

    def _c(self, problem: Problem) -> Array:
        return (
            1e-3 * problem.stiffness if self.c is None else jnp.full_like(problem.stiffness, self.c)
        )

    def _h(self, problem: Problem, x: Array) -> Array:
        """Evaluate the Bregman kernel h."""
        square = dot(x, x)
        quartic = square**2 / (2 * _radius2(problem, x)) if self.kernel == "quartic" else 0
        return self._c(problem) * (square + quartic)

    def _barzilai_borwein(self, problem: Problem, old: Point, new: Point) -> Array:
        """Return the next trial α, from the curvature of f measured in the kernel's metric."""
        s, v = new.x - old.x, new.gradient - old.gradient
        metric = jax.jvp(jax.grad(lambda x: self._h(problem, x)), (new.x,), (s,))[1]
        if self.d is None:
            v -= 2 * self._c(problem) * s
        if self.barzilai_borwein == "long":
            alpha = dot(s, metric) / dot(s, v)
        else:
            alpha = dot(metric, v) / dot(v, v)
        return jnp.where(alpha > 0, alpha, jnp.inf)

    def _proximal_point(
        self, problem: Problem, point: Point, alpha: Array
    ) -> tuple[Point, Array, Array]:
        """Solve ∇g(z) + ∇f(x) + (∇h(z) − ∇h(x))/α = 0 for z.

        Return the point, whether it is a solution, and the number of evaluations spent.
        """
        if self.d is not None and self.d > -1:
            return self._implicit_point(problem, point, alpha, (1 + self.d) / 2)
        gradient_step = alpha * point.gradient / (2 * self._c(problem))
        spring = 1 + alpha if self.d is None else jnp.ones_like(alpha)
        if self.kernel == "quadratic":
            move = -gradient_step / spring
        else:
            move = _quartic_move(point.x, gradient_step, spring, _radius2(problem, point.x))
        return problem.evaluate(point.x + move), jnp.bool_(True), as_int32(1)

    def _implicit_point(
        self, problem: Problem, point: Point, alpha: Array, weight: float
    ) -> tuple[Point, Array, Array]:
        """Solve the proximal subproblem by Newton's method, with the matrix of the step's start."""
        grad_h = jax.grad(lambda x: self._h(problem, x))
        matrix = weight * problem.hessian(point.x) + jax.jacfwd(grad_h)(point.x) / alpha
        factor = algebra.factorise(matrix)

        def correction(z: Point) -> Array:
            mixed = weight * z.gradient + (1 - weight) * point.gradient
            return algebra.solve(factor, mixed + (grad_h(z.x) - grad_h(point.x)) / alpha)

        def solved(z: Point, remaining: Array) -> Array:
            allowed = 1e-3 * largest(z.x - point.x) + problem.resolution(z.x)
            return jnp.all(jnp.abs(remaining) <= allowed)

        def improve(state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
            z = problem.evaluate(state[0].x - state[1])
            return z, correction(z), state[2] + 1

        def unfinished(state: tuple[Point, Array, Array]) -> Array:
            z, remaining, steps = state
            hopeful = jnp.isfinite(remaining).all() & (steps < _NEWTON_STEPS)
            return hopeful & ((steps == 0) | ~solved(z, remaining))

        z, remaining, steps = while_loop(
            unfinished, improve, (point, correction(point), as_int32(0))
        )
        return z, solved(z, remaining), steps


def _radius2(problem: Problem, x: Array) -> Array:
    """Return the ‖x‖² at which the quartic term takes over: all entries moved a typical length."""
    return (len(x) if problem.size is None else problem.size) * problem.length**2


def _quartic_move(x: Array, gradient_step: Array, spring: Array, radius2: Array) -> Array:
    """Return z − x, where z(spring + ‖z‖²/R²) = x(spring + ‖x‖²/R²) − gradient_step.

    The unknown is δ = (‖z‖² − ‖x‖²)/R², which keeps its digits when the move is small.
    """
    q = dot(x, x) / radius2
    m = spring + q
    target = dot(gradient_step, gradient_step - 2 * m * x) / radius2
    linear_term, square_term = m * m + 2 * q * m, 2 * m + q

    def newton(_: Array, delta: Array) -> Array:
        cubic = delta * (linear_term + delta * (square_term + delta))
        return delta - (cubic - target) / (linear_term + delta * (2 * square_term + 3 * delta))

    # The cubic is convex and rising, so Newton's method converges from this upper bound.
    delta = lax.fori_loop(
        0, 20, newton, jnp.minimum(target / linear_term, jnp.cbrt(jnp.abs(target)))
    )
    return -(gradient_step + delta * x) / (m + delta)

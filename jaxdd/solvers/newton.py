"""Damped Newton."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jaxdd.solvers import linear
from jaxdd.solvers.line_search import line_search
from jaxdd.solvers.problem import Point, Problem, Solver, Step


@dataclass(frozen=True)
class Newton(Solver):
    """Newton's method on the exact Hessian, damped until it leads downhill.

    The damping is a multiple of the preconditioner, not of the identity, so that one unstable
    close pair does not freeze everything else.
    """

    _leaves_saddles = True

    def _start(self, problem: Problem, point: Point) -> Array:
        return jnp.ones((), point.x.dtype)

    def _step(self, problem: Problem, point: Point, damping: Array) -> Step:
        hessian, metric = problem.hessian(point.x), problem.preconditioner(point.x)

        def more_damped(state: tuple[Array, Array]) -> tuple[Array, Array]:
            damping = 4 * state[0]
            return damping, linear.factorise(hessian + damping * metric)

        damping, factor = lax.while_loop(
            lambda state: ~linear.is_definite(state[1]) & (state[0] < 1e8),
            more_damped,
            (damping / 4, jnp.full_like(hessian, jnp.nan)),
        )
        direction = -linear.solve(factor, point.gradient)
        new, alpha, evaluations = line_search(problem, point, direction, 1.0, c1=1e-4, c2=0.9)
        # The floor keeps the matrix definite along a zero mode.
        floor = jnp.finfo(damping.dtype).eps ** 0.4
        damping = jnp.clip(damping * jnp.where(alpha > 0.5, 0.25, 2), floor, 1e4)
        return Step(new, damping, evaluations)

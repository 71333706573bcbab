"""Preconditioned L-BFGS."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.checks import whole_number
from jaxdd.base.control import when
from jaxdd.solvers import linear
from jaxdd.solvers.line_search import line_search
from jaxdd.solvers.problem import Point, Problem, Solver, Step, count, dot


class _Memory(NamedTuple):
    moves: Array  # (memory, N), a ring; Nocedal's s
    changes: Array  # of the gradient; Nocedal's y
    weights: Array  # 1/(s·y), or 0 for an unused place
    factor: Array
    steps: Array


@dataclass(frozen=True)
class PLBFGS(Solver):
    """L-BFGS, preconditioned with the stiffness of close pairs. The default of `relax`.

    Args:
        memory: how many past steps shape the search direction.
        refresh: the preconditioner is built and factorised once in this many steps.
    """

    memory: int = 10
    refresh: int = 10
    _leaves_saddles = True

    def __post_init__(self) -> None:
        self._set(
            memory=whole_number("memory", self.memory, least=1),
            refresh=whole_number("refresh", self.refresh, least=1),
        )

    def _start(self, problem: Problem, point: Point) -> _Memory:
        n, dtype = len(point.x), point.x.dtype
        past = jnp.zeros((self.memory, n), dtype)
        return _Memory(
            past, past, jnp.zeros(self.memory, dtype), jnp.zeros((n, n), dtype), count(0)
        )

    def _step(self, problem: Problem, point: Point, memory: _Memory) -> Step:
        factor = when(
            memory.steps % self.refresh == 0,
            lambda: linear.factorise(problem.preconditioner(point.x)),
            memory.factor,
        )
        memory = memory._replace(factor=factor)
        direction = -self._inverse_hessian_times(memory, point.gradient)
        new, _, evaluations = line_search(problem, point, direction, 1.0, c1=1e-4, c2=0.9)

        move, change = new.x - point.x, new.gradient - point.gradient
        curvature, place = dot(move, change), memory.steps % self.memory
        weights = memory.weights.at[place].set(jnp.where(curvature > 0, 1 / curvature, 0))
        moved = jnp.any(move != 0)
        memory = _Memory(
            moves=memory.moves.at[place].set(move),
            changes=memory.changes.at[place].set(change),
            # After a failed search, forget everything and build a new preconditioner.
            weights=jnp.where(moved & jnp.isfinite(weights), weights, 0),
            factor=factor,
            steps=jnp.where(moved, memory.steps + 1, 0),
        )
        return Step(new, memory, evaluations)

    def _inverse_hessian_times(self, memory: _Memory, vector: Array) -> Array:
        """The two-loop recursion of Nocedal (1980)."""
        newest_first = (memory.steps - 1 - jnp.arange(self.memory)) % self.memory
        past = (memory.moves, memory.changes, memory.weights)
        past = tuple(part[newest_first] for part in past)

        def remove(q: Array, entry: tuple[Array, ...]) -> tuple[Array, Array]:
            s, y, weight = entry
            alpha = weight * dot(s, q)
            return q - alpha * y, alpha

        def restore(r: Array, entry: tuple[Array, ...]) -> tuple[Array, None]:
            s, y, weight, alpha = entry
            return r + (alpha - weight * dot(y, r)) * s, None

        q, alphas = lax.scan(remove, vector, past)
        return lax.scan(restore, linear.solve(memory.factor, q), (*past, alphas), reverse=True)[0]

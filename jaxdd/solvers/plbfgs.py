"""Preconditioned L-BFGS."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.checks import whole_number
from jaxdd.base.control import when
from jaxdd.solvers import linear
from jaxdd.solvers.line_search import line_search
from jaxdd.solvers.newton import damped_hessian
from jaxdd.solvers.problem import Point, Problem, Solver, Step, count, dot


class _Memory(NamedTuple):
    pairs: Array  # (memory, 2, N): each move s and its change of gradient y, over √(s·y)
    used: Array
    factor: Array
    damping: Array


@dataclass(frozen=True)
class PLBFGS(Solver):
    """L-BFGS, preconditioned with the damped Hessian. The default of `relax`.

    Args:
        memory: after this many steps it forgets them and factorises a new preconditioner.
    """

    memory: int = 10
    _leaves_saddles = True

    def __post_init__(self) -> None:
        self._set(memory=whole_number("memory", self.memory, least=1))

    def _start(self, problem: Problem, point: Point) -> _Memory:
        n, dtype = len(point.x), point.x.dtype
        pairs, factor = jnp.zeros((self.memory, 2, n), dtype), jnp.zeros((n, n), dtype)
        return _Memory(pairs, count(0), factor, jnp.ones((), dtype))

    def _step(self, problem: Problem, point: Point, memory: _Memory) -> Step:
        factor, damping = when(
            memory.used == 0,
            lambda: damped_hessian(problem, point.x, memory.damping),
            (memory.factor, memory.damping),
        )
        direction = -_two_loops(memory.pairs, memory.used, factor, point.gradient)
        new, evaluations = line_search(problem, point, direction, 1.0, c1=1e-4, c2=0.9)

        move, change = new.x - point.x, new.gradient - point.gradient
        curvature = dot(move, change)
        pair = jnp.where(curvature > 0, jnp.stack([move, change]) / jnp.sqrt(curvature), 0)
        # A search that went nowhere also calls for a new preconditioner.
        used = jnp.where(curvature == 0, 0, (memory.used + 1) % self.memory)
        pairs = lax.dynamic_update_index_in_dim(memory.pairs, pair, memory.used, 0)
        return Step(new, _Memory(pairs, used, factor, damping), evaluations)


def _two_loops(pairs: Array, used: Array, factor: Array, vector: Array) -> Array:
    """The inverse Hessian times a vector, by the recursion of Nocedal (1980)."""

    def remove(back: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (q, alphas), k = state, used - 1 - back
        s, y = pairs[k]
        alpha = dot(s, q)
        return q - alpha * y, lax.dynamic_update_index_in_dim(alphas, alpha, k, 0)

    def restore(k: Array, r: Array) -> Array:
        s, y = pairs[k]
        return r + (alphas[k] - dot(y, r)) * s

    q, alphas = lax.fori_loop(count(0), used, remove, (vector, jnp.zeros(len(pairs), vector.dtype)))
    return lax.fori_loop(count(0), used, restore, linear.solve(factor, q))

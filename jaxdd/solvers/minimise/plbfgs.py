"""Preconditioned L-BFGS."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.checks import whole_number
from jaxdd.base.control import when
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.minimise.line_search import line_search
from jaxdd.solvers.minimise.newton import damped_hessian
from jaxdd.solvers.problem import Point, Problem, Solver, Step, as_int32, dot

_MOST_WITH_CHEAP_GRADIENTS = 512  # for larger N, twice the steps cost less than factorising
WOLFE = {"c1": 1e-4, "c2": 0.9}


class Memory(NamedTuple):
    # Ring buffers of each move s and its change of gradient y, both divided by √(s·y).
    moves: Array
    changes: Array
    # The inverse of the matrix that has sᵢ·yⱼ where i is not later than j; 0 for forgotten steps.
    recursion: Array
    used: Array  # steps since the history was last cleared
    factor: Any  # of the preconditioner
    damping: Array


@dataclass(frozen=True)
class PLBFGS(Solver):
    """Preconditioned L-BFGS. The default of `relax`, under the name "plbfgs".

    Args:
        memory: the number of steps between updates of the preconditioner. Up to moderate N, the
            preconditioner is the damped Hessian, and each update clears the history. For large N it
            is a sparse matrix of the close pairs, and the last 2·memory steps are kept.

    Examples:
        >>> dd.relax(dd.random_system(8), dd.PLBFGS(memory=10)).status
        'converged'
    """

    memory: int = 10
    leaves_saddles = True

    def __post_init__(self) -> None:
        self._set(memory=whole_number("memory", self.memory, least=1))

    def _prefers_matrices(self, n: int, cheap_gradients: bool) -> bool:
        return n <= _MOST_WITH_CHEAP_GRADIENTS or not cheap_gradients

    def init(self, problem: Problem, point: Point) -> Memory:
        n, dtype = len(point.x), point.x.dtype
        if problem.is_dense:
            capacity, factor = self.memory, jnp.zeros(n * n, dtype)
        else:
            capacity, factor = 2 * self.memory, algebra.blank_factor(problem.metric, point.x)
        ring, recursion = jnp.zeros((capacity, n), dtype), jnp.zeros((capacity, capacity), dtype)
        damping = jnp.asarray(problem.first_damping, dtype)
        return Memory(ring, ring, recursion, as_int32(0), factor, damping)

    def _restarted(self, problem: Problem, point: Point, memory: Memory) -> Memory:
        if type(self).init is not PLBFGS.init:
            return self.init(problem, point)
        # The first step renews the factor, and old moves have no weight. Leaving those large
        # arrays alone spares a copy of them in every iteration that does not restart.
        kept = {"moves": memory.moves, "changes": memory.changes, "factor": memory.factor}
        return self.init(problem, point)._replace(**kept)

    def _begins_cycle(self, memory: Memory) -> Array:
        return memory.used % self.memory == 0

    def step(self, problem: Problem, point: Point, memory: Memory) -> Step:
        def renewed() -> tuple[Any, Array]:
            if problem.is_dense:
                factor, damping = damped_hessian(problem, point.x, memory.damping)
                return factor.T.ravel(), damping
            return algebra.factorise(problem.metric(point.x)), memory.damping

        is_due = self._begins_cycle(memory)
        factor, damping = when(is_due, renewed, (memory.factor, memory.damping))
        # The factor is stored flat: a matrix would be transposed into the loop's state and back at
        # every step.
        unpacked = factor.reshape(len(point.x), -1).T if problem.is_dense else factor
        direction = downhill(problem, point, memory, unpacked)
        new, evaluations = line_search(problem, point, direction, 1.0, **WOLFE)
        memory = memory._replace(factor=factor, damping=damping)
        return Step(new, after_move(problem, memory, point, new), evaluations)


def downhill(problem: Problem, point: Point, memory: Memory, factor: Any) -> Array:
    """Return the direction of the next line search, given the factor of the preconditioner."""
    direction = -_inverse_hessian_times(memory, factor, point.gradient)
    if problem.zero_mode is not None:
        mode = problem.zero_mode(point.x)
        direction -= dot(mode, direction) * mode
    return direction


def after_move(problem: Problem, memory: Memory, old: Point, new: Point) -> Memory:
    """Add a step to the history."""
    move, change, capacity = new.x - old.x, new.gradient - old.gradient, len(memory.moves)
    curvature = dot(move, change)
    s, y = (jnp.where(curvature > 0, v / jnp.sqrt(curvature), 0) for v in (move, change))
    is_new = jnp.arange(capacity) == memory.used % capacity
    kept = jnp.where(is_new[:, None] | is_new[None], 0, memory.recursion)
    column = is_new - dot(kept, dot(memory.moves, y))
    used = (memory.used + 1) % capacity if problem.is_dense else memory.used + 1
    # A line search that made no progress also clears the history.
    used = jnp.where(curvature == 0, 0, used)
    return memory._replace(
        moves=jnp.where(is_new[:, None], s[None], memory.moves),
        changes=jnp.where(is_new[:, None], y[None], memory.changes),
        recursion=jnp.where(used == 0, 0, jnp.where(is_new[None], column[:, None], kept)),
        used=used,
    )


def _inverse_hessian_times(memory: Memory, factor: Any, vector: Array) -> Array:
    """Multiply a vector by the L-BFGS estimate of the inverse Hessian.

    Each of the two loops of Nocedal (1980) is one product (Byrd, Nocedal and Schnabel, 1994).
    """
    alphas = dot(memory.recursion, dot(memory.moves, vector))
    guess = algebra.solve(factor, vector - dot(alphas, memory.changes))
    return guess + dot(dot(alphas - dot(memory.changes, guess), memory.recursion), memory.moves)

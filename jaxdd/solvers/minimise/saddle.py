"""Telling a saddle from a minimum, and leaving it."""

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import when, while_loop
from jaxdd.base.trees import select
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.minimise.newton import least_damping
from jaxdd.solvers.problem import Point, Problem, as_int32, largest

_MAX_CUTS = 20


def leave_saddle(problem: Problem, point: Point) -> tuple[Point, Array]:
    """Return a lower point along the most unstable mode, and the number of evaluations spent.

    At a minimum, the point is returned unchanged.
    """
    hessian, least = problem.hessian(point.x), least_damping(point.x)
    if problem.is_dense:
        matrix = hessian + least * problem.metric(point.x)
    else:
        matrix = algebra.shifted(hessian, least * problem.stiffness)
    unstable, mode = algebra.unstable_mode(matrix)
    return when(unstable, lambda: _descend(problem, point, mode), (point, as_int32(0)))


def _descend(problem: Problem, point: Point, mode: Array) -> tuple[Point, Array]:
    mode *= jnp.sign(mode[jnp.argmax(jnp.abs(mode))]) / largest(mode / problem.max_move(point.x))

    def is_lower(trial: Point) -> Array:
        return trial.is_finite & (trial.energy < point.energy - problem.energy_noise)

    def attempt(state: tuple[Point, Array]) -> tuple[Point, Array]:
        # The two directions alternate, since at an inflection only one leads down.
        cuts = state[1]
        scale = jnp.where(cuts % 2, -1, 1) * 0.4 ** cuts.astype(mode.dtype)
        return problem.evaluate(point.x + scale * mode), cuts + 1

    trial, cuts = while_loop(
        lambda state: ~is_lower(state[0]) & (state[1] < _MAX_CUTS), attempt, (point, as_int32(0))
    )
    return select(is_lower(trial), trial, point), cuts

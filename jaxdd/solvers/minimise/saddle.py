"""Telling a saddle from a minimum, and leaving it."""

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import while_loop
from jaxdd.base.trees import select
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.minimise.newton import least_damping
from jaxdd.solvers.problem import Point, Problem, as_int32, largest

_MAX_CUTS = 20


def way_down(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Return whether x is a saddle, and the longest move along its most unstable mode."""
    hessian, least = problem.hessian(x), least_damping(x)
    if problem.is_dense:
        matrix = hessian + least * problem.metric(x)
    else:
        matrix = algebra.shifted(hessian, least * problem.stiffness)
    unstable, mode = algebra.unstable_mode(matrix)
    mode *= jnp.sign(mode[jnp.argmax(jnp.abs(mode))]) / largest(mode / problem.max_move(x))
    return unstable, mode


def descend(problem: Problem, point: Point, move: Array, takes_any: Array) -> tuple[Point, Array]:
    """Return a lower point along ±`move`, or else `point`; and the number of evaluations spent.

    If it `takes_any`, the result is the point at `move`, however high.
    """

    def will_do(trial: Point) -> Array:
        return takes_any | (trial.is_finite & (trial.energy < point.energy - problem.energy_noise))

    def goes_on(state: tuple[Point, Array]) -> Array:
        trial, cuts = state
        return (cuts == 0) | (~will_do(trial) & (cuts < _MAX_CUTS))

    def attempt(state: tuple[Point, Array]) -> tuple[Point, Array]:
        # The two directions alternate, since at an inflection only one leads down.
        cuts = state[1]
        scale = jnp.where(cuts % 2, -1, 1) * 0.4 ** cuts.astype(move.dtype)
        return problem.evaluate(point.x + scale * move), cuts + 1

    trial, cuts = while_loop(goes_on, attempt, (point, as_int32(0)))
    return select(will_do(trial), trial, point), cuts

"""Following a minimum of E(x) − load·(pull·x) as the load rises."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import while_loop
from jaxdd.solvers import linear
from jaxdd.solvers.newton import least_damping
from jaxdd.solvers.problem import Problem, count, largest

_MAX_ITERATIONS = 10


class Settled(NamedTuple):
    x: Array
    tangent: Array  # dx/d(load)
    correction: Array  # the size of the last one
    found: Array
    failed: Array
    evaluations: Array


def settle(problem: Problem, pull: Array, x: Array, reach: Array) -> Settled:
    """The minimum that Newton's method contracts to from `x`, if there is one within `reach`.

    It is judged by the size of the correction, not by the force. Just past the end of a branch
    the force is tiny but there is no minimum; at a narrow dipole it is the other way round.
    """
    precision = jnp.finfo(x.dtype).eps ** 0.6 * problem.length + problem.resolution(x)

    def improve(last: Settled) -> Settled:
        hessian = problem.hessian(last.x)
        factor = linear.factorise(linear.shifted(hessian, least_damping(x) * problem.stiffness))
        right = jnp.stack([-problem.evaluate(last.x).gradient, pull], axis=1)
        correction, tangent = linear.solve(factor, right).T
        size, found = largest(correction), jnp.all(jnp.abs(correction) <= precision)
        hopeful = linear.is_definite(factor) & (size <= last.correction / 2)
        hopeful &= largest(last.x + correction - x) <= reach + largest(precision)
        failed = ~found & ~(hopeful & (last.evaluations < _MAX_ITERATIONS))
        return Settled(last.x + correction, tangent, size, found, failed, last.evaluations + 1)

    no = jnp.bool_(False)
    first = Settled(x, jnp.zeros_like(x), jnp.full_like(reach, jnp.inf), no, no, count(0))
    return while_loop(lambda s: ~s.found & ~s.failed, improve, first)


def next_increment(increment: Array, old_tangent: Array, tangent: Array) -> Array:
    """The load step to try after one of `increment` succeeded.

    Where a branch ends, the tangent grows as (load left)^(−½), which tells how much is left.
    """
    growth = (largest(tangent) / largest(old_tangent)) ** 2
    return increment * jnp.where(growth > 1.25, 0.75 / (growth - 1), 3)

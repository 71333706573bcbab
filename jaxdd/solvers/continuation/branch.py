"""Following a minimum of E(x) − load·W(x) as the load rises.

`load_gradient` is ∇W. One factor of the Hessian shows that a point is stable, gives its tangent,
and finds the next point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import while_loop
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.minimise.newton import least_damping
from jaxdd.solvers.problem import Problem, as_int32, dot, largest

_MAX_ITERATIONS = 16
_PRECISION_IN_REACH = 2e-4
_CHECK_SLACK = 30  # near the end of a branch, an earlier factor underrates the softest mode


class Checked(NamedTuple):
    x: Array
    energy: Array
    tangent: Array  # dx/d(load)
    is_minimum: Array


class Settled(NamedTuple):
    x: Array
    found: Array
    evaluations: Array


class _Broyden(NamedTuple):
    settled: Settled
    correction: Array  # the last
    # Each update multiplies the inverse by 1 + gain·probeᵀ.
    gains: Array
    probes: Array
    failed: Array


def factorise_at(problem: Problem, x: Array) -> Any:
    return algebra.factorise(
        algebra.shifted(problem.hessian(x), least_damping(x) * problem.stiffness)
    )


def _precision(problem: Problem, x: Array, reach: Array) -> Array:
    """Return the precision needed before the last step of Newton's method, which squares it."""
    rounding = jnp.finfo(x.dtype).eps ** 0.6 * problem.length + problem.resolution(x)
    return jnp.maximum(rounding, _PRECISION_IN_REACH * reach)


def check(problem: Problem, factor: Any, load_gradient: Array, x: Array, reach: Array) -> Checked:
    """Polish a point of rest by one Newton step, test its stability, and find its tangent."""
    point = problem.evaluate(x)
    correction, tangent = algebra.solve(
        factor, jnp.stack([-point.gradient, load_gradient], axis=1)
    ).T
    is_close = jnp.all(jnp.abs(correction) <= _precision(problem, x, _CHECK_SLACK * reach))
    return Checked(x + correction, point.energy, tangent, is_close & algebra.is_definite(factor))


def settle(problem: Problem, factor: Any, x: Array, reach: Array) -> Settled:
    """Look for a state of rest within `reach` of `x`, by Broyden's method.

    It is judged by the size of the correction, not by the force. Just past the end of a branch
    the force is tiny but there is no minimum; at a narrow dipole it is the other way round.
    """
    precision = _precision(problem, x, reach)

    def improve(last: _Broyden) -> _Broyden:
        k, before = last.settled.evaluations, last.correction
        plain = -algebra.solve(factor, problem.evaluate(last.settled.x).gradient)
        updated = plain + dot(dot(last.probes, plain), last.gains)
        probe = jnp.where(k > 0, before / dot(before, before), 0)
        left_over = dot(probe, updated)  # the part of the last correction that is still due
        correction = updated / (1 - left_over)
        gains = last.gains.at[k].set(correction)
        probes = last.probes.at[k].set(probe + dot(dot(last.gains, probe), last.probes))

        new, found = last.settled.x + correction, jnp.all(jnp.abs(correction) <= precision)
        hopeful = (left_over < 0.75) & (largest(new - x) <= reach + largest(precision))
        failed = ~found & ~(hopeful & (k + 1 < _MAX_ITERATIONS))
        return _Broyden(Settled(new, found, k + 1), correction, gains, probes, failed)

    no, none = jnp.bool_(False), jnp.zeros((_MAX_ITERATIONS, len(x)), x.dtype)
    first = _Broyden(Settled(x, no, as_int32(0)), none[0], none, none, no)
    return while_loop(lambda s: ~s.settled.found & ~s.failed, improve, first).settled


def next_increment(increment: Array, old_tangent: Array, tangent: Array) -> Array:
    """Return the load step to try after one of `increment` succeeded.

    Where a branch ends, the tangent grows as (load left)^(−½), which tells how much is left.
    """
    growth = (largest(tangent) / largest(old_tangent)) ** 2
    return increment * jnp.where(growth > 1.25, 0.75 / (growth - 1), 3)

"""The control of the error of a run's derivatives, whose steps must suit its tangents too.

One tangent is known exactly: a shift in time, which an exact step carries from the velocity at its
start to that at its end. Where a dislocation breaks free, all other tangents turn into this one and
grow with it. So its error is the one to hold small, relative to the velocity, however slow that is.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.solvers.integrate.flow import Flow, Linearised, Moment
from jaxdd.solvers.problem import dot, largest

_PRECISION = 3  # times step_error: the relative error of a tangent in one step
_SLOWEST = 0.03  # of the largest speed; slower entries are held to the error of one so fast
_DAMPED_OVER = 2  # steps; an error that is gone by then does not count
_MOST_NONLINEAR = 0.15  # of a step's move
_UNRESOLVED = 8, 200  # moves, over their rounding: too large to be noise, too small to be trusted


def excess_of_tangent(
    move_from: Callable[[Moment], Array],
    flow: Flow,
    now: Moment,
    end: Moment,
    dt: Array,
    step_error: float,
    is_stiff: bool,
) -> Array:
    """Return the error of a step's tangent, over that which is allowed.

    `move_from` takes the step from any moment. If it `is_stiff`, it may be long for some modes.
    """

    def stepped(t: Array, x: Array) -> Array:
        return x + move_from(Moment(t, x, flow.velocity(t, x)))

    shift = jnp.ones_like(now.t), now.velocity
    error = jax.jvp(stepped, (now.t, now.x), shift)[1] - end.velocity
    rounding, excess = flow.resolution(now.x), jnp.zeros_like(dt)
    if is_stiff:
        error, nonlinear = _after_damping(flow, now, end, dt, error)
        excess = (
            largest(nonlinear / (_MOST_NONLINEAR * largest(end.x - now.x) + 16 * rounding)) ** 4
        )
    speeds = jnp.maximum(jnp.abs(now.velocity), jnp.abs(end.velocity))
    allowed = _PRECISION * step_error * jnp.maximum(speeds, _SLOWEST * speeds.max())
    excess = jnp.maximum(excess, largest(error / (allowed + rounding / dt)))
    # A mode that grows too fast for this step has no inverse.
    return jnp.where(jnp.isnan(excess), 16, excess)


def _after_damping(
    flow: Flow, now: Moment, end: Moment, dt: Array, error: Array
) -> tuple[Array, Array]:
    """Return what the next steps will leave of an error, and the nonlinear part of the move.

    The first counts on the stiffness to last. Near a fold it does not, and the second shows that.
    """
    move, local = end.x - now.x, Linearised(flow, end.t, end.x)
    rate = 1 / (_DAMPED_OVER * dt)
    inverse = local.inverse(rate, precision=1e-2)
    drift = local.slopes * (flow.drift(now.t, now.x) + flow.drift(end.t, end.x)) / 2
    linear = inverse(rate * move - (end.velocity - now.velocity - dt * drift))
    return rate**2 * inverse(inverse(error)), move - linear


def misses_growth(flow: Flow, now: Moment, end: Moment, dt: Array) -> Array:
    """Return whether a motion grows by itself in a step, while rounding hides the step's error."""
    move = end.x - now.x
    gain = end.velocity - now.velocity - dt * flow.drift(now.t, now.x)
    size, (least, most) = largest(move / flow.resolution(now.x)), _UNRESOLVED
    return (dt * dot(gain, move) > 0.1 * dot(move, move)) & (size > least) & (size < most)

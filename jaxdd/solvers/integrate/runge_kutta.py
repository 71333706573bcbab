"""Explicit Runge–Kutta methods."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.solvers.integrate.flow import Flow, Moment
from jaxdd.solvers.integrate.integrator import Integrator
from jaxdd.solvers.problem import dot

_FEHLBERG = (
    (1 / 4,),
    (3 / 32, 9 / 32),
    (1932 / 2197, -7200 / 2197, 7296 / 2197),
    (439 / 216, -8, 3680 / 513, -845 / 4104),
    (-8 / 27, 2, -3544 / 2565, 1859 / 4104, -11 / 40),
)
_FIFTH_ORDER = np.array([16 / 135, 0, 6656 / 12825, 28561 / 56430, -9 / 50, 2 / 55])
_FOURTH_ORDER = np.array([25 / 216, 0, 1408 / 2565, 2197 / 4104, -1 / 5, 0])
_CLASSICAL = ((1 / 2,), (0, 1 / 2), (0, 0, 1))
_SIMPSON = np.array([1, 2, 2, 1]) / 6


def _stages(tableau: Sequence[Sequence[float]], flow: Flow, now: Moment, dt: Array) -> Array:
    """Return the velocity at each stage. The stages form a loop, to compile the forces once."""
    (t, x, velocity), size = now, len(tableau) + 1
    rows = jnp.asarray([[*row] + [0] * (size - len(row)) for row in tableau], x.dtype)

    def stage(k: Array, stages: Array) -> Array:
        row = rows[k]
        return stages.at[k + 1].set(flow.velocity(t + dt * row.sum(), x + dt * dot(row, stages)))

    return lax.fori_loop(0, size - 1, stage, jnp.zeros((size, len(x)), x.dtype).at[0].set(velocity))


@dataclass(frozen=True)
class RKF45(Integrator):
    """Runge–Kutta–Fehlberg 4(5), advancing with the fifth-order solution.

    Args:
        step_error: the error allowed in one step, in mean spacings.
        dt: a fixed step in B/D, in place of error control.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> dd.evolve(dipole, 100, dd.RKF45(step_error=1e-8)).status
        'reached the time'
    """

    order = 4  # of the solution whose error is estimated

    def increment(self, flow: Flow, now: Moment, dt: Array) -> tuple[Array, int, Array]:
        weights = jnp.asarray([_FIFTH_ORDER, _FIFTH_ORDER - _FOURTH_ORDER], dt.dtype)
        move, error = dt * dot(weights, _stages(_FEHLBERG, flow, now, dt))
        return move, len(_FEHLBERG), error


@dataclass(frozen=True)
class RK4(Integrator):
    """The classical Runge–Kutta method, with error control by step doubling.

    Args:
        step_error: the error allowed in one step, in mean spacings.
        dt: a fixed step in B/D, in place of error control.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> dd.evolve(dipole, 100, dd.RK4(dt=2.0)).steps.item()
        50
    """

    order = 4

    def increment(self, flow: Flow, now: Moment, dt: Array) -> tuple[Array, int]:
        stages = _stages(_CLASSICAL, flow, now, dt)
        return dt * dot(jnp.asarray(_SIMPSON, dt.dtype), stages), len(_CLASSICAL)

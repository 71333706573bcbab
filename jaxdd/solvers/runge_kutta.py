"""Explicit Runge–Kutta methods."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.solvers.integrator import Attempt, Flow, Integrator
from jaxdd.solvers.problem import count, dot

_FEHLBERG = (
    (1 / 4,),
    (3 / 32, 9 / 32),
    (1932 / 2197, -7200 / 2197, 7296 / 2197),
    (439 / 216, -8, 3680 / 513, -845 / 4104),
    (-8 / 27, 2, -3544 / 2565, 1859 / 4104, -11 / 40),
)
_FIFTH_ORDER = np.array([16 / 135, 0, 6656 / 12825, 28561 / 56430, -9 / 50, 2 / 55])
_FOURTH_ORDER = np.array([25 / 216, 0, 1408 / 2565, 2197 / 4104, -1 / 5, 0])


def _stages(
    tableau: Sequence[Sequence[float]], flow: Flow, t: Array, x: Array, velocity: Array, dt: Array
) -> Array:
    """The velocity at each stage. A loop, so that the forces are compiled once."""
    size = len(tableau) + 1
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
    """

    _error_order = 5

    def _attempt(self, flow: Flow, t: Array, x: Array, velocity: Array, dt: Array) -> Attempt:
        weights = jnp.asarray([_FIFTH_ORDER, _FIFTH_ORDER - _FOURTH_ORDER], x.dtype)
        move, error = dt * dot(weights, _stages(_FEHLBERG, flow, t, x, velocity, dt))
        return Attempt(move, error, count(len(_FEHLBERG)))

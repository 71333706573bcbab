"""ROS34PW2 of Rang and Angermann (2005): of third order with any matrix for the Jacobian."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.solvers.integrator import Attempt, Flow, Linearised, Moment
from jaxdd.solvers.problem import count, dot, largest
from jaxdd.solvers.stiff import LinearlyImplicit

_GAMMA = 0.435866521508459
_ALPHAS = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_GAMMAS = np.array(
    [
        [_GAMMA, 0, 0, 0],
        [-0.87173304301691801, _GAMMA, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, _GAMMA, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, _GAMMA],
    ]
)
_WEIGHTS = _ALPHAS[-1] + _GAMMAS[-1]
_SECOND_ORDER_WEIGHTS = np.array([0.37810903145369372, -0.096042292212423178, 0.5, _GAMMA / 2])


@dataclass(frozen=True)
class WMethod(LinearlyImplicit):
    def _attempt(self, flow: Flow, now: Moment, local: Linearised, dt: Array) -> Attempt:
        solve = local.inverse(1 / (_GAMMA * dt))
        drift = dt * local.slopes * flow.drift(now.t)
        # In the variables of Hairer and Wanner (1996), no stage needs a product with the matrix.
        inverse = np.linalg.inv(_GAMMAS)
        places, memories, times, drifts, weights, errors = (
            jnp.asarray(table, dt.dtype)
            for table in (
                np.tril(_ALPHAS @ inverse, -1),
                -np.tril(inverse, -1),
                _ALPHAS.sum(axis=1),
                _GAMMAS.sum(axis=1),
                _WEIGHTS @ inverse,
                (_WEIGHTS - _SECOND_ORDER_WEIGHTS) @ inverse,
            )
        )

        # A loop, to compile the forces and the solve once.
        def add_stage(k: Array, stages: Array) -> Array:
            t, x = now.t + times[k] * dt, now.x + dot(places[k], stages)
            velocity = lax.cond(k == 0, lambda: now.velocity, lambda: flow.velocity(t, x))
            right = velocity + dot(memories[k], stages) / dt + drifts[k] * drift
            return stages.at[k].set(solve(right))

        stages = lax.fori_loop(0, 4, add_stage, jnp.zeros((4, len(now.x)), dt.dtype))
        return Attempt(dot(weights, stages), dot(errors, stages), count(3))


@dataclass(frozen=True)
class ShortSteps(WMethod):
    """For a matrix that leaves out modes, which would rattle within the error allowed."""

    def _allowed_error(self, flow: Flow, local: Linearised, move: Array) -> Array:
        usual = super()._allowed_error(flow, local, move)
        return jnp.minimum(usual, self._error_per_move * largest(move))

"""The smooth barrier (1 − u²)³, which stands for an obstacle or a hard stop in an energy."""

import math

import jax.numpy as jnp
from jax import Array

STEEPEST = 96 / (25 * math.sqrt(5))  # its largest slope
_STEEPEST_AT = 1 / math.sqrt(5)
_OVERSHOOT = 0.01  # in u; it costs less than 0.1% of the strength


def barrier(u: Array) -> Array:
    return jnp.maximum(1 - u**2, 0) ** 3


def distance_to_steepest(u: Array) -> Array:
    """Return how far a minimiser may move from u.

    Past the steepest point the energy may be lower again, though the barrier would have held.
    """
    return jnp.maximum(jnp.abs(jnp.abs(u) - _STEEPEST_AT), _OVERSHOOT)

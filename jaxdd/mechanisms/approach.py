"""When two dislocations that move along straight lines come within a distance of each other."""

import jax.numpy as jnp
from jax import Array

DEPTH = 1e-4  # of the distance: how far a step may carry a pair inside it


def part_until_within(x: Array, y: Array, u: Array, v: Array, distance: Array) -> Array:
    """Return the part of the change (u, v) after which the separation (x, y) is `distance`.

    It is negative for a pair that is closer already, and infinite for one that never gets there.
    """
    closing, outside = -(x * u + y * v), x * x + y * y - distance**2
    discriminant = closing**2 - (u * u + v * v) * outside
    part = outside / (closing + jnp.sqrt(discriminant))
    return jnp.where((closing > 0) & (discriminant >= 0), part, jnp.inf)

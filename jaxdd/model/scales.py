"""A system's own scales, which keep every default independent of the units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.model.system import System


class Scales(NamedTuple):
    spacing: Array  # 1/√density
    size: Array  # the longest side of the cell, or of the dislocations where it is open
    energy: Array  # the mean b²
    area: Array

    @property
    def force(self) -> Array:
        return self.energy / self.spacing

    @property
    def stiffness(self) -> Array:
        return self.energy / self.spacing**2


def is_present(system: System) -> Array:
    return jnp.any(system.burgers != 0, axis=-1)


def scales_of(system: System) -> Scales:
    """An open side counts as long as the dislocations reach, and no shorter than the other."""
    present = is_present(system)
    n = jnp.maximum(present.sum(), 1).astype(system.core.dtype)
    sides = system.cell._sides()
    reach = [
        _extent(system.positions[:, axis], present) if side is None else side
        for axis, side in enumerate(sides)
    ]
    size = jnp.maximum(jnp.maximum(*reach), system.core)
    width, height = (size if side is None else side for side in sides)
    strength = jnp.sum(system.burgers**2) / n
    area = width * height
    return Scales(jnp.sqrt(area / n), size, jnp.where(strength == 0, 1, strength), area)


def _extent(coordinates: Array, present: Array) -> Array:
    highest = jnp.max(coordinates, where=present, initial=-jnp.inf)
    return highest - jnp.min(coordinates, where=present, initial=jnp.inf)

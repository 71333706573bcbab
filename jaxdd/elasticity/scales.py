"""A system's own scales, which keep every default independent of the units."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.elasticity.system import System
from jaxdd.mechanisms.mechanism import Mechanism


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


def scales_of(system: System, mechanisms: Sequence[Mechanism] = ()) -> Scales:
    """An open side counts as long as dislocations and sites reach, and no shorter than the other.

    A source counts as one dipole.
    """
    points, present, burgers = [system.positions], [is_present(system)], [system.burgers]
    least = system.core
    for sites in (vars(mechanism) for mechanism in mechanisms if "positions" in mechanism._axes):
        points.append(sites["positions"])
        present.append(jnp.ones(len(sites["positions"]), bool))
        burgers += [sites["burgers"]] * 2 if "burgers" in sites else []
        least = jnp.maximum(least, 4 * sites["width"].max())
    sides, squares = system.cell._sides(), jnp.sum(jnp.concatenate(burgers) ** 2, axis=1)
    n = jnp.maximum(jnp.sum(squares != 0), 1).astype(system.core.dtype)
    reach = [
        jnp.maximum(_extent(jnp.concatenate(points)[:, axis], jnp.concatenate(present)), least)
        if side is None
        else side
        for axis, side in enumerate(sides)
    ]
    size = jnp.maximum(jnp.maximum(*reach), system.core)
    width, height = (size if side is None else side for side in sides)
    strength, area = squares.sum() / n, width * height
    return Scales(jnp.sqrt(area / n), size, jnp.where(strength == 0, 1, strength), area)


def _extent(coordinates: Array, present: Array) -> Array:
    highest = jnp.max(coordinates, where=present, initial=-jnp.inf)
    return highest - jnp.min(coordinates, where=present, initial=jnp.inf)

"""A system's own scales, which keep every default independent of the units."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.model.system import System, is_present


class Scales(NamedTuple):
    spacing: Array  # 1/√density
    size: Array  # the longest side of the cell, or of the dislocations where it is open
    energy: Array  # the mean b², times the modulus of the medium
    area: Array

    @property
    def force(self) -> Array:
        return self.energy / self.spacing

    @property
    def stiffness(self) -> Array:
        return self.energy / self.spacing**2


class Sites(NamedTuple):
    """Fixed places, such as those of obstacles or sources."""

    positions: Array
    width: Array | None
    burgers: Array | None  # of the dipoles that they emit
    glide: Array | None = None  # the directions of those, if they may be screws


def scales_of(system: System, sites: Sequence[Sites] = ()) -> Scales:
    """Return the mean spacing, the size, the unit of energy and the area of a system.

    Along an open axis, the side is the extent of the dislocations, the sites and any surface, and
    no shorter than the other side. Each source counts as two dislocations.
    """
    points, present, burgers = [system.positions], [is_present(system)], [system.burgers]
    least = system.core
    for each in sites:
        points.append(each.positions)
        present.append(jnp.ones(len(each.positions), bool))
        burgers += [] if each.burgers is None else [each.burgers] * 2
        least = least if each.width is None else jnp.maximum(least, 4 * each.width.max())
    if (landmarks := system.cell._landmarks()) is not None:
        points.append(landmarks)
        present.append(jnp.ones(len(landmarks), bool))
    bounds = system.cell._bounds()
    sides, squares = system.cell.sides(), jnp.concatenate([jnp.sum(b**2, axis=1) for b in burgers])
    n = jnp.maximum(jnp.sum(squares != 0), 1).astype(system.core.dtype)
    reach = [
        jnp.maximum(
            _extent(jnp.concatenate(points)[:, axis], jnp.concatenate(present), bounds[axis][1]),
            least,
        )
        if side is None
        else jnp.asarray(side, system.core.dtype)
        for axis, side in enumerate(sides)
    ]
    size = jnp.maximum(jnp.maximum(*reach), system.core)
    width, height = (
        size if side is None else length for side, length in zip(sides, reach, strict=True)
    )
    strength, area = squares.sum() / n, width * height * system.cell._filling
    energy = jnp.where(strength == 0, 1, strength) * system.medium._energy_factor()
    return Scales(jnp.sqrt(area / n), size, energy, area)


def _extent(coordinates: Array, present: Array, surface: float | None) -> Array:
    highest = jnp.max(coordinates, where=present, initial=-jnp.inf if surface is None else surface)
    return highest - jnp.min(coordinates, where=present, initial=jnp.inf)


def shear_modulus(system: System) -> Array:
    """Return μ in the unit D = μ/2π(1 − ν). It is NaN if Poisson's ratio is not known."""
    ratio = system.poisson_ratio
    return 2 * math.pi * (1 - jnp.asarray(jnp.nan if ratio is None else ratio, system.core.dtype))


def check_shear_modulus(system: System, who: str) -> None:
    if system.poisson_ratio is None:
        raise ValueError(
            f"{who} needs the shear modulus, so give the system a material or a poisson_ratio."
        )

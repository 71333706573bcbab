"""Opposite dislocations that meet, and vanish."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdd.base.checks import positive
from jaxdd.base.control import map_rows
from jaxdd.elasticity.system import System
from jaxdd.mechanisms.mechanism import Mechanism

_DEPTH = 1e-4  # of the distance: how far a step may carry a pair inside it


class Annihilation(Mechanism):
    """Two free dislocations with opposite Burgers vectors vanish once closer than `distance`."""

    distance: Array
    _axes: ClassVar = {"distance": ()}
    _needs_time = "its events happen on the way, and a minimiser's way has no meaning"
    _without_derivative = True

    def __init__(self, distance: Any) -> None:
        vars(self)["distance"] = positive("distance", distance, per_member=True)

    def _bound_to(self, system: System) -> "Annihilation":
        system.cell._check_fits("distance of Annihilation", self.distance)
        return super()._bound_to(system)

    def _closest_pair(self, system: System) -> tuple[Array, Array]:
        """The slots of the closest opposite pair, and whether it is to vanish."""

        def nearest(slot: Array) -> tuple[Array, Array]:
            x, y, opposite = _partners(system, slot)
            squares = jnp.where(opposite, x * x + y * y, jnp.inf)
            return squares.min(), squares.argmin()

        slots = jnp.arange(len(system.positions))
        squares, partners = map_rows(nearest, slots, len(slots))
        first = squares.argmin()
        return jnp.stack([first, partners[first]]), squares[first] < self.distance**2

    def _allowed_part(self, system: System, moves: Array) -> Array:
        """The part of straight moves that takes the first pair just within reach; else 1.

        This also sees a pair that would pass each other within one step.
        """

        def first_contact(slot: Array) -> Array:
            x, y, opposite = _partners(system, slot)
            u, v = moves[slot, 0] - moves[:, 0], moves[slot, 1] - moves[:, 1]
            closing, speed2 = -(x * u + y * v), u * u + v * v

            def part_until(depth: float) -> Array:
                outside = x * x + y * y - (self.distance * (1 - depth)) ** 2
                return outside / (closing + jnp.sqrt(closing**2 - speed2 * outside))

            # NaN, for a pair that never comes so close, compares as false.
            too_deep = opposite & (closing > 0) & (part_until(_DEPTH) < 1)
            return jnp.where(too_deep, part_until(_DEPTH / 2), 1).min()

        slots = jnp.arange(len(moves))
        part = map_rows(first_contact, slots, len(slots)).min()
        return jnp.where(part < 1, jnp.clip(part, 1e-3, 0.999), 1)


def _partners(system: System, slot: Array) -> tuple[Array, Array, Array]:
    """The separation of one dislocation from each, and whether the two can annihilate."""
    (x, y), (bx, by), free = system.positions.T, system.burgers.T, ~system.pinned
    square = bx[slot] ** 2 + by[slot] ** 2
    left = (bx[slot] + bx) ** 2 + (by[slot] + by) ** 2
    opposite = (left < (64 * jnp.finfo(x.dtype).eps) ** 2 * square) & free & free[slot]
    return *system.cell._nearest(x[slot] - x, y[slot] - y), opposite

"""Opposite dislocations that meet, and vanish."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import positive
from jaxdd.base.control import map_rows
from jaxdd.base.trees import is_traced
from jaxdd.elasticity.cells import check_fits
from jaxdd.elasticity.system import System
from jaxdd.mechanisms.event import Event, Snapshot
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.roles import adding_dislocations, check_only_one, sites_of

_DEPTH = 1e-4  # of the distance: how far a step may carry a pair inside it


class Annihilation(Mechanism, kind="annihilation"):
    """Two free dislocations with opposite Burgers vectors vanish once closer than `distance`."""

    distance: Array
    units: ClassVar = {"distance": "b"}
    ignores_empty_slots = True
    max_events = None

    def __init__(self, distance: Any) -> None:
        self.distance = positive("distance", distance, per_member=True)

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others)
        check_fits(system.cell, "distance of Annihilation", self.distance)
        for _, width, _ in sites_of(adding_dislocations(others)):
            is_known = width is not None and np.ndim(width) and not is_traced(width, self)
            if is_known and np.any(np.min(np.asarray(width), -1) <= np.asarray(self.distance)):
                raise ValueError(
                    "The distance of Annihilation must be less than the width of a source's "
                    "dipole, or each would vanish as it is emitted."
                )
        return self

    def new_burgers(self) -> Any:
        return np.zeros((0, 2))

    def next_event(self, now: Snapshot) -> Event:
        """The closest opposite pair closes its gap, and vanishes."""
        system = now.system

        def nearest(slot: Array) -> tuple[Array, Array]:
            x, y, opposite = _partners(system, slot)
            squares = jnp.where(opposite, x * x + y * y, jnp.inf)
            return squares.min(), squares.argmin()

        slots = jnp.arange(len(system.positions))
        squares, partners = map_rows(nearest, slots, len(slots))
        first = squares.argmin()
        is_first, is_second = (slots == first)[:, None], (slots == partners[first])[:, None]
        place = system.positions[first]
        gap = jnp.stack(system.cell.nearest(*(system.positions[partners[first]] - place)))
        return Event(
            position=place + gap / 2,
            is_due=squares[first] < self.distance**2,
            moves=jnp.where(is_first, gap[None], 0),
            burgers=jnp.where(is_first | is_second, 0, system.burgers),
        )

    def allowed_part(self, along: Callable[[Any], Snapshot]) -> Array:
        """That which takes the first pair just within reach, even one that would pass in a step."""
        system = along(0).system
        moves = along(1).system.positions - system.positions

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
    return *system.cell.nearest(x[slot] - x, y[slot] - y), opposite

"""Opposite dislocations that meet, and vanish."""

from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.checks import positive
from jaxdd.base.derivatives import variation
from jaxdd.base.trees import is_traced
from jaxdd.base.types import Number, Numbers, Quantities
from jaxdd.elasticity.cells.cell import check_fits
from jaxdd.mechanisms.approach import DEPTH, part_until_within
from jaxdd.mechanisms.event import Event
from jaxdd.mechanisms.mechanism import Mechanism, check_only_one
from jaxdd.mechanisms.roles import Roles
from jaxdd.mechanisms.snapshot import Snapshot
from jaxdd.model.system import System
from jaxdd.sums.pairs import Tile
from jaxdd.sums.sweep import least_of_pairs


class Annihilation(Mechanism, kind="annihilation"):
    """Two free dislocations with opposite Burgers vectors vanish once they are close.

    A pair with a grain boundary between them does not.

    Args:
        distance: at which they do, in b; also one for each member.

    Examples:
        >>> pair = dd.System([[10, 0], [0, 0]], [[1, 0], [-1, 0]])
        >>> dd.evolve(pair, 100, mechanisms=[dd.Annihilation(2.0)]).system
        System(0 dislocations, cell=Infinite(), core=0.1)
    """

    distance: Array
    units: ClassVar = {"distance": "b"}
    ignores_empty_slots = True
    max_events = None

    def __init__(self, distance: Quantities) -> None:
        self.distance = positive("distance", distance, per_member=True)

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others)
        check_fits(system.cell, "distance of Annihilation", self.distance)
        for width in (sites.width for sites in Roles(Roles(others).adding).sites):
            is_known = width is not None and np.ndim(width) and not is_traced(width, self)
            if is_known and np.any(np.min(np.asarray(width), -1) <= np.asarray(self.distance)):
                raise ValueError(
                    "The distance of Annihilation must be less than the width of a source's "
                    "dipole, or each would vanish as it is emitted."
                )
        return self

    def new_burgers(self) -> Numbers | None:
        return np.zeros((0, 2))

    def next_event(self, now: Snapshot) -> Event:
        """The closest opposite pair closes its gap, and vanishes."""
        # The search needs no derivative, and its loops have none in reverse mode.
        system, fixed = lax.stop_gradient((now.system, self))

        def square(*tiles: Tile) -> Array:
            x, y, opposite = _separation(system, *tiles)
            is_close = opposite & (x * x + y * y < fixed.distance**2)
            reacts = now.can_meet(is_close, (tiles[0].second, tiles[1].second), (x, y))
            return jnp.where(reacts, x * x + y * y, jnp.inf)

        least, first, second = least_of_pairs(square, _fields(system), system, fixed.distance)
        system = now.system
        slots, place = jnp.arange(len(system.positions))[:, None], system.positions[first]
        is_first, is_second = slots == first, slots == second
        gap = jnp.stack(system.cell.nearest(*(system.positions[second] - place)))
        return Event(
            position=place + gap / 2,
            condition=least + variation(jnp.sum(gap * gap)) - self.distance**2,
            moves=jnp.where(is_first, gap[None], 0),
            burgers=jnp.where(is_first | is_second, 0, system.burgers),
        )

    def allowed_part(self, along: Callable[[Number], Snapshot]) -> Array:
        """End the step where the first pair comes within reach.

        A pair can meet and part within one step, which its condition would not show at either end.
        """
        system = along(0).system
        moves = along(1).system.positions - system.positions

        def contact(along_x: Tile, along_y: Tile, *tiles: Tile) -> Array:
            x, y, opposite = _separation(system, *tiles)
            u, v = along_x.difference, along_y.difference
            too_deep = opposite & (part_until_within(x, y, u, v, self.distance * (1 - DEPTH)) < 1)
            part = part_until_within(x, y, u, v, self.distance * (1 - DEPTH / 2))
            then = jnp.maximum(part, 0)
            place = tiles[0].second + then * along_x.second, tiles[1].second + then * along_y.second
            reacts = along(0).can_meet(too_deep, place, (x + then * u, y + then * v))
            return jnp.where(reacts, part, 1)

        reach = self.distance + jnp.ptp(moves[:, 1])
        part = least_of_pairs(contact, [*moves.T, *_fields(system)], system, reach).score
        return jnp.where(part < 1, jnp.clip(part, 1e-3, 0.999), 1)


def _fields(system: System) -> list[Array]:
    return [*system.positions.T, *system.burgers.T, ~system.pinned]


def _separation(system: System, x: Tile, y: Tile, *rest: Tile) -> tuple[Array, Array, Array]:
    """Return the separation of each pair, and whether its two are free and opposite."""
    *burgers, free = rest
    square, left = sum(b.first**2 for b in burgers), sum((b.first + b.second) ** 2 for b in burgers)
    opposite = left < (64 * jnp.finfo(x.first.dtype).eps) ** 2 * square
    dx, dy = system.cell.nearest(x.difference, y.difference)
    return dx, dy, opposite & free.first & free.second

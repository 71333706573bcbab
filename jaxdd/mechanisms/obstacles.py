"""Obstacles, as smooth energy barriers that the integrator resolves."""

from collections.abc import Callable, Sequence
from math import sqrt
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.control import map_rows, when
from jaxdd.base.trees import is_traced
from jaxdd.base.types import Quantities
from jaxdd.elasticity.cells.cell import check_fits, shortest_period
from jaxdd.mechanisms.barrier import STEEPEST, barrier, distance_to_steepest
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.nearest import Table, looked_up, table_of
from jaxdd.mechanisms.roles import Roles
from jaxdd.mechanisms.sites import checked_sites, separations
from jaxdd.model.system import System, burgers_lengths, glide_directions

_CORNER = sqrt(2)  # widths, beyond which an obstacle has no effect


class Nearby(NamedTuple):
    """The obstacles near one dislocation, in the frame of its slip plane."""

    along: Array  # its distance from each, along its slip plane, in widths
    across: Array
    strength: Array
    width: Array

    @property
    def strength_on_plane(self) -> Array:
        t = jnp.clip(2 - 2 * jnp.abs(self.across), 0, 1)
        return self.strength * t**3 * (10 - 15 * t + 6 * t * t)


class Obstacles(Mechanism, kind="obstacles"):
    """Barriers that a dislocation passes once its resolved shear stress exceeds their strength.

    The energy goes as (1 − s²/width²)³, at the distance s along the dislocation's slip plane. It
    has its full strength on planes within width/2 of the obstacle, and none beyond width. Under
    `FixedStep` they are points on those planes.

    Args:
        positions: (M, 2), or (members, M, 2), in b.
        strength: a stress, in D; for all, or for each.
        width: in b; for all, or for each. It must be less than half of any period.

    Examples:
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> held = dd.relax(single, stress=0.05, mechanisms=[dd.Obstacles([[20, 0]], strength=0.1)])
        >>> print(held.status, f"at x = {held.system.positions[0, 0]:.0f}")
        converged at x = 19
    """

    positions: Array
    strength: Array
    width: Array
    _keeps_planes: Any = None  # neither climb nor noise moves the dislocations of this run
    # The fields of a Table:
    _sites: Any = None
    _beyond: Any = None
    _corner: Any = None
    _side: Any = None
    _counts: Any = None

    _filled_in = ("_keeps_planes", *(f"_{name}" for name in Table._fields))
    units: ClassVar = {"positions": "b", "strength": "D", "width": "b"}
    integers = ("_sites", "_counts")
    is_local = ignores_empty_slots = True
    drives_sources = False
    label, marker = "obstacle", "x"
    axes: ClassVar = {
        "positions": ("site", "axis"),
        **dict.fromkeys(("strength", "width"), ("site",)),
        "_sites": ("bin", "near"),
        "_beyond": ("bin",),
        **dict.fromkeys(("_corner", "_side", "_counts"), ("axis",)),
    }

    def __init__(
        self, positions: Quantities, strength: Quantities, width: Quantities = 1.0
    ) -> None:
        numbers = {"strength": (strength, True), "width": (width, True)}
        vars(self).update(checked_sites("Obstacles", positions, **numbers))

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_fits(system.cell, "width of Obstacles", self.width)
        table, members = None, system.positions.shape[:-2]
        are_known = not is_traced(self.positions, self.width, system.cell)
        fits = {self.positions.shape[:-2], self.width.shape[:-1]} <= {(), members}
        if are_known and fits and not Roles([self]).with_state:
            reach = _CORNER * np.max(np.asarray(self.width, float), axis=-1)
            table = table_of(system, np.asarray(self.positions), reach)
        return self.updated(
            _keeps_planes=not (Roles(others).climb_laws or Roles(others).noises),
            **{f"_{name}": table and getattr(table, name) for name in Table._fields},
        )

    def _near(self, system: System) -> tuple[Array | None, Array]:
        """Return each dislocation's nearby obstacles (None for all), and its distance to others."""
        # Farther than that, the nearest image is another one.
        clear = shortest_period(system.cell, system.core.dtype) / 3
        if self._beyond is None:
            return None, jnp.full(len(system.positions), clear)
        table = Table(*(getattr(self, f"_{name}") for name in Table._fields))
        near, beyond = looked_up(table, system)
        return near, jnp.minimum(clear, beyond - _CORNER * self.width.max())

    def _for_each(
        self, system: System, near: Array | None, function: Callable[..., Array], *columns: Array
    ) -> Array:
        """Apply `function` to each dislocation's nearby obstacles and its entries in `columns`."""
        fields = self.positions, self.strength, self.width

        def of_dislocation(row: Any) -> Array:
            position, (dx, dy), chosen, entries = row
            sites, strength, width = (field if near is None else field[chosen] for field in fields)
            x, y = separations(system, position, sites)
            seen = Nearby((dx * x + dy * y) / width, (dx * y - dy * x) / width, strength, width)
            return function(seen, *entries)

        rows = system.positions, glide_directions(system), near, columns
        return map_rows(of_dislocation, rows, len(self.width) if near is None else near.shape[1])

    def energy(self, system: System) -> Array:
        def per_length(seen: Nearby) -> Array:
            return jnp.sum(seen.strength_on_plane * seen.width * (barrier(seen.along) / STEEPEST))

        lengths = burgers_lengths(system)
        return jnp.sum(lengths * self._for_each(system, self._near(system)[0], per_length))

    def longest_move(self, system: System, retries: bool) -> Array:
        def into_barrier(seen: Nearby) -> Array:
            on_plane = jnp.where(jnp.abs(seen.across) < 1, jnp.abs(seen.along) - 0.5, jnp.inf)
            anywhere = jnp.hypot(seen.along, seen.across) / 2
            distance = jnp.where(
                self._keeps_planes is not None and self._keeps_planes, on_plane, anywhere
            )
            return jnp.min(seen.width * jnp.maximum(distance, 0.5))

        def to_steepest(seen: Nearby) -> Array:
            distance = distance_to_steepest(seen.along)
            return jnp.min(seen.width * jnp.where(jnp.abs(seen.across) < 1, distance, jnp.inf))

        near, clear = self._near(jax.lax.stop_gradient(system))
        return jnp.minimum(
            clear, self._for_each(system, near, into_barrier if retries else to_steepest)
        )

    def _stand_off(self, system: System, width: Array) -> Array:
        """Return how many widths before a point a fixed step ends, which keeps one on its side."""
        return jnp.full_like(width, 0.01)

    def allowed_moves(self, system: System, moves: Array, resolved: Array) -> Array:
        def distance(seen: Nearby, move: Array, stress: Array) -> Array:
            ahead = -jnp.sign(move) * seen.along
            holds = (ahead > 0) & (jnp.abs(stress) <= seen.strength_on_plane)
            allowed = seen.width * jnp.maximum(ahead - self._stand_off(system, seen.width), 0)
            return jnp.min(jnp.where(holds, allowed, jnp.inf))

        near, clear = self._near(system)
        allowed = self._for_each(system, near, distance, moves, resolved)
        if near is not None:
            goes_far = jnp.any(jnp.minimum(jnp.abs(moves), allowed) > clear)
            allowed = when(
                goes_far, lambda: self._for_each(system, None, distance, moves, resolved), allowed
            )
        return jnp.clip(moves, -allowed, allowed)

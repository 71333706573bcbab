"""The role of mechanisms that stop a gliding dislocation at a point of its slip plane."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.types import Numbers
from jaxdd.elasticity.cells.cell import shortest_period
from jaxdd.mechanisms.barrier import STEEPEST, barrier, distance_to_steepest
from jaxdd.mechanisms.contact import UNBREAKABLE, Contact, NextStops, next_stops_of
from jaxdd.mechanisms.event import Event
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.plane_ends import PlaneEnd
from jaxdd.mechanisms.snapshot import Snapshot
from jaxdd.model.system import System, burgers_lengths, glide_directions, is_present

REACH = 0.1  # cores: by default, a stop acts on dislocations within this distance
_ABSORBED_WITHIN = 0.25  # of the reach, which is beyond the steepest point of the barrier


class Stops(NamedTuple):
    """The points on each dislocation's slip plane at which a `HardStop` blocks it.

    Args:
        offsets: (N,) or (K, N), in b: from each dislocation to each of K stops on its slip plane,
            measured along its glide direction. It is negative for a stop behind it, and infinite
            for none.
        strength: the resolved shear stress that a stop holds, in D. It broadcasts against
            `offsets`; by default nothing gets through.
        reach: within this distance a dislocation touches a stop, in b; by default a tenth of the
            core. It broadcasts too.

    Examples:
        >>> dd.Stops(offsets=[4.0, -2.5], strength=0.1).strength
        0.1
    """

    offsets: Numbers
    strength: Numbers = math.inf
    reach: Numbers | None = None


class HardStop(PlaneEnd):
    """The base class of boundaries and other places that hold a dislocation up to a stress.

    Write `stops`. Runs in time then end a step where a dislocation arrives, and need no short steps
    while it is held. Runs without time get a narrow barrier of the same strength. Leave its
    `energy` as it is, which is that barrier.

    Attributes:
        absorbs: a dislocation that overcomes the strength vanishes, in place of passing. Set it in
            the body of the class; to make it an argument, also name it in `options`.
        confines_dipoles: a new dipole stays short of a stop. If False, it opens across one.

    Examples:
        >>> class Fence(dd.HardStop):
        ...     x: float
        ...
        ...     def stops(self, system, directions):
        ...         return dd.Stops((self.x - system.positions[:, 0]) / directions[:, 0])
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> run = dd.evolve(single, 1000, stress=0.1, mechanisms=[Fence(20.0)])
        >>> print(f"{run.system.positions[0, 0]:.1f}")
        20.0
    """

    absorbs = False
    confines_dipoles = True
    is_local = True
    drives_sources = False

    def stops(self, system: System, directions: Array) -> Stops:
        """Find the stops on each dislocation's slip plane.

        Args:
            system: one member, with any number of slots. In a periodic cell, give the offset of the
                nearest image of each stop.
            directions: (N, 2), the unit vector along which each dislocation glides. What is
                returned for empty slots and pinned dislocations is ignored.

        Returns:
            The offsets of the stops, and their strengths.
        """
        raise NotImplementedError

    @property
    def max_events(self) -> int | None:
        """No limit on absorptions; the usual one for events of a subclass's own."""
        return None if type(self).next_event is HardStop.next_event else Mechanism.max_events

    def new_burgers(self) -> Numbers | None:
        is_usual = type(self).next_event is HardStop.next_event
        return super().new_burgers() if is_usual else None

    def separates(self, system: System, point: Array, separation: Array) -> Array | bool:
        """Say whether it keeps two close dislocations from reacting. By default it does not.

        Args:
            system: one member.
            point: (2,), the position of one dislocation, in b.
            separation: (2,), from there to the other.

        Returns:
            True if it lies between them.
        """
        return False

    def outline(self) -> np.ndarray:
        """Give the corners of what it draws, so that maps of the cell show all of that.

        Returns:
            (M, 2) points, in b; by default none.
        """
        return np.zeros((0, 2))

    def _next_stops(self, system: System) -> NextStops:
        """Reduce `stops` to the nearest one before and behind each dislocation."""
        dtype, is_free = system.core.dtype, is_present(system) & ~system.pinned
        # No component is exactly zero, so that dividing by one leaves the derivatives finite.
        eps, directions = jnp.finfo(dtype).eps, glide_directions(system)
        directions = jnp.where(directions == 0, eps**2, directions)
        offsets, strength, reach = _checked(self, self.stops(system, directions), system)
        is_met = is_free[None] & (jnp.abs(offsets) < system.core / eps**1.5)
        sides = jnp.stack([offsets >= 0, offsets < 0]) & is_met[None]
        distances = jnp.where(sides, jnp.abs(offsets)[None], jnp.inf)
        reaches = jnp.where(sides, reach[None], REACH * system.core)
        nearest, strength, reach = nearest_stops(distances, strength[None], reaches)
        strength = jnp.minimum(strength, UNBREAKABLE)
        nearest *= jnp.where(jnp.any(jnp.isnan(offsets) & is_free[None]), jnp.nan, 1)
        lookahead = shortest_period(system.cell, dtype) / 4
        depth = 0 * reach if self.absorbs else reach / 2
        return NextStops(nearest, strength, reach, lookahead, depth)

    def _distances(self, system: System) -> Array:
        stops = self._next_stops(system)
        return jnp.maximum(stops.distance - jnp.maximum(stops.reach - REACH * system.core, 0), 0)

    def energy(self, system: System) -> Array:
        """The narrow barrier that stands for the stops in a run without time.

        Args:
            system: one member.

        Returns:
            One number, in Db².
        """
        stops, length = self._next_stops(system), burgers_lengths(system)[None]
        u = jnp.clip(jnp.minimum(stops.distance, stops.reach) / stops.reach, 1e-3, 1)
        is_unbreakable = stops.strength >= UNBREAKABLE
        height = jnp.where(is_unbreakable, 0, stops.strength) * stops.reach / STEEPEST
        divergent = is_unbreakable * length * (1 / u - 1) ** 3 / 30
        return jnp.sum(length * (height * barrier(u) + divergent))

    def longest_move(self, system: System, retries: bool) -> Array:
        stops = self._next_stops(system)
        u = stops.distance / stops.reach
        passable = jnp.maximum(u - 0.5, 0.4) if retries else distance_to_steepest(u)
        most = jnp.where(stops.strength >= UNBREAKABLE, jnp.maximum(u - 0.9, u / 4), passable)
        return jnp.minimum((stops.reach * most).min(axis=0), stops.lookahead)

    def allowed_moves(self, system: System, moves: Array, resolved: Array) -> Array:
        stops = self._next_stops(system).towards(moves)
        before = jnp.maximum(stops.distance - stops.reach / 2, 0)
        most = jnp.where(jnp.abs(resolved) <= stops.strength, before, stops.distance_through)
        return jnp.clip(moves, -most, most)

    def next_event(self, now: Snapshot) -> Event:
        """If it `absorbs`, the dislocation that has got deepest into a stop vanishes.

        Args:
            now: the run at that moment.

        Returns:
            That event.
        """
        system, stops = now.system, self._next_stops(now.system)
        can_yield = stops.strength < UNBREAKABLE
        u = jnp.where(can_yield, stops.distance / stops.reach, jnp.inf).min(axis=0)
        first = jnp.argmin(u)
        return Event(
            position=system.positions[first],
            condition=u - _ABSORBED_WITHIN,
            tolerance=math.inf,  # the contact already ends a step there
            burgers=system.burgers.at[first].set(0),
        )


def nearest_stops(distances: Array, strengths: Array, reaches: Array) -> tuple[Array, Array, Array]:
    """Return the distance, strength and reach of the first of the stops along axis 1."""
    rests = distances - reaches / 2
    is_first = rests <= rests.min(axis=1, keepdims=True)
    nearest = jnp.where(is_first, distances, jnp.inf).min(axis=1)
    reach = jnp.where(is_first, reaches, 0).max(axis=1)
    # A dislocation that passes would not see a second stop just behind the first.
    coincide = distances <= (nearest + reach)[:, None]
    return nearest, jnp.where(coincide, strengths, 0).max(axis=1), reach


def has_own_longest_move(mechanism: Mechanism) -> bool:
    """Return whether it is a hard stop that limits moves for other reasons than its barrier."""
    is_usual = type(mechanism).longest_move is HardStop.longest_move
    return isinstance(mechanism, HardStop) and not is_usual


def contact_with(
    hard_stops: Sequence[HardStop], system: System, velocity: Array | None = None
) -> Contact | None:
    """Return the contact of a system with all its hard stops, or None if there are none."""
    if not hard_stops:
        return None
    return Contact(next_stops_of(hard_stops, system), system, velocity)


def _checked(mechanism: HardStop, stops: Stops, system: System) -> list[Array]:
    """Return the offsets, the strengths and the reaches as (K, N) arrays."""
    name, slots = type(mechanism).__name__, len(system.positions)
    if not isinstance(stops, Stops):
        raise TypeError(f"{name}.stops must return a Stops, but returns {stops!r:.60}.")
    reach = REACH * system.core if stops.reach is None else stops.reach
    parts = [jnp.asarray(each, system.core.dtype) for each in (*stops[:2], reach)]
    shape = jnp.atleast_2d(parts[0]).shape
    try:
        return [jnp.broadcast_to(each, (shape[0], slots)) for each in parts]
    except (TypeError, ValueError):
        raise ValueError(
            f"The Stops of {name} need offsets of shape ({slots},) or (K, {slots}), and a strength "
            f"and a reach that fit those; they have the shapes {[each.shape for each in parts]}."
        ) from None

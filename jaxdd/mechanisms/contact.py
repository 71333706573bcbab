"""Contact with hard stops in a run in time, which adds no stiffness and no short steps.

A step ends where a dislocation arrives, and puts it half the stop's reach before it. During a step,
those that touch a stop at its start lose the part of their force that the stop can bear.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.trees import select
from jaxdd.model.system import System, burgers_lengths

UNBREAKABLE = 1e30  # stands for an infinite strength, whose products would be NaN
_OVERSHOOT = 0.2  # of the reach; less than the distance within which a dislocation is absorbed


class NextStops(NamedTuple):
    """The next stop of each dislocation, as (2, N): forward along its glide, and backward."""

    distance: Array
    strength: Array
    reach: Array  # within this distance, a dislocation touches the stop
    lookahead: Array  # one number, or (N,); beyond it, there may be a stop that is not listed
    depth: Array  # behind the stop, at which a dislocation has passed or is absorbed

    @property
    def touches(self) -> Array:
        return self.distance <= self.reach

    @property
    def distance_through(self) -> Array:
        return self.distance + self.depth

    def towards(self, moves: Array) -> "NextStops":
        """Pick the stops that lie in the direction of these (N,) moves, as (N,) arrays."""
        distance, strength, reach, depth = (
            jnp.where(moves >= 0, both[0], both[1])
            for both in (self.distance, self.strength, self.reach, self.depth)
        )
        return NextStops(distance, strength, reach, self.lookahead, depth)

    def or_nearer(self, other: "NextStops") -> "NextStops":
        """Merge with the stops of another mechanism. Two that coincide hold as the stronger."""
        is_nearer = other.distance < self.distance
        near, far = select(is_nearer, other, self), select(is_nearer, self, other)
        coincide = far.distance <= near.distance + near.reach
        holding = select(coincide & (far.strength > near.strength), far, near)
        lookahead = jnp.minimum(self.lookahead, other.lookahead)
        return holding._replace(distance=near.distance, reach=near.reach, lookahead=lookahead)


class Ahead(NamedTuple):
    """What each dislocation meets first in one direction, as `Snapshot.stops_ahead` explains."""

    distance: Array
    touches: Array
    strength: Array
    through: Array
    is_passable: Array


def ahead_of(
    system: System, hard_stops: Sequence[Any], outlets: Sequence[Any], moves: Array
) -> Ahead:
    """Find the hard stop or the surface that lies first in the direction of (N,) moves."""
    far, nowhere = jnp.full_like(moves, jnp.inf), jnp.zeros(len(moves), bool)
    found = Ahead(far, nowhere, far, far, nowhere)
    if hard_stops:
        stops = next_stops_of(hard_stops, system).towards(moves)
        is_passable = stops.strength < UNBREAKABLE
        found = Ahead(
            stops.distance, stops.touches, stops.strength, stops.distance_through, is_passable
        )
    for each in outlets:
        forward, backward = each._distances(system)
        to_surface = jnp.where(moves >= 0, forward, backward)
        found = found._replace(distance=jnp.minimum(found.distance, to_surface))
    return found


def next_stops_of(hard_stops: Sequence[Any], system: System) -> NextStops:
    return reduce(NextStops.or_nearer, (each._next_stops(system) for each in hard_stops))


class Contact:
    """Which dislocations touch a hard stop at the start of a step, and what follows for it.

    Given the `velocity` then, each keeps for the whole step to one of two smooth laws: one that
    is leaving its stop is free, and one that rests against it stays. A law with a kink between the
    two would stall long steps. A velocity of NaN stands for one that is not known.
    """

    def __init__(self, stops: NextStops, system: System, velocity: Array | None = None) -> None:
        self._stops, self.touches = stops, stops.touches
        self._holds = self.touches
        self._rests: Array | None = None
        if velocity is not None:
            self._holds &= ~jnp.stack([velocity < 0, velocity > 0])
            self._rests = self.touches & (velocity == 0)[None]
        self._bears = jnp.where(self._holds, stops.strength * burgers_lengths(system)[None], 0)

    def starts_to_leave(self, velocity: Array) -> Array:
        """Mark those that rested against a stop, but head away from it with these velocities."""
        if self._rests is None:
            return jnp.zeros(len(velocity), bool)
        ahead, behind = self._rests
        return (ahead & ~behind & (velocity < 0)) | (behind & ~ahead & (velocity > 0))

    def kept_back(self, velocity: Array) -> Array:
        """Slow those to a trace. It moves nothing, but tells what their speed would be."""
        return jnp.where(self.starts_to_leave(velocity), _trace(velocity) * velocity, velocity)

    def speed_kept_back(self, velocity: Array) -> Array:
        """Return the highest speed that `kept_back` has taken from these velocities."""
        speeds = jnp.abs(velocity) / _trace(velocity)
        return jnp.max(speeds, where=self.starts_to_leave(velocity), initial=0)

    def turns_back(self, moves: Array) -> Array:
        """Mark those that were leaving a stop, but head for it with these moves or velocities."""
        leaves = self.touches & ~self._holds
        return (leaves[0] & (moves > 0)) | (leaves[1] & (moves < 0))

    def beyond_support(self, force: Array) -> Array:
        """Return what is left of each glide force after a stop has borne its part."""
        ahead, behind = self._bears
        for_good = self._holds & (self._stops.strength >= UNBREAKABLE)
        is_borne = ((force < ahead) | for_good[0]) & ((force > -behind) | for_good[1])
        return jnp.where(is_borne, 0, force - jnp.where(force >= ahead, ahead, -behind))

    def _targets(self, moves: Array) -> tuple[Array, Array]:
        """Return how far each is to go in a step in this direction, and how much farther it may."""
        stops = self._stops.towards(moves)
        arrived, through = stops.distance - stops.reach / 2, stops.distance_through
        target = jnp.minimum(jnp.where(stops.touches, through, arrived), stops.lookahead)
        return target, stops.reach * jnp.where(stops.touches, _OVERSHOOT, 0.5)

    def next_arrival(self, t: Array, velocity: Array) -> Array:
        """Return when the first dislocation would reach a stop, at the present velocities."""
        waits = self._targets(velocity)[0] / jnp.abs(velocity)
        return t + jnp.maximum(waits.min(), 16 * jnp.finfo(t.dtype).eps * t)

    def allowed_part(self, moves: Array) -> Array:
        """Return the part of a step that carries no dislocation too far into a stop."""
        target, slack = self._targets(moves)
        return jnp.where(jnp.abs(moves) > target + slack, target / jnp.abs(moves), 1).min()

    def gaps_at_changes(self, moves: Array) -> tuple[Array, Array]:
        """Return the distance that is left to each stop after a step, and who arrives or passes.

        A dislocation's velocity jumps when it arrives at a stop or passes one.
        """
        stops = self._stops.towards(moves)
        gaps = stops.distance - jnp.abs(moves)
        return gaps, (gaps <= jnp.where(stops.touches, 0, stops.reach)) & (moves != 0)

    def stopped(self, moves: Array, may_pass: Any) -> Array:
        """Correct the moves of a step, so that those that have arrived rest before their stops."""
        stops = self._stops.towards(moves)
        farthest = stops.lookahead + stops.reach  # which only noise would exceed
        moves = jnp.clip(moves, -farthest, farthest)
        to_rest = jnp.where(jnp.isinf(stops.distance), 0, stops.distance) - stops.reach / 2
        arrives = ~stops.touches & (stops.distance - jnp.abs(moves) <= stops.reach)
        may_pass &= ~self.turns_back(moves)
        most = jnp.where(may_pass, stops.distance_through + _OVERSHOOT * stops.reach, to_rest)
        is_held = stops.touches & (jnp.abs(moves) > jnp.maximum(most, 0))
        length = jnp.where(arrives, to_rest, jnp.where(is_held, jnp.maximum(most, 0), 0))
        return jnp.where(arrives | is_held, jnp.sign(moves) * length, moves)


def _trace(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 2

"""Grain boundaries in time, as hard stops. They add no stiffness, and no short steps.

A step ends where a dislocation arrives, and puts it half their reach before the boundary. During
a step, those that touch one at its start lose the part of their force that it can bear.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.model.system import System, glide_directions

ENDLESS = 1e30  # stands for an infinite strength, whose products would be NaN
_OVERSHOOT = 0.2  # of the reach; less than that within which a dislocation is absorbed


class Walls(NamedTuple):
    """The next boundary of each dislocation: (2, N), along its Burgers vector and against it."""

    way: Array
    strength: Array
    reach: Array  # within this distance along its plane, a dislocation touches the boundary
    lookahead: Array  # beyond it, there may be a nearer image of another
    depth: Array  # behind a boundary, at which a dislocation has passed or is absorbed

    @property
    def touches(self) -> Array:
        return self.way <= self.reach

    @property
    def way_through(self) -> Array:
        return self.way + self.depth

    def towards(self, moves: Array) -> "Walls":
        """The boundaries that lie in the direction of these (N,) moves, as (N,) arrays."""
        way, strength, reach, depth = (
            jnp.where(moves >= 0, both[0], both[1])
            for both in (self.way, self.strength, self.reach, self.depth)
        )
        return Walls(way, strength, reach, self.lookahead, depth)


class Contact:
    def __init__(self, walls: Walls, system: System) -> None:
        self._walls = walls
        length = jnp.sum(system.burgers * glide_directions(system.burgers), axis=1)
        self.touches = self._walls.touches
        self._bears = jnp.where(self.touches, self._walls.strength * length[None], 0)

    def beyond_support(self, force: Array) -> Array:
        ahead, behind = self._bears
        for_good = self.touches & (self._walls.strength >= ENDLESS)
        is_borne = ((force < ahead) | for_good[0]) & ((force > -behind) | for_good[1])
        return jnp.where(is_borne, 0, force - jnp.where(force >= ahead, ahead, -behind))

    def _targets(self, moves: Array) -> tuple[Array, Array]:
        """How far each is to go in a step in this direction, and how much farther it may."""
        walls = self._walls.towards(moves)
        arrived, through = walls.way - walls.reach / 2, walls.way_through
        target = jnp.minimum(jnp.where(walls.touches, through, arrived), walls.lookahead)
        return target, walls.reach * jnp.where(walls.touches, _OVERSHOOT, 0.5)

    def next_arrival(self, t: Array, velocity: Array) -> Array:
        """At the present velocities. Ending a step there does not shorten the next ones."""
        waits = self._targets(velocity)[0] / jnp.abs(velocity)
        return t + jnp.maximum(waits.min(), 16 * jnp.finfo(t.dtype).eps * t)

    def allowed_part(self, moves: Array) -> Array:
        target, slack = self._targets(moves)
        return jnp.where(jnp.abs(moves) > target + slack, target / jnp.abs(moves), 1).min()

    def stopped(self, moves: Array, may_pass: Any) -> Array:
        """The moves of a step, with those that have arrived in their places."""
        walls = self._walls.towards(moves)
        farthest = walls.lookahead + walls.reach  # which only noise would exceed
        moves = jnp.clip(moves, -farthest, farthest)
        way = jnp.where(jnp.isinf(walls.way), 0, walls.way) - walls.reach / 2
        arrives = ~walls.touches & (walls.way - jnp.abs(moves) <= walls.reach)
        most = jnp.where(may_pass, walls.way_through + _OVERSHOOT * walls.reach, way)
        is_held = walls.touches & (jnp.abs(moves) > jnp.maximum(most, 0))
        way = jnp.where(arrives, way, jnp.where(is_held, jnp.maximum(most, 0), 0))
        return jnp.where(arrives | is_held, jnp.sign(moves) * way, moves)

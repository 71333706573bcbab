"""Dislocations that reach the surface of a body. Each run in such a cell has this mechanism."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.elasticity.cells.surface import depth_along, depth_of, way_out
from jaxdd.mechanisms.event import Event, Snapshot
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.model.system import System, glide_directions, is_present

# In cores. The image force fades within the core, so nothing would arrive in a finite time.
_SKIN = 0.05
_PRECISION = 1e-4  # of that: how far a step may carry a dislocation inside it
_GRAZING = 1e-3  # the sine of the angle below which one leaves across its slip plane


class Exits(Mechanism, kind="exits"):
    """A free dislocation within a twentieth of a core of the surface goes on to it, and leaves."""

    ignores_empty_slots = True
    max_events = None
    _removed_by_event = 1
    _needs_no_path = _events_have_derivative = True

    def new_burgers(self) -> Any:
        return np.zeros((0, 2))

    def next_event(self, now: Snapshot) -> Event:
        system, room = now.system, room_inside(now.system)
        first = jnp.argmin(room)
        moves, leaves = to_surface(system), (jnp.arange(len(room)) == first)[:, None]
        return Event(
            position=system.positions[first] + moves[first],
            is_due=room[first] < 0,
            moves=jnp.where(leaves, moves, 0),
            burgers=jnp.where(leaves, 0, system.burgers),
        )

    def longest_move(self, system: System, retries: bool) -> Array:
        return jnp.maximum(jnp.minimum(*_ways_out(system)), system.core / 2)

    def _room(self, system: System) -> Array:
        return jnp.stack(_ways_out(system))

    def allowed_moves(self, system: System, moves: Array, resolved: Array) -> Array:
        ahead, behind = (jnp.maximum(way, 0) for way in _ways_out(system))
        return jnp.clip(moves, -behind, ahead)

    def allowed_part(self, along: Callable[[Any], Snapshot]) -> Array:
        system = along(0).system
        before, after = room_inside(system), room_inside(along(1).system)
        rounding = 16 * jnp.finfo(before.dtype).eps * jnp.abs(system.positions).sum(axis=1)
        band = _PRECISION * _SKIN * system.core + rounding
        too_deep = (before >= 0) & (after < -band)
        return jnp.where(
            too_deep, jnp.clip((before + band / 2) / (before - after), 1e-3, 0.9999), 1
        ).min()


def room_inside(system: System) -> Array:
    """For each dislocation, the depth that is left until it leaves; infinite if it cannot."""
    room = depth_of(system.cell, system.positions) - _SKIN * system.core
    return jnp.where(is_present(system) & ~system.pinned, room, jnp.inf)


def to_surface(system: System) -> Array:
    """The (N, 2) moves of those that are close to it: by glide, unless that runs along it."""
    cell, positions, along = system.cell, system.positions, glide_directions(system.burgers)
    across = jnp.stack([-along[:, 1], along[:, 0]], axis=1)
    outward = [-jnp.sign(depth_along(cell, positions, u)[1])[:, None] * u for u in (along, across)]
    by_glide, by_climb = (way_out(cell, positions, u) for u in outward)
    glides = (jnp.abs(by_glide) * _GRAZING <= jnp.abs(by_climb)) & jnp.isfinite(by_glide)
    way = jnp.where(glides, by_glide, jnp.where(jnp.isfinite(by_climb), by_climb, 0))
    return way[:, None] * jnp.where(glides[:, None], outward[0], outward[1])


def _ways_out(system: System) -> tuple[Array, Array]:
    """Along each Burgers vector, and against it."""
    along = glide_directions(system.burgers)
    ahead, behind = (way_out(system.cell, system.positions, u) for u in (along, -along))
    return ahead, behind

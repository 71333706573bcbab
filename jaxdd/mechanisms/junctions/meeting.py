"""Finding the dislocations that come close enough to lock."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxdd.mechanisms.approach import DEPTH, part_until_within
from jaxdd.mechanisms.junctions.links import NONE, Links, are_crossing
from jaxdd.mechanisms.snapshot import Snapshot
from jaxdd.model.system import System, glide_directions
from jaxdd.sums.pairs import Tile
from jaxdd.sums.sweep import best_partners, least_for_each, least_of_pairs

_DEPTH_OF_FIXED_STEP = 0.1  # of the distance; room for other rules to shorten the moves a little


def openness(links: Links) -> Array:
    """Return 2 for a free dislocation, 1 for a member without a guest, and else 0.

    Two can lock if theirs add up to 3 or more.
    """
    return jnp.where(links.is_held, links.is_member & (links.guest < 0), 2)


def are_within(system: System, pair: Array, distance: Array) -> Array:
    """Return whether the dislocations in two slots are closer than `distance`."""
    return jnp.hypot(*system.cell.nearest(*jnp.subtract(*system.positions[pair]))) < distance


def partners_within(now: Snapshot, links: Links, distance: Array) -> Array:
    """Return the nearest dislocation within `distance` that each can lock with, or NONE."""
    system, distance = lax.stop_gradient((now.system, distance))

    def square(*tiles: Tile) -> Array:
        x, y, can_lock = _separation(system, *tiles)
        is_close = can_lock & (x * x + y * y < distance**2)
        locks = now.can_meet(is_close, (tiles[0].second, tiles[1].second), (x, y))
        return jnp.where(locks, x * x + y * y, jnp.inf)

    least, partners = best_partners(square, _fields(system, links), system, distance)
    return jnp.where(jnp.isfinite(least), partners, NONE)


def part_until_first_meeting(start: Snapshot, end: System, links: Links, distance: Array) -> Array:
    """Return the part of a step after which the first pair is just within `distance`; else 1."""
    system, moves = start.system, end.positions - start.system.positions

    def part(along_x: Tile, along_y: Tile, *tiles: Tile) -> Array:
        x, y, can_lock = _separation(system, *tiles)
        until = partial(part_until_within, x, y, along_x.difference, along_y.difference)
        meets = can_lock & (x * x + y * y >= distance**2) & (until(distance * (1 - DEPTH)) < 1)
        return jnp.where(meets, until(distance * (1 - DEPTH / 2)), 1)

    reach = distance + jnp.ptp(moves[:, 1])
    least = least_of_pairs(part, [*moves.T, *_fields(system, links)], system, reach).score
    return jnp.where(least < 1, jnp.clip(least, 1e-3, 0.999), 1)


def moves_until_meeting(system: System, links: Links, moves: Array, distance: Array) -> Array:
    """Shorten the (N,) glide moves of a fixed step, so that no pair jumps past its meeting."""

    def part(along_x: Tile, along_y: Tile, *tiles: Tile) -> Array:
        x, y, can_lock = _separation(system, *tiles)
        inside = distance * (1 - _DEPTH_OF_FIXED_STEP)
        until = part_until_within(x, y, along_x.difference, along_y.difference, inside)
        return jnp.where(can_lock & (x * x + y * y >= distance**2), until, jnp.inf)

    vectors = moves[:, None] * glide_directions(system)
    rises = jnp.abs(vectors[:, 1])
    fields = [*vectors.T, *_fields(system, links)]
    return moves * jnp.minimum(
        least_for_each(part, fields, system, distance + rises + rises.max()), 1
    )


def _fields(system: System, links: Links) -> list[Array]:
    return [
        *system.positions.T,
        *glide_directions(system).T,
        openness(links).astype(system.core.dtype),
    ]


def _separation(
    system: System, x: Tile, y: Tile, u: Tile, v: Tile, openness: Tile
) -> tuple[Array, Array, Array]:
    """Return the separation of each pair, and whether its two could lock."""
    crosses = are_crossing(u.first, v.first, u.second, v.second)
    dx, dy = system.cell.nearest(x.difference, y.difference)
    return dx, dy, crosses & (openness.first + openness.second >= 3)

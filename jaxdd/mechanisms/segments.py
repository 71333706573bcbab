"""The geometry of straight segments that repeat with a cell, as dislocations meet them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.elasticity.cells.cell import Cell

# A point within this many rounding errors of a segment might be taken to lie on its other side.
_ROUNDINGS = 16


class Pieces(NamedTuple):
    """Segments, cut so short that only the nearest image of each piece matters. All are (P,)."""

    x: Array  # of the piece's middle
    y: Array
    half_x: Array  # from the middle to one end
    half_y: Array


class Crossings(NamedTuple):
    """The intersections of a line with the nearest image of each of P pieces, as (P,) arrays."""

    meets: Array
    distance: Array  # along the line, with its sign
    uncertainty: Array  # of that distance, by rounding; large where the line grazes the piece


def cut_up(segments: Array, cell: Cell, most: int) -> Pieces:
    """Cut (M, 2, 2) segments into pieces of at most half a period. Piece k is of segment k mod M.

    A segment is cut by its own length alone, so that no other segment or member changes its
    rounding. If it needs fewer than `most` pieces, its last is repeated; if more, they are NaN.
    """
    starts, spans = segments[:, 0], segments[:, 1] - segments[:, 0]
    needed = jnp.ones_like(spans[:, 0])
    for span, period in zip(spans.T, cell.periods(), strict=True):
        if period is not None:
            needed = jnp.maximum(needed, jnp.ceil(2 * jnp.abs(span) / period - 1e-4))
    needed = lax.stop_gradient(jnp.tile(jnp.where(needed > most, jnp.nan, needed), most))
    half = jnp.tile(spans, (most, 1)) / (2 * needed[:, None])
    number = jnp.minimum(np.repeat(np.arange(most), len(starts)).astype(half.dtype), needed - 1)
    middles = jnp.tile(starts, (most, 1)) + (2 * number + 1)[:, None] * half
    return Pieces(*middles.T, *half.T)


def crossings(pieces: Pieces, cell: Cell, point: Array, direction: Array) -> Crossings:
    """Find where the line through `point` along `direction` crosses each piece.

    Distances are in units of the length of `direction`.
    """
    (x, y), (ux, uy), (tx, ty) = point, direction, pieces[2:]
    (dx, dy), cross = cell.nearest(pieces.x - x, pieces.y - y), ux * ty - uy * tx
    eps, length = jnp.finfo(tx.dtype).eps, jnp.abs(tx) + jnp.abs(ty)
    rounding = lax.stop_gradient(_ROUNDINGS * eps * (jnp.abs(x + dx) + jnp.abs(y + dy) + length))
    across = rounding * (jnp.abs(ux) + jnp.abs(uy))
    # A line that is parallel but for rounding meets nothing, and none slips between two pieces.
    meets = jnp.abs(cross) > across / 4
    meets &= jnp.abs(dx * uy - dy * ux) <= (1 + eps**0.6) * jnp.abs(cross) + across
    cross = jnp.where(meets, cross, 1)
    uncertainty = lax.stop_gradient(rounding * length / jnp.abs(cross))
    return Crossings(meets, (dx * ty - dy * tx) / cross, uncertainty)


def lies_between(pieces: Pieces, cell: Cell, point: Array, separation: Array) -> Array:
    """Return whether any piece cuts the straight line from `point` to `point + separation`."""
    meets, distance, _ = crossings(pieces, cell, point + separation / 2, separation / 2)
    return jnp.any(meets & (jnp.abs(distance) < 1))

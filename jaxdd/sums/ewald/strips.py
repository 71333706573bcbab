"""A cell list without a capacity, so that no wall or pile-up can overflow it.

The cell is cut into strips at least one cut-off high. In each, the dislocations are sorted along
x and taken in blocks. A block's neighbours are then one run of blocks in its own strip and one in
the next. All these pairs of blocks are numbered, and worked off in chunks, however many there are.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.sums.sorting import sorted_with_order

BLOCK = 8
_PLACES = 2**20  # integer positions along x, for sorting


class Strips(NamedTuple):
    """The cell list: dislocations sorted into blocks, and the numbering of neighbouring blocks."""

    members: Array  # (blocks, BLOCK): which dislocation is in each place
    filled: Array  # (blocks, BLOCK)
    places: Array  # each dislocation's flat index in `members`; past the end for an empty slot
    # The rest have two rows for each block: for its partners in its own strip, and in the next.
    ends: Array  # one more than the number of the row's last pair of blocks
    runs: Array  # (offset from pair number to partner, strip's first block, strip's block count)
    wraps: Array  # whether the partners lie one period higher


class BlockPairs(NamedTuple):
    """Pairs of neighbouring blocks, given by the blocks' indices."""

    first: Array
    second: Array
    images: Array  # (2, pairs): the periods by which the second is shifted
    exists: Array


def _rank(sorted_values: Array, values: Array) -> Array:
    """Return, for each of `values`, how many of the sorted values are smaller."""
    return jnp.searchsorted(sorted_values, values, method="scan").astype(jnp.int32)


def sort_into_strips(fractions: Array, present: Array, reach: Array, most_strips: int) -> Strips:
    """Build the cell list.

    `fractions` are the positions in [0, 1], and `reach` the cut-off, in units of the cell's sides.
    """
    n, fractions = len(fractions), jnp.nan_to_num(fractions)
    count = jnp.clip(jnp.floor(1 / reach[1]).astype(jnp.int32), 1, most_strips)
    strips = jnp.clip((fractions[:, 1] * count).astype(jnp.int32), 0, count - 1)
    along = jnp.clip((fractions[:, 0] * _PLACES).astype(jnp.int32), 0, _PLACES - 1)
    keys, order = sorted_with_order(
        jnp.where(present, strips * _PLACES + along, most_strips * _PLACES)
    )

    starts = _rank(keys, jnp.arange(most_strips + 1, dtype=jnp.int32) * _PLACES)
    sizes = -(-jnp.diff(starts) // BLOCK)
    firsts = jnp.cumsum(sizes, dtype=jnp.int32) - sizes
    blocks = jnp.arange(n // BLOCK + most_strips, dtype=jnp.int32)
    strip = jnp.sum(firsts[None] <= blocks[:, None], axis=1, dtype=jnp.int32) - 1
    within = blocks - firsts[strip]
    ranks = (starts[strip] + BLOCK * within)[:, None] + jnp.arange(BLOCK, dtype=jnp.int32)[None]
    filled = ranks < starts[strip + 1][:, None]
    ranks = jnp.clip(ranks, 0, starts[strip + 1][:, None] - 1)
    members = order[ranks]
    numbers = jnp.arange(members.size, dtype=jnp.int32).reshape(members.shape)
    places = (
        jnp.full(n, members.size, jnp.int32)
        .at[jnp.where(filled, members, n)]
        .set(numbers, mode="drop")
    )

    # Blocks are counted on through the images of their strip, so the cut-off may exceed the cell.
    margin = jnp.ceil(jnp.nan_to_num(reach[0]) * _PLACES).astype(jnp.int32) + 1
    left, right = keys[ranks[:, 0]] % _PLACES - margin, keys[ranks[:, -1]] % _PLACES + margin + 1
    above = (strip + 1) % count
    image, place = jnp.divmod(jnp.stack([right, right, left]), _PLACES)
    among = jnp.stack([strip, above, above])
    passed = _rank(keys, among * _PLACES + place) - starts[among]
    rounding = jnp.array([[BLOCK - 1], [BLOCK - 1], [0]], jnp.int32)
    bounds = image * sizes[among] + (passed + rounding) // BLOCK
    lows = jnp.stack([within, bounds[2]])
    lengths = jnp.where(filled[None, :, 0], bounds[:2] - lows, 0).T.ravel()
    ends = jnp.cumsum(lengths, dtype=jnp.int32)
    runs = [
        lows.T.ravel() - (ends - lengths),
        firsts[among[:2]].T.ravel(),
        sizes[among[:2]].T.ravel(),
    ]
    wraps = jnp.stack([jnp.zeros_like(strip), strip + 1 == count], axis=1).ravel()
    return Strips(members, filled, places, ends, jnp.stack(runs, axis=1), wraps)


def block_pairs(strips: Strips, numbers: Array) -> BlockPairs:
    """Look up the pairs of blocks that have these numbers."""
    # The search takes two passes, since a binary search would be a loop of many tiny steps.
    width = math.isqrt(len(strips.ends)) + 1
    ends = jnp.pad(strips.ends, (0, width * width - len(strips.ends)), "edge").reshape(width, width)
    line = jnp.sum(ends[:-1, -1:] <= numbers[None], axis=0, dtype=jnp.int32)
    row = line * width + jnp.sum(ends[line] <= numbers[:, None], axis=1, dtype=jnp.int32)
    row = jnp.minimum(row, len(strips.ends) - 1)
    offset, first_block, size = strips.runs[row].T
    image, block = jnp.divmod(numbers + offset, jnp.maximum(size, 1))
    exists = numbers < strips.ends[-1]
    images = jnp.stack([image, strips.wraps[row]])
    return BlockPairs(row // 2, jnp.where(exists, first_block + block, 0), images, exists)

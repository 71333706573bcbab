"""A k-d tree: the dislocations halved again and again, across the longer side of each group.

Its shape depends on the number of slots alone, so no wall, clump or outlier can overflow it.
The nodes are numbered as in a heap: the root is 1, and node k has the children 2k and 2k + 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.sums.layers.stack import _rising_order

MOST_IN_A_LEAF = 32


class Nodes(NamedTuple):
    """A circle around the dislocations of each node. Entry 0 belongs to no node."""

    centres: Array  # complex
    radii: Array  # they include one core, so that none is zero
    is_filled: Array

    @property
    def leaves(self) -> int:
        """The number of leaves, which is also the index of the first."""
        return len(self.radii) // 2


class Tree(NamedTuple):
    """The assignment of dislocations to leaves, and the nodes above them."""

    members: Array  # (leaves, leaf): which dislocation is in each place
    filled: Array  # (leaves, leaf)
    places: Array  # each dislocation's flat index in `members`; past the end for an empty slot
    nodes: Nodes


def tree_of(positions: Array, present: Array, core: Array) -> Tree:
    """Share the dislocations that are `present` out evenly among the leaves."""
    n, positions = len(positions), jnp.where(present[:, None], positions, 0)
    depth = max((n - 1) // MOST_IN_A_LEAF, 1).bit_length()
    leaves, count = 2**depth, present.sum(dtype=jnp.int32)
    numbers = jnp.arange(leaves + 1, dtype=jnp.int32)
    starts = numbers * (count // leaves) + jnp.minimum(numbers, count % leaves)
    # Empty slots come last, even behind a position that is not finite.
    keys = jnp.where(present[None], jnp.nan_to_num(positions.T), jnp.inf)
    orders = lax.map(lambda each: _rising_order(each, jnp).astype(jnp.int32), keys)
    order = _halved(positions, orders, starts)

    ranks = starts[:-1, None] + jnp.arange(-(-n // leaves), dtype=jnp.int32)[None]
    filled = ranks < starts[1:, None]
    # An empty place repeats the dislocation before it, which widens no circle.
    members = order[jnp.maximum(jnp.minimum(ranks, starts[1:, None] - 1), 0)]
    every = jnp.arange(members.size, dtype=jnp.int32).reshape(members.shape)
    places = jnp.full(n, members.size, jnp.int32)
    places = places.at[jnp.where(filled, members, n)].set(every, mode="drop")
    return Tree(members, filled, places, _nodes_of(positions[members], filled[:, 0], core))


def _halved(positions: Array, orders: Array, starts: Array) -> Array:
    """Return the dislocations in the order of the leaves, which begin at the ranks `starts`.

    Within each node, the two `orders` stay sorted by x and by y, so no level has to sort again.
    """
    leaves, ranks = len(starts) - 1, jnp.arange(len(positions), dtype=jnp.int32)
    leaf_at = jnp.cumsum(
        jnp.zeros_like(ranks).at[starts[1:-1]].add(1, mode="drop"), dtype=ranks.dtype
    )
    numbers, axes = jnp.arange(leaves, dtype=jnp.int32), np.arange(2, dtype=np.int32)[:, None]

    def halve(level: Array, orders: Array) -> Array:
        span = leaves >> level
        first_leaf = numbers & -span
        low, middle, high = (starts[first_leaf + k * span // 2] for k in range(3))
        sides = positions[orders[:, high - 1], axes] - positions[orders[:, low], axes]
        is_tall, low, middle = (each[leaf_at] for each in (sides[1] > sides[0], low, middle))
        along_cut = jnp.where(is_tall, orders[1], orders[0])
        is_beyond = jnp.zeros(len(ranks), bool).at[along_cut].set(ranks >= middle)[orders]
        # Each dislocation moves behind those of its half that were before it.
        passed = jnp.cumsum(is_beyond, axis=1, dtype=jnp.int32) - is_beyond
        passed -= passed[:, low]
        moved = jnp.where(is_beyond, middle[None] + passed, ranks[None] - passed)
        return jnp.zeros_like(orders).at[axes, moved].set(orders)

    return lax.fori_loop(jnp.int32(0), jnp.int32(leaves.bit_length() - 1), halve, orders)[0]


def _nodes_of(in_leaves: Array, is_filled: Array, core: Array) -> Nodes:
    """Put a circle around the bounding box of each node, given (leaves, leaf, 2) positions."""
    leaves = len(in_leaves)

    def from_children(_: Array, boxes: Array) -> Array:
        return boxes.at[:leaves].set(jnp.maximum(boxes[::2], boxes[1::2]))

    boxes = jnp.concatenate([-in_leaves, in_leaves], axis=2).max(axis=1)
    boxes = jnp.tile(jnp.column_stack([boxes, is_filled.astype(boxes.dtype)]), (2, 1))
    boxes = lax.fori_loop(0, leaves.bit_length() - 1, from_children, boxes)
    low, high = -boxes[:, :2], boxes[:, 2:4]
    centres = (low + high) / 2
    radii = jnp.hypot(*jnp.maximum(high - centres, centres - low).T) + core
    return Nodes(lax.complex(*centres.T), radii, boxes[:, 4] > 0)

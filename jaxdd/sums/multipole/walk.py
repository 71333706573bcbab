"""The walk over the pairs of nodes, which covers each pair of dislocations exactly once.

It begins with the root and itself. Two nodes that are not far apart give way to the pairs that the
larger one's children make with the other, until both are leaves. The pairs are worked off in
batches as they are found, however many there are, so there is no list that could overflow.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import bounded_loop
from jaxdd.base.derivatives import sparse_jvp, varied_leaves
from jaxdd.sums.multipole.tree import Nodes

# Each further order of the moments lowers the error of two distant nodes by this factor or more.
CONVERGENCE = 0.4
_MOST_CHILDREN = 3  # of a pair


class Batch(NamedTuple):
    """Pairs of nodes. Those that do not exist are (0, 0), and only fill the batch up."""

    first: Array
    second: Array
    exists: Array


class Walk(NamedTuple):
    """The static settings of a sum over pairs of nodes."""

    add: Callable[[Any, Batch, Any], Any]  # from the operands, a batch and totals, to new totals
    takes_distant: bool  # else it takes the pairs of leaves that are close
    size: int  # of a batch


class _Pile(NamedTuple):
    """A stack of pairs of nodes."""

    pairs: Array  # (capacity, 2)
    height: Array

    def pushed(self, pairs: Array, count: Array) -> "_Pile":
        """Put the first `count` pairs on top."""
        pairs = lax.dynamic_update_slice_in_dim(self.pairs, pairs, self.height, 0)
        return _Pile(pairs, self.height + count)

    def popped(self, size: int) -> tuple["_Pile", Batch]:
        """Take `size` pairs from the top, or all that there are."""
        left = jnp.maximum(self.height - size, 0)
        exists = jnp.arange(size, dtype=jnp.int32) < self.height
        pairs = lax.dynamic_slice_in_dim(self.pairs, left, size)
        first, second = jnp.where(exists[None], pairs.T, 0)
        return _Pile(self.pairs, left), Batch(first, second, exists)


class _Progress(NamedTuple):
    """The pairs that are yet to be split, and those that wait for their batch."""

    to_split: _Pile
    found: _Pile

    @property
    def goes_on(self) -> Array:
        return self.to_split.height + self.found.height > 0


def _start(walk: Walk, nodes: Nodes) -> _Progress:
    # The stack is in the order of the pairs' generations. A generation grows only when all of it
    # has been popped, so it never has more than the children of one batch.
    generations, most = 2 * nodes.leaves.bit_length(), _MOST_CHILDREN * walk.size
    to_split = _Pile(jnp.ones((generations * most, 2), jnp.int32), jnp.int32(1))  # the root
    found = _Pile(jnp.zeros((walk.size + most, 2), jnp.int32), jnp.int32(0))
    return _Progress(to_split, found)


def _children(nodes: Nodes, parents: Batch) -> Batch:
    """Split the larger node of each pair; or both, if they are the same."""
    one, other, exists = parents
    is_larger = nodes.radii[one] >= nodes.radii[other]
    splits_one = (one < nodes.leaves) & (is_larger | (other >= nodes.leaves))
    split, kept = jnp.where(splits_one, one, other), jnp.where(splits_one, other, one)
    left, right, is_same = 2 * split, 2 * split + 1, one == other
    first = [left, right, left]
    second = [jnp.where(is_same, left, kept), jnp.where(is_same, right, kept), right]
    columns = first, second, [exists, exists, exists & is_same]
    return Batch(*(jnp.stack(each, axis=1).ravel() for each in columns))


def _are_distant(nodes: Nodes, least_gap: Array, first: Array, second: Array) -> Array:
    """Return which pairs may meet by their moments. A node that is not finite is close to all."""
    offset, radii = nodes.centres[first] - nodes.centres[second], nodes.radii
    larger, smaller = (f(radii[first], radii[second]) for f in (jnp.maximum, jnp.minimum))
    least = smaller + jnp.maximum(larger / CONVERGENCE, larger + least_gap)
    return offset.real**2 + offset.imag**2 > least**2


def _to_both_ends(to_front: Array, to_back: Array) -> Array:
    """Return a stable order that brings some entries to the front, and others to the back."""
    n, kinds = len(to_front), to_back.astype(jnp.int32) - to_front.astype(jnp.int32) + 1
    # One sort compiles and runs faster than two cumulative sums and their scatters.
    keys = lax.sort(kinds * n + jnp.arange(n, dtype=jnp.int32), is_stable=False)
    return lax.rem(keys, jnp.int32(n))


def _next_batch(
    walk: Walk, nodes: Nodes, least_gap: Array, progress: _Progress
) -> tuple[_Progress, Batch]:
    def needs_more(progress: _Progress) -> Array:
        return (progress.to_split.height > 0) & (progress.found.height < walk.size)

    def split(progress: _Progress) -> _Progress:
        to_split, parents = progress.to_split.popped(walk.size)
        first, second, exists = _children(nodes, parents)
        exists &= nodes.is_filled[first] & nodes.is_filled[second]
        is_distant = _are_distant(nodes, least_gap, first, second)
        are_leaves = jnp.minimum(first, second) >= nodes.leaves
        is_wanted = is_distant if walk.takes_distant else are_leaves & ~is_distant
        goes_on, is_found = exists & ~is_distant & ~are_leaves, exists & is_wanted
        pairs = jnp.stack([first, second], axis=1)[_to_both_ends(goes_on, is_found)]
        return _Progress(
            to_split.pushed(pairs, goes_on.sum(dtype=jnp.int32)),
            progress.found.pushed(pairs[::-1], is_found.sum(dtype=jnp.int32)),
        )

    to_split, found = lax.while_loop(needs_more, split, progress)
    found, batch = found.popped(walk.size)
    return _Progress(to_split, found), batch


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def walked(walk: Walk, nodes: Nodes, least_gap: Array, operands: Any, totals: Any) -> Any:
    """Add all batches to the `totals`. Nodes with less than `least_gap` between them are close."""
    add = partial(_add_batch, walk, nodes, least_gap, operands)
    return lax.while_loop(lambda both: both[0].goes_on, add, (_start(walk, nodes), totals))[1]


@partial(walked.defjvp, symbolic_zeros=True)
def _walked_jvp(walk: Walk, primals: Any, tangents: Any) -> Any:
    """Walk in a loop that reverse mode can follow, for which the batches are counted first."""
    nodes, least_gap = lax.stop_gradient(primals[:2])
    start = _start(walk, nodes)

    def count(both: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
        return _next_batch(walk, nodes, least_gap, both[0])[0], both[1] + 1

    batches = lax.while_loop(lambda both: both[0].goes_on, count, (start, jnp.int32(0)))[1]
    # No two pairs of nodes share a pair of leaves. Only the last batch is not full.
    most = nodes.leaves * (nodes.leaves + 1) // 2 // walk.size + 1

    def total(given: tuple[Any, Any]) -> Any:
        add = partial(_add_batch, walk, nodes, least_gap, given[0])
        return bounded_loop(batches, most, lambda _, both: add(both), (start, given[1]))[1]

    return sparse_jvp(total, primals[2:], varied_leaves(tangents[2:]))


def _add_batch(
    walk: Walk, nodes: Nodes, least_gap: Array, operands: Any, both: tuple[_Progress, Any]
) -> tuple[_Progress, Any]:
    progress, batch = _next_batch(walk, nodes, least_gap, both[0])
    return progress, walk.add(operands, batch, both[1])

"""Likely close pairs, found by sorting. Good for a preconditioner, which may miss a few."""

import jax.numpy as jnp
from jax import Array

from jaxdd.model.system import System, is_present
from jaxdd.sums.sorting import sorted_with_order

_AHEAD = 6  # candidates along each strip
_HEIGHT = 2.0  # of a strip, in mean spacings
_STRIPS, _PLACES = 2**11 - 1, 2**20


def candidate_pairs(system: System, spacing: Array) -> tuple[Array, Array, Array]:
    """Return the two slots of 12N candidate pairs, and a mask that selects each real pair once.

    A dislocation's candidates are the next few along its strip, in two sets of strips that overlap
    by half. A pair less than one spacing apart shares a strip in one of the sets.
    """
    present, n = is_present(system), len(system.positions)
    x, y, height = (
        *(_fraction(system, axis, present) for axis in (0, 1)),
        _extent(system, 1, present),
    )
    count = jnp.clip(jnp.nan_to_num(height / (_HEIGHT * spacing)).astype(jnp.int32), 1, _STRIPS)
    along = jnp.clip((x * _PLACES).astype(jnp.int32), 0, _PLACES - 1)
    ranks, ahead = (
        jnp.arange(n, dtype=jnp.int32)[None],
        jnp.arange(1, _AHEAD + 1, dtype=jnp.int32)[:, None],
    )
    found, earlier = [], None
    for offset in 0, 0.5:
        strips = jnp.where(present, (y * count + offset).astype(jnp.int32) % count, _STRIPS)
        order = sorted_with_order(strips * _PLACES + along)[1]
        sizes = jnp.bincount(strips, length=_STRIPS + 1).astype(jnp.int32)
        size, start = sizes[strips[order]][None], (jnp.cumsum(sizes) - sizes)[strips[order]][None]
        partners = start + (ranks - start + ahead) % size
        first, second = jnp.broadcast_to(order[None], partners.shape), order[partners]
        is_pair = present[first] & ((2 * ahead < size) | ((2 * ahead == size) & (ranks < partners)))
        if earlier is not None:
            old_strips, old_ranks, old_sizes = earlier
            apart = jnp.abs(old_ranks[first] - old_ranks[second])
            apart = jnp.minimum(apart, old_sizes[old_strips[first]] - apart)
            is_pair &= (old_strips[first] != old_strips[second]) | (apart > _AHEAD)
        found.append((first.ravel(), second.ravel(), is_pair.ravel()))
        earlier = strips, jnp.zeros_like(order).at[order].set(ranks[0]), sizes
    first, second, is_pair = map(jnp.concatenate, zip(*found, strict=True))
    return first, second, is_pair


def _extent(system: System, axis: int, present: Array) -> Array:
    period, values = system.cell.periods()[axis], system.positions[:, axis]
    if period is not None:
        return period
    low = values.min(where=present, initial=jnp.inf)
    return 1.001 * (values.max(where=present, initial=-jnp.inf) - low) + system.core


def _fraction(system: System, axis: int, present: Array) -> Array:
    """Return the positions along an axis as fractions of its extent, in [0, 1].

    A non-periodic axis is wrapped too, which only adds useless candidates.
    """
    return jnp.nan_to_num(system.positions[:, axis] / _extent(system, axis, present) % 1)

"""Likely close pairs, found by sorting. Good for a preconditioner, which may miss a few."""

import jax.numpy as jnp
from jax import Array

from jaxdd.model.system import System, is_present
from jaxdd.sums.sorting import sorted_with_order

_HEIGHT = 2.0  # of a strip, in mean spacings
_STRIPS, _PLACES = 2**11 - 1, 2**20


def candidate_pairs(system: System, spacing: Array, ahead: int) -> tuple[Array, Array, Array]:
    """Return the two slots of candidate pairs, and a mask that selects each real pair once.

    A strip winds round the cell as a thread does round a screw, and each dislocation is paired with
    so many `ahead` of it in that strip. A second strip overlaps the first by half, so that a pair
    less than one spacing apart shares a turn of one of them.
    """
    present, n = is_present(system), len(system.positions)
    x, y = (_fraction(system, axis, present) for axis in (0, 1))
    turns = _extent(system, 1, present) / (_HEIGHT * spacing)
    turns = jnp.clip(jnp.nan_to_num(turns).astype(jnp.int32), 1, _STRIPS - 1)
    along = jnp.clip((x * _PLACES).astype(jnp.int32), 0, _PLACES - 1)
    count, ranks = present.sum(dtype=jnp.int32), jnp.arange(n, dtype=jnp.int32)

    def order_along_strip(offset: float) -> Array:
        turn = jnp.floor(y * turns - x + offset).astype(jnp.int32) % turns
        return sorted_with_order(jnp.where(present, turn, _STRIPS) * _PLACES + along)[1]

    def with_partners(values: Array) -> tuple[Array, Array]:
        """Pair each value with those ahead of it. The strip's end joins its beginning."""
        ring = values[jnp.arange(n + ahead, dtype=jnp.int32) % jnp.maximum(count, 1)]
        partners = jnp.stack([ring[k : k + n] for k in range(1, ahead + 1)])
        return jnp.broadcast_to(values[None], partners.shape), partners

    one, other = order_along_strip(0), order_along_strip(0.5)
    twice = 2 * jnp.arange(1, ahead + 1, dtype=jnp.int32)[:, None]
    is_pair = (ranks[None] < count) & (
        (twice < count) | ((twice == count) & (2 * ranks[None] < count))
    )
    apart = jnp.abs(jnp.subtract(*with_partners(jnp.zeros_like(one).at[one].set(ranks)[other])))
    is_new = jnp.minimum(apart, count - apart) > ahead
    found = (*with_partners(one), is_pair), (*with_partners(other), is_pair & is_new)
    first, second, mask = (jnp.concatenate(both).ravel() for both in zip(*found, strict=True))
    return first, second, mask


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

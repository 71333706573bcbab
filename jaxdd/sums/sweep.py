"""An exact search among close pairs, by a sweep along y."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import while_loop
from jaxdd.model.system import System, is_present
from jaxdd.sums.pairs import Tile

_MOST_WITHOUT_SORTING = 96
_AT_ONCE = 8  # partners that each dislocation is compared with in one iteration


class Least(NamedTuple):
    """The lowest score of any pair, and the slots of that pair's two dislocations."""

    score: Array
    first: Array  # the lower slot
    second: Array


def least_of_pairs(
    score: Callable[..., Array], fields: Sequence[Array], system: System, reach: Array
) -> Least:
    """Find the pair of dislocations with the lowest score.

    `score` maps Tiles of the `fields` to a symmetric number for each pair. Pairs more than `reach`
    apart along y may be left out. With no pair, the score is infinite.
    """
    present, n = is_present(system), len(system.positions)
    slots = jnp.arange(n, dtype=jnp.int32)
    if n <= _MOST_WITHOUT_SORTING:
        scores = score(*(Tile(field[:, None], field[None]) for field in fields))
        is_pair = (slots[:, None] < slots[None]) & present[:, None] & present[None]
        scores = jnp.where(is_pair, scores, jnp.inf)
        return Least(scores.min(), *jnp.divmod(scores.argmin().astype(jnp.int32), n))

    y, period = system.positions[:, 1], system.cell.periods()[1]
    y = y if period is None else y % period
    order, count = jnp.argsort(jnp.where(present, y, jnp.inf)), present.sum(dtype=jnp.int32)
    y, fields = y[order], [field[order] for field in fields]

    def look_farther(state: Any) -> Any:
        _, offset, best, partners = state
        offsets = offset + jnp.arange(_AT_ONCE, dtype=jnp.int32)[:, None]
        wraps, ranks = jnp.divmod(slots[None] + offsets, jnp.maximum(count, 1))
        rise = y[ranks] - y[None] + jnp.where(wraps > 0, jnp.inf if period is None else period, 0)
        is_pair = (slots[None] < count) & (offsets < count) & (rise <= reach)
        scores = score(*(Tile(field[None], field[ranks]) for field in fields))
        for row, rank in zip(jnp.where(is_pair, scores, jnp.inf), ranks, strict=True):
            best, partners = jnp.minimum(row, best), jnp.where(row < best, rank, partners)
        return is_pair[-1].any(), offset + _AT_ONCE, best, partners

    start = jnp.bool_(True), jnp.int32(1), jnp.full_like(y, jnp.inf), slots
    *_, best, partners = while_loop(lambda state: state[0], look_farther, start)
    pair = order[jnp.stack([best.argmin(), partners[best.argmin()]])].astype(jnp.int32)
    return Least(best.min(), pair.min(), pair.max())

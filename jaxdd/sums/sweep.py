"""Exact searches among close pairs, by a sweep along y."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.control import fenced, map_rows, while_loop
from jaxdd.base.surroundings import on_cpu
from jaxdd.model.system import System, is_present
from jaxdd.sums.pairs import Tile
from jaxdd.sums.sorting import rising_order

_AT_ONCE = 8  # partners that each dislocation is compared with in one iteration

Score = Callable[..., Array]


class Least(NamedTuple):
    """The lowest score of any pair, and the slots of that pair's two dislocations."""

    score: Array
    first: Array  # the lower slot
    second: Array


def least_of_pairs(score: Score, fields: Sequence[Array], system: System, reach: Array) -> Least:
    """Find the pair of dislocations with the lowest score.

    `score` maps Tiles of the `fields` to a symmetric number for each pair. Pairs more than `reach`
    apart along y may be left out. With no pair, the score is infinite.
    """
    present, n = is_present(system), len(system.positions)
    if _visits_all_pairs(n):
        slots = jnp.arange(n, dtype=jnp.int32)
        scores = score(*(Tile(field[:, None], field[None]) for field in fields))
        is_pair = (slots[:, None] < slots[None]) & present[:, None] & present[None]
        scores = jnp.where(is_pair, scores, jnp.inf)
        return Least(scores.min(), *jnp.divmod(scores.argmin().astype(jnp.int32), n))

    order, best, partners = _sweep(score, fields, system, jnp.full(n, reach), headings=[1])
    pair = order[jnp.stack([best.argmin(), partners[best.argmin()]])]
    return Least(best.min(), pair.min(), pair.max())


def least_for_each(score: Score, fields: Sequence[Array], system: System, reach: Array) -> Array:
    """Return each dislocation's lowest score with any other, or infinity.

    `score` maps Tiles of the `fields` to a number for the first of each pair. The partners that
    lie beyond its own (N,) `reach` along y may be left out.
    """
    present, slots = is_present(system), jnp.arange(len(system.positions), dtype=jnp.int32)
    if _visits_all_pairs(len(slots)):

        def with_all(own: Sequence[Array]) -> Array:
            scores = score(*map(Tile, own[1:], fields))
            return jnp.min(scores, where=present & (slots != own[0]), initial=jnp.inf)

        return jnp.where(present, map_rows(with_all, [slots, *fields], len(slots)), jnp.inf)

    order, best, _ = _sweep(score, fields, system, reach, headings=[1, -1])
    return best.at[order].set(best, unique_indices=True)


def best_partners(
    score: Score, fields: Sequence[Array], system: System, reach: Array
) -> tuple[Array, Array]:
    """Return for each dislocation its lowest score with a partner, and that partner's slot.

    `score` is symmetric. A pair may show at only one of its two, and pairs more than `reach` apart
    along y may be left out.
    """
    present, n = is_present(system), len(system.positions)
    if _visits_all_pairs(n):
        scores = score(*(Tile(field[:, None], field[None]) for field in fields))
        is_pair = ~jnp.eye(n, dtype=bool) & present[:, None] & present[None]
        scores = jnp.where(is_pair, scores, jnp.inf)
        return scores.min(axis=1), scores.argmin(axis=1).astype(jnp.int32)

    order, best, partners = _sweep(score, fields, system, jnp.full(n, reach), headings=[1])
    least, slots = (
        each.at[order].set(each, unique_indices=True) for each in (best, order[partners])
    )
    return least, slots


def _visits_all_pairs(n: int) -> bool:
    """Return whether that is quicker than sorting. On a GPU, each iteration waits for the host."""
    return n <= (96 if on_cpu() else 2048)


def _sweep(
    score: Score, fields: Sequence[Array], system: System, reach: Array, headings: list[int]
) -> tuple[Array, Array, Array]:
    """Compare each dislocation with ever farther ones, upwards for 1 and downwards for −1.

    Return the slots by rising height; and in that order, the lowest scores and the partners' ranks.
    """
    present, y, period = is_present(system), system.positions[:, 1], system.cell.periods()[1]
    y = y if period is None else y - period * jnp.floor(y / period)
    order, count = rising_order(jnp.where(present, y, jnp.inf)), present.sum(dtype=jnp.int32)
    y, reach, *fields = (each[order] for each in (y, reach, *fields))
    own, each_way = jnp.arange(len(y), dtype=jnp.int32), _AT_ONCE // len(headings)
    signs = np.repeat(np.array(headings, np.int32), each_way)[:, None]
    steps = np.tile(np.arange(each_way, dtype=np.int32), len(headings))[:, None]

    def look_farther(state: Any) -> Any:
        _, nearest, best, partners = state
        ranks = own[None] + signs * (nearest + steps)
        wraps = (ranks < 0) | (ranks >= count)
        ranks = jnp.clip(jnp.where(wraps, ranks - signs * count, ranks), 0, len(y) - 1)

        def of_partners(field: Array) -> Array:
            return field.at[ranks].get(mode="promise_in_bounds")

        apart = jnp.where(signs > 0, of_partners(y) - y[None], y[None] - of_partners(y))
        apart += jnp.where(wraps, jnp.inf if period is None else period, 0)
        is_pair = (own[None] < count) & (nearest + steps < count) & (apart <= reach[None])
        tiles = [Tile(field[None], of_partners(field)) for field in fields]
        scores = fenced(
            lambda given: jnp.where(given[0], score(*given[1]), jnp.inf), (is_pair, tiles)
        )
        for row, rank in zip(scores, ranks, strict=True):
            best, partners = jnp.minimum(row, best), jnp.where(row < best, rank, partners)
        return is_pair[each_way - 1 :: each_way].any(), nearest + each_way, best, partners

    start = jnp.bool_(True), jnp.int32(1), jnp.full_like(y, jnp.inf), own
    return order, *while_loop(lambda state: state[0], look_farther, start)[2:]

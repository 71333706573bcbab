"""A record of a run of any length in a fixed number of places.

Every `stride`-th step is kept. When the places run out, the stride doubles, which frees half.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.solvers.problem import count


class Record(NamedTuple):
    stride: Array
    steps: Array  # −1 where a place was never used
    entries: Any


def empty_record(places: int, like: Any) -> Record:
    entries = jax.tree.map(lambda a: jnp.zeros((places, *a.shape), a.dtype), like)
    return Record(count(1), jnp.full(places, -1, jnp.int32), entries)


def _is_free(record: Record) -> Array:
    return (record.steps < 0) | (record.steps % record.stride != 0)


def note(record: Record, step: Array, entry: Any) -> Record:
    crowded = (step % record.stride == 0) & ~_is_free(record).any()
    record = record._replace(stride=jnp.where(crowded, 2 * record.stride, record.stride))
    free = _is_free(record)
    place = jnp.where((step % record.stride == 0) & free.any(), jnp.argmax(free), len(free))

    def put(column: Array, value: Array) -> Array:
        return column.at[place].set(value, mode="drop")

    return Record(record.stride, put(record.steps, step), jax.tree.map(put, record.entries, entry))


def in_order(record: Record, last_step: Array, last_entry: Any) -> tuple[Array, Any]:
    """Steps and entries by rising step, in one more place; the last entry fills the rest."""
    steps = jnp.append(jnp.where(_is_free(record), last_step, record.steps), last_step)
    order = jnp.argsort(steps)
    order = jnp.where(steps[order] == last_step, len(steps) - 1, order)
    entries = jax.tree.map(
        lambda column, last: jnp.concatenate([column, last[None]])[order],
        record.entries,
        last_entry,
    )
    return steps[order], entries

"""What a run writes down as it goes: curves, logs, and the record for derivatives.

An iteration offers one `Entry` to each table. Compiled code collects a chunk's entries in a
buffer of fixed size, so the length of a table is no part of a program. Only inside a user's
transformation does it fill whole tables.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.trees import numpy_for, resized, take
from jaxdd.model.system import System

Columns = dict[str, Any]
Tables = dict[str, Columns]

PER_SLOT = ("positions", "burgers", "x", "tangent")  # the columns with a row for each slot
LOGS = ("reactions", "avalanches")  # the tables that get longer if a run needs it


class Entry(NamedTuple):
    """A row that an iteration offers to a table. It is kept only if it is due."""

    is_due: Array
    row: Array  # in the whole table, where it replaces what is there
    columns: Columns


class Buffer(NamedTuple):
    """The entries of one chunk of iterations, in the order in which they were due."""

    used: Array
    rows: Array  # of the whole table, that the entries are meant for
    columns: Columns


def blank_columns(like: Columns, rows: int) -> Columns:
    return jax.tree.map(lambda row: jnp.zeros((rows, *row.shape), row.dtype), like)


def empty_buffer(like: Entry, rows: int) -> Buffer:
    """Return a buffer for so many entries. A spare row takes what is offered when it is full."""
    places = jnp.zeros(rows + 1, jnp.int32)
    return Buffer(jnp.int32(0), places, blank_columns(like.columns, rows + 1))


def appended(buffer: Buffer, entry: Entry) -> Buffer:
    """Add an entry to a buffer.

    One that is not due is written too, and later overwritten; a branch would copy the buffer.
    """
    rows, columns = _put(buffer[1:], buffer.used, (entry.row, entry.columns))
    return Buffer(buffer.used + entry.is_due, rows, columns)


def latest(buffer: Buffer, *names: str) -> list[Any]:
    """Return columns of the last entry that was offered, due or not, from a buffer on the host."""
    rows = np.column_stack([buffer.columns[name][: buffer.used + 1] for name in names])
    return list(rows[np.flatnonzero(rows.any(axis=1)).max(initial=0)])


def placed(table: Columns, entry: Entry) -> Columns:
    """Write an entry into a whole table, whose spare last row takes what is not to be kept."""
    spare = len(jax.tree.leaves(table)[0]) - 1
    row = jnp.where(entry.is_due, jnp.minimum(entry.row, spare), spare)
    return _put(table, row, {name: entry.columns[name] for name in table})


def without_spare_rows(tables: Tables) -> Tables:
    """Cut off the spare rows of `placed`. The record's does no harm, and would cost a long copy."""
    return {
        name: table if name == "record" else take(table, slice(-1))
        for name, table in tables.items()
    }


def _put(columns: Any, row: Array, values: Any) -> Any:
    def put(column: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(column, jnp.asarray(value, column.dtype), row, 0)

    return jax.tree.map(put, columns, values)


def fitted_to(system: System, columns: Columns, slots: int | None = None) -> Columns:
    """Cut or pad columns to so many slots, by default the system's. Padding is as in the system."""
    slots = len(system.positions) if slots is None else slots

    def fitted(name: str, rows: Any) -> Any:
        filler = getattr(system, name, None)
        return resized(rows, slots, None if filler is None else resized(filler, slots), axis=1)

    return {
        name: fitted(name, rows) if name in PER_SLOT else rows for name, rows in columns.items()
    }


def history_entry(index: Array, rows: Array, is_new: Array, is_last: Array) -> Entry:
    """Place a point of a history of any length in a table of `rows` rows, plus one for the end.

    Every `stride`-th point is kept. When the rows run out, the stride doubles, which frees half.
    """
    length = jnp.maximum(rows, 1)

    def stride_at(index: Array) -> Array:
        return 1 << (32 - lax.clz(index // length))

    def predecessor(index: Array) -> Array:
        """Return the point whose row this one takes."""
        stride = stride_at(index)
        return (2 * (index // stride - (length + 1) // 2) + 1) * (stride // 2)

    is_kept = is_new & (rows > 0) & (index % stride_at(index) == 0)
    row = lax.while_loop(lambda index: index >= length, predecessor, jnp.where(is_kept, index, 0))
    columns = {"index": index, "stride": stride_at(index)}
    return Entry(is_kept | is_last, jnp.where(is_last, rows, row), columns)


def history_in_order(table: Columns) -> Columns:
    """Sort the table of `history_entry`. The last point fills the rows that are left."""
    xp, index, last = numpy_for(table), table["index"], table["index"][-1]
    is_kept = (table["stride"] > 0) & (index < last) & (index % table["stride"][-1] == 0)
    order = xp.argsort(xp.where(is_kept, index, last), stable=True)
    return take(table, xp.where(is_kept[order], order, len(index) - 1))


def times_in_order(table: Columns) -> Columns:
    """Return a row for each time to save at. The last point fills those that were not reached."""
    xp, count = numpy_for(table), len(table["index"]) - 1
    return take(table, xp.where(table["stride"][:count] > 0, xp.arange(count), count))

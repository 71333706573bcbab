"""The record of a run in time, from which its derivative takes the same steps and events again.

The record has a row for each iteration of the loop.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.results.status import FINISHED
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import State
from jaxdd.simulate.tables import Columns, Entry, Tables

_FLAGS = "was_short", "is_stale", "saves", "ends_leg"  # the lowest bits, below those of the event


class Iteration(NamedTuple):
    """What was decided in one iteration of the loop."""

    time: Array  # at its end
    dt: Array  # of its step; 0 if it took none
    move: Array  # the largest in that step, by which a replay can tell that it strays
    was_short: Array  # its step took only the stiff part of the Hessian
    event: Array  # 1 + the number of the mechanism whose event it carried out; 0 for none
    is_stale: Array  # the next iteration only finds the velocity
    saves: Array  # it reached one of the times to save at
    ends_leg: Array


class Record(NamedTuple):
    """The record of one member."""

    rows: Columns  # each `Iteration`, packed, since a record may have millions of rows
    length: Array  # in iterations, which may be more than the record holds
    rows_saved: Array  # the iteration after which each point of the curves was saved
    slots_used: Array

    @property
    def capacity(self) -> int:
        return len(self.rows["time"])

    def rows_of_events(self, count: int) -> Array:
        """Return the iterations in which the first so many events took place."""
        events = self.rows["bits"] >> len(_FLAGS)
        return jnp.flatnonzero(events, size=count, fill_value=self.capacity).astype(jnp.int32)


def record_entry(run: Run, before: State, after: State) -> Entry:
    """Return an iteration's row of the record."""
    method, event = run.stepper.method, jnp.int16(0)
    if after.log is not None:
        event = jnp.where(after.events > before.events, after.log.last["mechanism"] + 1, 0)
    ends_leg = jnp.isin(after.status, jnp.asarray(FINISHED))
    if after.progress.has_ended is not None:
        ends_leg |= after.progress.has_ended
    dt, move = jnp.where(after.steps > before.steps, after.progress.last_step, 0)
    row = Iteration(
        time=after.now.t,
        dt=dt,
        move=move,
        was_short=jnp.bool_(False) if method is None else method._took_short_step(after.memory),
        event=event,
        is_stale=after.is_stale,
        saves=after.progress.saved > before.progress.saved,
        ends_leg=ends_leg,
    )
    bits = sum(getattr(row, name).astype(jnp.int16) << bit for bit, name in enumerate(_FLAGS))
    bits += row.event.astype(jnp.int16) << len(_FLAGS)
    # As an integer, since XLA would convert a whole column of bfloat16 for each row.
    move = lax.bitcast_convert_type(row.move.astype(jnp.bfloat16), jnp.uint16)
    columns = {"time": row.time, "dt": row.dt, "move": move, "bits": bits}
    return Entry(jnp.bool_(True), before.progress.iterations, columns)


def unpacked(row: Columns) -> Iteration:
    """Return the iteration in a row of the record."""
    flags = {name: (row["bits"] >> bit) % 2 == 1 for bit, name in enumerate(_FLAGS)}
    move = lax.bitcast_convert_type(row["move"], jnp.bfloat16).astype(row["dt"].dtype)
    return Iteration(row["time"], row["dt"], move, event=row["bits"] >> len(_FLAGS), **flags)


def record_in(summary: dict[str, Any], found: Tables, rows_saved: Array) -> Record:
    """Gather the record from the summary and the tables of a run."""
    slots_used = summary.get("slots_used", np.int32(0))
    return Record(found["record"], summary["iterations"], rows_saved, slots_used)

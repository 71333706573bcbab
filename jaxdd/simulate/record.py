"""The record of a run in time, from which its derivative takes the same steps and events again.

The record has a row for each iteration of the loop.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.results.status import FINISHED
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import State
from jaxdd.simulate.tables import Entry, Tables


class Iteration(NamedTuple):
    """What was decided in one iteration of the loop, or with a leading axis in each."""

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

    iterations: Iteration
    length: Array  # in iterations, which may be more than the record holds
    rows_saved: Array  # the iteration after which each point of the curves was saved
    slots_used: Array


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
        move=move.astype(jnp.float32),
        was_short=jnp.bool_(False) if method is None else method._took_short_step(after.memory),
        event=event.astype(jnp.int16),
        is_stale=after.is_stale,
        saves=after.progress.saved > before.progress.saved,
        ends_leg=ends_leg,
    )
    return Entry(jnp.bool_(True), before.progress.iterations, row._asdict())


def record_in(summary: dict[str, Any], found: Tables, rows_saved: Array) -> Record:
    """Gather the record from the summary and the tables of a run."""
    slots_used = summary.get("slots_used", np.int32(0))
    return Record(Iteration(**found["record"]), summary["iterations"], rows_saved, slots_used)

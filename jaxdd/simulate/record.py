"""The record of a run in time, from which its derivative takes the same steps and events again.

The record has a row for each step and each event, in order. Row 0 is the start.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdd.base.trees import numpy_for
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import State
from jaxdd.simulate.tables import Entry, Tables


class Record(NamedTuple):
    """The record of one member, with the rows at which its curves were saved."""

    times: Array  # after each step; 0 in the row of an event
    were_short: Array  # whether the step took only the stiff part of the Hessian
    events: Array  # 1 + the number of the event's mechanism; 0 in the row of a step
    rows_saved: Array
    last_row: Array
    times_reached: Array  # how many of the times to save at


def row_of(state: State) -> Array:
    return state.steps + state.events


def record_entries(run: Run, before: State, after: State) -> dict[str, Entry]:
    """Return an iteration's rows of the record: of its step, and then of its event."""
    was_short = run.stepper.method._took_short_step(after.memory)
    step = {"time": after.now.t, "was_short": was_short}
    entries = {"steps": Entry(after.steps > before.steps, after.steps + before.events, step)}
    if run.roles.with_events and after.log is not None:
        event = {"mechanism": after.log.last["mechanism"] + 1}
        entries["events"] = Entry(after.events > before.events, row_of(after), event)
    return entries


def record_in(summary: dict[str, Any], found: Tables, rows_saved: Array) -> Record:
    """Gather the record from the summary and the tables of a run."""
    times, were_short = found["steps"]["time"], found["steps"]["was_short"]
    none = numpy_for(found).zeros(len(times), np.int32)
    events = found["events"]["mechanism"] if "events" in found else none
    last_row = summary["steps"] + summary.get("reactions", 0)
    return Record(times, were_short, events, rows_saved, last_row, summary["saved"])

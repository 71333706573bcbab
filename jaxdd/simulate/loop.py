"""The one loop of all runs: relaxation, the dynamics in time, and loading without time.

`chunks.py` repeats `iterate` until the status says that the run has ended.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdd.results.status import Status
from jaxdd.simulate.reactions import react, with_mechanisms_begun
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import State
from jaxdd.simulate.tables import Entry
from jaxdd.solvers.problem import as_int32


def first_state(run: Run) -> State:
    """Return the state before the first iteration, whose forces are still to be found."""
    now, memory = run.stepper.start(run)
    state = State(
        now=now,
        memory=memory,
        progress=run.control.start(run),
        is_stale=jnp.bool_(True),
        is_stuck=jnp.bool_(False),
        status=as_int32(Status.RUNNING),
        steps=as_int32(0),
        evaluations=as_int32(0),
        bulk=run.blank_bulk_field(run.probes) if run.stepper.keeps_bulk_field else None,
        totals=run.landscape.totals(run.origin) if run.keeps_totals else None,
    )
    if run.roles.reacting:
        return with_mechanisms_begun(run, state)
    has_configuration = run.control.removes_dislocations
    return state._replace(configuration=run.first_configuration() if has_configuration else None)


def iterate(start: Run, state: State, iteration: Array) -> State:
    """Take at most one step, carry out at most one event, and judge whether the run has ended.

    `start` is the run as it began. `iteration` counts the iterations since the run last paused.
    """
    run = start.with_configuration(state.configuration)
    before = run.control.before_step(run, state)
    state = run.stepper.advance(run, before, iteration)
    if run.roles.reacting:
        state = react(run, before, state)
    judged = run.control.judged(run, state)
    # After an event, the verdict waits until the next iteration has found the new forces.
    is_settled = ~state.is_stale & (state.status == Status.RUNNING)
    return judged._replace(status=jnp.where(is_settled, judged.status, state.status))


def entries_of(start: Run, before: State, after: State) -> dict[str, Entry]:
    """Return the row that the iteration between two states offers to each table."""
    run = start.with_configuration(after.configuration)
    entries = run.control.entries(run, before, after)
    if run.roles.with_events and after.log is not None:
        entries["reactions"] = Entry(after.events > before.events, before.events, after.log.last)
    return entries


def summary_of_run(start: Run, state: State) -> dict[str, Any]:
    """Return what a result needs of the last state, beside the tables."""
    run, (configuration, log) = start.with_configuration(state.configuration), state[-2:]
    found = {"status": state.status, "is_fast": jnp.bool_(run.landscape.elastic.is_fast)}
    if configuration is not None:
        names = "burgers", "glide", "values", "mechanisms", "path_starts", "cell"
        found |= {name: getattr(configuration, name) for name in names}
    if log is not None:
        found |= {"reactions": log.total, "resize": log.resize, "slots_used": log.slots_used}
    return found | run.control.summary(run, state)

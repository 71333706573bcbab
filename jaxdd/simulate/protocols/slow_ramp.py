"""`QuasiStatic` as the loop takes it. Its stepper, `FollowBranch`, chooses the increments."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdd.results.status import Status
from jaxdd.simulate.events import has_nothing_to_strain
from jaxdd.simulate.protocols.curves import end_of_curves, with_curves
from jaxdd.simulate.run import LoadControl, Run
from jaxdd.simulate.state import State
from jaxdd.simulate.steppers.branch import Branch, flowing_if_ended, present_load, stress_of
from jaxdd.simulate.tables import Entry, history_entry
from jaxdd.solvers.status import first_that_holds


class SlowRamp(LoadControl):
    """A ramp so slow that it stands still during each avalanche."""

    _leaves = ("schedule",)

    def before_step(self, run: Run, state: State) -> State:
        return flowing_if_ended(run, state)

    def stress(self, run: Run, state: State) -> Array:
        return stress_of(run, present_load(run, state.memory))

    def judged(self, run: Run, state: State) -> State:
        branch: Branch = state.memory
        schedule, rests = self.schedule, ~branch.flowing
        strain = run.load.strain(state.now.x) - branch.first_strain
        # Each avalanche has the whole distance to itself before it counts as endless.
        is_endless = run.landscape.ran_away(
            state.now.x, run.level(run.stress(state)), branch.rest.x
        )
        is_spent = jnp.isinf(schedule.until_stress) & has_nothing_to_strain(run, state)
        status = first_that_holds(
            (~jnp.isfinite(state.now.velocity).all(), Status.NOT_FINITE),
            (rests & (jnp.abs(strain) >= schedule.until_strain), Status.REACHED_STRAIN),
            (rests & (branch.rest.load >= jnp.abs(schedule.until_stress)), Status.REACHED_STRESS),
            (rests & is_spent, Status.AT_REST),
            (branch.flowing & is_endless, Status.UNBOUNDED),
            (branch.avalanches >= schedule.max_events, Status.OUT_OF_EVENTS),
            (branch.flowing & state.is_stuck & ~branch.candidate.exists, Status.STALLED),
            (state.steps >= run.inputs.max_steps, Status.OUT_OF_STEPS),
        )
        return state._replace(status=status)

    def entries(self, run: Run, before: State, after: State) -> dict[str, Entry]:
        old, new, now, is_last = before.memory, after.memory, after.now, after.status >= 0
        index = jnp.where(new.flowing, new.points, new.points - 1)
        entry = history_entry(
            index, run.inputs.saving.history_rows, new.points > old.points, is_last
        )
        strain = run.load.strain(now.x) - new.first_strain
        speed = run.inputs.mobility * run.landscape.mean_speed(now.velocity) * new.flowing
        has_avalanche = new.avalanches > old.avalanches
        entries = {
            "curves": with_curves(entry, run, after, strain, speed),
            "avalanches": Entry(has_avalanche, old.avalanches, new.avalanche),
        }
        if run.program.is_recorded:
            # The last stable state before each avalanche, and at the end that before the flow.
            row = jnp.where(has_avalanche, old.avalanches, self.schedule.max_events)
            entries["onsets"] = Entry(has_avalanche | is_last, row, new.onset.rest._asdict())
        return entries

    def summary(self, run: Run, state: State) -> dict[str, Any]:
        return end_of_curves(run, state) | {"avalanches": state.memory.avalanches}

"""`Steps` as the loop takes it: one minimisation at each level of the stress."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.results.status import Status
from jaxdd.simulate.protocols.curves import end_of_curves, with_curves
from jaxdd.simulate.run import LoadControl, Run
from jaxdd.simulate.state import State
from jaxdd.simulate.tables import Entry, history_entry
from jaxdd.solvers.minimise import driver
from jaxdd.solvers.problem import Problem, as_int32
from jaxdd.solvers.status import first_that_holds


class _Progress(NamedTuple):
    level: Array  # how many stress steps have been taken
    first_strain: (
        Array  # after the relaxation at zero stress, from which the reported strain counts
    )


class StressLevels(LoadControl):
    """Equal steps of the stress. Its stepper is a `Minimiser`."""

    _leaves = ("schedule",)

    def start(self, run: Run) -> _Progress:
        return _Progress(as_int32(0), run.zero)

    def before_step(self, run: Run, state: State) -> State:
        is_done = state.memory.status >= 0
        progress = state.progress._replace(level=state.progress.level + is_done)
        return state._replace(progress=progress, memory=driver.restarted(state.memory, is_done))

    def stress(self, run: Run, state: State) -> Array:
        step, top = self.schedule.step, jnp.abs(self.schedule.until_stress)
        size = state.progress.level.astype(step.dtype) * jnp.abs(step)
        # The slack keeps rounding from leaving a sliver of stress.
        return jnp.sign(step) * jnp.where(size + 1e-6 * jnp.abs(step) >= top, top, size)

    def minimisation(self, run: Run, state: State) -> tuple[Problem, Array]:
        tol = jnp.where(jnp.isinf(self.schedule.tol), run.landscape.default_tol, self.schedule.tol)
        return run.landscape.problem(run.level(self.stress(run, state))), tol

    def judged(self, run: Run, state: State) -> State:
        schedule, (level, first_strain) = self.schedule, state.progress
        strain = run.load.strain(state.now.x)
        first_strain = jnp.where(level == 0, strain, first_strain)
        has_strain = jnp.abs(strain - first_strain) >= schedule.until_strain
        outcome = self._outcome_of_level(run, state, has_strain)
        is_done = outcome >= 0
        # A level that needs no step still counts as one, so that the run is bounded.
        steps = state.steps + (is_done & (state.memory.steps == 0))
        has_settled = (outcome == Status.CONVERGED) | (outcome == Status.STALLED)
        is_spent = jnp.isinf(schedule.until_stress) & run.load.is_idle(state.now.x)
        status = first_that_holds(
            (~is_done, Status.RUNNING),
            (~has_settled, outcome),
            (has_strain, Status.REACHED_STRAIN),
            (jnp.abs(run.stress(state)) >= jnp.abs(schedule.until_stress), Status.REACHED_STRESS),
            (is_spent & bool(run.roles.with_events), Status.AT_REST),
            (steps >= run.inputs.max_steps, Status.OUT_OF_STEPS),
        )
        return state._replace(
            memory=state.memory._replace(status=outcome),
            progress=_Progress(level, first_strain),
            status=status,
            steps=steps,
        )

    def _outcome_of_level(self, run: Run, state: State, has_strain: Array) -> Array:
        """Return the minimiser's status. With a `pause_above`, a level may end before rest."""
        status, pause_above = state.memory.status, self.schedule.pause_above
        ends = (_mean_speed(run, state) <= pause_above) | has_strain
        ends &= jnp.isfinite(pause_above) & (status == Status.RUNNING)
        return jnp.where(ends, as_int32(Status.CONVERGED), status)

    def entries(self, run: Run, before: State, after: State) -> dict[str, Entry]:
        (level, first_strain), is_done = after.progress, after.memory.status >= 0
        entry = history_entry(level, run.inputs.saving.history_rows, is_done, after.status >= 0)
        strain = jnp.where(level == 0, 0, run.load.strain(after.now.x) - first_strain)
        return {"curves": with_curves(entry, run, after, strain, _mean_speed(run, after))}

    def summary(self, run: Run, state: State) -> dict[str, Any]:
        return end_of_curves(run, state)


def _mean_speed(run: Run, state: State) -> Array:
    """Return the mean speed that the forces would give."""
    return run.inputs.mobility * run.landscape.mean_speed(state.now.gradient)

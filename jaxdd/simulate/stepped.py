"""Stress steps, each relaxed by a minimiser or by the flow."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxdd.results.status import Status
from jaxdd.simulate.departures import Departures, after_events, before_any, log_entries, summary_of
from jaxdd.simulate.loaded import Loaded
from jaxdd.simulate.tables import Entry, history_entry
from jaxdd.solvers.minimise import driver
from jaxdd.solvers.problem import Problem, count
from jaxdd.solvers.status import first_that_holds


class _State(NamedTuple):
    relaxation: driver.State
    level: Array  # how many stress steps have been taken
    origin: Array  # of the strain
    status: Array
    steps: Array  # on the levels that are done
    evaluations: Array
    departures: Departures | None


class SteppedRun(Loaded):
    def begin(self) -> _State:
        none, departures = count(0), before_any(self.inputs.system, self.mechanisms)
        relaxation = driver.begin(self.solver, self._problem(none), jnp.zeros_like(self.pull))
        return _State(relaxation, none, self.zero, count(Status.RUNNING), none, none, departures)

    def _as_in(self, state: _State) -> Self:
        return self.on(state.departures.crystal) if state.departures else self

    def turn(self, state: _State, number: Array) -> _State:
        return self._as_in(state)._turn(state, number)

    def _turn(self, state: _State, number: Array) -> _State:
        schedule, moves_on = self.schedule, state.relaxation.status >= 0
        level, relaxation = state.level + moves_on, driver.restarted(state.relaxation, moves_on)
        tol = jnp.where(jnp.isinf(schedule.tol), self.glide.default_tol, schedule.tol)
        limits = driver.Limits(tol, self.inputs.max_steps - state.steps)
        relaxation = driver.turn(self.solver, self._problem(level), limits, relaxation, number)
        if departures := state.departures:
            stress, at_rest = self._stress(level), jnp.zeros_like(self.pull)
            relaxation, departures = after_events(
                relaxation,
                departures,
                self.glide,
                self.mechanisms,
                (stress, self.inputs.direction, self.area),
                lambda crystal: self.on(crystal).point_at(at_rest, stress).energy,
            )

        strain = self.strain(relaxation.point.x)
        origin = jnp.where(level == 0, strain, state.origin)
        relaxation = self._in_haste(relaxation, strain - origin)
        is_done = relaxation.status >= 0
        # A level that needs no step still counts as one, so that the run is bounded.
        steps = state.steps + is_done * jnp.maximum(relaxation.steps, 1)
        settled = (relaxation.status == Status.CONVERGED) | (relaxation.status == Status.STALLED)
        is_spent = jnp.isinf(schedule.until_stress) & self.feels_no_load & bool(departures)
        status = first_that_holds(
            (~is_done, Status.RUNNING),
            (~settled, relaxation.status),
            (jnp.abs(strain - origin) >= schedule.until_strain, Status.REACHED_STRAIN),
            (jnp.abs(self._stress(level)) >= jnp.abs(schedule.until_stress), Status.REACHED_STRESS),
            (is_spent, Status.AT_REST),
            (steps >= self.inputs.max_steps, Status.OUT_OF_STEPS),
        )
        evaluations = state.evaluations + is_done * relaxation.evaluations
        return _State(relaxation, level, origin, status, steps, evaluations, departures)

    def _in_haste(self, relaxation: driver.State, strain: Array) -> driver.State:
        """With a `pause_above`, a level ends before it is at rest."""
        schedule = self.schedule
        speed = self.inputs.mobility * self.glide.mean_speed(relaxation.point.gradient)
        ends = (speed <= schedule.pause_above) | (jnp.abs(strain) >= schedule.until_strain)
        ends &= jnp.isfinite(schedule.pause_above) & (relaxation.status == Status.RUNNING)
        status = jnp.where(ends, count(Status.CONVERGED), relaxation.status)
        return relaxation._replace(status=status)

    def entries(self, before: _State, after: _State) -> dict[str, Entry]:
        entry = self._as_in(after)._point_of_curves(after)
        if after.departures:
            entry.columns["burgers"] = after.departures.crystal.burgers
        return {"curves": entry} | log_entries(before.departures, after.departures)

    def _point_of_curves(self, after: _State) -> Entry:
        point, is_done = after.relaxation.point, after.relaxation.status >= 0
        entry = history_entry(after.level, self.inputs.places, is_done, after.status >= 0)
        observed = {
            "time": self.zero,
            "strain": jnp.where(after.level == 0, 0, self.strain(point.x) - after.origin),
            "mean_speed": self.inputs.mobility * self.glide.mean_speed(point.gradient),
        }
        return self.curves(entry, point.x, self._stress(after.level), **observed)

    def summary(self, state: _State) -> dict[str, Any]:
        found = self._as_in(state).summary_at(state, state.relaxation.point.x)
        return found | summary_of(state.departures)

    def _stress(self, level: Array) -> Array:
        step, top = self.schedule.step, jnp.abs(self.schedule.until_stress)
        size = level.astype(step.dtype) * jnp.abs(step)
        # The slack keeps rounding from leaving a sliver of stress.
        return jnp.sign(step) * jnp.where(size + 1e-6 * jnp.abs(step) >= top, top, size)

    def _problem(self, level: Array) -> Problem:
        return self.glide.problem(self.load(self._stress(level)))

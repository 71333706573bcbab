"""Stress steps, each relaxed by a minimiser or by the flow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import when, while_loop
from jaxdd.base.trees import select
from jaxdd.simulate.loading import LoadRun, Sample
from jaxdd.simulate.results import Evolution
from jaxdd.solvers import driver
from jaxdd.solvers.problem import Problem, count
from jaxdd.solvers.recorder import Record, empty_record, in_order, note
from jaxdd.solvers.status import Status, first_that_holds

# Under vmap, a member whose level is done waits no longer than this for the others.
_STEPS_IN_A_TURN = 10


class _State(NamedTuple):
    relaxation: driver.State
    level: Array  # how many stress steps have been taken
    origin: Array  # of the strain
    status: Array
    steps: Array
    evaluations: Array
    record: Record


class SteppedRun(LoadRun):
    def begin(self) -> _State:
        relaxation = self._begin_level(count(0), jnp.zeros_like(self.pull), count(0))
        like = Sample(self.zero, relaxation.point.x, self.zero, self.zero, self.zero)
        record = empty_record(self.job.history - 1, like)
        return _State(
            relaxation, count(0), self.zero, count(Status.RUNNING), count(0), count(0), record
        )

    def advance(self, state: _State, budget: Array) -> tuple[_State, Array]:
        def work(carry: tuple[_State, Array]) -> tuple[_State, Array]:
            state, budget = carry
            relaxation = driver.advance(
                self.job.solver,
                self._problem(state.level),
                self._limits(state.steps),
                state.relaxation,
                jnp.minimum(budget, _STEPS_IN_A_TURN),
            )
            budget -= jnp.maximum(relaxation.steps - state.relaxation.steps, 1)
            state = state._replace(relaxation=relaxation)
            return when(
                driver.is_finished(relaxation), lambda: self._next_level(state), state
            ), budget

        state, _ = while_loop(
            lambda carry: (carry[0].status == Status.RUNNING) & (carry[1] > 0),
            work,
            (state, budget),
        )
        return state, state.status >= 0

    def result(self, state: _State) -> Evolution:
        end = self._sample(state)
        return self.evolution(state, end, in_order(state.record, state.level, end)[1], None)

    def _stress(self, level: Array) -> Array:
        step, top = self.protocol.step, jnp.abs(self.protocol.until_stress)
        size = level.astype(step.dtype) * jnp.abs(step)
        # The slack keeps rounding from leaving a sliver of stress.
        return jnp.sign(step) * jnp.where(size + 1e-6 * jnp.abs(step) >= top, top, size)

    def _problem(self, level: Array) -> Problem:
        return self.glide.problem(self.load(self._stress(level)))

    def _limits(self, steps_taken: Array) -> driver.Limits:
        tol = jnp.where(jnp.isinf(self.protocol.tol), self.glide.default_tol, self.protocol.tol)
        return driver.Limits(tol, self.task.max_steps - steps_taken)

    def _begin_level(self, level: Array, x: Array, steps_taken: Array) -> driver.State:
        return driver.begin(self.job.solver, self._problem(level), x, self._limits(steps_taken), 0)

    def _sample(self, state: _State) -> Sample:
        point = state.relaxation.point
        speed = self.task.mobility * self.glide.mean_speed(point.gradient)
        strain = jnp.where(state.level == 0, 0, self.strain(point.x) - state.origin)
        return Sample(self.zero, point.x, self._stress(state.level), strain, speed)

    def _next_level(self, state: _State) -> _State:
        relaxation, sample = state.relaxation, self._sample(state)
        # A level that needs no step still counts as one, so that the run is bounded.
        steps = state.steps + jnp.maximum(relaxation.steps, 1)
        settled = (relaxation.status == Status.CONVERGED) | (relaxation.status == Status.STALLED)
        status = first_that_holds(
            (~settled, relaxation.status),
            (jnp.abs(sample.strain) >= self.protocol.until_strain, Status.REACHED_STRAIN),
            (jnp.abs(sample.stress) >= jnp.abs(self.protocol.until_stress), Status.REACHED_STRESS),
            (steps >= self.task.max_steps, Status.OUT_OF_STEPS),
        )
        state = state._replace(
            origin=jnp.where(state.level == 0, self.strain(sample.x), state.origin),
            status=status,
            steps=steps,
            evaluations=state.evaluations + relaxation.evaluations,
            record=note(state.record, state.level, sample),
        )
        following = state._replace(
            relaxation=self._begin_level(state.level + 1, sample.x, steps), level=state.level + 1
        )
        return select(status == Status.RUNNING, following, state)

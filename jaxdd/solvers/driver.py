"""The one loop that drives every solver, and decides when and why it stops."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import in_any_needed_member, when, while_loop
from jaxdd.base.trees import select
from jaxdd.solvers import linear
from jaxdd.solvers.problem import Point, Problem, Solver, count, largest
from jaxdd.solvers.recorder import Record, empty_record, note
from jaxdd.solvers.saddle import leave_saddle
from jaxdd.solvers.status import Status, first_that_holds

_FORCE_FREE = -2  # a status inside the loop: converged, unless it turns out to be a saddle
_MAX_FAILURES = 3  # steps in a row that go nowhere
_PATIENCE = 8  # steps without progress between two looks at the rounding floor


class Limits(NamedTuple):
    tol: Array
    max_steps: Array


class State(NamedTuple):
    point: Point
    memory: Any
    status: Array
    steps: Array
    evaluations: Array
    least_force: Array
    idle: Array  # steps since the energy or the force last fell
    failures: Array
    record: Record | None


def begin(solver: Solver, problem: Problem, x: Array, limits: Limits, places: int) -> State:
    """The state before the first step; `places` is the size of its record, or 0 for none."""
    point = problem.evaluate(x)
    state = State(
        point=point,
        memory=solver._start(problem, point),
        status=count(Status.RUNNING),
        steps=count(0),
        evaluations=count(1),
        least_force=largest(point.gradient),
        idle=count(0),
        failures=count(0),
        record=empty_record(places, (point, count(0))) if places else None,
    )
    return _judged(solver, problem, limits, state, stalled=jnp.bool_(False))


def advance(solver: Solver, problem: Problem, limits: Limits, state: State, budget: Array) -> State:
    """Up to `budget` more steps. Where the pauses fall has no effect on the result."""
    if len(state.point.x) == 0:
        return state._replace(status=count(Status.CONVERGED))
    pause = state.steps + jnp.minimum(budget, limits.max_steps - state.steps)

    def running(state: State) -> Array:
        # Under vmap all members pause together, which keeps their cycles in step.
        is_running = state.status == Status.RUNNING
        return is_running & ~in_any_needed_member(is_running & (state.steps >= pause))

    def may_step(state: State) -> Array:
        # One that would begin a cycle waits for the others, and they share its cost.
        is_running, begins = running(state), jnp.bool_(solver._begins_cycle(state.memory))
        return is_running & ~(begins & in_any_needed_member(is_running & ~begins))

    def descend(state: State) -> State:
        return while_loop(may_step, lambda s: _step(solver, problem, limits, s), state)

    def descend_and_check(state: State) -> State:
        state = descend(state)
        force_free = state.status == _FORCE_FREE
        return when(force_free, lambda: _check_saddle(solver, problem, limits, state), state)

    if not solver._leaves_saddles:
        return descend(state)
    return while_loop(lambda s: running(s) | (s.status == _FORCE_FREE), descend_and_check, state)


def is_finished(state: State) -> Array:
    return state.status >= 0


def _step(solver: Solver, problem: Problem, limits: Limits, state: State) -> State:
    old = state.point
    point, memory, evaluations = solver._step(problem, old, state.memory)
    force = largest(point.gradient)
    progress = (point.energy < old.energy - problem.energy_noise) | (force < state.least_force)
    idle = jnp.where(progress, 0, state.idle + 1)
    failures = jnp.where(jnp.all(point.x == old.x), state.failures + 1, 0)
    at_floor = when(
        idle % _PATIENCE == _PATIENCE // 2,
        lambda: _at_rounding_floor(problem, point, limits.tol),
        jnp.bool_(False),
    )
    state = state._replace(
        point=point,
        memory=memory,
        steps=state.steps + 1,
        evaluations=state.evaluations + count(evaluations),
        least_force=jnp.minimum(force, state.least_force),
        idle=idle,
        failures=failures,
    )
    return _judged(solver, problem, limits, state, at_floor | (failures >= _MAX_FAILURES))


def _at_rounding_floor(problem: Problem, point: Point, tol: Array) -> Array:
    """Whether every force above `tol` is one that the least possible move would overturn."""
    floor = linear.diagonal(problem.metric(point.x)) * problem.resolution(point.x)
    return jnp.all(jnp.abs(point.gradient) <= jnp.maximum(tol, floor))


def _check_saddle(solver: Solver, problem: Problem, limits: Limits, state: State) -> State:
    point, evaluations = leave_saddle(problem, state.point)
    state = state._replace(evaluations=state.evaluations + evaluations)
    moved_on = state._replace(
        point=point,
        memory=solver._start(problem, point),
        steps=state.steps + 1,
        least_force=largest(point.gradient),
    )
    return select(
        point.energy < state.point.energy,
        _judged(solver, problem, limits, moved_on, stalled=jnp.bool_(False)),
        state._replace(status=count(Status.CONVERGED)),
    )


def _judged(
    solver: Solver, problem: Problem, limits: Limits, state: State, stalled: Array
) -> State:
    """The state with its status, noted in its record."""
    point, steps_left = state.point, state.steps < limits.max_steps
    force_free = largest(point.gradient) <= limits.tol
    status = first_that_holds(
        (~point.is_finite, Status.NOT_FINITE),
        (problem.ran_away(point.x), Status.UNBOUNDED),
        (force_free & steps_left & solver._leaves_saddles, _FORCE_FREE),
        (force_free, Status.CONVERGED),
        (stalled, Status.STALLED),
        (~steps_left, Status.OUT_OF_STEPS),
    )
    record = state.record and note(state.record, state.steps, (point, state.evaluations))
    return state._replace(status=status, record=record)

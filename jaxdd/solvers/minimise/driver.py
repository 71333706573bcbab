"""The driver of all minimisers: it calls their steps, and decides when and why they stop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import in_any_needed_member, when
from jaxdd.base.trees import conformed_to
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.minimise.saddle import descend, way_down
from jaxdd.solvers.problem import Point, Problem, Solver, Step, as_int32, largest
from jaxdd.solvers.status import Stop, first_that_holds

_FORCE_FREE = -2  # converged, unless it turns out to be a saddle
_UNEVALUATED = -3  # only x is known
_MAX_FAILURES = 3  # steps in a row that go nowhere
_PATIENCE = 8  # steps without progress between two looks at the rounding floor
_ITERATIONS_BETWEEN_SADDLES = 25  # under vmap, while other members step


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
    search: Any = None  # a line search that is under way, if an iteration can end within one

    @property
    def may_be_at_floor(self) -> Array:
        return self.idle % _PATIENCE == _PATIENCE // 2

    @property
    def keeps_failing(self) -> Array:
        return self.failures >= _MAX_FAILURES


def begin(solver: Solver, problem: Problem, x: Array) -> State:
    zero, none = jnp.zeros((), x.dtype), as_int32(0)
    point = Point(x, zero, jnp.zeros_like(x))
    shapes = jax.eval_shape(lambda point: solver.init(problem, point), point)
    memory = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    return State(point, memory, as_int32(_UNEVALUATED), none, none, zero, none, none)


def restarted(state: State, condition: Array) -> State:
    """If the condition holds, prepare to start afresh on another problem from the same point."""
    counts = ("steps", "evaluations", "idle", "failures")
    zeroed: Any = {name: jnp.where(condition, 0, getattr(state, name)) for name in counts}
    return state._replace(status=jnp.where(condition, _UNEVALUATED, state.status), **zeroed)


def unevaluated(state: State) -> State:
    """Prepare to go on with another problem, keeping the counts of steps and evaluations."""
    return state._replace(status=as_int32(_UNEVALUATED), idle=as_int32(0), failures=as_int32(0))


def has_new_point(before: State, after: State) -> Array:
    """Return whether an iteration has evaluated a point that belongs in the history."""
    is_new = (before.status == _UNEVALUATED) | (after.steps != before.steps)
    return is_new & (after.status != _UNEVALUATED)


def exact_energy(solver: Solver, problem: Problem, point: Point, is_wanted: Array) -> Array:
    """Return the point's energy, evaluating it if it is wanted and the solver only estimates it."""
    if not solver._estimates_energy:
        return point.energy
    return when(is_wanted, lambda: problem.evaluate(point.x).energy, point.energy)


def iterate(solver: Solver, problem: Problem, limits: Limits, state: State, number: Array) -> State:
    """Evaluate the start, take a step, or check for a saddle; then set the status.

    Under `vmap`, costly work waits for an iteration in which other members will share it.
    """
    starts, is_running = state.status == _UNEVALUATED, state.status == Stop.RUNNING
    begins_cycle = is_running & solver._begins_cycle(state.memory)
    steps = is_running & ~(
        begins_cycle & in_any_needed_member(starts | (is_running & ~begins_cycle))
    )
    may_check = number % _ITERATIONS_BETWEEN_SADDLES == 0
    state, is_minimum = started_or_checked(solver, problem, state, may_check)
    stalled = no = jnp.bool_(False)
    if len(state.point.x):
        state, stalled = when(steps, lambda: _step(solver, problem, limits, state), (state, no))
    return judged(solver, problem, limits, state, is_minimum=is_minimum, stalled=stalled)


def started_or_checked(
    solver: Solver, problem: Problem, state: State, may_check: Array
) -> tuple[State, Array]:
    """Evaluate a start, or check a point without forces; also return whether that is a minimum.

    The check waits until it `may_check`, or until no other member has anything to do.
    """
    starts, is_running = state.status == _UNEVALUATED, state.status == Stop.RUNNING
    checks = (state.status == _FORCE_FREE) & (
        may_check | ~in_any_needed_member(starts | is_running)
    )

    def start_anew() -> tuple[State, Array]:
        old, is_saddle, move = state.point, jnp.bool_(False), jnp.zeros_like(state.point.x)
        if _checks_saddles(solver, state):
            is_saddle, move = when(checks, lambda: way_down(problem, old.x), (is_saddle, move))
        # A start is a move by nothing, so that the forces are compiled once for both cases.
        point, evaluations = when(
            starts | is_saddle, lambda: descend(problem, old, move, starts), (old, as_int32(0))
        )
        has_left = checks & (point.energy < old.energy)
        return state._replace(
            point=point,
            memory=conformed_to(state.memory, solver._restarted(problem, point, state.memory)),
            steps=state.steps + has_left,
            evaluations=state.evaluations + evaluations,
            least_force=largest(point.gradient),
        ), checks & ~has_left

    return when(starts | checks, start_anew, (state, jnp.bool_(False)))


def _checks_saddles(solver: Solver, state: State) -> bool:
    return solver.leaves_saddles and len(state.point.x) > 0


def judged(
    solver: Solver,
    problem: Problem,
    limits: Limits,
    state: State,
    *,
    is_minimum: Array,
    stalled: Array,
) -> State:
    """Return the state with the status that its point and its counts call for."""
    point, steps_left = state.point, state.steps < limits.max_steps
    force_free = largest(point.gradient) <= limits.tol
    status = first_that_holds(
        (~point.is_finite, Stop.NOT_FINITE),
        (problem.ran_away(point.x), Stop.UNBOUNDED),
        (force_free & steps_left & ~is_minimum & _checks_saddles(solver, state), _FORCE_FREE),
        (force_free, Stop.CONVERGED),
        (stalled, Stop.STALLED),
        (~steps_left, Stop.OUT_OF_STEPS),
    )
    return state._replace(status=status)


def _step(solver: Solver, problem: Problem, limits: Limits, state: State) -> tuple[State, Array]:
    """Take one step of the solver, and also return whether it has stalled."""
    name = type(solver).__name__
    step = conformed_to(
        (state.point, state.memory, state.evaluations),
        tuple(solver.step(problem, state.point, state.memory)),
        f"{name}.step must return a point, a memory like that of init, and a count",
    )
    state = after_step(problem, state, Step(*step))
    return state, has_stalled(problem, state, limits.tol, state.may_be_at_floor)


def after_step(problem: Problem, state: State, step: Step) -> State:
    """Move to a step's point, and count it. The status stays as it was."""
    old, point = state.point, step.point
    force = largest(point.gradient)
    progress = (point.energy < old.energy - problem.energy_noise) | (force < state.least_force)
    return state._replace(
        point=point,
        memory=step.memory,
        steps=state.steps + 1,
        evaluations=state.evaluations + step.evaluations,
        least_force=jnp.minimum(force, state.least_force),
        idle=jnp.where(progress, 0, state.idle + 1),
        failures=jnp.where(jnp.all(point.x == old.x), state.failures + 1, 0),
    )


def has_stalled(problem: Problem, state: State, tol: Array, looks_at_floor: Array) -> Array:
    """Return whether the steps go nowhere, or, if it looks, rounding allows no smaller forces."""
    at_floor = when(
        looks_at_floor, lambda: _at_rounding_floor(problem, state.point, tol), jnp.bool_(False)
    )
    return at_floor | state.keeps_failing


def _at_rounding_floor(problem: Problem, point: Point, tol: Array) -> Array:
    """Return whether each force above `tol` would be overturned by the least possible move."""
    floor = algebra.diagonal(problem.metric(point.x)) * problem.resolution(point.x)
    return jnp.all(jnp.abs(point.gradient) <= jnp.maximum(tol, floor))

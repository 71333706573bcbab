"""A driver of PLBFGS for GPUs, which takes the steps between two factorisations in one iteration.

Step by step, all members would wait for the longest line search among them, and the host would read
a flag for each trial and each branch. Here every member makes one *trial* in each pass, in whatever
line search it has got to, and the passes run in blocks without a branch. A member takes the same
steps as under `driver.iterate`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import in_any_needed_member, when
from jaxdd.base.trees import select
from jaxdd.solvers.minimise import driver, plbfgs
from jaxdd.solvers.minimise.driver import Limits, State
from jaxdd.solvers.minimise.line_search import after_trial, begin_search
from jaxdd.solvers.minimise.newton import damped_hessian
from jaxdd.solvers.minimise.plbfgs import PLBFGS
from jaxdd.solvers.problem import Problem, Solver, Step, as_int32
from jaxdd.solvers.status import Stop

TRIALS_IN_A_BLOCK = 4
_STRAGGLERS = 6  # once at most one member in so many is left, those go on in the next iteration
ITERATIONS_BETWEEN_SADDLES = 3


class _Anchor(NamedTuple):
    """What the factor of a cycle is made from. A state holds this in the factor's place.

    Under `vmap` each iteration factorises for all members anyway, so one that is in mid-cycle gets
    its factor again for nothing. Keeping N×N numbers would cost copies of them.
    """

    x: Array
    damping: Array


class _Pass(NamedTuple):
    state: State
    is_active: Array


def suits(solver: Solver) -> bool:
    """Return whether this driver can take a solver's steps. A subclass may have others."""
    return type(solver) is PLBFGS


def begin(solver: PLBFGS, problem: Problem, x: Array) -> State:
    state = driver.begin(solver, problem, x)
    shapes = jax.eval_shape(lambda: begin_search(problem, state.point, x, 1.0))
    line, search = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    memory = state.memory._replace(factor=_Anchor(x, state.memory.damping))
    return state._replace(memory=memory, search=(line, search))


def iterate(solver: PLBFGS, problem: Problem, limits: Limits, state: State, number: Array) -> State:
    """Do the rare and costly work that is due, then step until the next such work; set the status.

    That work is a start, a check for a saddle, a factorisation, or a look at the rounding floor.
    """
    judged, no = partial(driver.judged, solver, problem, limits), jnp.bool_(False)
    line, search = state.search
    # A search does not outlast its problem, which an escape may have changed.
    search = search._replace(done=search.done | (state.status != Stop.RUNNING))
    may_check = (number + 1) % ITERATIONS_BETWEEN_SADDLES == 0
    state, is_minimum = driver.started_or_checked(solver, problem, state, may_check)
    state = judged(state._replace(search=(line, search)), is_minimum=is_minimum, stalled=no)

    is_running = state.status == Stop.RUNNING
    after = when(is_running, partial(_cycle, solver, problem, limits, state, is_running), state)
    has_stepped = after.steps != state.steps
    stalled = driver.has_stalled(problem, after, limits.tol, has_stepped & after.may_be_at_floor)
    return judged(after, is_minimum=is_minimum, stalled=stalled & has_stepped)


def _cycle(
    solver: PLBFGS, problem: Problem, limits: Limits, state: State, is_running: Array
) -> State:
    """Factorise, and make trials until most members have come to the end of their cycle."""
    memory, members = state.memory, _members_with(is_running)
    begins = solver._begins_cycle(memory) & ~state.search[1].goes_on
    anchor = select(begins, _Anchor(state.point.x, memory.damping), memory.factor)
    factor, damping = damped_hessian(problem, *anchor)
    trial = partial(_trial, solver, problem, limits, factor)

    def goes_on(now: _Pass) -> Array:
        is_many = _STRAGGLERS * _members_with(now.is_active) > members
        return is_many & in_any_needed_member(now.is_active)

    @jax.named_scope("trials")
    def block(now: _Pass) -> _Pass:
        return lax.fori_loop(0, TRIALS_IN_A_BLOCK, lambda _, now: trial(now), now)

    state = state._replace(memory=memory._replace(factor=anchor, damping=damping))
    return lax.while_loop(goes_on, block, _Pass(state, is_running)).state


def _trial(solver: PLBFGS, problem: Problem, limits: Limits, factor: Array, now: _Pass) -> _Pass:
    """Evaluate one point of a line search. That may begin the search, and may end it in a step."""
    state, point, no = now.state, now.state.point, jnp.bool_(False)
    direction = plbfgs.downhill(problem, point, state.memory, factor)
    begun = begin_search(problem, point, direction, 1.0)
    line, search = select(state.search[1].goes_on, state.search, begun)
    tried = after_trial(problem, point, line, search, **plbfgs.WOLFE)
    search = select(search.goes_on, tried, search)
    state = select(now.is_active, state._replace(search=(line, search)), state)

    memory = plbfgs.after_move(problem, state.memory, point, search.best)
    stepped = driver.after_step(problem, state, Step(search.best, memory, search.trials))
    stepped = driver.judged(
        solver, problem, limits, stepped, is_minimum=no, stalled=stepped.keeps_failing
    )
    steps = now.is_active & ~search.goes_on
    pauses = solver._begins_cycle(memory) | stepped.may_be_at_floor
    pauses |= stepped.status != Stop.RUNNING
    return _Pass(select(steps, stepped, state), now.is_active & ~(steps & pauses))


def _members_with(flag: Array) -> Array:
    """Count the members in which a flag is set; without `vmap` there is only one member."""
    return _sum_over_members(as_int32(flag))


@jax.custom_batching.custom_vmap
def _sum_over_members(count: Array) -> Array:
    return count


@_sum_over_members.def_vmap
def _summed(size: int, batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return _sum_over_members(counts.sum(dtype=counts.dtype)), False

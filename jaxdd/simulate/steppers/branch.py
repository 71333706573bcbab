"""The steps of quasi-static loading: along the stable branch to its end, then down by the flow.

On the branch, a step raises the load and finds the state of rest there. The branch ends where that
state vanishes, or where an event is due. The avalanche that follows is integrated at a constant
load, until a new state of rest is found. In this file, "load" is |τ|.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import when, while_loop
from jaxdd.base.derivatives import uneven
from jaxdd.base.trees import select
from jaxdd.mechanisms.roles import Roles
from jaxdd.model.system import glide_directions
from jaxdd.simulate.events import allowed_part, has_event_at
from jaxdd.simulate.landscape import Landscape
from jaxdd.simulate.run import Run, Stepper
from jaxdd.simulate.state import State
from jaxdd.simulate.steppers.moving import refresh_or_step
from jaxdd.solvers.continuation.branch import Checked, check, factorise_at, next_increment, settle
from jaxdd.solvers.integrate.flow import Moment, flow_of
from jaxdd.solvers.integrate.integrator import ControllerState
from jaxdd.solvers.problem import Problem, as_int32, dot, largest

# All in mean spacings.
_BRANCH_MOVE = 0.02  # the longest predicted move along a branch
_SLOW_MOVE = 1e-3  # after a shorter step of the flow, look for a minimum within this distance
_NUDGE = 1e-9  # breaks a symmetry that would hold the flow on a saddle
# The flow lingers where a branch has just ended. So it starts up to this far along the soft mode.
_HEAD_START = 2e-3
_HEAD_START_IN_LOAD = 20  # precisions, times the tangent; next to nothing unless that diverges


class Rest(NamedTuple):
    """A stable state."""

    x: Array
    load: Array
    tangent: Array  # dx/d(load)


class _Onset(NamedTuple):
    """What the avalanche under way is measured from."""

    strain: Array
    energy: Array
    has_reacted: Array
    rest: Rest | None  # for derivatives, with x counted from the start of the run


class _Candidate(NamedTuple):
    """A state of rest that may yet turn out to be a saddle."""

    x: Array
    load: Array
    reach: Array  # within which it was sought
    exists: Array
    has_event: Array  # an event is due there, so it does not count


class Branch(NamedTuple):
    """The memory of `FollowBranch`."""

    rest: Rest  # the last stable state
    energy: Array  # of that state
    candidate: _Candidate
    increment: Array  # of the load, to be tried next
    flowing: Array  # an avalanche is under way
    controller: ControllerState  # of the avalanche's integrator
    onset: _Onset
    first_strain: Array  # at the first stable state, from which the reported strain counts
    points: Array  # stable states so far
    avalanches: Array  # so far
    avalanche: dict[str, Array]  # the latest one's row in `Events`


@dataclass(frozen=True)
class FollowBranch(Stepper):
    """The stepper of quasi-static loading. Its `method`, an `Integrator`, follows avalanches."""

    retries = True

    def start(self, run: Run) -> tuple[Moment, Branch]:
        x, zero, no = run.origin, run.zero, jnp.bool_(False)
        rest = Rest(x, zero, x)
        return Moment(zero, x, x), Branch(
            rest=rest,
            energy=zero,
            candidate=_Candidate(x, zero, zero, no, no),
            increment=zero,
            flowing=no,
            controller=self.method._first_controller_state(run.landscape.scales.stiffness),
            onset=_Onset(zero, zero, no, rest if run.program.is_recorded else None),
            first_strain=zero,
            points=as_int32(0),
            avalanches=as_int32(0),
            avalanche=dict.fromkeys(("stress", "strain_before", "strain", "energy"), zero),
        )

    def refreshed(self, run: Run, state: State) -> State:
        point = run.landscape.evaluate(state.now.x, run.level(run.stress(state)))
        now = state.now._replace(velocity=-point.gradient)
        return state._replace(now=now, evaluations=state.evaluations + 1)

    def advance(self, run: Run, state: State, iteration: Array) -> State:
        return refresh_or_step(run, state, partial(_step, run))

    def may_react(self, state: State) -> Array:
        return (state.steps > 0) & state.memory.flowing

    def after_jump(self, state: State, is_touched: Array, energy: Array) -> Branch:
        branch: Branch = state.memory
        rest, onset = branch.rest, branch.onset
        return branch._replace(
            rest=rest._replace(x=jnp.where(is_touched, 0, rest.x - state.now.x)),
            candidate=branch.candidate._replace(exists=jnp.bool_(False)),
            # The jump is no work of the drag.
            onset=onset._replace(energy=onset.energy + energy, has_reacted=jnp.bool_(True)),
        )


def stress_of(run: Run, load: Array) -> Array:
    """Return τ, which has the sign of the protocol's end."""
    return jnp.sign(run.control.schedule.until_stress) * load


def present_load(run: Run, branch: Branch) -> Array:
    return jnp.where(branch.flowing, _trial_load(run, branch), branch.rest.load)


def load_gradient(run: Run, x: Array) -> Array:
    """Return the force on each entry of x per unit of load."""
    return stress_of(run, run.load.gradient(x))


def precision_at(run: Run, load: Array) -> Array:
    """Return how closely, in load, the end of a branch is located."""
    least = 1e-3 * jnp.sqrt(run.landscape.scales.stiffness) / run.load.magnitude
    tol = jnp.maximum(run.control.schedule.tol, 8 * jnp.finfo(load.dtype).eps)
    return tol * jnp.maximum(load, least)


def flowing_if_ended(run: Run, state: State) -> State:
    """Start an avalanche if the branch has ended. At the start, that relaxes the system."""
    branch: Branch = state.memory
    precision = precision_at(run, branch.rest.load)
    is_first = branch.points == 0
    has_ended = ~branch.flowing & ~branch.candidate.exists
    has_ended &= is_first | (branch.increment < precision / 4)
    increment = jnp.where(is_first, 0, precision)
    return when(has_ended, lambda: _start_avalanche(run, state, increment), state)


def _trial_load(run: Run, branch: Branch) -> Array:
    highest = jnp.abs(run.control.schedule.until_stress)
    return jnp.minimum(branch.rest.load + branch.increment, highest)


def _problem(run: Run, load: Array) -> Problem:
    return run.landscape.problem(run.level(stress_of(run, load)))


def _longest_move(landscape: Landscape, x: Array, spacings: float) -> Array:
    move = spacings * landscape.scales.spacing
    if landscape.has_narrow_features:
        return jnp.minimum(move, landscape.clearance(x, retries=True) / 4)
    return move


def _start_avalanche(run: Run, state: State, increment: Array) -> State:
    """Start the flow at a load just past the end of the branch."""
    landscape, method = run.landscape, run.stepper.method
    branch = state.memory._replace(increment=increment, flowing=jnp.bool_(True))
    rest, controller = branch.rest, method._first_controller_state(landscape.scales.stiffness)
    farthest = 1 / largest(rest.tangent / _longest_move(landscape, rest.x, _HEAD_START))
    ahead = jnp.minimum(_HEAD_START_IN_LOAD * increment, farthest) * rest.tangent
    # Where rounding may have ended the branch too early, that could cross a saddle.
    is_blurred = run.control.schedule.tol < 1e3 * jnp.finfo(ahead.dtype).eps
    ahead = jnp.where(branch.candidate.has_event | is_blurred, 0, ahead)
    nudge = _NUDGE * landscape.scales.spacing * uneven(len(rest.x), run.zero.dtype)
    if method.dt is None:
        soft_time = dot(rest.tangent, rest.tangent) / dot(load_gradient(run, rest.x), rest.tangent)
        dt = jnp.fmax(controller.dt, 0.2 * soft_time / _HEAD_START_IN_LOAD)
        controller = controller._replace(dt=dt)
    return state._replace(
        now=Moment(run.zero, rest.x + ahead + nudge * landscape.free, state.now.velocity),
        is_stale=jnp.bool_(True),
        memory=branch._replace(controller=controller, onset=_onset(run, branch)),
    )


def _onset(run: Run, branch: Branch) -> _Onset:
    rest, load = branch.rest, run.load
    before, stress = stress_of(run, rest.load), stress_of(run, _trial_load(run, branch))
    if Roles(run.roles.updating).energies or run.roles.updating_values or not load.is_uniform:
        energy = run.point_at(rest.x, stress).energy
    else:
        # Only the load has changed, so no force sum need be compiled here.
        shift = load.energy_offset(stress) - load.energy_offset(before)
        energy = branch.energy + shift - (stress - before) * load.work(rest.x)
    start = run.inputs.system
    moves = (run.landscape.system.positions - start.positions) * glide_directions(start)
    recorded = rest._replace(x=rest.x + moves.sum(axis=1)) if run.program.is_recorded else None
    return _Onset(load.strain(rest.x), energy, jnp.bool_(False), recorded)


def _step(run: Run, state: State) -> State:
    flows = state.memory.flowing & ~state.memory.candidate.exists
    moved = when(flows, lambda: _flow(run, state), state)
    took_long_step = ~run.stepper.method._took_short_step(moved.memory.controller)
    seeks_rest = ~flows | (_seems_near_rest(run, state.now, moved.now) & took_long_step)
    return when(seeks_rest, lambda: _along_branch(run, moved), moved)


def _flow(run: Run, state: State) -> State:
    """Take one step of the avalanche."""
    load = _trial_load(run, state.memory)
    limit = partial(allowed_part, run, lambda _: stress_of(run, load))
    flow, controller = flow_of(_problem(run, load)), state.memory.controller
    found, controller = run.stepper.method._advance(flow, state.now, controller, limit)
    return state._replace(
        now=found.end,
        memory=state.memory._replace(controller=controller),
        is_stuck=~found.accepted,
        evaluations=state.evaluations + found.evaluations,
    )


def _seems_near_rest(run: Run, before: Moment, after: Moment) -> Array:
    """Judge by the slope and the curvature of the energy along the last step."""
    move, reach = after.x - before.x, _SLOW_MOVE * run.landscape.scales.spacing
    curvature = dot(before.velocity - after.velocity, move)
    is_far = dot(after.velocity, move) * largest(move) > reach * curvature
    return (largest(move) < reach) & ~is_far


def _along_branch(run: Run, state: State) -> State:
    """Accept the candidate if it is stable, and find the next."""
    candidate = state.memory.candidate
    problem = _problem(run, candidate.load)
    x = jnp.where(candidate.exists, candidate.x, state.now.x)
    # A stress field makes the Hessian depend on the load.
    load = jnp.where(candidate.exists, candidate.load, present_load(run, state.memory))
    factor = factorise_at(problem if run.load.is_uniform else _problem(run, load), x)

    def with_verdict() -> State:
        gradient = load_gradient(run, candidate.x)
        found = check(problem, factor, gradient, candidate.x, candidate.reach)
        counted = state._replace(evaluations=state.evaluations + 1)
        accepted = when(found.is_minimum, lambda: _at_rest(run, counted, found), counted)
        return _missed(accepted, ~found.is_minimum)

    judged = when(candidate.exists, with_verdict, state)
    is_refuted = judged.memory.points == state.memory.points
    # The factor is of no use if the run goes back, or if a mechanism changes its state first.
    changes = bool(run.roles.updating or run.roles.updating_values)
    is_outdated = candidate.exists & (is_refuted | changes)

    def goes_on(carry: tuple[State, Array]) -> Array:
        branch, is_first = carry[0].memory, carry[1]
        can_shrink = branch.increment >= precision_at(run, branch.rest.load) / 4
        may_try = jnp.where(branch.flowing, is_first, can_shrink)
        may_try &= is_first | jnp.isfinite(branch.increment)  # else it would never shrink
        return may_try & ~branch.candidate.exists & ~is_outdated

    return while_loop(
        goes_on,
        lambda carry: (_try_increment(run, carry[0], factor), jnp.bool_(False)),
        (judged, jnp.bool_(True)),
    )[0]


def _try_increment(run: Run, state: State, factor: Any) -> State:
    """Look for a state of rest at the trial load, and make it the candidate."""
    branch, load = state.memory, _trial_load(run, state.memory)
    predicted = (load - branch.rest.load) * branch.rest.tangent
    guess = jnp.where(branch.flowing, state.now.x, branch.rest.x + predicted)
    # A correction that rivals the prediction may have crossed over to another branch.
    slow_move = _SLOW_MOVE * run.landscape.scales.spacing
    reach = jnp.where(branch.flowing, slow_move, largest(predicted) / 2)
    x, rests, evaluations = settle(_problem(run, load), factor, guess, reach)
    has_event = jnp.bool_(False)
    if run.roles.with_events:
        has_event = when(rests, lambda: has_event_at(run, x, stress_of(run, load)), has_event)
    rests &= ~has_event
    branch = branch._replace(candidate=_Candidate(x, load, reach, rests, has_event))
    return _missed(
        state._replace(evaluations=state.evaluations + evaluations, memory=branch), ~rests
    )


def _missed(state: State, condition: Array) -> State:
    """If the condition holds, drop the candidate; on a branch, also shorten the increment."""
    branch = state.memory
    candidate = branch.candidate._replace(exists=branch.candidate.exists & ~condition)
    increment = jnp.where(condition & ~branch.flowing, 0.4, 1) * branch.increment
    return state._replace(memory=branch._replace(candidate=candidate, increment=increment))


def _at_rest(run: Run, state: State, found: Checked) -> State:
    """Make the candidate the last stable state, and choose the next increment."""
    branch: Branch = state.memory
    load = branch.candidate.load
    energy = found.energy + run.load.energy_offset(stress_of(run, load))
    has_flowed = branch.flowing & (branch.points > 0)
    branch = select(has_flowed, _with_avalanche(run, branch, found.x, load, energy), branch)
    longest = 1 / largest(found.tangent / _longest_move(run.landscape, found.x, _BRANCH_MOVE))
    # Without this, a system that nothing strains would take one infinite step.
    longest = jnp.minimum(longest, precision_at(run, load) / run.control.schedule.tol * 1e3)
    growing = next_increment(load - branch.rest.load, branch.rest.tangent, found.tangent)
    branch = branch._replace(
        rest=Rest(found.x, load, found.tangent),
        energy=energy,
        candidate=branch.candidate._replace(exists=jnp.bool_(False)),
        increment=jnp.where(branch.flowing, longest / 8, jnp.minimum(growing, longest)),
        flowing=jnp.bool_(False),
        first_strain=jnp.where(branch.points == 0, run.load.strain(found.x), branch.first_strain),
        points=branch.points + 1,
    )
    now = Moment(run.zero, found.x, jnp.zeros_like(found.x))
    return state._replace(now=now, is_stuck=jnp.bool_(False), memory=branch)


def _with_avalanche(run: Run, branch: Branch, x: Array, load: Array, energy: Array) -> Branch:
    """Log the avalanche that has come to rest at x, unless the branch had only turned sharply."""
    stress, onset, landscape = stress_of(run, load), branch.onset, run.landscape
    lost = onset.energy - energy
    row = {
        "stress": stress,
        "strain_before": onset.strain - branch.first_strain,
        "strain": run.load.strain(x) - onset.strain,
        "energy": jnp.maximum(lost, 0),
    }
    # Where a branch only turns too sharply to be followed, nothing is dissipated.
    is_real = onset.has_reacted | (lost > 100 * landscape.energy_noise(run.level(stress)))
    # In float32, rounding hides what a small avalanche dissipates, but not how far it went.
    is_real |= largest(x - branch.rest.x) > _BRANCH_MOVE * landscape.scales.spacing
    return branch._replace(avalanches=branch.avalanches + is_real, avalanche=row)

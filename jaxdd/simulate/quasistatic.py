"""The quasi-static limit: along the stable branch to its end, then down by the true flow.

A branch also ends where an event is due.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import when, while_loop
from jaxdd.base.derivatives import uneven
from jaxdd.base.trees import select
from jaxdd.mechanisms.roles import having
from jaxdd.model.system import glide_directions
from jaxdd.results.status import Status
from jaxdd.simulate.motion import Motion, State
from jaxdd.simulate.tables import Entry, history_entry
from jaxdd.solvers.continuation.branch import Checked, check, factorise_at, next_increment, settle
from jaxdd.solvers.integrate.integrator import Moment, flow_of
from jaxdd.solvers.problem import Problem, count, dot, largest
from jaxdd.solvers.status import first_that_holds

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
    load: Array  # |τ|
    tangent: Array


class _Onset(NamedTuple):
    """What the avalanche under way is measured from."""

    strain: Array
    energy: Array
    has_reacted: Array
    rest: Rest | None  # for the tape, with x from the start of the run


class _Candidate(NamedTuple):
    """A state of rest that may be a saddle."""

    x: Array
    load: Array
    reach: Array  # within which it was sought
    exists: Array
    has_event: Array  # and so does not count


class _Branch(NamedTuple):
    rest: Rest  # the last
    energy: Array  # of that
    candidate: _Candidate
    increment: Array  # of the load, to be tried next
    flowing: Array
    onset: _Onset
    origin: Array  # of the strain
    points: Array  # stable states so far
    avalanches: Array  # so far
    avalanche: dict[str, Array]  # the last one's row in the log


class QuasiStaticRun(Motion):
    has_time = False

    def begin(self) -> State:
        return self._set_off(super().begin(), self.zero)

    def _first(self) -> _Branch:
        x, zero, no = jnp.zeros_like(self.pull), self.zero, jnp.bool_(False)
        row = dict.fromkeys(("stress", "strain_before", "strain", "energy"), zero)
        first = (
            Rest(x, zero, x),
            zero,
            _Candidate(x, zero, zero, no, no),
            zero,
            no,
            _Onset(zero, zero, no, Rest(x, zero, x) if self.program.is_taped else None),
        )
        return _Branch(*first, zero, count(0), count(0), row)

    @property
    def rate(self) -> Array:
        return self.glide.scales.stiffness

    @property
    def sign(self) -> Array:
        return jnp.sign(self.schedule.until_stress)

    def precision(self, load: Array) -> Array:
        """How closely the end of a branch is located."""
        scales = self.glide.scales
        least = 1e-3 * jnp.sqrt(scales.stiffness) / jnp.abs(self.inputs.direction).max()
        tol = jnp.maximum(self.schedule.tol, 8 * jnp.finfo(load.dtype).eps)
        return tol * jnp.maximum(load, least)

    def _trial_load(self, branch: _Branch) -> Array:
        return jnp.minimum(branch.rest.load + branch.increment, jnp.abs(self.schedule.until_stress))

    def _stress(self, state: State) -> Array:
        branch = state.own
        return self.sign * jnp.where(branch.flowing, self._trial_load(branch), branch.rest.load)

    def _problem(self, load: Array) -> Problem:
        return self.glide.problem(self.load(self.sign * load))

    def _before_turn(self, state: State) -> State:
        precision = self.precision(state.own.rest.load)
        has_ended = ~state.own.flowing & ~state.own.candidate.exists
        has_ended &= state.own.increment < precision / 4
        return when(has_ended, lambda: self._set_off(state, precision), state)

    def _longest_move(self, x: Array, most: float) -> Array:
        move = most * self.glide.scales.spacing
        if self.glide.has_narrow_features:
            return jnp.minimum(move, self.glide.clearance(x, retries=True) / 4)
        return move

    def _set_off(self, state: State, increment: Array) -> State:
        """Start the flow just past the end of the branch."""
        branch = state.own._replace(increment=increment, flowing=jnp.bool_(True))
        rest, pace = branch.rest, self.integrator._first_pace(self.rate)
        farthest = 1 / largest(rest.tangent / self._longest_move(rest.x, _HEAD_START))
        ahead = jnp.minimum(_HEAD_START_IN_LOAD * increment, farthest) * rest.tangent
        # Where rounding may have ended the branch too early, that could cross a saddle.
        is_blurred = self.schedule.tol < 1e3 * jnp.finfo(ahead.dtype).eps
        ahead = jnp.where(branch.candidate.has_event | is_blurred, 0, ahead)
        nudge = _NUDGE * self.glide.scales.spacing * uneven(len(self.pull), self.zero.dtype)
        if self.integrator.dt is None:
            soft_time = dot(rest.tangent, rest.tangent) / dot(self.sign * self.pull, rest.tangent)
            pace = pace._replace(dt=jnp.fmax(pace.dt, 0.2 * soft_time / _HEAD_START_IN_LOAD))
        before, stress = self.sign * rest.load, self.sign * self._trial_load(branch)
        if having(having(self.mechanisms, "update"), "energy"):
            energy = self.point_at(rest.x, stress).energy
        else:
            # Only the load has changed, so no force sum need be compiled here.
            shift = self.energy_at_start(stress) - self.energy_at_start(before)
            energy = branch.energy + shift - (stress - before) * dot(self.pull, rest.x)
        start = self.inputs.system
        moves = (self.glide.system.positions - start.positions) * glide_directions(start.burgers)
        taped = rest._replace(x=rest.x + moves.sum(axis=1)) if self.program.is_taped else None
        return state._replace(
            now=Moment(self.zero, rest.x + ahead + nudge * self.glide.free, state.now.velocity),
            pace=pace,
            has_jumped=jnp.bool_(True),
            own=branch._replace(onset=_Onset(self.strain(rest.x), energy, jnp.bool_(False), taped)),
        )

    def _with_velocity(self, state: State) -> State:
        velocity = -self.glide.evaluate(state.now.x, self.load(self._stress(state))).gradient
        now = state.now._replace(velocity=velocity)
        return state._replace(now=now, evaluations=state.evaluations + 1)

    def _step(self, state: State) -> State:
        flows = state.own.flowing & ~state.own.candidate.exists
        moved = when(flows, lambda: self._flow(state), state)
        looks = ~flows | (
            self._seems_near_rest(state.now, moved.now)
            & ~self.integrator._took_short_step(moved.pace)
        )
        return when(looks, lambda: self._along_branch(moved), moved)

    def _flow(self, state: State) -> State:
        load = self._trial_load(state.own)
        limit = partial(self._allowed_part, lambda _: self.sign * load)
        flow = flow_of(self._problem(load))
        found, pace = self.integrator._advance(flow, state.now, state.pace, limit)
        evaluations = state.evaluations + found.evaluations
        return state._replace(
            now=found.end, pace=pace, is_stuck=~found.accepted, evaluations=evaluations
        )

    def _seems_near_rest(self, before: Moment, after: Moment) -> Array:
        """By the slope and the curvature of the energy along the last step."""
        move, reach = after.x - before.x, _SLOW_MOVE * self.glide.scales.spacing
        curvature = dot(before.velocity - after.velocity, move)
        is_far = dot(after.velocity, move) * largest(move) > reach * curvature
        return (largest(move) < reach) & ~is_far

    def _along_branch(self, state: State) -> State:
        """Accept the candidate if it is stable, and find the next."""
        candidate = state.own.candidate
        problem = self._problem(candidate.load)
        factor = factorise_at(problem, jnp.where(candidate.exists, candidate.x, state.now.x))

        def with_verdict() -> State:
            found = check(problem, factor, self.sign * self.pull, candidate.x, candidate.reach)
            counted = state._replace(evaluations=state.evaluations + 1)
            accepted = when(found.is_minimum, lambda: self._at_rest(counted, found), counted)
            return self._missed(accepted, ~found.is_minimum)

        judged = when(candidate.exists, with_verdict, state)
        is_refuted = judged.own.points == state.own.points
        # The factor is of no use if the run goes back, or if a mechanism changes its state first.
        changes = bool(having(self.mechanisms, "update"))
        is_outdated = candidate.exists & (is_refuted | changes)

        def goes_on(carry: tuple[State, Array]) -> Array:
            branch, is_first = carry[0].own, carry[1]
            has_room = branch.increment >= self.precision(branch.rest.load) / 4
            may_try = jnp.where(branch.flowing, is_first, has_room)
            may_try &= is_first | jnp.isfinite(branch.increment)  # else it would never shrink
            return may_try & ~branch.candidate.exists & ~is_outdated

        return while_loop(
            goes_on,
            lambda carry: (self._try_increment(carry[0], factor), jnp.bool_(False)),
            (judged, jnp.bool_(True)),
        )[0]

    def _try_increment(self, state: State, factor: Any) -> State:
        branch, load = state.own, self._trial_load(state.own)
        predicted = (load - branch.rest.load) * branch.rest.tangent
        guess = jnp.where(branch.flowing, state.now.x, branch.rest.x + predicted)
        # A correction that rivals the prediction may have crossed over to another branch.
        slow_move = _SLOW_MOVE * self.glide.scales.spacing
        reach = jnp.where(branch.flowing, slow_move, largest(predicted) / 2)
        x, rests, evaluations = settle(self._problem(load), factor, guess, reach)
        has_event = jnp.bool_(False)
        if state.eventful:
            has_event = when(rests, lambda: self._has_event_at(x, self.sign * load), has_event)
        rests &= ~has_event
        branch = branch._replace(candidate=_Candidate(x, load, reach, rests, has_event))
        return self._missed(
            state._replace(evaluations=state.evaluations + evaluations, own=branch), ~rests
        )

    def _missed(self, state: State, condition: Array) -> State:
        branch = state.own
        candidate = branch.candidate._replace(exists=branch.candidate.exists & ~condition)
        increment = jnp.where(condition & ~branch.flowing, 0.4, 1) * branch.increment
        return state._replace(own=branch._replace(candidate=candidate, increment=increment))

    def _at_rest(self, state: State, found: Checked) -> State:
        load = state.own.candidate.load
        energy = found.energy + self.energy_at_start(self.sign * load)
        has_flowed = state.own.flowing & (state.own.points > 0)
        state = select(has_flowed, self._with_avalanche(state, found.x, load, energy), state)
        branch = state.own
        longest = 1 / largest(found.tangent / self._longest_move(found.x, _BRANCH_MOVE))
        # Without this, a system that nothing strains would take one infinite step.
        longest = jnp.minimum(longest, self.precision(load) / self.schedule.tol * 1e3)
        growing = next_increment(load - branch.rest.load, branch.rest.tangent, found.tangent)
        branch = branch._replace(
            rest=Rest(found.x, load, found.tangent),
            energy=energy,
            candidate=branch.candidate._replace(exists=jnp.bool_(False)),
            increment=jnp.where(branch.flowing, longest / 8, jnp.minimum(growing, longest)),
            flowing=jnp.bool_(False),
            origin=jnp.where(branch.points == 0, self.strain(found.x), branch.origin),
            points=branch.points + 1,
        )
        now = Moment(self.zero, found.x, jnp.zeros_like(found.x))
        return state._replace(now=now, is_stuck=jnp.bool_(False), own=branch)

    def _with_avalanche(self, state: State, x: Array, load: Array, energy: Array) -> State:
        stress, branch, onset = self.sign * load, state.own, state.own.onset
        lost = onset.energy - energy
        row = {
            "stress": stress,
            "strain_before": onset.strain - branch.origin,
            "strain": self.strain(x) - onset.strain,
            "energy": jnp.maximum(lost, 0),
        }
        # A branch can also turn too sharply to be followed; nothing is dissipated there.
        is_real = onset.has_reacted | (lost > 100 * self.glide.energy_noise(self.load(stress)))
        # In float32, rounding hides what a small avalanche dissipates, but not how far it went.
        is_real |= largest(x - branch.rest.x) > _BRANCH_MOVE * self.glide.scales.spacing
        branch = branch._replace(avalanches=branch.avalanches + is_real, avalanche=row)
        return state._replace(own=branch)

    def _may_react(self, state: State) -> Array:
        return state.own.flowing

    def _after_event(self, state: State, is_touched: Array, energy: Array) -> _Branch:
        rest, onset = state.own.rest, state.own.onset
        return state.own._replace(
            rest=rest._replace(x=jnp.where(is_touched, 0, rest.x - state.now.x)),
            candidate=state.own.candidate._replace(exists=jnp.bool_(False)),
            # The jump is no work of the drag.
            onset=onset._replace(energy=onset.energy + energy, has_reacted=jnp.bool_(True)),
        )

    def _terminate(self, state: State) -> State:
        branch, schedule, resting = state.own, self.schedule, ~state.own.flowing
        strain = self.strain(state.now.x) - branch.origin
        # Each avalanche has the whole distance to itself before it counts as endless.
        glide_since_rest = state.now.x - branch.rest.x
        is_endless = self.glide.ran_away(glide_since_rest, self.load(self._stress(state)))
        status = first_that_holds(
            (~jnp.isfinite(state.now.velocity).all(), Status.NOT_FINITE),
            (resting & (jnp.abs(strain) >= schedule.until_strain), Status.REACHED_STRAIN),
            (resting & (branch.rest.load >= jnp.abs(schedule.until_stress)), Status.REACHED_STRESS),
            (resting & self.is_spent(state), Status.AT_REST),
            (branch.flowing & is_endless, Status.UNBOUNDED),
            (branch.avalanches >= schedule.max_events, Status.OUT_OF_EVENTS),
            (branch.flowing & state.is_stuck & ~branch.candidate.exists, Status.STALLED),
            (state.steps >= self.inputs.max_steps, Status.OUT_OF_STEPS),
        )
        return state._replace(status=status)

    def _entries(self, before: State, after: State) -> dict[str, Entry]:
        old, new, now, is_last = before.own, after.own, after.now, after.status >= 0
        index = jnp.where(new.flowing, new.points, new.points - 1)
        entry = history_entry(index, self.inputs.places, new.points > old.points, is_last)
        observed = {
            "time": self.zero,
            "strain": self.strain(now.x) - new.origin,
            "mean_speed": self.inputs.mobility * self.glide.mean_speed(now.velocity) * new.flowing,
        }
        is_new = new.avalanches > old.avalanches
        entries = {
            "curves": self.curves(entry, now.x, self._stress(after), **observed),
            "avalanches": Entry(is_new, old.avalanches, new.avalanche),
        }
        if new.onset.rest:
            # The last stable state before each avalanche, and at the end that before the flow.
            place = jnp.where(is_new, old.avalanches, self.schedule.max_events)
            entries["tape"] = Entry(is_new | is_last, place, new.onset.rest._asdict())
        return entries

    def summary(self, state: State) -> dict[str, Any]:
        return super().summary(state) | {"avalanches": state.own.avalanches}

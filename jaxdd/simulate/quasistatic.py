"""The quasi-static limit: along the stable branch to its end, then down by the true flow.

A branch also ends where an event is due.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import when
from jaxdd.base.derivatives import uneven
from jaxdd.base.trees import select
from jaxdd.simulate.motion import Motion, State
from jaxdd.simulate.status import Status
from jaxdd.simulate.tables import Entry, history_entry
from jaxdd.solvers.branch import Settled, next_increment, settle
from jaxdd.solvers.integrator import Moment, flow_of
from jaxdd.solvers.problem import count, largest
from jaxdd.solvers.status import first_that_holds

# All in mean spacings.
_BRANCH_MOVE = 0.02  # the longest predicted move along a branch
_SLOW_MOVE = 1e-3  # after a shorter step of the flow, look for a minimum within this distance
_NUDGE = 1e-9  # breaks a symmetry that would hold the flow on a saddle


class Rest(NamedTuple):
    """A stable state."""

    x: Array
    load: Array  # |τ|
    tangent: Array


class _Onset(NamedTuple):
    """What the avalanche under way is measured from."""

    strain: Array
    energy: Array
    is_measured: Array  # its energy
    has_reacted: Array


class _Branch(NamedTuple):
    rest: Rest  # the last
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
        onset = _Onset(zero, zero, no, no)
        return _Branch(Rest(x, zero, x), zero, no, onset, zero, count(0), count(0), row)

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

    def _before_turn(self, state: State) -> State:
        precision = self.precision(state.own.rest.load)
        has_ended = ~state.own.flowing & (state.own.increment < precision / 4)
        return select(has_ended, self._set_off(state, precision), state)

    def _set_off(self, state: State, increment: Array) -> State:
        """Start the flow just past the end of the branch."""
        rest, no = state.own.rest, jnp.bool_(False)
        nudge = _NUDGE * self.glide.scales.spacing * uneven(len(self.pull), self.zero.dtype)
        onset = _Onset(self.strain(rest.x), self.zero, no, no)
        return state._replace(
            now=Moment(self.zero, rest.x + nudge * self.glide.free, state.now.velocity),
            pace=self.integrator._first_pace(self.rate),
            has_jumped=~no,
            own=state.own._replace(increment=increment, flowing=~no, onset=onset),
        )

    def _with_velocity(self, state: State) -> State:
        point, onset = self.point_at(state.now.x, self._stress(state)), state.own.onset
        energy = jnp.where(onset.is_measured, onset.energy, point.energy)
        return state._replace(
            now=state.now._replace(velocity=-point.gradient),
            evaluations=state.evaluations + 1,
            own=state.own._replace(
                onset=onset._replace(energy=energy, is_measured=jnp.bool_(True))
            ),
        )

    def _step(self, state: State) -> State:
        branch, spacing = state.own, self.glide.scales.spacing
        load = self._trial_load(branch)
        problem = self.glide.problem(self.load(self.sign * load))

        def flow() -> State:
            limit = partial(self._allowed_part, lambda _: self.sign * load)
            found, pace = self.integrator._advance(flow_of(problem), state.now, state.pace, limit)
            evaluations = state.evaluations + found.evaluations
            return state._replace(
                now=found.end, pace=pace, is_stuck=~found.accepted, evaluations=evaluations
            )

        moved = when(branch.flowing, flow, state)
        predicted = (load - branch.rest.load) * branch.rest.tangent
        guess = jnp.where(branch.flowing, moved.now.x, branch.rest.x + predicted)
        # A correction that rivals the prediction may have crossed over to another branch.
        reach = jnp.where(branch.flowing, _SLOW_MOVE * spacing, largest(predicted) / 2)
        is_slow = largest(moved.now.x - state.now.x) < _SLOW_MOVE * spacing
        looks = ~branch.flowing | (is_slow & ~self.integrator._took_short_step(moved.pace))
        nothing = Settled(guess, guess, self.zero, jnp.bool_(False), jnp.bool_(True), count(0))
        found = when(looks, lambda: settle(problem, self.sign * self.pull, guess, reach), nothing)
        moved = moved._replace(evaluations=moved.evaluations + found.evaluations)

        missed = branch._replace(increment=jnp.where(branch.flowing, 1, 0.4) * branch.increment)
        rests = found.found
        if state.eventful:
            rests = when(rests, lambda: ~self._has_event_at(found.x, self.sign * load), rests)
        return when(rests, lambda: self._at_rest(moved, found, load), moved._replace(own=missed))

    def _at_rest(self, state: State, found: Settled, load: Array) -> State:
        has_flowed = state.own.flowing & (state.own.points > 0)
        state = when(has_flowed, lambda: self._with_avalanche(state, found.x, load), state)
        branch, move = state.own, _BRANCH_MOVE * self.glide.scales.spacing
        if self.glide.has_narrow_features:
            move = jnp.minimum(move, self.glide.clearance(found.x, retries=True) / 4)
        longest = 1 / largest(found.tangent / move)
        # Without this, a system that nothing strains would take one infinite step.
        longest = jnp.minimum(longest, self.precision(load) / self.schedule.tol * 1e3)
        growing = next_increment(load - branch.rest.load, branch.rest.tangent, found.tangent)
        branch = branch._replace(
            rest=Rest(found.x, load, found.tangent),
            increment=jnp.where(branch.flowing, longest / 8, jnp.minimum(growing, longest)),
            flowing=jnp.bool_(False),
            origin=jnp.where(branch.points == 0, self.strain(found.x), branch.origin),
            points=branch.points + 1,
        )
        now = Moment(self.zero, found.x, jnp.zeros_like(found.x))
        return state._replace(now=now, is_stuck=jnp.bool_(False), own=branch)

    def _with_avalanche(self, state: State, x: Array, load: Array) -> State:
        stress, branch, onset = self.sign * load, state.own, state.own.onset
        lost = onset.energy - self.point_at(x, stress).energy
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
        return state._replace(evaluations=state.evaluations + 1, own=branch)

    def _may_react(self, state: State) -> Array:
        return state.own.flowing

    def _after_event(self, state: State, is_touched: Array, energy: Array) -> _Branch:
        rest, onset = state.own.rest, state.own.onset
        return state.own._replace(
            rest=rest._replace(x=jnp.where(is_touched, 0, rest.x - state.now.x)),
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
            (branch.flowing & state.is_stuck, Status.STALLED),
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
        if self.program.is_taped:
            # The last stable state before each avalanche, and at the end that before the flow.
            place = jnp.where(is_new, old.avalanches, self.schedule.max_events)
            entries["tape"] = Entry(is_new | is_last, place, old.rest._asdict())
        return entries

    def summary(self, state: State) -> dict[str, Any]:
        return super().summary(state) | {"avalanches": state.own.avalanches}

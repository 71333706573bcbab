"""A run in time through one leg after another, from rest or from where a result ended."""

import copy
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.trees import select, take
from jaxdd.loading.legs import Course, Start, scheduled_from
from jaxdd.loading.schedule import Schedule
from jaxdd.mechanisms.event import Snapshot
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.roles import kept_fields
from jaxdd.results.status import FINISHED, Status
from jaxdd.simulate.motion import State
from jaxdd.simulate.tables import Entry
from jaxdd.simulate.timed import TimedRun, fraction_until
from jaxdd.solvers.integrate.integrator import Moment
from jaxdd.solvers.problem import count

_HOPELESS_FLOW = 100  # times the elastic strain on the way to a stress that is to be reached


class Itinerary(NamedTuple):
    """What such a run takes beside the inputs of any."""

    courses: Course
    legs: Any  # how many of those count
    modulus: Array
    start: Start
    resumes: Any  # for each mechanism, whether its fields hold the state to go on from


class _Leg(NamedTuple):
    number: Array
    start: Start
    first_step: Array
    schedule: Schedule
    to_stress: Array  # under strain control, where it is not known when that will be


class _InSequence(NamedTuple):
    waited: Array  # the time less the schedule's clock
    saved: Array
    leg: _Leg
    has_ended: Array  # this leg, and another follows
    x: Array  # when the leg began, or 0 after an event
    place: Array  # the last one of the history that is filled


class SequenceRun(TimedRun):
    """Each leg has an equal share of the history, evenly spaced along its way to its end."""

    leg: _Leg

    @property
    def itinerary(self) -> Itinerary:
        return self.inputs.itinerary

    def _leg(self, number: Array, start: Start, first_step: Array) -> _Leg:
        course = take(self.itinerary.courses, number)
        schedule = scheduled_from(course, start, self.itinerary.modulus)
        to_stress = jnp.where(course.is_strain_controlled, course.to_stress, jnp.inf)
        return _Leg(number, start, first_step, schedule, to_stress)

    def _first(self) -> Any:
        start = self.itinerary.start
        leg = self._leg(count(0), start, count(0))
        return _InSequence(start.time, count(0), leg, jnp.bool_(False), 0 * self.pull, count(-1))

    def _first_time(self) -> Array:
        return self.itinerary.start.time

    def _begun(self, number: int, mechanism: Mechanism, now: Snapshot) -> Mechanism:
        fresh = super()._begun(number, mechanism, now)
        kept = {
            name: select(self.itinerary.resumes[number], old, getattr(fresh, name))
            for name in kept_fields(mechanism)
            if _shapes(old := getattr(mechanism, name)) == _shapes(getattr(fresh, name))
        }
        return fresh._with(**kept)

    def _as_in(self, state: State) -> Self:
        run = copy.copy(super()._as_in(state))
        run.leg, run.schedule = state.own.leg, state.own.leg.schedule
        return run

    def turn(self, state: State, number: Array) -> State:
        run, now = self._as_in(state), state.now
        start = Start(now.t, run._stress(state), run.strain(now.x))
        leg = self._leg(state.own.leg.number + 1, start, state.steps)
        own = state.own._replace(waited=now.t, leg=leg, has_ended=jnp.bool_(False), x=now.x)
        changed = select(state.own.has_ended, (own, jnp.bool_(True)), (state.own, state.has_jumped))
        return super().turn(state._replace(own=changed[0], has_jumped=changed[1]), number)

    def strain(self, x: Array) -> Array:
        return self.itinerary.start.strain + super().strain(x)

    def _strain_gained(self, x: Array) -> Array:
        return self.strain(x) - self.leg.start.strain

    def _beginning(self, state: State) -> tuple[Any, Any]:
        return self.leg.start.time, state.own.x

    def _after_event(self, state: State, is_touched: Array, energy: Array) -> Any:
        return state.own._replace(x=jnp.zeros_like(state.own.x))

    def _is_endless(self, state: State, speed: Array, strain: Array) -> Array:
        elastic = jnp.abs(self.leg.to_stress - self.leg.start.stress) / self.itinerary.modulus
        may_arrive = jnp.isfinite(self.leg.to_stress) & (strain < _HOPELESS_FLOW * elastic)
        return super()._is_endless(state, speed, strain) & ~may_arrive

    def is_spent(self, state: State) -> Any:
        return super().is_spent(state) & jnp.isinf(self.leg.to_stress)

    def _draw_number(self, state: State) -> Array:
        # A run that goes on must not draw the same noise again.
        time = self.itinerary.start.time.astype(jnp.float32)
        return state.steps + lax.bitcast_convert_type(time, jnp.int32) * 40_503

    @property
    def _places_of_leg(self) -> Array:
        return jnp.maximum(self.inputs.places // self.itinerary.legs, 1)

    @property
    def _duration(self) -> Array:
        """Infinite if it is not known."""
        schedule = self.schedule
        return jnp.fmin(schedule.until_time - self.leg.start.time, schedule.clock_at_end())

    def _longest_step(self) -> Array:
        share = self._duration / self._places_of_leg.astype(self.zero.dtype)
        # A leg that begins at its target may last a few roundings of the time.
        least = 8 * jnp.finfo(share.dtype).eps * self.leg.start.time
        return jnp.minimum(super()._longest_step(), jnp.maximum(share, least))

    def _way_to_stress(self, stress: Array) -> Array:
        """The part of it that is done; 0 if there is no such target."""
        first, target = self.leg.start.stress, self.leg.to_stress
        return jnp.where(target == first, 1, (stress - first) / (target - first))

    def _part_within_ends(self, now: Moment, end: Moment) -> Array:
        clocks = (at.t - self.leg.start.time for at in (now, end))
        before, after = map(self._way_to_stress, map(self.stress, clocks, (now.x, end.x)))
        to_stress = fraction_until(1.0, before, after, jnp.finfo(now.t.dtype).eps ** 0.4)
        return jnp.minimum(super()._part_within_ends(now, end), to_stress)

    def _terminate(self, state: State) -> State:
        state, leg = super()._terminate(state), self.leg
        status, course = state.status, take(self.itinerary.courses, leg.number)
        has_strain = (status == Status.REACHED_TIME) & jnp.isfinite(course.to_strain)
        status = jnp.where(has_strain, Status.REACHED_STRAIN, status)
        has_stress = (self._way_to_stress(self._stress(state)) >= 1) & (status != Status.NOT_FINITE)
        status = count(jnp.where(has_stress, Status.REACHED_STRESS, status))
        has_ended = jnp.isin(status, jnp.asarray(FINISHED)) & ~state.has_jumped
        goes_on = has_ended & (leg.number + 1 < self.itinerary.legs)
        places = self._places_of_leg
        within = jnp.minimum(
            count(self._progress(state) * places.astype(self.zero.dtype)), places - 1
        )
        place = leg.number * places + jnp.where(has_ended, places, within)
        place = jnp.where(state.has_jumped, state.own.place, jnp.maximum(place, state.own.place))
        own = state.own._replace(has_ended=goes_on, place=place)
        return state._replace(status=jnp.where(goes_on, count(Status.RUNNING), status), own=own)

    def _progress(self, state: State) -> Array:
        """From 0 to 1 along the leg, by the end that is nearest."""
        now, schedule, steps = state.now, self.schedule, state.steps - self.leg.first_step
        steps = steps.astype(now.t.dtype)
        parts = [
            (now.t - self.leg.start.time) / (schedule.until_time - self.leg.start.time),
            (now.t - state.own.waited) / schedule.clock_at_end(),
            jnp.abs(self._strain_gained(now.x)) / schedule.until_strain,
            self._way_to_stress(self._stress(state)),
            jnp.isfinite(schedule.until_speed) * steps / (steps + 1000),
        ]
        # Rounding must not put a step that lands on a place just before it.
        return jnp.clip(jnp.nan_to_num(jnp.stack(parts)).max() * (1 + 1e-6), 0, 1)

    def summary(self, state: State) -> dict[str, Any]:
        share = state.own.place / (self._places_of_leg * self.itinerary.legs)
        return super().summary(state) | {"share": jnp.maximum(share, 0)}

    def _history_entry(self, before: State, after: State) -> Entry:
        is_last, place = after.status >= 0, after.own.place
        is_new = (place > before.own.place) & (self.inputs.places > 0)
        columns = {"index": place + is_last, "stride": count(1)}
        return Entry(is_new | is_last, place, columns)


def _shapes(value: Any) -> Any:
    return jax.tree.map(jnp.shape, value)

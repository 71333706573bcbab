"""The one loop for steps and events, in time and under quasi-static loading.

A turn takes a step, or finds the forces anew after a jump. The mechanisms then update their state,
and the first event that is due takes place. A turn without one ends with the verdict on the run.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.control import when
from jaxdd.base.trees import select
from jaxdd.mechanisms.event import Event, Snapshot
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.roles import STATE, having
from jaxdd.results.status import Status
from jaxdd.simulate.events import (
    any_due,
    blank_row,
    carried_out,
    confined,
    in_same_form,
    next_events,
    refuse_state_for_each_slot,
)
from jaxdd.simulate.loaded import Configuration, Loaded
from jaxdd.simulate.tables import Entry
from jaxdd.solvers.integrate.integrator import Integrator, Moment, Pace, within
from jaxdd.solvers.problem import count
from jaxdd.solvers.status import first_that_holds

GROW, SHRINK = 1, -1
_EVENTS_WITHOUT_STEPS = 100_000


class Eventful(NamedTuple):
    """What a run keeps if a mechanism has a state or events."""

    crystal: Configuration
    next_time: Array  # of the next event that is known to come
    counts: Array  # of each mechanism's events
    last: dict[str, Array]  # the last one's row in the log
    resize: Array  # GROW, SHRINK or 0
    slots_used: Array  # up to the highest so far


class State(NamedTuple):
    now: Moment
    pace: Pace
    has_jumped: Array  # so the velocity is not known
    is_stuck: Array  # no step was accepted
    status: Array
    steps: Array
    evaluations: Array
    own: Any  # of the kind of loading
    eventful: Eventful | None


class Motion(Loaded):
    has_time: ClassVar[bool] = True
    retries: ClassVar[bool] = True  # a step, shorter
    updates_after_events: ClassVar[bool] = True

    # What a kind of loading says for itself. Its methods see the crystal as it is at the time.

    @property
    def rate(self) -> Array:
        """Of relaxation, between dislocations a mean spacing apart."""
        raise NotImplementedError

    @property
    def time_tolerance(self) -> float:
        """How near an event's time a step must end to count as reaching it."""
        return 0.0

    def _first(self) -> Any:
        """Its own part of the first state."""
        raise NotImplementedError

    def _first_time(self) -> Array:
        return self.zero

    def _begun(self, number: int, mechanism: Mechanism, now: Snapshot) -> Mechanism:
        def strongly_typed(value: Any) -> Array:
            kind = jnp.result_type(value)
            return jnp.asarray(
                value, self.zero.dtype if jnp.issubdtype(kind, jnp.floating) else kind
            )

        return jax.tree.map(strongly_typed, mechanism.begin(now))

    def _stress(self, state: State) -> Array:
        raise NotImplementedError

    def _before_turn(self, state: State) -> State:
        return state

    def _with_velocity(self, state: State) -> State:
        raise NotImplementedError

    def _step(self, state: State) -> State:
        raise NotImplementedError

    def _may_react(self, state: State) -> Any:
        return True

    def _after_event(self, state: State, is_touched: Array, energy: Array) -> Any:
        """Its own part of the state, once x counts from `state.now.x`."""
        return state.own

    def _terminate(self, state: State) -> State:
        """With its status."""
        raise NotImplementedError

    def _entries(self, before: State, after: State) -> dict[str, Entry]:
        raise NotImplementedError

    # The loop.

    def begin(self) -> State:
        x, none = jnp.zeros_like(self.pull), count(0)
        state = State(
            now=Moment(self._first_time(), x, x),
            pace=self.integrator._first_pace(self.rate),
            has_jumped=jnp.bool_(True),
            is_stuck=jnp.bool_(False),
            status=count(Status.RUNNING),
            steps=none,
            evaluations=none,
            own=self._first(),
            eventful=None,
        )
        return state._replace(eventful=self._as_in(state)._before_any_event(state))

    def turn(self, state: State, number: Array) -> State:
        run = self._as_in(state)
        before = run._before_turn(state)
        # With events, the first step only deals with what is due at the start.
        moves = ~before.has_jumped & ((before.steps > 0) | (before.eventful is None))
        state = when(before.has_jumped, lambda: run._with_velocity(before), before)
        state = when(moves, lambda: run._step(state), state)
        state = state._replace(
            steps=state.steps + ~before.has_jumped, has_jumped=state.has_jumped & moves
        )
        if state.eventful:
            state = run._react(select(before.has_jumped, state, before), state, ~before.has_jumped)
        is_settled = ~state.has_jumped & (state.status == Status.RUNNING)
        judged = run._terminate(state)
        return judged._replace(status=jnp.where(is_settled, judged.status, state.status))

    def entries(self, before: State, after: State) -> dict[str, Entry]:
        entries = self._as_in(after)._entries(before, after)
        if before.eventful and after.eventful and len(after.eventful.counts):
            entries["curves"].columns["burgers"] = after.eventful.crystal.burgers
            earlier, last = before.eventful.counts.sum(dtype=jnp.int32), after.eventful.last
            entries["reactions"] = Entry(after.eventful.counts.sum() > earlier, earlier, last)
        return entries

    def summary(self, state: State) -> dict[str, Any]:
        run = self._as_in(state)
        found = run.summary_at(state, state.now.x)
        if eventful := state.eventful:
            found["burgers"], found["mechanisms"] = eventful.crystal.burgers, eventful.crystal[-1]
            found["reactions"] = eventful.counts.sum(dtype=jnp.int32)
            found["resize"], found["slots_used"] = eventful.resize, eventful.slots_used
        return found

    def wants_other_size(self, state: State) -> Any:
        return state.eventful is not None and state.eventful.resize != 0

    def _as_in(self, state: State) -> Self:
        return self.on(state.eventful.crystal) if state.eventful else self

    @property
    def integrator(self) -> Integrator:
        return cast(Integrator, self.solver)

    # Mechanisms.

    def snapshot(self, now: Moment, stress: Array) -> Snapshot:
        return Snapshot(
            self.glide.at(now.x),
            self.tensor(stress),
            now.t if self.has_time else None,
            lambda: self.glide.moves(now.velocity),
            retries=self.retries and not having(self.mechanisms, "thermal_noise"),
            interaction=self.glide.elastic,
            images=self.glide.images,
            walls=having(self.mechanisms, "_contact"),
        )

    def _allowed_part(self, stress: Callable[[Moment], Array], now: Moment, end: Moment) -> Array:
        """Of a step, by what the mechanisms say."""

        def along(part: Any) -> Snapshot:
            moment = jax.tree.map(lambda a, b: (1 - part) * a + part * b, now, end)
            if isinstance(part, int) and part in (0, 1):
                moment = (now, end)[part]
            return self.snapshot(moment, stress(moment))

        parts = [each.allowed_part(along) for each in having(self.mechanisms, "allowed_part")]
        # Error control cannot see a narrow well that a step jumps over.
        if self.glide.terms.may_hide_features or not self.has_time:
            parts.append(within(self.glide.max_move(now.x, retries=True))(now, end))
        elif self.glide.has_narrow_features:
            parts.append(within(self.glide.clearance(now.x, retries=True))(now, end))
        return jnp.min(jnp.asarray([1, *parts], now.t.dtype))

    def _has_event_at(self, x: Array, stress: Array) -> Array:
        now = self.snapshot(Moment(self.zero, x, jnp.zeros_like(x)), stress)
        return any_due(next_events(self.mechanisms, now))

    def is_spent(self, state: State) -> Any:
        """Whether events have left nothing to strain, and no other end will come."""
        if state.eventful is None:
            return False
        now = self.snapshot(state.now, self._stress(state))
        added = jax.eval_shape(
            lambda: [e.added for e in next_events(self.mechanisms, now).values()]
        )
        if not added or any(added):
            return False
        is_endless = jnp.isinf(self.schedule.until_time) & jnp.isinf(self.schedule.until_stress)
        return is_endless & jnp.isinf(state.eventful.next_time) & self.feels_no_load

    def _before_any_event(self, state: State) -> Eventful | None:
        if not having(self.mechanisms, *STATE):
            return None
        dtype, system = self.zero.dtype, self.inputs.system
        now = self.snapshot(self._with_velocity(state).now, self._stress(state))
        for each in having(self.mechanisms, *STATE):
            refuse_state_for_each_slot(each, now)
        mechanisms = tuple(
            self._begun(number, each, now) if having([each], *STATE) else None
            for number, each in enumerate(self.mechanisms)
        )
        return Eventful(
            crystal=Configuration(
                system.positions, system.burgers, jnp.zeros((2, 2), dtype), mechanisms
            ),
            next_time=self.zero + jnp.inf,
            counts=jnp.zeros_like(self.inputs.event_limits),
            last=blank_row(dtype),
            resize=count(0),
            slots_used=count(0),
        )

    def _react(self, before: State, state: State, is_step: Array) -> State:
        earlier, now = (self.snapshot(each.now, self._stress(each)) for each in (before, state))
        eventful = cast(Eventful, state.eventful)
        mechanisms = eventful.crystal.mechanisms

        def updated(given: Any = mechanisms) -> Any:
            return tuple(m and in_same_form(m, m.update(earlier, now), "update") for m in given)

        mechanisms = updated() if self.updates_after_events else when(is_step, updated, mechanisms)
        events = next_events(mechanisms, now, self.time_tolerance)
        times = jnp.asarray([jnp.inf, *(event.time for event in events.values())], self.zero.dtype)
        crystal = eventful.crystal._replace(mechanisms=mechanisms)
        eventful = eventful._replace(crystal=crystal, next_time=times.min(), resize=count(0))
        state = state._replace(eventful=eventful)
        if having(having(self.mechanisms, "update"), "energy", "effective_stress"):
            state = self.on(crystal)._with_velocity(state)
        if not events:
            return state
        is_due = any_due(events) & (state.steps > 0) & self._may_react(state)
        return when(is_due, lambda: self._carry_out(events, state), state)

    def _carry_out(self, events: dict[int, Event], state: State) -> State:
        eventful, x, stress = cast(Eventful, state.eventful), state.now.x, self._stress(state)
        at_rest = jnp.zeros_like(x)
        reaction, row = carried_out(
            {k: confined(event, self.mechanisms, self.glide.system) for k, event in events.items()},
            self.glide,
            x,
            eventful.crystal,
            lambda crystal: self.on(crystal).point_at(at_rest, stress).energy,
            self.inputs.direction,
            self.area,
        )
        row |= {"time": state.now.t * self.has_time, "stress": stress}
        after, is_touched = reaction.after, reaction.is_touched
        are = after.burgers.any(axis=1)
        counts = eventful.counts + (reaction.mechanism == np.array(sorted(events)))
        needed = jnp.max(are * jnp.arange(1, len(are) + 1, dtype=jnp.int32))
        shrinks = (needed <= self.inputs.shrinks_at) & (self.inputs.shrinks_at > 0)
        resize, used = count(SHRINK) * shrinks, jnp.maximum(needed, eventful.slots_used)
        done = state._replace(
            now=state.now._replace(x=at_rest),
            has_jumped=jnp.bool_(True),
            evaluations=state.evaluations + 2,
            own=self._after_event(state, is_touched, row["energy"]),
            eventful=Eventful(after, eventful.next_time, counts, row, resize, used),
        )
        grows = ~reaction.fits & self.inputs.can_grow
        status = first_that_holds(
            (grows, Status.RUNNING),
            (~reaction.fits, Status.OUT_OF_SLOTS),
            (jnp.any(counts > self.inputs.event_limits), Status.OUT_OF_EVENTS),
            # Events that never let the time go on would otherwise fill the memory.
            (counts.sum() - _EVENTS_WITHOUT_STEPS > self.inputs.max_steps, Status.OUT_OF_STEPS),
        )
        waiting = eventful._replace(resize=count(GROW) * grows)
        blocked = state._replace(status=status, has_jumped=grows, eventful=waiting)
        return select(grows | (status != Status.RUNNING), blocked, done)

"""A run in time in which dislocations vanish and appear.

Between two reactions it is an ordinary `TimedRun`, on the slots as the last reaction left them.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import when, while_loop
from jaxdd.base.trees import select
from jaxdd.elasticity.slip import Slip
from jaxdd.mechanisms.annihilation import Annihilation
from jaxdd.mechanisms.mechanism import clearance, one_of_kind
from jaxdd.mechanisms.sources import Sources
from jaxdd.simulate.loading import LoadJob, LoadTask, Slots, steps_within
from jaxdd.simulate.logs import Reactions
from jaxdd.simulate.reactions import (
    Reaction,
    before_any,
    carry_out,
    next_annihilation,
    next_nucleation,
)
from jaxdd.simulate.results import Evolution
from jaxdd.simulate.timed import TimedRun, TimedState
from jaxdd.solvers.integrator import Moment, within
from jaxdd.solvers.status import Status, first_that_holds


class _State(NamedTuple):
    timed: TimedState
    slots: Slots
    since: Array  # for each source, when its stress passed its strength; else infinity
    resolved: Array  # the shear stress at each source
    emitted: Array  # the slots of each source's last dipole; −1 for none
    log: Reactions

    @property
    def status(self) -> Array:
        return self.timed.status

    @property
    def steps(self) -> Array:
        return self.timed.steps


class ReactingRun(TimedRun):
    def __init__(self, job: LoadJob, slip: Slip, task: LoadTask) -> None:
        super().__init__(job, slip, task)
        self._sources = one_of_kind(Sources, task.mechanisms)
        self._annihilation = one_of_kind(Annihilation, task.mechanisms)

    def begin(self) -> Any:
        (slots, log), zero = before_any(self.task), self.zero
        run, sources = self.on(slots), len(self._sources.time) if self._sources else 0
        timed = run.judged(run.at_start(), stuck=jnp.bool_(False), restless=jnp.bool_(True))
        calm, none = jnp.zeros(sources, zero.dtype), jnp.full((sources, 2), -1, jnp.int32)
        return _State(timed, slots, calm + jnp.inf, calm, none, log)

    def advance(self, state: Any, budget: Array) -> tuple[Any, Array]:
        state = steps_within(budget, self._step_and_react, state)
        return state, state.status >= 0

    def result(self, state: Any) -> Evolution:
        found = TimedRun.result(self.on(state.slots), state.timed)
        return found._with(reactions=state.log, start_burgers=self.task.system.burgers)

    def _step_and_react(self, state: _State) -> _State:
        run, before = self.on(state.slots), state.timed
        next_firing = jnp.min(state.since + self._sources.time) if self._sources else jnp.inf
        # The first step only deals with what is due at the start.
        timed, stuck = when(
            before.steps > 0,
            lambda: run.moved(before, next_firing, partial(self._allowed_part, run, state)),
            (before._replace(steps=before.steps + 1), jnp.bool_(False)),
        )
        state = self._with_clocks(run, state._replace(timed=timed), before.now.t)

        def react(carry: tuple[_State, Reaction]) -> tuple[_State, Reaction]:
            state = self._after(*carry)
            return state, self._next_reaction(state)

        state, left = while_loop(
            lambda carry: carry[1].is_due & carry[1].is_possible & self._has_room(*carry),
            react,
            (state, self._next_reaction(state)),
        )
        timed = self.on(state.slots).judged(state.timed, stuck, jnp.isfinite(state.since).any())
        status = first_that_holds(
            (left.is_due & ~left.is_possible, Status.OUT_OF_SLOTS),
            (left.is_due, Status.OUT_OF_EVENTS),
            (True, timed.status),
        )
        return state._replace(timed=timed._replace(status=status))

    def _has_room(self, state: _State, reaction: Reaction) -> Array:
        if self._sources is None:
            return jnp.bool_(True)
        nucleations = jnp.sum(state.log.nucleated)
        return (reaction.source < 0) | (nucleations < self._sources.max_nucleations)

    def _resolved(self, run: TimedRun, state: _State, clock: Array, x: Array) -> Array:
        assert self._sources is not None
        applied = run.tensor(run.stress(clock, x))
        return self._sources._resolved(run.glide.at(x), applied, state.emitted)

    def _with_clocks(self, run: TimedRun, state: _State, earlier: Array) -> _State:
        if self._sources is None:
            return state
        now = state.timed.now
        resolved = self._resolved(run, state, now.t - state.timed.waited, now.x)
        since = self._sources._clocks(state.since, (earlier, now.t), (state.resolved, resolved))
        return state._replace(since=since, resolved=resolved)

    def _allowed_part(
        self, run: TimedRun, state: _State, now: Moment, end: Moment, clock: Any
    ) -> Array:
        """Shortens a step that overshoots a contact, or in which a source's clock starts."""
        part = jnp.ones_like(now.t)
        if self._annihilation is not None:
            moves = run.glide.moves(end.x - now.x)
            part = self._annihilation._allowed_part(run.glide.at(now.x), moves)
        if (sources := self._sources) is not None:
            dt, move = end.t - now.t, end.x - now.x
            later = lax.map(
                lambda s: self._resolved(run, state, clock(now.t + s * dt), now.x + s * move),
                jnp.array([0.5, 1], dt.dtype),
            )
            stresses = jnp.concatenate([state.resolved[None], later])
            part = jnp.minimum(part, sources._allowed_part(state.since, now.t, dt, stresses))
            # Three points show the stress of a passing dislocation only if it passes slowly.
            room = clearance(run.glide.at(now.x), sources.positions, sources.width / 2)
            part = jnp.minimum(part, within(run.glide.spread(room) / run.glide.unit)(now, end))
        return part

    def _next_reaction(self, state: _State) -> Reaction:
        """Annihilation comes first, since it frees slots."""
        system = self.coordinates_of(state.slots).at(state.timed.now.x)
        found = [next_annihilation(self._annihilation, system)] if self._annihilation else []
        if self._sources:
            clocks = state.since, state.resolved, state.timed.now.t
            found.append(next_nucleation(self._sources, system, *clocks))
        return select(found[0].is_due, found[0], found[-1])

    def _after(self, state: _State, reaction: Reaction) -> _State:
        timed, now = state.timed, state.timed.now
        clock, x, before = now.t - timed.waited, jnp.zeros_like(now.x), self.on(state.slots)
        stress = before.stress(clock, now.x)
        reacted = carry_out(reaction, before, now.x, state.log, now.t, stress)
        run = self.on(reacted.slots)
        # Under a spring, the reaction's strain changes the stress.
        force = reacted.force + (run.stress(clock, x) - stress) * run.pull
        timed = timed._replace(
            now=Moment(now.t, x, run.response(force)), evaluations=timed.evaluations + 2
        )
        fired = jnp.arange(len(state.since)) == reaction.source
        emitted = jnp.where(jnp.isin(state.emitted, reaction.slots), -1, state.emitted)
        emitted = jnp.where(fired[:, None], reaction.slots[None], emitted)
        since = jnp.where(fired, jnp.inf, state.since)
        state = _State(timed, reacted.slots, since, state.resolved, emitted, reacted.log)
        return self._with_clocks(run, state, now.t)

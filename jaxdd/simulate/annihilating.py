"""The quasi-static limit with annihilation. A branch also ends where it brings a pair into reach.

Between two annihilations it is an ordinary `QuasiStaticRun`, on the slots as the last left them.
"""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import while_loop
from jaxdd.mechanisms.annihilation import Annihilation
from jaxdd.mechanisms.mechanism import one_of_kind
from jaxdd.simulate.loading import Slots, steps_within
from jaxdd.simulate.logs import Reactions
from jaxdd.simulate.quasistatic import QuasiStaticRun, QuasiStaticState
from jaxdd.simulate.reactions import Reaction, before_any, carry_out, next_annihilation
from jaxdd.simulate.results import Evolution
from jaxdd.solvers.integrator import Moment


class _State(NamedTuple):
    loading: QuasiStaticState
    slots: Slots
    log: Reactions

    @property
    def status(self) -> Array:
        return self.loading.status

    @property
    def steps(self) -> Array:
        return self.loading.steps


class AnnihilatingRun(QuasiStaticRun):
    def begin(self) -> Any:
        slots, log = before_any(self.task)
        return _State(QuasiStaticRun.begin(self.on(slots)), slots, log)

    def advance(self, state: Any, budget: Array) -> tuple[Any, Array]:
        state = steps_within(budget, self._react_and_step, state)
        return state, state.status >= 0

    def result(self, state: Any) -> Evolution:
        found = QuasiStaticRun.result(self.on(state.slots), state.loading)
        return found._with(reactions=state.log, start_burgers=self.task.system.burgers)

    @property
    def _mechanism(self) -> Annihilation:
        return cast(Annihilation, one_of_kind(Annihilation, self.task.mechanisms))

    def _can_rest(self, x: Array) -> Array:
        return ~self._mechanism._closest_pair(self.glide.at(x))[1]

    def _allowed_part(self, now: Moment, end: Moment) -> Array:
        moves = self.glide.moves(end.x - now.x)
        part = self._mechanism._allowed_part(self.glide.at(now.x), moves)
        return jnp.minimum(part, super()._allowed_part(now, end))

    def _react_and_step(self, state: _State) -> _State:
        def react(carry: tuple[_State, Reaction]) -> tuple[_State, Reaction]:
            state = self._after(*carry)
            return state, self._next_reaction(state)

        state, _ = while_loop(
            lambda carry: carry[1].is_due & carry[0].loading.flowing,
            react,
            (state, self._next_reaction(state)),
        )
        return state._replace(loading=self.on(state.slots)._step(state.loading))

    def _next_reaction(self, state: _State) -> Reaction:
        system = self.coordinates_of(state.slots).at(state.loading.now.x)
        return next_annihilation(self._mechanism, system)

    def _after(self, state: _State, reaction: Reaction) -> _State:
        loading, now = state.loading, state.loading.now
        stress = self._sign * self._trial_load(loading)
        reacted = carry_out(reaction, self.on(state.slots), now.x, state.log, self.zero, stress)
        loading = loading._replace(
            rest=loading.rest._replace(x=(loading.rest.x - now.x).at[reaction.slots].set(0)),
            now=Moment(now.t, jnp.zeros_like(now.x), reacted.force),
            # The jump is no work of the drag.
            onset=loading.onset._replace(
                energy=loading.onset.energy + reacted.energy, has_reacted=jnp.bool_(True)
            ),
            evaluations=loading.evaluations + 2,
        )
        return _State(loading, reacted.slots, reacted.log)

"""The steps of `FixedStep`: one force sum each, and rules in place of error control."""

from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import map_rows
from jaxdd.mechanisms.roles import Mechanisms, having
from jaxdd.model.system import System, glide_directions
from jaxdd.simulate.motion import State
from jaxdd.simulate.sequence import SequenceRun
from jaxdd.solvers.integrate.fixed_step import FixedStep
from jaxdd.solvers.integrate.integrator import Moment

# In cores.
_SAME_PLANE = 1e-2
_LEAST_GAP = 1e-2  # between opposite dislocations, so that it stays known which is ahead


class FixedStepRun(SequenceRun):
    """A state's velocity is that of the step which led to it."""

    retries = False
    updates_after_events = False

    @property
    def time_tolerance(self) -> float:
        # A nucleation time is often a whole number of steps. Rounding must not add one to it.
        return 1e-6 * cast(float, self.integrator.dt)

    def _with_energies(self, mechanisms: Mechanisms) -> Mechanisms:
        return tuple(each for each in mechanisms if not having([each], "allowed_moves"))

    def _with_velocity(self, state: State) -> State:
        return state._replace(now=state.now._replace(velocity=state.now.velocity * self.glide.free))

    def _knows_speed(self, state: State) -> Any:
        # With events, the first step of a run only deals with those that are due.
        return state.steps > jnp.maximum(self.leg.first_step, int(state.eventful is not None))

    def _step(self, state: State) -> State:
        now, glide, method = state.now, self.glide, cast(FixedStep, self.solver)
        is_paused = glide.mean_speed(now.velocity) > self.schedule.pause_above
        until, whole = self._next_stop(state, is_paused), now.t + cast(float, method.dt)
        t = jnp.where(whole + 1e-6 * (whole - now.t) >= until, until, whole)

        force = self._force(now.t - state.own.waited, now.x)
        cap = (method.max_speed or jnp.inf) / glide.unit
        moves = (jnp.clip(self.response(force), -cap, cap) * (t - now.t)).reshape(-1, glide.kinds)
        system = glide.at(now.x)
        lengths = jnp.linalg.norm(system.burgers, axis=1)
        resolved = force[:: glide.kinds] / jnp.where(lengths == 0, 1, lengths)
        # The rules see only the nearest image of what is ahead.
        periods = [period for period in system.cell.periods() if period is not None]
        farthest = jnp.min(jnp.asarray([jnp.inf, *periods], t.dtype)) / 4
        gliding = jnp.clip(moves[:, 0], -farthest, farthest)
        for each in having(self.mechanisms, "allowed_moves"):
            gliding = jnp.asarray(each.allowed_moves(system, gliding, resolved), t.dtype)
        moves = moves.at[:, 0].set(without_overtaking(system, gliding)).ravel()
        return state._replace(
            now=Moment(t, now.x + moves, moves / (t - now.t)),
            is_stuck=~(t > now.t),
            evaluations=state.evaluations + 1,
            own=state.own._replace(waited=state.own.waited + jnp.where(is_paused, t - now.t, 0)),
        )


def without_overtaking(system: System, moves: Array) -> Array:
    """Two dislocations on one plane close at most half their gap, or if they attract, all of it.

    If both move in, each gets a share of that in proportion to its move.
    """
    (xs, ys), (us, vs) = system.positions.T, glide_directions(system.burgers).T

    def shortened(row: tuple[Array, ...]) -> Array:
        x, y, u, v, move = row
        dx, dy = system.cell.nearest(xs - x, ys - y)
        heading, alike, way = jnp.sign(move), u * us + v * vs, jnp.abs(move)
        gap = heading * (u * dx + v * dy)
        blocks = (jnp.abs(alike) > 1 - 1e-6) & (gap > 0)
        blocks &= jnp.abs(u * dy - v * dx) < _SAME_PLANE * system.core
        oncoming = jnp.maximum(-heading * jnp.sign(alike) * moves, 0)
        room = jnp.where(alike > 0, gap / 2, jnp.maximum(gap - _LEAST_GAP * system.core, 0))
        return heading * jnp.minimum(
            way, jnp.where(blocks, room * way / (way + oncoming), way).min()
        )

    return map_rows(shortened, (xs, ys, us, vs, moves), len(moves))

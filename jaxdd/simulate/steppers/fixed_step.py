"""The steps of `FixedStep`: one force sum each, and rules in place of error control."""

from dataclasses import dataclass
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import when
from jaxdd.elasticity.cells.cell import shortest_period
from jaxdd.mechanisms.roles import Mechanisms, Roles, without
from jaxdd.model.system import System, glide_directions
from jaxdd.simulate.dynamics import Dynamics
from jaxdd.simulate.leg import active_leg, after_step_to, next_stop
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import State
from jaxdd.simulate.steppers.moving import TimeStepper
from jaxdd.solvers.integrate.flow import Moment
from jaxdd.sums.pairs import Tile
from jaxdd.sums.probes import BulkField
from jaxdd.sums.sweep import least_for_each

# In cores.
_SAME_PLANE = 1e-2
_LEAST_GAP = 1e-2  # between opposite dislocations, so that it stays known which is ahead


@dataclass(frozen=True)
class FixedSteps(TimeStepper):
    """The stepper that takes the forward Euler steps of a `FixedStep`, its `method`.

    A state's velocity is that of the step which led to it. One sum at the end of a step gives the
    stress at the sources, and the forces for the next step.
    """

    updates_after_events = False
    keeps_bulk_field = True
    why_no_derivative = (
        "A run by FixedStep has no useful derivative: its events fall on whole steps, so a small "
        "change of a strength moves none of them. Leave the method out, for error control."
    )

    @property
    def time_tolerance(self) -> float:
        # A nucleation time is often a whole number of steps. Rounding must not add one to it.
        return 1e-6 * self.method.dt

    def in_landscape(self, roles: Roles) -> Mechanisms:
        return without(roles.all, roles.fixed_step_rules)

    def advance(self, run: Run, state: State, iteration: Array) -> State:
        # After an event or the end of a leg, the field is known already.
        needs_sum, state = (
            ~state.is_stale | (state.steps == 0),
            super().advance(run, state, iteration),
        )

        def summed() -> BulkField:
            found = run.landscape.bulk_field(run.landscape.at(state.now.x), run.probes)
            return found._replace(energy=run.zero)  # it costs a fifth more, and few steps need it

        return state._replace(bulk=when(needs_sum, summed, cast(BulkField, state.bulk)))

    def refreshed(self, run: Run, state: State) -> State:
        # Each step finds the forces itself, so it is enough to stop those that have gone.
        velocity = state.now.velocity * run.landscape.free
        return state._replace(now=state.now._replace(velocity=velocity))

    def knows_speed(self, run: Run, state: State) -> Array:
        # With events, the first step of a run does not move.
        return state.steps > jnp.maximum(
            active_leg(run, state).first_step, int(state.log is not None)
        )

    def step(self, run: Run, state: State) -> State:
        now, landscape, leg = state.now, run.landscape, active_leg(run, state)
        is_paused, dynamics = leg.is_paused(run, now), Dynamics(run, leg)
        until, whole = next_stop(run, state, is_paused), now.t + self.method.dt
        t = jnp.where(whole + 1e-6 * (whole - now.t) >= until, until, whole)

        at = now.t, now.t - state.progress.clock_offset, now.x
        level = dynamics.level(*at, state.totals)
        force = -landscape.evaluate(now.x, level, state.bulk, state.totals).gradient
        cap = (self.method.max_speed or jnp.inf) / landscape.unit
        moves = jnp.clip(dynamics.velocity(*at, force), -cap, cap) * (t - now.t)
        moves, system = moves.reshape(-1, landscape.kinds), landscape.at(now.x)
        lengths = jnp.linalg.norm(system.burgers, axis=1)
        resolved = force[:: landscape.kinds] / jnp.where(lengths == 0, 1, lengths)
        # The rules see only the nearest image of what is ahead.
        farthest = shortest_period(system.cell, t.dtype) / 4
        gliding = jnp.clip(moves[:, 0], -farthest, farthest)
        for each in run.roles.fixed_step_rules:
            gliding = jnp.asarray(each.allowed_moves(system, gliding, resolved), t.dtype)
        moves = moves.at[:, 0].set(without_overtaking(system, gliding)).ravel()
        end = Moment(t, now.x + moves, moves / (t - now.t))
        return after_step_to(run, state, end, is_paused)._replace(
            is_stuck=~(t > now.t), evaluations=state.evaluations + 1
        )


def without_overtaking(system: System, moves: Array) -> Array:
    """Shorten glide moves, so that no dislocation passes another on its plane.

    Two close at most half their gap, or all of it if they attract. If both move in, each gets a
    share of that in proportion to its move.
    """

    def allowed(x: Tile, y: Tile, u: Tile, v: Tile, move: Tile) -> Array:
        dx, dy = system.cell.nearest(-x.difference, -y.difference)
        heading, alike, length = jnp.sign(move.first), u.product + v.product, jnp.abs(move.first)
        gap = heading * (u.first * dx + v.first * dy)
        blocks = (jnp.abs(alike) > 1 - 1e-6) & (gap > 0)
        blocks &= jnp.abs(u.first * dy - v.first * dx) < _SAME_PLANE * system.core
        oncoming = jnp.maximum(-heading * jnp.sign(alike) * move.second, 0)
        to_close = jnp.where(alike > 0, gap / 2, jnp.maximum(gap - _LEAST_GAP * system.core, 0))
        return jnp.where(blocks, to_close * length / (length + oncoming), jnp.inf)

    directions, lengths = glide_directions(system), jnp.abs(moves)
    # A wider gap shortens no move.
    widest = 2 * (lengths + lengths.max(initial=0)) + _LEAST_GAP * system.core
    reach = widest * jnp.abs(directions[:, 1]) + _SAME_PLANE * system.core
    most = least_for_each(allowed, [*system.positions.T, *directions.T, moves], system, reach)
    return jnp.sign(moves) * jnp.minimum(lengths, most)

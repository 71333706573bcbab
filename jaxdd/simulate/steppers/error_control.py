"""Steps in time by an integrator, whose lengths follow from their error."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxdd.mechanisms.roles import Mechanisms, Roles, without
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import State
from jaxdd.simulate.steppers.moving import NextStep, Step, TimeStepper
from jaxdd.solvers.integrate.flow import Moment
from jaxdd.solvers.integrate.integrator import first_dt, longest_for_derivatives, mean_move
from jaxdd.solvers.integrate.tangents import misses_growth


@dataclass(frozen=True)
class ErrorControl(TimeStepper):
    """The stepper that follows the dynamics in time with an `Integrator`, its `method`.

    A step that errs too much, or passes an event, is taken again shorter.
    """

    retries = True

    def in_landscape(self, roles: Roles) -> Mechanisms:
        # Here they act by `Contact`; their barrier energy serves only the runs without time.
        return without(roles.all, roles.hard_stops)

    def step(self, run: Run, state: State) -> State:
        now, step = state.now, NextStep(run, state)
        longest = step.longest
        if run.program.is_recorded:
            longest = jnp.minimum(longest, longest_for_derivatives(self.method, step.flow, now))
        found, controller = self.method._advance(
            step.flow, now, state.memory, step.allowed_part, step.until, longest
        )
        pushes = jnp.stack([now.velocity, found.end.velocity])
        return step.taken(Step(found.end, found.dt, found.mean_move, pushes))._replace(
            memory=controller,
            is_stuck=~found.accepted,
            evaluations=state.evaluations + found.evaluations,
        )

    def step_again(
        self, run: Run, state: State, end_time: Array, dt: Array, was_short: Array
    ) -> Step:
        now, flow = state.now, replace(NextStep(run, state).flow, is_differentiated=True)
        # Where there is no step, its move is dropped; but it must still be finite.
        tried = jnp.where(dt > 0, dt, first_dt(self.method, flow.rate) * 1e-9)
        attempt = self.method._replayed(flow, now, tried, was_short)
        x = now.x + jnp.where(dt > 0, attempt.move, 0)
        end = Moment(end_time, x, flow.velocity(end_time, x))
        return Step(
            end, dt, mean_move(attempt, now, end, dt), jnp.stack([now.velocity, end.velocity])
        )

    def misses_growth(self, run: Run, state: State, step: Step) -> Array:
        return misses_growth(NextStep(run, state).flow, state.now, step.end, step.dt)

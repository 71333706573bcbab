"""Steps in time by an integrator, whose lengths follow from their error."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdd.mechanisms.roles import Mechanisms, Roles, without
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import State
from jaxdd.simulate.steppers.moving import NextStep, TimeStepper
from jaxdd.solvers.integrate.integrator import longest_for_derivatives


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

        def is_pushed(moves: Array) -> Array:
            return (now.velocity * moves > 0) | (found.end.velocity * moves > 0)

        return step.taken_to(found.end, is_pushed)._replace(
            memory=controller,
            is_stuck=~found.accepted,
            evaluations=state.evaluations + found.evaluations,
        )

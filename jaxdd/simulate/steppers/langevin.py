"""Steps in time with thermal noise."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.mechanisms.roles import Mechanisms, Roles, without
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import State
from jaxdd.simulate.steppers.moving import NextStep, TimeStepper
from jaxdd.solvers.integrate.flow import Moment
from jaxdd.solvers.integrate.langevin import noisy_step
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.problem import dot, largest

_RELAXATION_PER_STEP = 0.1  # of the stiffest dislocation; its variance is then right to 1%
_KICK_PER_GAP = 0.15


@dataclass(frozen=True)
class Langevin(TimeStepper):
    """The length of each step follows from the state alone, before any noise is drawn."""

    @property
    def name(self) -> str:
        return "langevin"

    @property
    def fixed_dt(self) -> None:
        return None

    def in_landscape(self, roles: Roles) -> Mechanisms:
        return without(roles.all, roles.hard_stops)

    def step(self, run: Run, state: State) -> State:
        now, step = state.now, NextStep(run, state)
        kT, key = run.roles.noises[0].thermal_noise()
        diffusion = 2 * run.inputs.mobility * kT
        dt = jnp.min(jnp.asarray([step.longest, *_longest_steps(run, step, now, diffusion)]))
        # A run that goes on from a result must not draw the same noise again.
        first_time = run.control.first_time(run).astype(jnp.float32)
        draw = state.steps + lax.bitcast_convert_type(first_time, jnp.int32) * 40_503
        normal = jax.random.normal(jax.random.fold_in(key, draw), now.x.shape, now.x.dtype)
        kicks = jnp.sqrt(diffusion) * normal * run.landscape.free
        end = noisy_step(step.flow, now, dt, step.until, kicks)
        return step.taken_to(end, lambda moves: now.velocity * moves > 0)._replace(
            memory=state.memory._replace(dt=dt),
            is_stuck=~(end.t > now.t),
            evaluations=state.evaluations + 2,
        )


def _longest_steps(run: Run, step: NextStep, now: Moment, diffusion: Array) -> list[Array]:
    """Return the steps that resolve the stiffest pair and the nearest narrow feature."""
    landscape, mobility, b2 = run.landscape, run.inputs.mobility, run.landscape.scales.energy
    # A close pair has either a large stiffness or, at its inflection, a large force.
    stiffness = jnp.maximum(
        largest(algebra.diagonal(landscape.metric(now.x))),
        8 * largest(now.velocity / mobility) ** 2 / b2,
    )
    gradient = run.load.gradient(now.x)
    stiffness += step.dynamics.leg.schedule.stiffness * dot(gradient, gradient) / run.load.area
    if landscape.extra_energies.of_unknown_scale:
        level = step.dynamics.level(now.t, step.clock(now.t), now.x)
        stiffness += landscape.extra_energies_at(level).stiffest(now.x)
    limits = [
        _RELAXATION_PER_STEP / (mobility * stiffness),
        _KICK_PER_GAP**2 * b2 / (stiffness * diffusion),
    ]
    if landscape.has_narrow_features:
        clear = jnp.where(landscape.free, landscape.clearance(now.x, retries=True), jnp.inf) / 3
        limits += [jnp.min(clear**2) / diffusion, 1 / largest(now.velocity / clear)]
    return limits

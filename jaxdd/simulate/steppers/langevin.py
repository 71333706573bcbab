"""Steps in time with thermal noise."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.derivatives import root_or_zero
from jaxdd.mechanisms.roles import Mechanisms, Roles, without
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import State
from jaxdd.simulate.steppers.moving import NextStep, Step, TimeStepper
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
        longest = _longest_steps(run, step, now, _diffusion(run))
        dt = jnp.min(jnp.asarray([step.longest, *longest]))
        lands = now.t + dt * (1 + 1e-6) >= step.until
        length, t = (
            jnp.where(lands, step.until - now.t, dt),
            jnp.where(lands, step.until, now.t + dt),
        )
        end = noisy_step(step.flow, now, length, t, _kicks(run, state))
        return step.taken(Step(end, length, None, now.velocity[None]))._replace(
            memory=state.memory._replace(dt=dt),
            is_stuck=~(end.t > now.t),
            evaluations=state.evaluations + 2,
        )

    def step_again(
        self, run: Run, state: State, end_time: Array, dt: Array, was_short: Array
    ) -> Step:
        now, flow = state.now, NextStep(run, state).flow
        end = noisy_step(flow, now, dt, end_time, _kicks(run, state))
        return Step(end, dt, None, now.velocity[None])


def _diffusion(run: Run) -> Array:
    """Return the variance that a free dislocation's glide gains in a unit of time."""
    return 2 * run.inputs.mobility * run.roles.noises[0].thermal_noise()[0]


def _kicks(run: Run, state: State) -> Array:
    """Draw the random move over a unit of time, for the next step."""
    x, key = state.now.x, run.roles.noises[0].thermal_noise()[1]
    # A run that goes on from a result must not draw the same noise again.
    first_time = run.control.first_time(run).astype(jnp.float32)
    draw = state.steps + lax.bitcast_convert_type(first_time, jnp.int32) * 40_503
    normal = jax.random.normal(jax.random.fold_in(key, draw), x.shape, x.dtype)
    return root_or_zero(_diffusion(run)) * normal * run.landscape.free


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

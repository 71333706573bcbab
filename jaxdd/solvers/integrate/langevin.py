"""A gradient flow with white noise: the stochastic Heun method, of weak order 2."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdd.solvers.integrate.integrator import Advance, Flow, Integrator, Moment
from jaxdd.solvers.problem import count


@dataclass(frozen=True)
class Langevin(Integrator):
    """No step is rejected, since that would favour some noise over other."""


def noisy_step(flow: Flow, now: Moment, dt: Array, until: Array, noise: Array) -> Advance:
    """One step, no farther than `until`. `noise` is the random move over a unit of time."""
    lands = now.t + dt * (1 + 1e-6) >= until
    step, t = jnp.where(lands, until - now.t, dt), jnp.where(lands, until, now.t + dt)
    kicked = now.x + jnp.sqrt(step) * noise
    x = kicked + step / 2 * (now.velocity + flow.velocity(t, kicked + step * now.velocity))
    return Advance(Moment(t, x, flow.velocity(t, x)), dt, t > now.t, count(2), count(1), dt)

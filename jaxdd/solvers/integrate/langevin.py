"""A gradient flow with white noise: the stochastic Heun method, of weak order 2."""

import jax.numpy as jnp
from jax import Array

from jaxdd.solvers.integrate.flow import Flow, Moment


def noisy_step(flow: Flow, now: Moment, dt: Array, until: Array, noise: Array) -> Moment:
    """Take one step, no farther than `until`. `noise` is the random move over a unit of time.

    It evaluates the velocity twice. No step is rejected, since that would bias the noise.
    """
    lands = now.t + dt * (1 + 1e-6) >= until
    step, t = jnp.where(lands, until - now.t, dt), jnp.where(lands, until, now.t + dt)
    kicked = now.x + jnp.sqrt(step) * noise
    x = kicked + step / 2 * (now.velocity + flow.velocity(t, kicked + step * now.velocity))
    return Moment(t, x, flow.velocity(t, x))

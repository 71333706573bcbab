"""A gradient flow with white noise: the stochastic Heun method, of weak order 2."""

from jax import Array

from jaxdd.base.derivatives import root_or_zero
from jaxdd.solvers.integrate.flow import Flow, Moment


def noisy_step(flow: Flow, now: Moment, dt: Array, t: Array, noise: Array) -> Moment:
    """Take one step of length `dt`, to the time `t`. `noise` is the random move in a unit of time.

    It evaluates the velocity twice. No step is rejected, since that would bias the noise.
    """
    kicked = now.x + root_or_zero(dt) * noise
    x = kicked + dt / 2 * (now.velocity + flow.velocity(t, kicked + dt * now.velocity))
    return Moment(t, x, flow.velocity(t, x))

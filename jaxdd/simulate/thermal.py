"""The steps of a run with thermal noise."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from jaxdd.mechanisms.mechanism import of_kind
from jaxdd.mechanisms.noise import ThermalNoise
from jaxdd.mechanisms.sources import Sources
from jaxdd.solvers import linear
from jaxdd.solvers.integrator import Advance, Flow, Moment
from jaxdd.solvers.langevin import Langevin
from jaxdd.solvers.problem import dot, largest

if TYPE_CHECKING:
    from jaxdd.simulate.timed import TimedRun

_RELAXATION_PER_STEP = 0.1  # of the stiffest dislocation; its variance is then right to 1%
_KICK_PER_GAP = 0.15


def thermal_step(
    run: "TimedRun", noise: ThermalNoise, flow: Flow, now: Moment, until: Array, step: Array
) -> Advance:
    """Its length follows from the state alone, before any noise is drawn."""
    glide, mobility, b2 = run.glide, run.task.mobility, run.glide.scales.energy
    diffusion = 2 * mobility * noise.kT
    # A close pair has either a large stiffness or, at its inflection, a large force.
    stiffness = jnp.maximum(
        largest(linear.diagonal(glide.metric(now.x))),
        8 * largest(now.velocity / mobility) ** 2 / b2,
    )
    stiffness += run.protocol._stiffness() * dot(run.pull, run.pull) / run.area
    if glide.terms.users:
        stiffness += glide.terms.stiffest(now.x)
    limits = [
        noise.dt,
        run.protocol._longest_step(),
        _RELAXATION_PER_STEP / (mobility * stiffness),
        _KICK_PER_GAP**2 * b2 / (stiffness * diffusion),
    ]
    if glide.terms.at_sites:
        room = jnp.where(glide.free, glide.terms.clearance(now.x), jnp.inf) / 3
        limits += [jnp.min(room**2) / diffusion, 1 / largest(now.velocity / room)]
    limits += [each.time.min() / 4 for each in of_kind(Sources, run.task.mechanisms)]
    kicks = jnp.sqrt(diffusion) * noise._normal(step, now.x) * glide.free
    return Langevin()._shaken(flow, now, jnp.min(jnp.asarray(limits)), until, kicks)

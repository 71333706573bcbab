"""The steps of a run with thermal noise."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.mechanisms.roles import having
from jaxdd.simulate.loaded import Loaded
from jaxdd.solvers.integrate.integrator import Advance, Flow, Moment
from jaxdd.solvers.integrate.langevin import noisy_step
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.problem import dot, largest

_RELAXATION_PER_STEP = 0.1  # of the stiffest dislocation; its variance is then right to 1%
_KICK_PER_GAP = 0.15


def thermal_step(
    run: Loaded, flow: Flow, now: Moment, longest: Array, until: Array, step: Array
) -> Advance:
    """Its length follows from the state alone, before any noise is drawn."""
    glide, mobility, b2 = run.glide, run.inputs.mobility, run.glide.scales.energy
    kT, key = having(run.mechanisms, "thermal_noise")[0].thermal_noise()
    diffusion = 2 * mobility * kT
    # A close pair has either a large stiffness or, at its inflection, a large force.
    stiffness = jnp.maximum(
        largest(algebra.diagonal(glide.metric(now.x))),
        8 * largest(now.velocity / mobility) ** 2 / b2,
    )
    stiffness += run.schedule.stiffness * dot(run.pull, run.pull) / run.area
    if glide.terms.of_unknown_scale:
        stiffness += glide.terms.stiffest(now.x)
    limits = [
        longest,
        _RELAXATION_PER_STEP / (mobility * stiffness),
        _KICK_PER_GAP**2 * b2 / (stiffness * diffusion),
    ]
    if glide.has_narrow_features:
        room = jnp.where(glide.free, glide.clearance(now.x, retries=True), jnp.inf) / 3
        limits += [jnp.min(room**2) / diffusion, 1 / largest(now.velocity / room)]
    normal = jax.random.normal(jax.random.fold_in(key, step), now.x.shape, now.x.dtype)
    kicks = jnp.sqrt(diffusion) * normal * glide.free
    return noisy_step(flow, now, jnp.min(jnp.asarray(limits)), until, kicks)

"""The equation of motion in time: from the landscape's forces to the velocities."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.mechanisms.contact import Contact
from jaxdd.mechanisms.hard_stop import contact_with
from jaxdd.mechanisms.roles import at_time
from jaxdd.simulate.extra_energies import ExtraEnergies
from jaxdd.simulate.landscape import LoadLevel
from jaxdd.simulate.leg import ActiveLeg
from jaxdd.simulate.run import Run
from jaxdd.solvers.integrate.flow import Flow, Moment
from jaxdd.solvers.linear import algebra
from jaxdd.sums.probes import BulkField

# The error's scale of length is capped, so that sparse systems still resolve narrow barriers.
_MOST_CLEARANCES = 100


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The overdamped motion during one leg: velocity = mobility × effective force.

    The effective force is the landscape's, less what hard stops bear, passed through the laws of
    glide. Methods take both the time and the leg's clock, since τ follows the clock and stress
    fields the time.
    """

    run: Run
    leg: ActiveLeg
    contact: Contact | None = None  # with hard stops, as at the start of a step

    def touching(self, x: Array, velocity: Array | None = None) -> "Dynamics":
        """Return the dynamics of a step from x, in which those that touch a hard stop are held.

        See `Contact` for their `velocity`.
        """
        return replace(
            self,
            contact=contact_with(self.run.roles.hard_stops, self.run.landscape.at(x), velocity),
        )

    def level(self, t: Array, clock: Array, x: Array, totals: Array | None = None) -> LoadLevel:
        return self.run.level(self.leg.stress(self.run, clock, x, totals), t)

    def force(self, t: Array, clock: Array, x: Array, bulk: BulkField | None = None) -> Array:
        """Return the force on each entry of x. Give the `bulk` field there, if it is at hand."""
        landscape = self.run.landscape
        totals = landscape.totals(x) if landscape.wall else None
        return -landscape.evaluate(x, self.level(t, clock, x, totals), bulk, totals).gradient

    def velocity(self, t: Array, clock: Array, x: Array, force: Array | None = None) -> Array:
        """Return dx/dt. The `force` is worked out unless it is given."""
        force = self.force(t, clock, x) if force is None else force
        return self.run.inputs.mobility * self._effective(t, clock, x, force)

    def _effective(self, t: Array, clock: Array, x: Array, force: Array) -> Array:
        """Return the force under which the linear mobility would give the same velocity."""
        landscape = self.run.landscape
        force = self.contact.beyond_support(force) if self.contact else force
        square = jnp.sum(landscape.system.burgers**2, axis=1)
        length, each = jnp.sqrt(jnp.where(square == 0, 1, square)), force.reshape(len(square), -1)
        for law in self.run.roles.glide_laws:
            now = self.run.snapshot(
                Moment(t, x, cast(Array, None)), self.leg.stress(self.run, clock, x)
            )
            glide = length * law.local_effective_stress(each[:, 0] / length, now) * landscape.moving
            each = jnp.column_stack([glide.astype(force.dtype), each[:, 1:]])
        return self.contact.kept_back(each.ravel()) if self.contact else each.ravel()

    def flow(self, clock: Callable[[Array], Array] = lambda t: t) -> Flow:
        """Return the motion as integrators take it. `clock` gives the leg's clock at each time."""
        run, landscape, schedule = self.run, self.run.landscape, self.leg.schedule
        mobility, stiff_part = run.inputs.mobility, landscape.stiff_part

        def with_spring(hessian: algebra.Matrix, x: Array) -> algebra.Matrix:
            # Under strain control, all dislocations are coupled through the stress.
            spring = schedule.stiffness / run.load.area
            matrix = algebra.plus_outer(hessian, spring, run.load.gradient(x))
            return algebra.rescaled(matrix, jnp.sqrt(mobility))

        def minus_jacobian(t: Array, x: Array) -> algebra.Matrix:
            return with_spring(landscape.hessian(x, self.level(t, clock(t), x)), x)

        def drift(t: Array, x: Array) -> Array:
            rate = jax.grad(lambda t: schedule.stress(clock(t)))(t)
            found = mobility * run.load.gradient(x) * rate
            if fields := run.roles.fields_in_time:

                def gradient(t: Array) -> Array:
                    return ExtraEnergies(landscape, at_time(fields, t)).energy_and_gradient(x)[1]

                found -= mobility * jax.jvp(gradient, (t,), (jnp.ones_like(t),))[1]
            return found

        def slopes(t: Array, x: Array) -> Array:
            force = self.force(t, clock(t), x)
            return jax.jvp(partial(self._effective, t, clock(t), x), (force,), (jnp.ones_like(x),))[
                1
            ]

        def finest(x: Array) -> Array:
            return _MOST_CLEARANCES * landscape.clearance(x, retries=True)

        return Flow(
            velocity=lambda t, x: self.velocity(t, clock(t), x),
            minus_jacobian=minus_jacobian,
            drift=drift,
            resolution=landscape.resolution,
            length=landscape.scales.spacing,
            rate=relaxation_rate(run),
            stiff_part=None if stiff_part is None else lambda t, x: with_spring(stiff_part(x), x),
            finest=finest if landscape.extra_energies and landscape.has_narrow_features else None,
            is_differentiated=run.program.is_recorded and run.stepper.has_time,
            has_exact_jacobian=not run.roles.local_glide_laws,
            slopes=slopes if self.contact or run.roles.glide_laws else None,
        )


def relaxation_rate(run: Run) -> Array:
    """Return the rate at which two dislocations a mean spacing apart relax."""
    return run.inputs.mobility * run.landscape.scales.stiffness

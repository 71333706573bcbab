"""Frank–Read sources, after van der Giessen and Needleman (1995)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import whole_number
from jaxdd.base.trees import is_traced
from jaxdd.elasticity.cells import Infinite
from jaxdd.elasticity.field import internal_stress
from jaxdd.elasticity.system import System
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.sites import checked_sites

_SLOTS_PER_SOURCE = 8


class Sources(Mechanism):
    """Each emits a dipole when its resolved shear stress has stayed above its strength for a time.

    The dipole has the sign that this stress drives apart. Each number may be given for all
    sources, or for each.

    Args:
        positions: (M, 2), or (members, M, 2).
        strength: a stress.
        time: the nucleation time.
        width: of a new dipole; by default b/strength, at which the strength just balances its pull.
        slip_degrees: the angle of the slip plane from the x axis.
        b: the length of the Burgers vector.
        extra_slots: empty slots that the run adds to the system; by default 8 for each source.
        max_nucleations: room in the log.
    """

    positions: Array
    strength: Array
    time: Array
    width: Array
    burgers: Array
    extra_slots: int
    max_nucleations: int
    _axes: ClassVar = {
        **dict.fromkeys(("positions", "burgers"), ("site", "axis")),
        **dict.fromkeys(("strength", "time", "width"), ("site",)),
    }
    _static = ("extra_slots", "max_nucleations")
    _needs_time = "a source has a nucleation time"
    _without_derivative = True

    def __init__(
        self,
        positions: Any,
        strength: Any,
        time: Any,
        width: Any = None,
        *,
        slip_degrees: Any = 0.0,
        b: Any = 1.0,
        extra_slots: int | None = None,
        max_nucleations: int = 1000,
    ) -> None:
        numbers = {"strength": (strength, True), "time": (time, True), "b": (b, True)}
        numbers |= {
            "slip_degrees": (slip_degrees, False),
            "width": (1 if width is None else width, True),
        }
        fields = checked_sites("Sources", positions, **numbers)
        length, degrees = fields.pop("b"), fields.pop("slip_degrees")
        if width is None:
            fields["width"] = length / fields["strength"]
        xp = jnp if is_traced(length, degrees) else np
        length, angle = xp.broadcast_arrays(length, xp.deg2rad(degrees))
        direction = xp.stack([xp.cos(angle), xp.sin(angle)], axis=-1)
        direction = xp.where(xp.abs(direction) < 1e-15, 0, direction)
        slots = _SLOTS_PER_SOURCE * length.shape[-1] if extra_slots is None else extra_slots
        vars(self).update(
            fields,
            burgers=xp.stack([length, length], axis=-1) * direction,
            extra_slots=whole_number("extra_slots", slots, least=0),
            max_nucleations=whole_number("max_nucleations", max_nucleations, least=1),
        )

    def _bound_to(self, system: System) -> "Sources":
        system.cell._check_fits("width of a source's dipole (by default b/strength)", self.width)
        return super()._bound_to(system)

    def _resolved(self, system: System, applied: Array, emitted: Array) -> Array:
        """The shear stress that drives each source. `emitted` are the slots of its last dipole.

        That dipole's back stress holds the source back, but never makes it fire in reverse,
        which would only undo what it has just done.
        """

        def own_stress(position: Array, slots: Array) -> Array:
            offsets = jnp.stack(
                system.cell._nearest(*(system.positions[slots] - position[None]).T), 1
            )
            burgers = jnp.where(slots[:, None] >= 0, system.burgers[slots], 0)
            dipole = system._with(positions=offsets, burgers=burgers, cell=Infinite())
            return internal_stress(dipole, jnp.zeros_like(offsets[:1]))[0]

        whole = self._shear(internal_stress(system, self.positions) + applied[None])
        others = whole - self._shear(jax.vmap(own_stress)(self.positions, emitted))
        return jnp.sign(whole) * jnp.clip(jnp.sign(whole) * others, 0, jnp.abs(whole))

    def _shear(self, stress: Array) -> Array:
        """On the plane of each source, along its Burgers vector."""
        (bx, by), normal = self.burgers.T, stress[:, 1, 1] - stress[:, 0, 0]
        return ((bx * bx - by * by) * stress[:, 0, 1] + bx * by * normal) / (bx * bx + by * by)

    def _allowed_part(self, since: Array, t: Array, dt: Array, stresses: Array) -> Array:
        """Shortens a step in which a clock starts, or which hides a peak or a dip in its middle.

        `stresses` are those at its start, middle and end.
        """
        first, middle, last = stresses
        begun = self._clocks(since, (t, t + dt), (first, last))
        starts = jnp.isfinite(begun) & (begun != since) & (dt > self.time / 4)
        shorter = jnp.maximum(begun - t - self.time / 16, self.time / 5) / dt
        # The parabola through all three.
        slope, bend = 4 * middle - 3 * first - last, 2 * (first + last - 2 * middle)
        turn = -slope / (2 * bend)
        above = jnp.abs(jnp.stack([first, first + slope * turn / 2, last])) >= self.strength[None]
        hidden = (above[1] != above[0]) & (above[1] != above[2]) & (dt > self.time / 4)
        hidden &= (turn > 0) & (turn < 1)
        return jnp.where(hidden, jnp.clip(turn, 0.01, 0.99), jnp.where(starts, shorter, 1)).min()

    def _dipoles(self, sign: Array) -> tuple[Array, Array]:
        """The (M, 2, 2) positions and Burgers vectors that the sources emit."""
        half = (self.width / (2 * jnp.linalg.norm(self.burgers, axis=1)))[:, None] * self.burgers
        half *= sign[:, None]
        positions = jnp.stack([self.positions + half, self.positions - half], axis=1)
        return positions, jnp.stack([self.burgers, -self.burgers], axis=1)

    def _clocks(
        self, since: Array, times: tuple[Array, Array], stresses: tuple[Array, Array]
    ) -> Array:
        """Since when each has been above its strength, after a step; infinity if it is not."""
        (t0, t1), sign = times, jnp.sign(stresses[1])
        before, after = (sign * stress - self.strength for stress in stresses)
        crossing = t0 + (t1 - t0) * before / (before - after)
        begun = jnp.where(before >= 0, jnp.minimum(since, t0), crossing)
        return jnp.where(after >= 0, begun, jnp.inf)

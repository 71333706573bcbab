"""What a mechanism sees of a run, and what it can do to one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.elasticity.field import internal_stress, resolved, resolved_internal_stress
from jaxdd.elasticity.images import Images
from jaxdd.elasticity.interaction import Interaction
from jaxdd.elasticity.system import System, is_present


class Snapshot:
    """A run at one instant. Runs make these; mechanisms read them.

    Attributes:
        system: one member, with unwrapped positions. Empty slots have a zero Burgers vector.
        stress: the applied 2×2 tensor.
        retries: whether a step can be taken again shorter, which with noise or under `FixedStep`
            it cannot.
    """

    system: System
    stress: Array
    retries: bool

    def __init__(
        self,
        system: System,
        stress: Array,
        time: Array | None,
        velocities: Callable[[], Array],
        retries: bool,
        interaction: Interaction | None = None,
        images: Images | None = None,
        walls: Any = (),
    ) -> None:
        self.system, self.stress, self.retries = system, stress, retries
        self._time, self._velocities, self._interaction = time, velocities, interaction
        self._images, self._walls = images, walls
        self._kernel = interaction.kernel if interaction else None

    @property
    def time(self) -> Array:
        if self._time is None:
            raise ValueError(
                "A mechanism reads the time, but QuasiStatic has none; use evolve, or deform with "
                "a protocol in time such as Ramp."
            )
        return self._time

    @property
    def velocities(self) -> Array:
        """(N, 2)."""
        return self._velocities()

    def stress_at(self, points: Array) -> Array:
        """The (P, 2, 2) stress at (P, 2) points: the applied one and that of the dislocations."""
        return internal_stress(self.system, points, self._kernel) + self.stress[None]

    def resolved_stress_at(self, points: Array, burgers: Array) -> Array:
        """The (P,) shear stress along (P, 2) Burgers vectors, which is quicker than `stress_at`.

        They must be parallel to those of the system, or to those that `new_burgers` gives.
        """
        if self._interaction is None:
            return resolved(self.stress_at(points), burgers)
        internal = resolved_internal_stress(
            self._interaction, self._images, self.system, points, burgers
        )
        return internal + resolved(self.stress[None], burgers)


class Event(NamedTuple):
    """A sudden change, to any number of dislocations. The strain counts all that they sweep.

    Args:
        position: where it takes place, (2,).
        is_due: whether it is to happen now.
        time: or when it is to happen. A step then ends exactly there.
        moves: (N, 2), by which the dislocations jump.
        burgers: (N, 2), those that they have afterwards. A zero vector removes one.
        added: the (K, 2) positions and Burgers vectors of new dislocations, which glide out from
            `position`. They take the first empty slots; a zero vector takes none.
        mechanism: the mechanism with its state after the event.
        source: for the log, the number of the source that nucleated.
    """

    position: Any
    is_due: Any = False
    time: Any = math.inf
    moves: Any = None
    burgers: Any = None
    added: tuple[Any, Any] | None = None
    mechanism: Any = None
    source: Any = -1


def first_empty_slots(system: System, count: int) -> Array:
    """Those that new dislocations take. Where there are too few, the rest are N."""
    is_empty = ~is_present(system) & ~system.pinned
    return jnp.flatnonzero(is_empty, size=count, fill_value=len(is_empty)).astype(jnp.int32)

"""What a mechanism sees of a run, and what it can do to one."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

import jaxdd
from jaxdd.base.errors import MissingValueError
from jaxdd.base.types import Number, Numbers
from jaxdd.elasticity.cells.images import Images
from jaxdd.model.system import System, is_present
from jaxdd.sums.direct import Interaction
from jaxdd.sums.stress import internal_stress, resolved, resolved_internal_stress


class Snapshot:
    """A run at one instant. Runs make these, and pass them to the methods of a `Mechanism`.

    Attributes:
        system: one member, with unwrapped positions. Empty slots have a zero Burgers vector.
        stress: the applied (2, 2) tensor, in D.
        retries: whether a step can be taken again shorter, which with noise or under `FixedStep` it
            cannot.

    Examples:
        >>> class Gauge(dd.Mechanism):
        ...     peak: float = 0.0
        ...
        ...     def update(self, before, now):
        ...         return self.updated(peak=jnp.maximum(self.peak, now.velocities[0, 0]))
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> print(dd.evolve(single, 10, stress=0.25, mechanisms=[Gauge()]).mechanisms[0].peak)
        0.25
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
        walls: Sequence["jaxdd.Mechanism"] = (),
    ) -> None:
        self.system, self.stress, self.retries = system, stress, retries
        self._time, self._velocities, self._interaction = time, velocities, interaction
        self._images, self._walls = images, walls
        self._kernel = interaction.kernel if interaction else None

    @property
    def time(self) -> Array:
        """In B/D. `QuasiStatic` has none, and says so."""
        if self._time is None:
            raise MissingValueError(
                "A mechanism reads the time, but QuasiStatic has none; use evolve, or deform with "
                "a protocol in time such as Ramp."
            )
        return self._time

    @property
    def velocities(self) -> Array:
        """(N, 2), in Db/B."""
        return self._velocities()

    def stress_at(self, points: Array) -> Array:
        """The whole stress: the applied one and that of the dislocations.

        Args:
            points: (P, 2), in b.

        Returns:
            (P, 2, 2), in D.
        """
        return internal_stress(self.system, points, self._kernel) + self.stress[None]

    def resolved_stress_at(self, points: Array, burgers: Array) -> Array:
        """The shear stress along Burgers vectors, which is quicker than `stress_at`.

        Args:
            points: (P, 2), in b.
            burgers: (P, 2). They must be parallel to those of the system, or to those that
                `new_burgers` gives.

        Returns:
            (P,), in D.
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
        position: where it takes place, (2,), in b.
        is_due: whether it is to happen now.
        time: or when it is to happen, in B/D. A step then ends exactly there.
        moves: (N, 2), by which the dislocations jump, in b.
        burgers: (N, 2), those that they have afterwards. A zero vector removes one.
        added: the (K, 2) positions and Burgers vectors of new dislocations, which glide out from
            `position`. They take the first empty slots; a zero vector takes none.
        mechanism: the mechanism with its state after the event.
        source: for the log, the number of the source that nucleated.

    Examples:
        >>> class Anneal(dd.Mechanism):
        ...     at: float
        ...
        ...     def next_event(self, now):
        ...         nothing, done = 0 * now.system.burgers, self.updated(at=jnp.inf)
        ...         return dd.Event(jnp.zeros(2), time=self.at, burgers=nothing, mechanism=done)
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> log = dd.evolve(dipole, 100, mechanisms=[Anneal(at=30.0)]).reactions
        >>> print(log.time.round(6), log.added)
        [30.] [-2]
    """

    position: Numbers
    is_due: bool | Array = False
    time: Number = math.inf
    moves: Numbers | None = None
    burgers: Numbers | None = None
    added: tuple[Numbers, Numbers] | None = None
    mechanism: "jaxdd.Mechanism | None" = None
    source: int | Array = -1


def first_empty_slots(system: System, count: int) -> Array:
    """Those that new dislocations take. Where there are too few, the rest are N."""
    is_empty = ~is_present(system) & ~system.pinned
    return jnp.flatnonzero(is_empty, size=count, fill_value=len(is_empty)).astype(jnp.int32)

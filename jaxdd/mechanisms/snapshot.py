"""What a mechanism sees of a run."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import jax.numpy as jnp
from jax import Array

import jaxdd
from jaxdd.base.control import while_loop
from jaxdd.base.errors import MissingValueError
from jaxdd.elasticity.cells.images import Images
from jaxdd.mechanisms.contact import Ahead, ahead_of
from jaxdd.mechanisms.probes import resolved_stress_of_terms, stress_of_terms
from jaxdd.model.system import System, burgers_lengths
from jaxdd.sums.interface import Sum
from jaxdd.sums.stress import (
    Probes,
    bulk_stress,
    image_stress,
    resolved_image_stress,
    resolved_stress_of_some,
)


class Snapshot:
    """A run at one instant. Runs make these, and pass them to the methods of a `Mechanism`.

    Attributes:
        system: one member, with unwrapped positions. Empty slots have a zero Burgers vector.
        stress: the uniform part of the applied stress, a (2, 2) tensor in D; with screws, (3, 3).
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
        interaction: Sum | None = None,
        images: Images | None = None,
        walls: Sequence["jaxdd.HardStop"] = (),
        *,
        terms: Sequence["jaxdd.Mechanism"] = (),
        values_at_birth: Mapping[str, float] | None = None,
        resolved_internal_stress: Callable[[Probes, Array], Array] | None = None,
        glide_forces: Callable[[], Array] | None = None,
        slip: Callable[[], Array] | None = None,
        hard_stops: Sequence["jaxdd.HardStop"] = (),
        outlets: Sequence["jaxdd.Mechanism"] = (),
    ) -> None:
        self.system, self.stress, self.retries = system, stress, retries
        self._time, self._velocities, self._sum = time, velocities, interaction
        self._images, self._walls, self._terms = images, walls, terms
        self._firsts = values_at_birth or {}
        self._resolved_internal_stress = resolved_internal_stress
        self._glide_forces, self._slip = glide_forces, slip
        self._hard_stops, self._outlets = hard_stops, outlets

    @property
    def time(self) -> Array:
        """The time, in B/D. `QuasiStatic` has none, and says so."""
        if self._time is None:
            raise MissingValueError(
                "A mechanism reads the time, but QuasiStatic has none; use evolve, or deform with "
                "a protocol in time such as Ramp."
            )
        return self._time

    @property
    def velocities(self) -> Array:
        """The (N, 2) velocities, in Db/B."""
        return self._velocities()

    @cached_property
    def resolved_stress(self) -> Array:
        """The (N,) shear stress on each free dislocation, in D. It may cost a sum of the forces.

        It counts the load, the other dislocations and the energy terms, but no hard stop.
        """
        lengths = burgers_lengths(self.system)
        return _of_run(self._glide_forces)() / jnp.where(lengths == 0, 1, lengths)

    def slipped_area(self, burgers: Array, glide: Array | None = None) -> Array:
        """The plastic shear strain since the run began, on some slip systems, times the area.

        Args:
            burgers: (P, 2) or (P, 3), along which it is resolved.
            glide: (P, 2), the directions of the slip planes, which pure screws need.

        Returns:
            (P,), in b².
        """
        systems = Probes.of(self.system, jnp.zeros_like(burgers[:, :2]), burgers, glide)
        return 2 * systems.resolve(_of_run(self._slip)()[None])

    def stops_ahead(self, moves: Array, system: System | None = None) -> Ahead:
        """Find what each dislocation would meet first: a hard stop or a surface.

        Args:
            moves: (N,), whose signs give the direction along each glide direction.
            system: the dislocations, if not as they are now.

        Returns:
            Five (N,) arrays, by name: the `distance` to it, in b, which is infinite for none;
            whether the dislocation `touches` a stop; that one's `strength`, in D; the distance
            to glide for being `through` it; and `is_passable`, which is false if it never yields.
        """
        system = self.system if system is None else system
        return ahead_of(system, self._hard_stops, self._outlets, moves)

    def stress_at(self, points: Array) -> Array:
        """The whole stress: that of the load, the dislocations and the energy terms.

        Args:
            points: (P, 2), in b.

        Returns:
            (P, 2, 2), in D; with screws (P, 3, 3), whose σzz is left at zero.
        """
        system = self.system
        stress = self._sum.stress_at(system, points) if self._sum else bulk_stress(system, points)
        stress += image_stress(system, points, self._images) + self.stress[None]
        return (
            stress + stress_of_terms(self._terms, system, points, self._firsts)
            if self._terms
            else stress
        )

    def resolved_stress_at(
        self, points: Array, burgers: Array, glide: Array | None = None
    ) -> Array:
        """The shear stress along Burgers vectors, which is quicker than `stress_at`.

        Args:
            points: (P, 2), in b.
            burgers: (P, 2), or (P, 3) in a system with screws. They must be parallel to those of
                the system, or to those that `new_burgers` gives.
            glide: (P, 2), the directions of the slip planes, which pure screws need.

        Returns:
            (P,), in D.
        """
        system, probes = self.system, Probes.of(self.system, points, burgers, glide)
        if self._sum is None:
            return probes.resolve(self.stress_at(points))
        if self._resolved_internal_stress:
            stress = self._resolved_internal_stress(probes, burgers)
        else:
            stress = self._sum.resolved_stress_at(system, probes)
            if self._images:
                stress += resolved_image_stress(system, probes, self._images)
        if self._terms:
            lengths = jnp.linalg.norm(burgers, axis=1)
            stress += resolved_stress_of_terms(self._terms, system, probes, lengths, self._firsts)
        return stress + probes.resolve(self.stress[None])

    def resolved_stress_from(
        self, slots: Array, points: Array, burgers: Array, glide: Array | None = None
    ) -> Array:
        """The shear stress at each point from a few dislocations, such as a source's own dipole.

        Args:
            slots: (P, K), those dislocations for each point; −1 for none. Of their periodic images
                only the nearest counts, except in a body with images in closed form.
            points: (P, 2), in b.
            burgers: (P, 2) or (P, 3), along which the stress is resolved.
            glide: (P, 2), the directions of the slip planes, which pure screws need.

        Returns:
            (P,), in D.
        """
        kernel = self._sum.pair_terms.kernel if self._sum else None
        probes = Probes.of(self.system, points, burgers, glide)
        return resolved_stress_of_some(self.system, probes, slots, kernel, self._images)

    def can_meet(
        self, candidates: Array, place: tuple[Array, Array], separation: tuple[Array, Array]
    ) -> Array:
        """Pick the pairs that no hard stop, such as a grain boundary, keeps apart.

        Args:
            candidates: an array of bool that marks the pairs to test. They are tested one by one,
                so mark only those that are close enough to react.
            place: x and y of one end of each pair, which broadcast against `candidates`.
            separation: x and y from there to the other end.

        Returns:
            `candidates`, without the pairs that are kept apart.
        """
        if not self._walls:
            return candidates
        coordinates = [jnp.broadcast_to(each, candidates.shape) for each in (*place, *separation)]

        def test_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
            untested, passed = state
            pair = jnp.unravel_index(jnp.argmax(untested), untested.shape)
            line = jnp.stack([each[pair] for each in coordinates]).reshape(2, 2)
            is_cut = jnp.array([each.separates(self.system, *line) for each in self._walls])
            return untested.at[pair].set(False), passed.at[pair].set(~is_cut.any())

        first = candidates, jnp.zeros_like(candidates)
        return while_loop(lambda state: state[0].any(), test_next, first)[1]


def _of_run(quantity: Callable[[], Array] | None) -> Callable[[], Array]:
    if quantity is None:
        raise MissingValueError("Only the snapshots that a run makes know its forces and strain.")
    return quantity

"""The load as an energy with the parameter τ, and the strain as its derivative by τ.

The load's energy is that of the prestress, plus τ times that of its direction. A uniform stress is
the fast case: its energy is linear in x, so its force is one constant vector.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.loading.uniform import load_energy, slipped_area
from jaxdd.mechanisms.boundary_load import BoundaryLoad
from jaxdd.mechanisms.stress_field import StressField, energy_in
from jaxdd.simulate.landscape import Landscape, LoadLevel
from jaxdd.solvers.problem import dot, largest
from jaxdd.sums.images import ImageEnergy

DEFAULT_AREA = 0.0  # stands for the system's own, so that giving an area compiles nothing again


class Slipped(NamedTuple):
    """What the dislocations have slipped since the start of a run."""

    area: Array  # the plastic strain tensor, times the area
    field_work: Array | None  # that the load's stress field has done at τ = 1


class Load(NamedTuple):
    """The applied stress is prestress + τ·(direction + field), with τ from the protocol."""

    direction: Array
    prestress: Array
    area: Array | None  # that the strain is averaged over; None or DEFAULT_AREA for the default
    field: StressField | None = None
    first_strain: Array | None = None  # of the result that the run goes on from

    @property
    def given_field(self) -> StressField | None:
        """The field, unless it acts through a boundary. The cell keeps the slip of such a one."""
        return None if isinstance(self.field, BoundaryLoad) else self.field

    def nothing_slipped(self) -> Slipped:
        zero = jnp.zeros((), self.direction.dtype)
        return Slipped(jnp.zeros_like(self.direction), None if self.given_field is None else zero)

    def after_moves(
        self, slipped: Slipped, origins: Array, moves: Array, burgers: Array
    ) -> Slipped:
        """Add the slip of dislocations that make (N, 2) moves from these origins."""
        area = slipped.area + slipped_area(moves, burgers)
        if (field := self.given_field) is None:
            return Slipped(area, None)
        before, after = (energy_in(field, at, burgers) for at in (origins, origins + moves))
        return Slipped(area, cast(Array, slipped.field_work) + before - after)

    def work_between(self, before: Slipped, after: Slipped) -> Array:
        """Return the work of the direction at τ = 1, which is the plastic strain times the area."""
        work = jnp.sum((after.area - before.area) * self.direction)
        if after.field_work is None or before.field_work is None:
            return work
        return work + (after.field_work - before.field_work)


class AppliedLoad:
    """A load on one landscape.

    After an event, x counts from a new landscape. That one's load is given the `first` of the run,
    and what has `slipped` since.
    """

    def __init__(
        self,
        load: Load,
        landscape: Landscape,
        first: "AppliedLoad | None" = None,
        slipped: Slipped | None = None,
    ) -> None:
        self.given, self._landscape, self._slipped = load, landscape, slipped
        system, self._field = landscape.system, load.given_field
        self._weights = landscape.solutions[-1].weights if load.field is not self._field else None
        self._prestress_force = landscape.force_of(load.prestress)
        self._uniform_gradient = landscape.force_of(load.direction)
        self._field_energy = 0 if self._field is None else self._field.energy(system)
        if first is None:
            self.area: Array = landscape.default_area()
            if load.area is not None:
                self.area = jnp.where(load.area == DEFAULT_AREA, self.area, load.area)
            prestress, direction = (
                load_energy(system.positions, system.burgers, stress)
                for stress in (load.prestress, load.direction)
            )
            self._first_energies: tuple[Array, Array] = prestress, direction + self._field_energy
            self._first_on_boundary: Any = self._on_boundary(jnp.zeros_like(landscape.unit))
        else:
            self.area, self._first_energies = first.area, first._first_energies
            self._first_on_boundary = first._first_on_boundary

    def _on_boundary(self, x: Array, totals: Array | None = None) -> Any:
        """Return the energy at τ = 1 of a load on the boundary, with those that have gone."""
        if self._weights is None:
            return 0
        totals = self._landscape.totals(x) if totals is None else totals
        return dot(self._weights, totals + cast(Any, self._landscape.system.cell).departed)

    @property
    def is_uniform(self) -> bool:
        return self.given.field is None

    @property
    def magnitude(self) -> Any:
        """The largest component of the stress at τ = 1. A field is taken to be of that order."""
        return largest(self.given.direction) if self.is_uniform else 1.0

    def level(self, stress: Array, time: Array | None = None) -> LoadLevel:
        """Return the load at τ = `stress`. Give the time only if a stress field depends on it."""
        force = self._prestress_force + stress * self._uniform_gradient
        return LoadLevel(force, None if self.is_uniform else stress, time)

    def tensor(self, stress: Array) -> Array:
        """Return the uniform part of the applied stress."""
        return self.given.prestress + stress * self.given.direction

    def work(self, x: Array) -> Array:
        """Return −∂(energy)/∂τ, counted from x = 0, less that of a load on the boundary."""
        work = dot(self._uniform_gradient, x)
        if self._field is None:
            return work
        return work + self._field_energy - self._field.energy(self._landscape.at(x))

    def gradient(self, x: Array) -> Array:
        """Return the load gradient: the force on each entry of x per unit of τ."""
        gradient = self._uniform_gradient if self._field is None else jax.grad(self.work)(x)
        if self._weights is None:
            return gradient
        landscape = self._landscape
        boundaries = ImageEnergy(landscape.at(x), landscape.images)
        return gradient - landscape.project(boundaries.gradient_in(self._weights))

    def strain_on_boundary(self, x: Array, totals: Array | None = None) -> Any:
        """Return the part of the strain that is conjugate to a load on the boundary."""
        return (self._first_on_boundary - self._on_boundary(x, totals)) / self.area

    def strain(self, x: Array, totals: Array | None = None) -> Array:
        """Return the plastic strain that is conjugate to τ: direction : ε, for a uniform load.

        Give the `totals` of the cell's wall at x, if they are at hand.
        """
        strain = (self.work(x) + self._earlier_work()) / self.area
        if self._weights is not None:
            strain += self.strain_on_boundary(x, totals)
        return strain if self.given.first_strain is None else self.given.first_strain + strain

    def slipped_area(self, x: Array) -> Array:
        """Return the plastic strain tensor times the area, whatever the load."""
        area = slipped_area(self._landscape.moves(x), self._landscape.system.burgers)
        return area if self._slipped is None else area + self._slipped.area

    def mean_strain(self, x: Array, move: Array, mean_move: Array) -> Array:
        """Return the mean of the strain over a step from x, given the mean of its move."""
        strain = self.strain(x + mean_move)
        if self.is_uniform:
            return strain
        start, middle, end = jax.vmap(self.strain)(jnp.stack([x, x + move / 2, x + move]))
        return strain + (start - 2 * middle + end) / 6

    def _earlier_work(self) -> Any:
        if self._slipped is None:
            return 0
        return self.given.work_between(self.given.nothing_slipped(), self._slipped)

    def energy_offset(self, stress: Array) -> Array:
        """Return what to add to the landscape's energy, to count the load from the run's start.

        So the energy is that of `dd.energy`, and includes the work on dislocations that have left.
        """
        prestress, direction = self._first_energies
        if self._slipped is not None:
            prestress -= jnp.sum(self.given.prestress * self._slipped.area)
        return prestress + stress * (direction - self._earlier_work() - self._field_energy)

    def is_idle(self, x: Array) -> Array:
        """Return whether τ pushes on no free dislocation."""
        usual = jnp.sqrt(self._landscape.scales.energy) * self.magnitude
        return largest(self.gradient(x)) <= 1e-6 * usual

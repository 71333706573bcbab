"""The role of loads that act through the boundary of a `Specimen`.

Their energy needs only the totals of the specimen's wall. So it joins the energy of the images, and
costs no further sum over the elements.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax.numpy as jnp
from jax import Array

from jaxdd.elasticity.cells.cell import has_boundaries
from jaxdd.elasticity.cells.images import Images, Separable
from jaxdd.elasticity.cells.specimen.cell import Specimen, check_specimen
from jaxdd.elasticity.cells.specimen.statics import Statics
from jaxdd.elasticity.cells.specimen.tractions import Face
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.stress_field import StressField
from jaxdd.model.system import System, with_cell_arrays
from jaxdd.sums.images import ImageEnergy, images_of

_dot = partial(jnp.dot, precision="highest")


class Held(NamedTuple):
    """H modes of traction whose displacements are prescribed, as under a grip."""

    weights: Array  # (H, totals)
    stiffness: Array  # (H, H): from a misfit of the displacements to the modes' amplitudes
    misfit: Array  # (H,), without dislocations
    applied: Array  # (H,): the amplitudes that τ = 1 adds
    resultants: Array  # (H, faces, 3): the force and the moment of each on each face


class Solution(NamedTuple):
    """A load on one specimen, worked out for the wall's totals."""

    weights: Array  # of the totals, in the energy at τ = 1
    compliance: Array  # twice the elastic energy at τ = 1
    size: Array  # the conjugate force at τ = 1
    held: Held | None = None
    bending: Array | None = None  # as in `Statics`


class Conjugates(NamedTuple):
    """What a load's τ and strain stand for. Each is its name, and its unit in the model."""

    force: tuple[str, str] = ("force", "D b")
    displacement: tuple[str, str] = ("displacement", "b")
    is_stretch: bool = False  # the strain is one that a substrate imposes


class BoundaryLoad(StressField):
    """The base of those loads. As a direction, it is attached to the specimen as that then is."""

    _reference: Any = None  # the totals at that moment, departed dislocations included
    _size: Any = None  # the conjugate force at τ = 1
    is_local = False
    axes: ClassVar = {"_reference": ("total",)}
    units: ClassVar = dict.fromkeys(("_load_factor", "_is_direction"), "1")

    @property
    def conjugates(self) -> Conjugates:
        return Conjugates()

    @property
    def faces(self) -> list[Face]:
        """The faces that it loads by name."""
        return []

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        totals = check_specimen(system.cell, str(self)).departed.shape[-1]
        if self._reference is not None and self._reference.shape[-1] not in (0, totals):
            raise ValueError(f"{self} comes from a run on another Specimen; build it anew.")
        return self

    def solved(self, system: System) -> Solution:
        """Work out the load for one member."""
        raise NotImplementedError

    def _slipped(self, totals: Array, cell: Any) -> Array:
        """Return the totals with those of departed dislocations, less those at the attachment."""
        return totals + cell.departed - (0 if self._reference is None else self._reference)

    def amplitudes(self, solution: Solution, totals: Array, cell: Any) -> tuple[Array, Array]:
        """Return the misfit of the held modes, and the amplitudes that answer it."""
        held = cast(Held, solution.held)
        misfit = held.misfit + _dot(held.weights, self._slipped(totals, cell))
        return misfit, _dot(held.stiffness, misfit)

    def energy_from(self, solution: Solution, totals: Array, cell: Any) -> Array:
        """Return the energy, given the totals. That of departed dislocations stays as it was."""
        energy = _dot(solution.weights, self._slipped(totals, cell))
        energy = energy if self._load_factor is None else self._load_factor * energy
        if solution.held is not None:
            energy += _dot(*self.amplitudes(solution, totals, cell)) / 2
        if solution.bending is not None:
            energy += _dot(solution.bending, self._slipped(totals, cell)) ** 2 / 2
        return energy

    def energy(self, system: System) -> Array:
        system = with_cell_arrays(system)
        return self.energy_from(self.solved(system), ImageEnergy(system).totals, system.cell)


def statics_of(system: System, *, is_flat: bool = False) -> Statics:
    cell = cast(Specimen, with_cell_arrays(system).cell)
    return Statics(
        cell._wall(system.medium), cell.precomputed, system.poisson_ratio, is_flat=is_flat
    )


def boundary_loads_in(mechanisms: Sequence[Any]) -> list[BoundaryLoad]:
    return [each for each in mechanisms if isinstance(each, BoundaryLoad)]


def check_one_boundary_load(mechanisms: Sequence[Any]) -> None:
    """Raise for two loads on one outline, whose grips would not feel each other."""
    if len(loads := boundary_loads_in(mechanisms)) > 1:
        raise ValueError(
            f"{loads[0]} and {loads[1]} would both load the outline. Give all grips, platens and "
            "tractions in one list."
        )


def without_boundary_loads(mechanisms: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(each for each in mechanisms if not isinstance(each, BoundaryLoad))


def loaded(images: Images | None, mechanisms: Sequence[Any], solutions: Sequence[Solution]) -> Any:
    """Add the energies of the boundary loads among some mechanisms to the images."""
    if not (images and solutions):
        return images
    pairs = zip(boundary_loads_in(mechanisms), solutions, strict=True)
    terms = tuple(partial(load.energy_from, solution) for load, solution in pairs)
    separable = cast(Separable, images.separable)
    return images._replace(separable=separable._replace(terms=separable.terms + terms))


def images_under(mechanisms: Sequence[Any], system: System) -> Images | None:
    """Return the images of one member's cell with its boundary loads; None without boundaries."""
    if not has_boundaries(system.cell):
        return None
    system = with_cell_arrays(system)
    solutions = [each.solved(system) for each in boundary_loads_in(mechanisms)]
    return loaded(images_of(system), mechanisms, solutions)

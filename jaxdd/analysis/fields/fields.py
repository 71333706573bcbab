"""`Fields`."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.analysis.fields import quantities, smoothing
from jaxdd.analysis.fields.distortion import check_displacements
from jaxdd.analysis.fields.points import Points
from jaxdd.analysis.fields.segments import Segments, segments_of, warn_of_first_relaxation
from jaxdd.analysis.fields.stress import stress_field
from jaxdd.analysis.region import Region
from jaxdd.base.checks import conformed, positive, real_array
from jaxdd.base.errors import MissingValueError
from jaxdd.base.quantities import plain
from jaxdd.base.trees import is_traced, numpy_for, values_of
from jaxdd.base.types import Numbers, Quantities, Quantity
from jaxdd.base.warning import warn_user
from jaxdd.loading.uniform import stress_tensor
from jaxdd.mechanisms.binding import bind_terms
from jaxdd.model.burgers import slip_systems_of, slip_vectors
from jaxdd.model.slots import without_spare_slots
from jaxdd.model.system import System, check_system, has_screws, with_screw_parts, with_units_of
from jaxdd.results.evolution import Evolution
from jaxdd.results.outcome import Outcome, load_on, saved_state
from jaxdd.simulate.energy import for_each_member

_WIDTHS_ACROSS = 64  # the default width, as a part of the mean side of the map
_WIDEST = 1 / (2 * smoothing.REACH + 3)  # of a period, so that only the nearest image counts
_MARGIN = 0.12  # around the dislocations where the cell is open, which holds the default's spill


class Fields:
    """The fields of a state or of a run, at any points. All of them have derivatives.

    Each method takes points of shape (..., 2), in b, and gives zero outside a body. An ensemble
    gives a leading member axis. Vectors have two components, and tensors 2×2; they have three with
    screws, and in a crystal whose x–y plane is no mirror plane.

    Args:
        content: a system, an ensemble or a result. For a test that went on from one result to the
            next, the list of those.
        mean: give the mean over the members.
        width: of the Gaussian over which `nye`, `slip` and `plastic_strain` are smoothed, in b. By
            default 1/64 of the mean side of the `grid`; at most 1/16 of a period.
        loaded: of a result, include the elastic response to its load.
        saved: take this saved state of a result, in place of its end. The run must have kept its
            positions.

    Attributes:
        system: the dislocations whose fields these are.

    Examples:
        >>> edge = dd.System([[0, 0]], [[1, 0]], poisson_ratio=0.33)
        >>> fields = dd.Fields(dd.evolve(edge, 1000, stress=0.1), loaded=False)
        >>> above, below = fields.displacement([[50, 0.001], [50, -0.001]])
        >>> print(abs(above - below).round(3))  # the slip step
        [1. 0.]
    """

    system: System

    def __init__(
        self,
        content: System | Outcome | Sequence[Evolution],
        *,
        mean: bool = False,
        width: Quantity | None = None,
        loaded: bool = True,
        saved: int | None = None,
    ) -> None:
        self._runs, self._saved = _runs_in(content), saved
        last = self._runs[-1] if self._runs else None
        if last is None and saved is not None:
            raise ValueError("saved needs a result; a system has no saved states.")
        given = check_system(content) if last is None else last.system
        system = given if last is None or saved is None else saved_state(last, saved)
        system = without_spare_slots(system)
        if system.medium._couples_screws:
            system = with_screw_parts(system)
        self.system, self._is_mean = with_units_of(given, system), mean and bool(system.members)
        self._is_loaded = last is not None and loaded
        width = plain("width", width, "b", given.material)
        self._given_width = None if width is None else positive("width", width)

    def __repr__(self) -> str:
        return f"Fields({self.system})"

    def grid(self, pixels: int = 256) -> np.ndarray:
        """Points that cover the cell; where that is open, the dislocations and their paths.

        Args:
            pixels: their number along the longer side.

        Returns:
            (ny, nx, 2), the centres of the pixels, in b.
        """
        return self._region.pixel_centres(pixels)

    def stress(self, points: Quantities) -> Array:
        """The stress of the dislocations and of the load.

        Args:
            points: (..., 2), in b.

        Returns:
            A tensor at each, in D.
        """
        return self._pooled(self._stress(points))

    def strain(self, points: Quantities) -> Array:
        """The elastic strain, which Hooke's law gives for `stress`.

        Args:
            points: (..., 2), in b.

        Returns:
            A tensor at each. Its shear components are half the engineering ones.
        """
        return self._pooled(self._strain(points))

    def rotation(self, points: Quantities) -> Array:
        """The rotation of the lattice. In a doubly periodic cell, a film or a disk, its mean is 0.

        Args:
            points: (..., 2), in b.

        Returns:
            The angle about z at each, counterclockwise and in radians. Where vectors have three
            components, the vector of the angles about x, y and z.
        """
        check_displacements(self.system)
        about_z = self._at(points, quantities.rotation, *self._bound_load)
        if not has_screws(self.system):
            return self._pooled(about_z)
        # Nothing varies along z, so the gradient of uz is half a strain and half a rotation.
        strain = self._strain(points)
        return self._pooled(jnp.stack([strain[..., 1, 2], -strain[..., 0, 2], about_z], axis=-1))

    def nye(self, points: Quantities) -> Array:
        """Nye's tensor, smoothed: the net Burgers vector per area.

        Its length over b is the density of geometrically necessary dislocations.

        Args:
            points: (..., 2), in b.

        Returns:
            The components αxz, αyz and any αzz at each, in 1/b. All others are zero.
        """
        return self._pooled(self._at(points, quantities.nye, self._shared(self.width)))

    def slip(self, points: Quantities, systems: Numbers | None = None) -> Array:
        """The shear on each slip system since the run began, smoothed.

        Args:
            points: (..., 2), in b.
            systems: (S, 2), the slip and the character degrees of each; or for edges, (S,) slip
                degrees. By default the `slip_systems`, which `jit` hides. Slip counts for the
                nearest of them within 4°, or else for none.

        Returns:
            (..., S). It is positive where the side to the left of the plane's direction has moved
            along the Burgers vector.
        """
        angles = self.slip_systems if systems is None else real_array("systems", systems)
        if angles.ndim == 1:
            angles = numpy_for(angles).stack([angles, 0 * angles + 90], axis=1)
        if angles.shape[1:] != (2,):
            raise ValueError(f"systems must have shape (S, 2) or (S,), but has {angles.shape}.")
        burgers, along = slip_vectors(*angles.T) if len(angles) else (np.eye(3)[:1], np.eye(2)[:1])
        vectors = self._shared(burgers[:, : self.system.burgers.shape[-1]]), self._shared(along)
        found = self._at(points, quantities.slip, self._shared(self.width), self.segments, vectors)
        return self._pooled(found[..., : len(angles)])

    def plastic_strain(self, points: Quantities) -> Array:
        """The plastic strain since the run began, smoothed. Its mean is the run's `strain`.

        Args:
            points: (..., 2), in b.

        Returns:
            A tensor at each. Its shear components are half the engineering ones.
        """
        arguments = self._shared(self.width), self.segments
        return self._pooled(self._at(points, quantities.plastic_strain, *arguments))

    def displacement(self, points: Quantities) -> Array:
        """The displacement since the run began, up to a rigid shift.

        It jumps by b across the path of each dislocation. Elsewhere, its gradient is by how much
        `strain` and `rotation` differ from those of the unloaded start.

        Args:
            points: (..., 2), in b.

        Returns:
            A vector at each, in b.
        """
        check_displacements(self.system)
        arguments = self.segments, *self._bound_load
        return self._pooled(self._at(points, quantities.displacement, *arguments))

    @cached_property
    def slip_systems(self) -> np.ndarray:
        """(S, 2): the slip and the character degrees of the systems that any member has had."""
        vectors = values_of(self.segments[2:])
        if is_traced(vectors):
            raise ValueError("Inside jit or vmap, give slip its systems, such as [0, 60, 120].")
        burgers, glide = (np.reshape(each, (-1, each.shape[-1])) for each in vectors)
        is_used = burgers.any(axis=1) & glide.any(axis=1) & np.isfinite(glide).all(axis=1)
        angles = slip_systems_of(burgers[is_used].astype(float), glide[is_used].astype(float))[0]
        return angles[np.unique(angles.round(2), axis=0, return_index=True)[1]]

    @cached_property
    def width(self) -> float:
        """The standard deviation, in b, that smooths `nye`, `slip` and `plastic_strain`."""
        widest = widest_smoothing(self.system)
        if (width := self._given_width) is None:
            if is_traced(values_of(self.system)):
                raise ValueError("Inside jit or vmap, give Fields its width.")
            return float(min(np.sqrt(self._region.sides.prod()) / _WIDTHS_ACROSS, widest))
        if not is_traced(width) and width > widest * (1 + 1e-9):
            raise ValueError(
                f"width can be at most 1/16 of a period, which is {widest:.6g} b, but is "
                f"{width:.6g} b."
            )
        return width

    @cached_property
    def segments(self) -> Segments:
        """The paths' straight pieces: unwrapped `starts` and `ends`, `burgers` and `glide`."""
        if not self._runs:
            raise MissingValueError("Slip and displacement need the result of a run, not a system.")
        strain = values_of(getattr(self._runs[0], "_start_strain", None))
        if strain is not None and not is_traced(strain) and np.asarray(strain).any():
            warn_user(
                "This run went on from another, whose slip it does not know. For that of the whole "
                "test, pass the list of both results."
            )
        found = segments_of(self._runs, self._saved, self.system.burgers.shape[-1])
        if len(self._runs) == 1 and self._saved != 0:
            warn_of_first_relaxation(self._runs[0])
        return found

    @cached_property
    def _region(self) -> Region:
        return Region.of_run(self.system, self._runs, _MARGIN)

    @cached_property
    def _load(self) -> tuple[Any, Any]:
        return load_on(self._runs[-1], self._saved) if self._is_loaded else (0.0, ())

    @cached_property
    def _bound_load(self) -> tuple[Any, Any]:
        uniform, fields = self._load
        tensor = stress_tensor(uniform, self.system)
        return tensor, bind_terms(fields, self.system, tensor)[1]

    def _stress(self, points: Any) -> Array:
        return stress_field(self.system, points, stress=self._load[0], mechanisms=self._load[1])

    def _strain(self, points: Any) -> Array:
        stress = self._stress(points)
        rows = stress.reshape(*self.system.core.shape, -1, *stress.shape[-2:])
        return for_each_member(quantities.strain, self.system, rows).reshape(stress.shape)

    def _at(self, points: Any, quantity: Callable[..., Array], *arguments: Any) -> Array:
        rows, shape = Points.of(self.system, points)
        found = for_each_member(quantity, self.system, rows, *arguments)
        return found.reshape(shape + found.shape[self.system.core.ndim + 1 :])

    def _shared(self, value: Any) -> Any:
        core = self.system.core
        return conformed(value, core.dtype, core.shape + np.shape(value))

    def _pooled(self, values: Array) -> Array:
        return values.mean(axis=0) if self._is_mean else values


def widest_smoothing(system: System) -> float:
    """Return the greatest width that a cell's periods allow; infinity if `jit` hides them."""
    periods = values_of([each for each in system.cell.periods() if each is not None])
    return np.inf if is_traced(periods) else _WIDEST * np.min(periods, initial=np.inf)


def region_of(fields: Fields) -> Region:
    return fields._region


def runs_of(fields: Fields) -> list[Outcome]:
    return fields._runs


def _runs_in(content: Any) -> list[Outcome]:
    if not isinstance(content, list | tuple):
        return [content] if isinstance(content, Outcome) else []
    if not content or not all(isinstance(each, Outcome) for each in content):
        raise TypeError(f"A list for Fields must hold results, but is {content!r:.60}.")
    for earlier, later in pairwise(content):
        ends, starts = values_of((earlier.system.positions, later.start_positions))
        is_same = ends.shape[:-2] == starts.shape[:-2] and ends.shape[-2] <= starts.shape[-2]
        if not is_same or not (
            is_traced(ends, starts)
            or np.array_equal(ends, np.asarray(starts)[..., : ends.shape[-2], :], equal_nan=True)
        ):
            raise ValueError("Each result in a list for Fields must go on from the one before it.")
    return list(content)

"""Drawing the random positions of a crystal's sources, obstacles and dislocations, in NumPy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdd.api.crystal.planes import BoundedPlanes, EndlessPlanes, Points
from jaxdd.api.crystal.shape import Grains, Shape, grain_counts
from jaxdd.base.quantities import physical
from jaxdd.base.rounding import without_last_bits
from jaxdd.base.trees import values_of
from jaxdd.base.warning import warn_user
from jaxdd.elasticity.material import Material

SOURCES, OBSTACLES, DISLOCATIONS, GRAINS = range(4)  # streams of random numbers
_MOST_GRAINS = 10_000
_GRAIN_SIZE_TOLERANCE = 0.01  # relative; a larger change is reported


class Layout(NamedTuple):
    """The shape of a crystal, its grains and its slip planes."""

    shape: Shape
    slip_degrees: np.ndarray
    spacing: float
    grain_size: float | None
    grain_shape: str
    grain_degrees: np.ndarray | None

    def check(self, medium: Any, has_boundary_options: Any) -> None:
        hint = 'A plain size is in b; a physical one is written as "2 µm".'
        for name, size in ("size", self.shape.sides.min()), ("grain_size", self.grain_size):
            if size is not None and without_last_bits(self.spacing / size) > 1:
                raise ValueError(
                    f"The plane_spacing of {self.spacing:.4g} b is more than the {name} of "
                    f"{size:.4g} b. {hint}"
                )
        if self.grain_size is None:
            if (
                has_boundary_options
                or self.grain_shape != "square"
                or self.grain_degrees is not None
            ):
                raise ValueError("The options of grains and their boundaries need a grain_size.")
        elif medium is not None:
            raise ValueError(
                "A crystal with grains cannot have a medium: that would have one orientation, "
                "while each grain has its own."
            )
        elif without_last_bits(self.shape.sides.prod() / self.grain_size**2) > _MOST_GRAINS:
            raise ValueError(f"This crystal would have over {_MOST_GRAINS:,} grains. {hint}")

    @property
    def has_ends(self) -> bool:
        """Whether slip planes end, at surfaces or grain boundaries."""
        return self.grain_size is not None or self.shape.body != "bulk"

    def warn_of_other_grain_size(self, material: Material) -> None:
        if self.grain_size is None:
            return
        sides = self.shape.sides
        counts = grain_counts(self.shape, self.grain_size, self.grain_shape)
        sizes = sides / counts if self.grain_shape == "square" else np.sqrt(sides.prod() / counts)
        if np.abs(without_last_bits(sizes / self.grain_size - 1)).max() > _GRAIN_SIZE_TOLERANCE:
            factor, unit = values_of(physical("b", material))
            built = " × ".join(f"{factor * size:.3g}" for size in sizes)
            warn_user(
                f"A whole number of grains must fill the crystal, so it has "
                f"{' × '.join(map(str, counts))} grains of {built} {unit}, in place of the "
                f"grain_size of {factor * self.grain_size:.3g} {unit}."
            )

    def planes(self, random: np.random.Generator) -> tuple[EndlessPlanes | BoundedPlanes, Grains]:
        shape, grains = self.shape, Grains.single()
        if self.grain_size is not None:
            grains = Grains.drawn(random, shape, self.grain_size, *self[-2:])
        elif shape.body == "bulk":
            return EndlessPlanes.joined_up(shape.sides, self.slip_degrees, self.spacing), grains
        return BoundedPlanes(shape, grains, self.slip_degrees, self.spacing), grains


class Sites(NamedTuple):
    """What is drawn at random for a member; or with a leading axis, for all."""

    sources: np.ndarray
    source_degrees: np.ndarray
    source_chances: np.ndarray  # between 0 and 1: the rank of each strength in its distribution
    obstacles: np.ndarray
    obstacle_chances: np.ndarray
    dislocations: np.ndarray
    dislocation_degrees: np.ndarray
    segments: np.ndarray


def sites_of_member(
    layout: Layout, counts: Sequence[int], room: float, seed: tuple[int, int]
) -> Sites:
    """Draw the sites and the dislocations of one member.

    Each kind has its own random stream, so that more obstacles leave the sources as they are.
    A source keeps the distance `room` from the ends of its plane.
    """
    random = [np.random.default_rng([*seed, kind]) for kind in range(GRAINS + 1)]
    (planes, grains), systems = layout.planes(random[GRAINS]), len(layout.slip_degrees)
    sources = planes.scattered(random[SOURCES], np.arange(counts[SOURCES]) % systems, room)
    of_dislocations = np.arange(counts[DISLOCATIONS]) // 2 % systems
    dislocations = planes.scattered(random[DISLOCATIONS], of_dislocations, 1.0)
    active = Points(*map(np.concatenate, zip(sources, dislocations, strict=True)))
    chosen = random[OBSTACLES].integers(len(active.degrees), size=counts[OBSTACLES])
    obstacles = planes.beside(random[OBSTACLES], Points(*(column[chosen] for column in active)))

    def in_cell(points: np.ndarray) -> np.ndarray:
        return layout.shape.wrapped(points) + layout.shape.corner

    return Sites(
        in_cell(sources.positions),
        sources.degrees,
        random[SOURCES].random(counts[SOURCES]),
        in_cell(obstacles),
        random[OBSTACLES].random(len(obstacles)),
        in_cell(dislocations.positions),
        dislocations.degrees,
        np.concatenate([layout.shape.interfaces, grains.segments]) + layout.shape.corner,
    )

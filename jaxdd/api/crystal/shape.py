"""The shape of a crystal, and its grains. All is in a box from the origin to its sides."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxdd.base.rounding import nearest_whole
from jaxdd.elasticity.cells.cell import Cell
from jaxdd.elasticity.cells.coating import Coating
from jaxdd.elasticity.cells.disk import Disk
from jaxdd.elasticity.cells.film import Film
from jaxdd.elasticity.cells.periodic import PeriodicXY

BODIES = ("bulk", "film", "coating", "disk")
GRAIN_SHAPES = ("square", "voronoi")


@dataclass(frozen=True)
class Shape:
    """One of the `BODIES`."""

    body: str
    sides: np.ndarray

    @property
    def cell(self) -> Cell:
        width, height = self.sides
        if self.body == "film":
            return Film(width, height)
        if self.body == "disk":
            return Disk(width / 2)
        return Coating(width, height) if self.body == "coating" else PeriodicXY(width, height)

    @property
    def area(self) -> float:
        return float(self.sides.prod()) * (np.pi / 4 if self.body == "disk" else 1)

    @property
    def periodic(self) -> np.ndarray:
        return np.array([self.body != "disk", self.body == "bulk"])

    @property
    def corner(self) -> np.ndarray:
        """Return where the origin of the box lies in the cell."""
        return -self.sides / 2 if self.body == "disk" else -self.sides * ~self.periodic

    @property
    def interfaces(self) -> np.ndarray:
        """(K, 2, 2): the segments beneath passivated faces, which nothing passes."""
        return np.zeros((0, 2, 2))

    def spread(self, unit: np.ndarray) -> np.ndarray:
        """Map points of the unit square to the part of the box that may have sites."""
        return unit * self.sides

    def allows(self, points: np.ndarray, directions: np.ndarray) -> Any:
        """Return whether sites may lie at these points, on planes in these directions."""
        return True

    def share_allowed(self, directions: np.ndarray) -> float:
        """Return the mean share of the `area` in which planes of these directions are allowed."""
        return 1.0

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.periodic, points % self.sides, points)

    def with_images(self, points: np.ndarray) -> np.ndarray:
        """Append the points' periodic images in the neighbouring cells, along the first axis."""
        steps = [(0, -1, 1) if is_periodic else (0,) for is_periodic in self.periodic]
        return np.concatenate([points + self.sides * (i, j) for i in steps[0] for j in steps[1]])

    def chords(self, points: np.ndarray, directions: np.ndarray, box: bool = False) -> np.ndarray:
        """Return (2, N): where each line enters and leaves the body; with `box`, one period."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.body == "disk":
                offset, square = points - self.sides / 2, np.sum(directions**2, axis=1)
                middle = -np.sum(offset * directions, axis=1) / square
                excess = (np.sum(offset**2, axis=1) - (self.sides[0] / 2) ** 2) / square
                return middle + np.sqrt(middle**2 - excess) * [[-1], [1]]
            ends = np.sort(np.stack([-points, self.sides - points]) / directions, axis=0)
        ends = ends[:, :, ~self.periodic | box]
        return np.stack([ends[0].max(axis=1, initial=-np.inf), ends[1].min(axis=1, initial=np.inf)])

    def clipped(self, segments: np.ndarray) -> np.ndarray:
        starts, spans = segments[:, 0], segments[:, 1] - segments[:, 0]
        parts = np.clip(self.chords(starts, spans, box=True), 0, 1)
        inside = parts[1] - parts[0] > 1e-12
        return starts[inside, None] + parts.T[inside, :, None] * spans[inside, None]


class Grains(NamedTuple):
    """The grains of a polycrystal: the Voronoi cells of their centres."""

    centres: np.ndarray
    degrees: np.ndarray  # by which its slip systems are turned
    segments: np.ndarray

    @classmethod
    def single(cls) -> "Grains":
        return cls(np.zeros((1, 2)), np.zeros(1), np.zeros((0, 2, 2)))

    @classmethod
    def drawn(
        cls, random: np.random.Generator, shape: Shape, size: float, kind: str, degrees: Any
    ) -> "Grains":
        if kind == "square":
            centres, segments = _squares(shape, size)
        else:
            (count,) = grain_counts(shape, size, kind)
            centres = random.random((count, 2)) * shape.sides
            segments = _ridges(shape, centres)
        turns = 180 * random.random(len(centres)) if degrees is None else degrees
        return cls(centres, np.resize(turns, len(centres)), segments)


def grain_counts(shape: Shape, size: float, kind: str) -> np.ndarray:
    """Count the grains that fill the box: squares along x and along y, and others in all."""
    ratios = shape.sides / size if kind == "square" else [shape.sides.prod() / size**2]
    return np.maximum(nearest_whole(ratios), 1)


def _squares(shape: Shape, size: float) -> tuple[np.ndarray, np.ndarray]:
    counts = grain_counts(shape, size, "square")
    (width, height), step = shape.sides, shape.sides / counts
    centres = (np.indices(counts[::-1].tolist()).reshape(2, -1).T[:, ::-1] + 0.5) * step
    xs, ys = (step[k] * np.arange(not shape.periodic[k], counts[k]) for k in (0, 1))
    lines = [[(x, 0), (x, height)] for x in xs] + [[(0, y), (width, y)] for y in ys]
    segments = np.reshape(lines, (-1, 2, 2)).astype(float)
    return centres, shape.clipped(segments) if shape.body in ("disk", "specimen") else segments


def _ridges(shape: Shape, centres: np.ndarray) -> np.ndarray:
    from scipy.spatial import Voronoi

    # Distant points close the outer grains.
    distant = 10 * shape.sides.max() * np.array([[1, 1.1], [-1, 1.2], [1.3, -1], [-1, -1]])
    diagram = Voronoi(np.concatenate([shape.with_images(centres), distant]))
    ridges = np.array(diagram.ridge_vertices)
    return shape.clipped(diagram.vertices[ridges[(ridges >= 0).all(axis=1)]])

"""A crystal in the shape of a `Specimen`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxdd.api.crystal.shape import Shape
from jaxdd.base.checks import real_array
from jaxdd.base.quantities import plain
from jaxdd.base.trees import values_of
from jaxdd.elasticity.cells.specimen.cell import Specimen
from jaxdd.elasticity.cells.specimen.elements import elements_of
from jaxdd.elasticity.cells.specimen.sampling import body_of

OPTIONS = ("source_region", "planes_avoid", "passivated")  # of `Crystal`, for a specimen alone
_SAMPLES = 96  # along each axis, to estimate the share of the planes that avoid some faces
_PAIRS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Cut(Shape):
    """A specimen, in the box of its outline or else of its `region`.

    Attributes:
        region: the lowest and the highest corner of the rectangle that has the sites; or None.
        avoided: the faces that no plane with a site may meet.
        passivated: the faces that have a layer of this `thickness` without dislocations.
    """

    specimen: Specimen
    region: np.ndarray | None
    avoided: tuple[str, ...]
    passivated: tuple[str, ...]
    thickness: float

    @classmethod
    def of(
        cls, specimen: Specimen, given: Mapping[str, Any], thickness: Any, material: Any
    ) -> "Cut":
        """Check the arguments of `Crystal` that go with a specimen."""
        if specimen.points.ndim == 3:
            raise ValueError("For members of different shapes, give Crystal a list of specimens.")
        if (region := given["source_region"]) is not None:
            region = real_array("source_region", plain("source_region", region, "b", material))
            if region.shape != (2, 2) or not (
                np.isfinite(region).all() and np.all(region[0] < region[1])
            ):
                raise ValueError(
                    "source_region must be the lower left and the upper right corner of a "
                    f"rectangle, but is {given['source_region']!r:.60}."
                )
        elif specimen.outline is None:
            raise ValueError(
                "A Specimen without an outline is infinite, so it needs a source_region."
            )
        if given["planes_avoid"] and given["grain_size"] is not None:
            raise ValueError(
                "planes_avoid does not go with grains, whose boundaries end the planes."
            )
        avoided, passivated = (_faces(k, given[k], specimen) for k in OPTIONS[1:])
        box = values_of(specimen)._box() or region
        sides = np.asarray(box[1] - box[0])
        return cls("specimen", sides, specimen, region, avoided, passivated, thickness)

    @property
    def cell(self) -> Specimen:
        return self.specimen

    @property
    def periodic(self) -> np.ndarray:
        return np.array([period is not None for period in self.specimen.periods()])

    @cached_property
    def corner(self) -> np.ndarray:
        return np.asarray((values_of(self.specimen)._box() or self.region)[0])  # type: ignore[index]

    @cached_property
    def _elements(self) -> np.ndarray:
        """(M, 2, 2), in the box."""
        known, nodes = values_of(self.specimen), elements_of(self.specimen._layout).nodes
        ends = nodes.placed(np.asarray(known.points), np.asarray(known.radii))
        return ends.swapaxes(0, 1) - self.corner

    def _on(self, faces: tuple[str, ...]) -> np.ndarray:
        """Mark the elements of some faces."""
        sides = [side for name in faces for side in self.specimen.faces[name]]
        return np.isin(elements_of(self.specimen._layout).side, sides)

    @cached_property
    def _body(self) -> Any:
        """The polygon of the crystal, in the box."""
        import shapely

        known = values_of(self.specimen)
        box = shapely.box(*self.corner, *(self.corner + self.sides))
        reach = 4 * (abs(self._elements).max() + self.sides)
        body = body_of(known._layout, np.asarray(known.points), np.asarray(known.radii), reach)
        body = body if known.outline is not None else body & box
        return shapely.transform(body, lambda points: points - self.corner)

    @cached_property
    def _passivation(self) -> Any:
        import shapely

        lines = shapely.line_merge(
            shapely.multilinestrings(self._elements[self._on(self.passivated)])
        )
        return shapely.simplify(lines, 1e-9 * self.sides.max()).buffer(
            self.thickness, cap_style="square", join_style="mitre"
        )

    @cached_property
    def _active(self) -> Any:
        """The polygon in which sites lie."""
        import shapely

        active = self._body - self._passivation if self.passivated else self._body
        if self.region is not None:
            active &= shapely.box(*(self.region - self.corner).ravel())
        if not active.area:
            raise ValueError(
                "The source_region and the passivation leave nothing of this Specimen."
            )
        shapely.prepare(active)
        return active

    @property
    def area(self) -> float:
        return self._active.area

    @cached_property
    def interfaces(self) -> np.ndarray:
        return (
            self.clipped(_segments_of(self._passivation)) if self.passivated else super().interfaces
        )

    def spread(self, unit: np.ndarray) -> np.ndarray:
        low, high = np.reshape(self._active.bounds, (2, 2))
        return low + unit * (high - low)

    def allows(self, points: np.ndarray, directions: np.ndarray) -> Any:
        import shapely

        allowed = shapely.contains_xy(self._active, *points.T)
        if not self.avoided:
            return allowed
        ends = self._first_met(points, directions, self._elements)[1]
        return allowed & ~np.append(self._on(self.avoided), False)[ends].any(axis=0)

    def share_allowed(self, directions: np.ndarray) -> float:
        import shapely

        if not self.avoided:
            return 1.0
        # Unequal offsets keep the samples off the diagonals.
        grid = np.indices((_SAMPLES, _SAMPLES)).reshape(2, -1).T + np.array([0.37, 0.61])
        points = self.spread(grid / _SAMPLES)
        points = points[shapely.contains_xy(self._active, *points.T)]
        shares = [self.allows(points, np.broadcast_to(u, points.shape)).mean() for u in directions]
        if not min(shares):
            raise ValueError(
                f"Every plane of slip system {np.argmin(shares)} meets a face in planes_avoid."
            )
        return float(np.mean(shares))

    def chords(self, points: np.ndarray, directions: np.ndarray, box: bool = False) -> np.ndarray:
        edges = _segments_of(self._active)
        # A plane runs on across the end of a period.
        near, is_at = 1e-9 * self.sides, [abs(edges - end).max(axis=1) for end in (0, self.sides)]
        is_seam = np.any(self.periodic & (np.minimum(*is_at) <= near), axis=1)
        cracks = self._elements[elements_of(self.specimen._layout).is_crack]
        return self._first_met(points, directions, np.concatenate([edges[~is_seam], cracks]))[0]

    def _first_met(self, points: np.ndarray, along: np.ndarray, segments: np.ndarray) -> Any:
        """Return (2, N): the ways to the segments behind and ahead, and their rows or −1."""
        count, segments = len(segments), self.with_images(segments)
        ways, rows = np.empty((2, len(points))), np.empty((2, len(points)), int)
        (tx, ty), step = (segments[:, 1] - segments[:, 0]).T, _PAIRS_AT_ONCE // len(segments) + 1
        for block in (slice(k, k + step) for k in range(0, len(points), step)):
            dx, dy = segments[:, 0].T[:, None] - points[block].T[..., None]
            ux, uy = along[block].T[..., None]
            with np.errstate(divide="ignore", invalid="ignore"):
                way, part = np.stack([dx * ty - dy * tx, dx * uy - dy * ux]) / (ux * ty - uy * tx)
            for k, sign in enumerate((-1, 1)):
                is_met = (abs(part - 0.5) <= 0.5 + 1e-9) & (sign * way >= 0)
                ahead = np.where(is_met, sign * way, np.inf)
                ways[k, block] = sign * ahead.min(axis=1)
                rows[k, block] = ahead.argmin(axis=1) % count
        return ways, np.where(np.isfinite(ways), rows, -1)

    def clipped(self, segments: np.ndarray) -> np.ndarray:
        import shapely

        inside = shapely.get_parts(shapely.intersection(shapely.linestrings(segments), self._body))
        pieces = [shapely.get_coordinates(each)[[0, -1]] for each in inside if each.length > 0]
        return np.reshape(pieces, (-1, 2, 2))


def _faces(argument: str, given: Any, specimen: Specimen) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(given)
    for name in names:
        if name not in specimen.faces:
            known = ", ".join(specimen.faces) or "none"
            raise ValueError(f"{argument} names the face {name!r}, but this Specimen has {known}.")
    return names


def _segments_of(polygons: Any) -> np.ndarray:
    import shapely

    rings = map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(polygons)))
    return np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings])

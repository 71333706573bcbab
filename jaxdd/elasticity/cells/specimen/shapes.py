"""The outline, the holes and the cracks of a specimen as users give them, and their checks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxdd.base.checks import positive, real_array
from jaxdd.base.trees import is_traced, numpy_for
from jaxdd.base.types import Quantities

ROUND = 0  # in place of a number of corners
TOUCHING = 1e-7  # of the specimen's size: points that are closer count as one
# A point on a slanted side is typed with few digits, so a crack's mouth may miss it by more.
_ROUNDED = 10  # times TOUCHING
_CORNERS_OF_A_CIRCLE = 256  # with which it is checked and sampled


@dataclass(frozen=True)
class Circle:
    """A round hole, or a round outline, of a `Specimen`.

    Args:
        centre: (2,), in b; also one for each member.
        radius: in b; also one for each member.

    Examples:
        >>> dd.Specimen(holes=[dd.Circle((0, 0), 20)]).holes[0].radius.item()
        20.0
    """

    centre: Quantities
    radius: Quantities


class Shapes(NamedTuple):
    """The number of corners of each part of a specimen. A circle has `ROUND`, and one point.

    The parts are numbered as their points are stored: the outline, the holes, then the cracks.
    """

    outline: int | None
    holes: tuple[int, ...]
    cracks: tuple[int, ...]

    def parts(self) -> Iterator["Part"]:
        kinds = [] if self.outline is None else [("outline", -1, self.outline)]
        kinds += [("hole", k, count) for k, count in enumerate(self.holes)]
        kinds += [("crack", k, count) for k, count in enumerate(self.cracks)]
        first = circles = 0
        for kind, number, count in kinds:
            is_round = count == ROUND
            yield Part(
                kind, number, range(first, first + max(count, 1)), circles if is_round else -1
            )
            first, circles = first + max(count, 1), circles + is_round


class Part(NamedTuple):
    kind: str  # "outline", "hole" or "crack"
    number: int  # among its kind
    points: range  # its rows among all points
    circle: int  # its row among the radii, or −1

    def __str__(self) -> str:
        return "the outline" if self.kind == "outline" else f"{self.kind} {self.number}"

    def taken_from(self, points: Any, radii: Any) -> Any:
        """Return its corners, or its `Circle`."""
        if self.circle < 0:
            return points[..., self.points.start : self.points.stop, :]
        return Circle(points[..., self.points.start, :], radii[..., self.circle])


def gathered(outline: Any, holes: Any, cracks: Any) -> tuple[Shapes, Any, Any]:
    """Check the form of the parts. Return their shapes, all their points, and the radii."""
    named = [] if outline is None else [("The outline", outline, 3)]
    for name, parts, fewest in ("hole", holes, 3), ("crack", cracks, 2):
        if isinstance(parts, Circle | str) or not hasattr(parts, "__len__"):
            raise TypeError(f"{name}s must be a list, even of one {name}, but is {parts!r:.60}.")
        named += [(f"{name.capitalize()} {k}", part, fewest) for k, part in enumerate(parts)]
    if not named:
        raise ValueError("A Specimen needs an outline, a hole or a crack.")
    found = [_points_of(*each) for each in named]
    counts = [points.shape[-2] if radius is None else ROUND for points, radius in found]
    points, radii = [each for each, _ in found], [each for _, each in found if each is not None]
    members = {each.shape[:-2] for each in points} | {np.shape(each) for each in radii}
    if len(members - {()}) > 1:
        raise ValueError("The parts of a Specimen are given for different numbers of members.")
    xp, shape = numpy_for(points, radii), max(members)
    points = xp.concatenate([xp.broadcast_to(p, shape + p.shape[-2:]) for p in points], axis=-2)
    radii = [xp.broadcast_to(each, shape) for each in radii]
    first = None if outline is None else counts.pop(0)
    return (
        Shapes(first, tuple(counts[: len(holes)]), tuple(counts[len(holes) :])),
        points.astype(float),
        xp.stack(radii, axis=-1).astype(float) if radii else np.zeros((*shape, 0)),
    )


def _points_of(name: str, part: Any, fewest: int) -> tuple[Any, Any]:
    if isinstance(part, Circle) and fewest > 2:
        centre = real_array(f"The centre of {name.lower()}", part.centre)
        if centre.ndim not in (1, 2) or centre.shape[-1] != 2:
            raise ValueError(
                f"The centre of {name.lower()} must be (x, y), not {part.centre!r:.60}."
            )
        points = centre[..., None, :]
        radius = positive(f"The radius of {name.lower()}", part.radius, per_member=True)
    else:
        points, radius = real_array(name, part), None
        if points.ndim not in (2, 3) or points.shape[-1] != 2 or points.shape[-2] < fewest:
            raise ValueError(
                f"{name} must be {fewest} or more points (x, y), but has shape {points.shape}."
            )
    if not is_traced(points) and not np.isfinite(points).all():
        raise ValueError(f"{name} has a coordinate that is not finite.")
    return points, radius


def rings_of(shapes: Shapes, points: np.ndarray, radii: np.ndarray) -> dict[Part, np.ndarray]:
    """Return the corners of each part of one specimen, with many for a circle."""
    angles = 2 * np.pi * np.arange(_CORNERS_OF_A_CIRCLE) / _CORNERS_OF_A_CIRCLE
    around = np.column_stack([np.cos(angles), np.sin(angles)])
    return {
        part: points[part.points]
        if part.circle < 0
        else points[part.points] + radii[part.circle] * around
        for part in shapes.parts()
    }


def size_of(rings: dict[Part, np.ndarray]) -> float:
    return float(np.ptp(np.concatenate(list(rings.values())), axis=0).max())


class Mouth(NamedTuple):
    """Where an end of a crack opens onto the outline or a hole."""

    point: int  # the row of that end
    host: Part
    side: int  # of the host, from its corner of this number to the next


def checked_mouths(rings: dict[Part, np.ndarray]) -> dict[Part, Mouth]:
    """Raise unless the parts make one body. Return the mouth of each crack that has one."""
    import shapely

    near, lines = TOUCHING * size_of(rings), {}
    for part, ring in rings.items():
        closed = ring if part.kind == "crack" else np.vstack([ring, ring[:1]])
        for k in np.flatnonzero(np.hypot(*np.diff(closed, axis=0).T) <= near)[:1]:
            raise ValueError(
                f"Points {k} and {(k + 1) % len(ring)} of {part} are the same, {ring[k].tolist()}. "
                "List each once; an outline or a hole closes by itself."
            )
        lines[part] = line = shapely.LineString(closed)
        if not line.is_simple or (part.kind == "crack" and line.is_closed):
            raise ValueError(f"In a Specimen, {part} crosses or touches itself{_where(line)}.")
    areas = {part: shapely.Polygon(ring) for part, ring in rings.items() if part.kind != "crack"}
    mouths = {part: _mouth(part, rings, near) for part in rings if part.kind == "crack"}
    for part, mouth in mouths.items():
        if mouth is not None:  # the rest of the crack must keep clear of its host too
            ring = rings[part] if mouth.point == part.points.start else rings[part][::-1]
            inward = shapely.LineString(ring[:2]).interpolate(1000 * near).coords[0]
            lines[part] = shapely.LineString([inward, *ring[1:]])
    for one, other in combinations(rings, 2):
        if one.kind == "outline" and not areas[one].contains(lines[other]):
            raise ValueError(f"In a Specimen, {other} does not lie inside the outline.")
        solids = (lines[k] if k.kind != "hole" else areas[k] for k in (one, other))
        if shapely.distance(*solids) <= near:
            raise ValueError(f"In a Specimen, {other} touches or overlaps {one}.")
    return {part: mouth for part, mouth in mouths.items() if mouth is not None}


def _where(line: Any) -> str:
    """Say where a line first meets itself."""
    import shapely

    pieces = shapely.get_parts(shapely.node(line))
    starts = np.array([piece.coords[0] for piece in pieces[1:]]).reshape(-1, 2)
    return "".join(f" at ({x:.6g}, {y:.6g}) b" for x, y in starts[:1])


def _mouth(crack: Part, rings: dict[Part, np.ndarray], near: float) -> Mouth | None:
    import shapely

    found = []
    for host, ring in rings.items():
        sides = shapely.linestrings(np.stack([ring, np.roll(ring, -1, axis=0)], axis=1))
        for end in (0, -1) if host.kind != "crack" else ():
            gaps = shapely.distance(sides, shapely.Point(rings[crack][end]))
            if host.circle >= 0 and gaps.min() <= 1e-4 * np.ptp(ring):
                raise ValueError(
                    f"Crack {crack.number} cannot begin on a Circle; give {host} by its corners."
                )
            if gaps.min() <= _ROUNDED * near:
                found.append(Mouth(crack.points[end], host, int(gaps.argmin())))
    if len(found) > 1:
        raise ValueError(
            f"In a Specimen, both ends of {crack} lie on a boundary, so it has no tip."
        )
    return found[0] if found else None


def region_of(rings: dict[Part, np.ndarray], box: Sequence[float] | None = None) -> Any:
    """Return the body as a shapely polygon. Without an outline, a `box` around it bounds it."""
    import shapely

    areas = [shapely.Polygon(ring) for part, ring in rings.items() if part.kind != "crack"]
    if next(iter(rings)).kind != "outline":
        corners, half = np.concatenate(list(rings.values())), np.asarray(box) / 2
        middle = (corners.min(axis=0) + corners.max(axis=0)) / 2
        areas.insert(0, shapely.box(*(middle - half), *(middle + half)))
    return shapely.difference(areas[0], shapely.union_all(areas[1:]))


def signed_area(ring: Any) -> Any:
    """Return the area within (..., K, 2) corners, which is positive if they run anticlockwise."""
    x, y, xp = ring[..., 0], ring[..., 1], numpy_for(ring)
    return xp.sum(x * xp.roll(y, -1, axis=-1) - xp.roll(x, -1, axis=-1) * y, axis=-1) / 2


def sides_between(rows: Sequence[int], *, is_closed: bool) -> list[tuple[int, int]]:
    return list(pairwise([*rows, rows[0]] if is_closed else rows))

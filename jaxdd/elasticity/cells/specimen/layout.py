"""How the boundaries of a specimen are divided into elements.

The division is chosen once, from the shape as it is given, and is compiled in. The elements then
move with the corners, so that the energy is smooth in those.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdd.base.checks import whole_number
from jaxdd.base.rounding import without_last_bits
from jaxdd.elasticity.cells.specimen.shapes import (
    TOUCHING,
    Mouth,
    Part,
    Shapes,
    checked_mouths,
    rings_of,
    sides_between,
    signed_area,
    size_of,
)

# Toward a corner, the distance of the nodes from it goes as this power of their number.
EVEN, AT_CORNERS, AT_TIPS = 1, 2, 3
_SHARPEST_BEND = np.deg2rad(20)  # a gentler corner is taken for part of a curve
# A stretch between two sharp corners gets elements as this power of its length, which favours
# small features.
_SHARE = 2 / 3
_FEWEST_AT_A_CORNER, _FEWEST_AT_A_TIP, _FEWEST_IN_A_CIRCLE = 4, 32, 16
_FEWEST_ON_A_FACE = 32  # if the user names one side, it is likely to lie under a punch
MOST_ELEMENTS = 4096  # whose matrices take a gigabyte
_USUAL_FACES = ("bottom", "right", "top", "left")


class Side(NamedTuple):
    """A straight piece of a boundary, with the body on its left; or a whole circle."""

    start: int  # the row of a point; for a circle, its centre
    end: int
    number: int = -1  # among the sides of the outline, as the user counts them
    elements: int = 1
    start_power: int = EVEN
    end_power: int = EVEN


class Chain(NamedTuple):
    """Sides that follow each other: a boundary, or one face of a layer."""

    part: int  # its place among the `parts` of the shapes
    host: int  # the part that it is joined to: its own, unless it is a crack with a mouth
    sides: tuple[Side, ...]


class Layout(NamedTuple):
    """All of a specimen but its coordinates. The chains of the outline come first."""

    shapes: Shapes
    periodic: str  # "", "x" or "xy"
    faces: tuple[tuple[str, tuple[int, ...]], ...]  # each name, with the numbers of its sides
    chains: tuple[Chain, ...]

    @property
    def parts(self) -> list[Part]:
        return list(self.shapes.parts())

    @property
    def elements(self) -> int:
        return sum(side.elements for chain in self.chains for side in chain.sides)

    @property
    def has_outer_surface(self) -> bool:
        return self.shapes.outline is not None and self.periodic != "xy"

    def is_like(self, other: "Layout") -> bool:
        """Return whether the two differ at most in how their sides are divided."""

        def bare(layout: Layout) -> Any:
            chains = [(*c[:2], [side[:3] for side in c.sides]) for c in layout.chains]
            return layout.shapes, layout.periodic, layout.faces, chains

        return bare(self) == bare(other)


def layout_for(
    shapes: Shapes, points: np.ndarray, radii: np.ndarray, periodic: str, faces: Mapping[str, Any]
) -> Layout:
    """Check the shape of one specimen, and return its layout with one element on each side."""
    rings, parts = rings_of(shapes, points, radii), list(shapes.parts())
    mouths, near = checked_mouths(rings), TOUCHING * size_of(rings)
    chains = []
    for number, part in enumerate(parts):
        own = [mouth for mouth in mouths.values() if mouth.host == part]
        sides = _sides_of(part, points, own, near)
        host = mouths[part].host if part in mouths else part
        if part.kind == "outline" and periodic:
            chains += [
                Chain(0, 0, tuple(face)) for face in _faces_of_cell(sides, points, periodic, near)
            ]
        else:
            chains.append(Chain(number, parts.index(host), tuple(sides)))
    if periodic and (shapes.outline is None or not chains):
        raise ValueError(
            "A periodic Specimen needs an outline, which is one period; and if it repeats both "
            "ways, a hole or a crack."
        )
    layout = Layout(shapes, periodic, (), tuple(chains))
    layout = layout._replace(faces=_named_faces(layout, points, faces, near))
    at_mouths = points[[mouth.point for mouth in mouths.values()]]
    chains = [_graded(layout, chain, points, at_mouths, near) for chain in chains]
    return layout._replace(chains=tuple(chains))


def _sides_of(part: Part, points: np.ndarray, mouths: list[Mouth], near: float) -> list[Side]:
    if part.circle >= 0:
        return [Side(part.points.start, part.points.start)]
    sides = []
    for k, (start, end) in enumerate(sides_between(part.points, is_closed=part.kind != "crack")):
        rows = [start, *(mouth.point for mouth in mouths if mouth.side == k), end]
        along = np.hypot(*(points[rows] - points[start]).T)
        inner = [rows[j] for j in np.argsort(along) if near < along[j] < along[-1] - near]
        pieces = sides_between([start, *inner, end], is_closed=False)
        sides += [Side(*piece, k if part.kind == "outline" else -1) for piece in pieces]
    is_anticlockwise = signed_area(points[part.points]) > 0
    if part.kind == "crack" or is_anticlockwise == (part.kind == "outline"):
        return sides
    return [Side(side.end, side.start, side.number) for side in reversed(sides)]


def _faces_of_cell(sides: list[Side], points: np.ndarray, periodic: str, near: float) -> list[Any]:
    """Return the bottom and the top of a layer; none for a cell that repeats both ways."""
    starts, ends = (points[[side[k] for side in sides]] for k in (0, 1))
    left, right = (
        np.flatnonzero((abs(starts[:, 0] - x) <= near) & (abs(ends[:, 0] - x) <= near))
        for x in (0, starts[:, 0].max())
    )
    is_layer = len(left) == len(right) == 1 and starts[:, 0].min() >= -near
    is_layer = is_layer and np.allclose(
        [starts[left, 1], ends[left, 1]], [ends[right, 1], starts[right, 1]], 0, near
    )
    if periodic == "xy":
        if not (
            is_layer
            and len(sides) == 4
            and abs(ends[left, 1]) <= near
            and np.ptp(abs(ends - starts).min(axis=1)) <= near
        ):
            raise ValueError(
                'With periodic="xy", the outline must be an upright rectangle from the origin, '
                "which no crack touches."
            )
        return []
    if not is_layer:
        raise ValueError(
            'With periodic="x", the outline must have one side on x = 0, and the same side again '
            "at its right end. No crack may touch those."
        )
    turned = sides[left[0] + 1 :] + sides[: left[0]]
    cut = turned.index(sides[right[0]])
    return [turned[:cut], turned[cut + 1 :]]


def _named_faces(layout: Layout, points: np.ndarray, given: Mapping[str, Any], near: float) -> Any:
    """Return the user's faces, and those on the bounding box less the sides that they take."""
    if not isinstance(given, Mapping):
        raise TypeError(f'faces must be a dictionary such as {{"punch": 3}}, not {given!r:.60}.')
    chains = [
        chain.sides for chain in layout.chains if layout.has_outer_surface and chain.part == 0
    ]
    sides = [side for chain in chains for side in chain if side.number >= 0]
    found = {}
    for name, numbers in given.items():
        listed = np.atleast_1d(numbers).tolist()
        found[name] = {whole_number(f"A side of the face {name!r}", k, least=0) for k in listed}
        if not (isinstance(name, str) and set() < found[name] <= {side.number for side in sides}):
            raise ValueError(
                f"The face {name!r} has the sides {listed}, but the outline's free sides are "
                f"{sorted({side.number for side in sides})}. Side k runs from corner k to the next."
            )
    taken = set().union(*found.values())
    if layout.periodic == "x":
        usual = dict(zip(("bottom", "top"), chains, strict=True))
    elif sides:
        ends = points[[side[:2] for side in sides]]
        low, high = ends.min(axis=(0, 1)), ends.max(axis=(0, 1))
        lines = dict(zip(_USUAL_FACES, [(1, low), (0, high), (1, high), (0, low)], strict=True))
        usual = {
            name: tuple(
                s for s, e in zip(sides, ends, strict=True) if abs(e - at)[:, axis].max() <= near
            )
            for name, (axis, at) in lines.items()
        }
    for name, own in usual.items() if sides else ():
        found.setdefault(name, {side.number for side in own} - taken)
    return tuple((name, tuple(sorted(numbers))) for name, numbers in found.items() if numbers)


def _bends(chain: Chain, points: np.ndarray) -> np.ndarray:
    """Return the angle by which a chain turns at the start of each side."""
    directions = np.array([points[side.end] - points[side.start] for side in chain.sides]) @ (1, 1j)
    return np.angle(directions / np.roll(directions, 1))


def _graded(
    layout: Layout, chain: Chain, points: np.ndarray, mouths: np.ndarray, near: float
) -> Chain:
    """Crowd the elements toward sharp corners, tips, mouths and the ends of faces."""
    part, sides = layout.parts[chain.part], chain.sides
    if part.circle >= 0:
        return chain
    starts, ends = (points[[side[k] for side in sides]] for k in (0, 1))
    names = [{name for name, numbers in layout.faces if side.number in numbers} for side in sides]
    is_sharp = without_last_bits(abs(_bends(chain, points)) / _SHARPEST_BEND) > 1
    is_sharp |= [names[k] != names[k - 1] for k in range(len(sides))]
    powers = np.append(np.where(is_sharp, AT_CORNERS, EVEN), AT_CORNERS if is_sharp[0] else EVEN)
    if part.kind == "crack":
        powers[[0, -1]] = AT_TIPS
    nodes = np.vstack([starts, ends[-1:]])
    powers[np.any(np.linalg.norm(nodes[:, None] - mouths, axis=2) <= near, axis=1)] = AT_CORNERS
    both = zip(sides, powers.tolist(), powers[1:].tolist(), strict=False)
    return chain._replace(sides=tuple(s._replace(start_power=p, end_power=q) for s, p, q in both))


def with_elements(layout: Layout, points: np.ndarray, radii: np.ndarray, elements: int) -> Layout:
    """Share out so many elements among the sides."""
    shares, fewest, parts = [], [], layout.parts
    own_faces = [sides for name, sides in layout.faces if name not in _USUAL_FACES]
    for chain in layout.chains:
        if (circle := parts[chain.part].circle) >= 0:
            shares.append((2 * np.pi * radii[circle]) ** _SHARE)
            fewest.append(_FEWEST_IN_A_CIRCLE)
            continue
        lengths = np.array([np.hypot(*(points[s.end] - points[s.start])) for s in chain.sides])
        # A corner on a straight line can only be meant to set off a part of it.
        begins = [side.start_power > EVEN for side in chain.sides] | (
            abs(_bends(chain, points)) < 1e-9
        )
        stretches = np.cumsum(begins)
        if not begins[0]:  # the last stretch runs on into the first
            stretches[stretches == stretches[-1]] = 0
        shares += list(lengths * np.bincount(stretches, lengths)[stretches] ** (_SHARE - 1))
        least = {EVEN: 1, AT_CORNERS: _FEWEST_AT_A_CORNER, AT_TIPS: _FEWEST_AT_A_TIP}
        fewest += [
            _FEWEST_ON_A_FACE if (side.number,) in own_faces else least[max(side[-2:])]
            for side in chain.sides
        ]
    if elements < sum(fewest):
        raise ValueError(
            f"elements is {elements}, but the sides, faces, circles and crack tips of this "
            f"Specimen need at least {sum(fewest)}."
        )
    counts = iter(_apportioned(np.array(shares), np.array(fewest), elements).tolist())
    chains = (
        chain._replace(sides=tuple(side._replace(elements=next(counts)) for side in chain.sides))
        for chain in layout.chains
    )
    return layout._replace(chains=tuple(chains))


def _apportioned(shares: np.ndarray, fewest: np.ndarray, total: int) -> np.ndarray:
    """Give each further element to the side whose elements have the largest share."""
    counts, shares = fewest.copy(), (shares / shares.max()).round(9)
    for _ in range(total - counts.sum()):
        counts[np.argmax(shares / (counts + 0.5))] += 1
    return counts


def layout_from_words(words: Mapping[str, Any], points: np.ndarray, radii: np.ndarray) -> Layout:
    """Read a file's layout, and raise a ValueError unless it suits the coordinates there."""
    try:
        outline, holes, cracks = words["shapes"]
        counts = [whole_number("corners", k, 0, len(points)) for k in (*holes, *cracks)]
        outline = None if outline is None else whole_number("corners", outline, 0, len(points))
        shapes = Shapes(outline, tuple(counts[: len(holes)]), tuple(counts[len(holes) :]))
        chains = tuple(
            Chain(
                part,
                host,
                tuple(Side(*(whole_number("side", k, -1, 10**5) for k in s)) for s in sides),
            )
            for part, host, sides in words["chains"]
        )
        faces = tuple((name, tuple(numbers)) for name, numbers in words["faces"])
        stored = Layout(shapes, words["periodic"], faces, chains)
        usual = layout_for(shapes, points, radii, stored.periodic, dict(faces))
        divisions = np.array([side[3:] for chain in chains for side in chain.sides])
        is_sound = stored.is_like(usual) and stored.periodic in ("", "x", "xy")
        is_sound &= divisions.min() >= 1 and divisions[:, 1:].max() <= AT_TIPS
        is_sound &= usual.parts[-1].points.stop == len(points)
        is_sound &= stored.elements <= MOST_ELEMENTS
    except (KeyError, IndexError, TypeError, ValueError):
        is_sound = False
    if not is_sound:
        raise ValueError("the description of its specimen is damaged")
    return stored

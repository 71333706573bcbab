"""The elements of a layout, as tables of where each lies among the points of its specimen."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc

from jaxdd.elasticity.cells.specimen.layout import AT_TIPS, Layout, Side
from jaxdd.elasticity.cells.specimen.shapes import Part

_COARSEST = 2.2  # times the gap to another boundary, for the length of an element


class Nodes(NamedTuple):
    """Points on a boundary: a fraction of the way between two points, plus a radius."""

    start: np.ndarray
    end: np.ndarray
    fraction: np.ndarray
    outward: np.ndarray  # (..., radii, 2): their move for a change of each radius

    def placed(self, points: Any, radii: Any) -> Any:
        fraction, outward = (each.astype(points.dtype) for each in self[2:])
        straight = points[self.start] + fraction[..., None] * (
            points[self.end] - points[self.start]
        )
        return straight + (radii[None, None, :, None] * outward).sum(axis=2)


class Elements(NamedTuple):
    """The M elements, in the order of the chains.

    A piece is a run of elements on one straight line: a side, or one element of a circle.
    """

    nodes: Nodes  # (2, M): the start and the end of each
    part: np.ndarray
    host: np.ndarray
    chain: np.ndarray
    side: np.ndarray  # its number in the outline, or −1
    piece: np.ndarray
    is_crack: np.ndarray
    before: np.ndarray  # the element that ends at its start; at the end of a crack, itself
    after: np.ndarray
    tips: np.ndarray  # (T, 2): the element at each crack tip, and 1 if that is its end, else 0

    @property
    def first_of_pieces(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.piece, prepend=-1))

    @property
    def last_of_pieces(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.piece, append=-1))


@lru_cache(maxsize=32)
def elements_of(layout: Layout) -> Elements:
    parts, rows, nodes, tips = layout.parts, [], [], []
    circles, count, pieces = sum(part.circle >= 0 for part in parts), 0, 0
    for number, chain in enumerate(layout.chains):
        part, first = parts[chain.part], count
        total, is_crack = sum(side.elements for side in chain.sides), part.kind == "crack"
        for side in chain.sides:
            own = np.arange(count, count + side.elements)
            piece = pieces + (own - count) * (part.circle >= 0)
            neighbours = [
                np.clip(own + k, first, first + total - 1)
                if is_crack
                else first + (own + k - first) % total
                for k in (-1, 1)
            ]
            columns = chain.part, chain.host, number, side.number, piece, is_crack, *neighbours
            rows.append(np.broadcast_arrays(*map(np.asarray, columns)))
            nodes.append(_nodes_of(side, part, circles))
            count, pieces = count + side.elements, piece[-1] + 1
        ends = (first, 0, chain.sides[0].start_power), (count - 1, 1, chain.sides[-1].end_power)
        tips += [end[:2] for end in ends if is_crack and end[2] == AT_TIPS]
    return Elements(
        Nodes(*(np.concatenate(each, axis=1) for each in zip(*nodes, strict=True))),
        *map(np.concatenate, zip(*rows, strict=True)),
        tips=np.array(tips, int).reshape(-1, 2),  # type: ignore[misc]
    )


def _nodes_of(side: Side, part: Part, circles: int) -> Nodes:
    n = side.elements
    steps, outward = (np.arange(n) + np.array([[0], [1]])) / n, np.zeros((2, n, circles, 2))
    if part.circle >= 0:
        # The polygon gets the area of the circle, which makes its field accurate to fourth order.
        radius = np.sqrt(2 * np.pi / n / np.sin(2 * np.pi / n))
        angles = 2 * np.pi * (steps % 1 - 0.5 / n) * (1 if part.kind == "outline" else -1)
        outward[:, :, part.circle] = radius * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    fractions = betainc(side.start_power, side.end_power, steps)
    return Nodes(np.full((2, n), side.start), np.full((2, n), side.end), fractions, outward)


def check_resolved(layout: Layout, points: np.ndarray, radii: np.ndarray, periods: Any) -> None:
    """Raise if an element is much longer than its distance to a boundary that it does not join."""
    import shapely

    elements = elements_of(layout)
    ends = elements.nodes.placed(points, radii)
    middles, lengths = ends.mean(axis=0), np.hypot(*(ends[1] - ends[0]).T)
    straight = np.stack(
        [ends[0, elements.first_of_pieces], ends[1, elements.last_of_pieces]], axis=1
    )
    shifts = shifts_to_images(periods)
    pieces = shapely.linestrings((straight[None] + shifts[:, None, None]).reshape(-1, 2, 2))
    own, other = shapely.STRtree(pieces).query(
        shapely.points(middles), "dwithin", lengths / _COARSEST
    )
    _check_ahead_of_tips(layout, ends, shifts)
    are_apart = shapely.distance(pieces[elements.piece[own]], pieces[other]) > 1e-6 * lengths[own]
    if not are_apart.any():
        return
    own, other = own[are_apart], other[are_apart]
    gaps = shapely.distance(shapely.points(middles[own]), pieces[other])
    worst = np.argmax(lengths[own] / gaps)
    k, facing = own[worst], elements.first_of_pieces[other[worst] % len(straight)]
    one, two = (layout.parts[elements.part[each]] for each in (k, facing))
    raise ValueError(
        f"{layout.elements} elements are too few for this Specimen: near "
        f"({middles[k, 0]:.4g}, {middles[k, 1]:.4g}) b, {one} is {gaps[worst]:.3g} b from "
        f"{'itself' if one == two else two}, but its elements are {lengths[k]:.3g} b long. Give it "
        f"about {int(np.ceil(layout.elements * lengths[k] / gaps[worst]))}."
    )


def ways_from_tips(layout: Layout, ends: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return (tips, M): the distance to each element; infinite to those of the tip's own side.

    `ends` are the (2, M, 2) ends of the elements, and `shifts` lead to their periodic images.
    """
    import shapely

    elements = elements_of(layout)
    last, is_end = elements.tips.T
    tips = shapely.points(ends[is_end, last][None] + shifts[:, None])
    ways = shapely.distance(tips[..., None], shapely.linestrings(ends.swapaxes(0, 1)))
    ways[0, elements.piece[last, None] == elements.piece] = np.inf  # the first shift is none
    return ways.min(axis=0)


def _check_ahead_of_tips(layout: Layout, ends: np.ndarray, shifts: np.ndarray) -> None:
    """Raise if a crack tip is close to any part of a long element, not only to its middle."""
    elements, lengths = elements_of(layout), np.hypot(*(ends[1] - ends[0]).T)
    ways = ways_from_tips(layout, ends, shifts)
    if not np.any(lengths > _COARSEST * ways):
        return
    tip, k = np.unravel_index(np.argmax(lengths / ways), ways.shape)
    (last, is_end), facing = elements.tips[tip], layout.parts[elements.part[k]]
    x, y = ends[is_end, last]
    raise ValueError(
        f"{layout.elements} elements are too few for this Specimen: the crack tip at ({x:.6g}, "
        f"{y:.6g}) b is {ways[tip, k]:.3g} b from {facing}, whose elements are {lengths[k]:.3g} b "
        "long there. If the crack should begin on it, put its end exactly there. Otherwise add "
        "elements, or corners on that side close to the tip."
    )


def shifts_to_images(periods: Any) -> np.ndarray:
    """Return (K, 2) shifts: none, and then those to the neighbouring periods."""
    steps = [(0,) if period is None else (0, -period, period) for period in periods]
    return np.array([(x, y) for x in steps[0] for y in steps[1]], float)

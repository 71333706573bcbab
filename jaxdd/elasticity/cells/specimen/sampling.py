"""Points in a specimen and on its boundary, for random starts and for analysis."""

from typing import Any

import numpy as np

from jaxdd.base.trees import is_traced, numpy_for, values_of
from jaxdd.elasticity.cells.specimen.elements import elements_of
from jaxdd.elasticity.cells.specimen.layout import EVEN, Layout
from jaxdd.elasticity.cells.specimen.shapes import region_of, rings_of

_PIXELS = 256
_NEXT_TO_A_CORNER = 4  # elements; at a tip, twice as many


def body_of(layout: Layout, points: np.ndarray, radii: np.ndarray, box: Any = None) -> Any:
    """Return one specimen as a shapely polygon, with its circles as the elements draw them."""
    rings, elements = rings_of(layout.shapes, points, radii), elements_of(layout)
    starts = elements.nodes.placed(points, radii)[0]
    circles = {part: starts[elements.part == k] for k, part in enumerate(rings) if part.circle >= 0}
    return region_of(rings | circles, box)


def scattered(layout: Layout, points: Any, radii: Any, unit: Any, box: Any) -> Any:
    """Map (..., N, 2) uniform points of the unit square to uniform points of the body.

    Only an infinite body uses the `box`, which it centres on its holes and cracks.
    """
    points, radii, box = values_of((points, radii, box))
    if is_traced(points, radii, box):
        raise TypeError("Random points in a Specimen need its shape, which jit or vmap hides here.")
    points, radii = np.asarray(points, float), np.asarray(radii, float)
    if unit.ndim == 2:
        return _in_triangles(_triangles(body_of(layout, points, radii, np.ravel(box))), unit)
    members, known = (len(unit),), {}
    rows = zip(
        np.broadcast_to(points, members + points.shape[-2:]),
        np.broadcast_to(radii, members + radii.shape[-1:]),
        np.broadcast_to(np.reshape(box, (-1, 2)), (*members, 2)),
        strict=True,
    )
    found = []
    for shape, own in zip(rows, unit, strict=True):
        if (key := b"".join(each.tobytes() for each in shape)) not in known:
            known[key] = _triangles(body_of(layout, *shape))
        found.append(_in_triangles(known[key], own))
    return numpy_for(unit).stack(found)


def _triangles(body: Any) -> np.ndarray:
    import shapely

    if body.is_empty:
        raise ValueError("The box of the random points lies within a hole; give a larger box.")
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(body))
    return shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]


def _in_triangles(triangles: np.ndarray, unit: Any) -> Any:
    """The first coordinate picks a triangle by its area, and what is left of it a line across."""
    xp, (u, v) = numpy_for(unit), (triangles[:, 1:] - triangles[:, :1]).transpose(1, 2, 0)
    edges = np.append(0, np.cumsum(abs(u[0] * v[1] - u[1] * v[0])))
    edges = xp.asarray(edges / edges[-1])
    k = xp.clip(xp.searchsorted(edges, unit[:, 0], side="right") - 1, 0, len(triangles) - 1)
    reach = xp.sqrt((unit[:, 0] - edges[k]) / (edges[k + 1] - edges[k]))[:, None]
    apex, first, second = xp.asarray(triangles)[k].transpose(1, 0, 2)
    return apex + reach * (first + unit[:, 1:] * (second - first) - apex)


def smooth_elements(specimen: Any) -> np.ndarray:
    """Return (2, K, 2): the starts and the ends of the elements away from corners and tips."""
    layout, points, radii = (
        specimen._layout,
        np.asarray(specimen.points),
        np.asarray(specimen.radii),
    )
    sides = [side for chain in layout.chains for side in chain.sides]
    is_smooth = np.concatenate(
        [
            (np.arange(s.elements) >= _NEXT_TO_A_CORNER * (s.start_power - EVEN))
            & (np.arange(s.elements)[::-1] >= _NEXT_TO_A_CORNER * (s.end_power - EVEN))
            for s in sides
        ]
    )
    return elements_of(layout).nodes.placed(points, radii)[:, is_smooth]


def overlap(specimen: Any, separations: np.ndarray) -> np.ndarray:
    """Return how likely two points of the body are to be so far apart, relative to an endless one.

    That one has as many points in the area of the outline.
    """
    import shapely
    from scipy.ndimage import map_coordinates

    low, high = map(np.asarray, specimen._box())
    body = body_of(specimen._layout, np.asarray(specimen.points), np.asarray(specimen.radii))
    pixels = low + (np.moveaxis(np.indices((_PIXELS,) * 2), 0, -1) + 0.5) * (high - low) / _PIXELS
    inside = shapely.contains_xy(body, pixels[..., 0], pixels[..., 1])
    shape = [_PIXELS * (2 if period is None else 1) for period in specimen.periods()]
    pairs = np.fft.irfft2(abs(np.fft.rfft2(inside, shape)) ** 2, shape)
    found = map_coordinates(
        pairs, (separations * _PIXELS / (high - low)).T, order=1, mode="grid-wrap"
    )
    return found * float(specimen._filling) * inside.size / inside.sum() ** 2

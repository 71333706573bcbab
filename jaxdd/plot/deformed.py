"""The deformed shape, as a grid that was drawn on the crystal before the run."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxdd.analysis.fields.fields import Fields, region_of, runs_of
from jaxdd.analysis.region import Region
from jaxdd.base.checks import positive, whole_number
from jaxdd.base.host import beside_its_data
from jaxdd.elasticity.cells.cell import periodic_axes
from jaxdd.elasticity.cells.surface import has_surface, is_outside
from jaxdd.mechanisms.boundary_load import boundary_loads_in
from jaxdd.model.system import System
from jaxdd.plot.fields import fields_of
from jaxdd.plot.style import COLOURS, mark_lengths, new_axes
from jaxdd.results.evolution import Evolution
from jaxdd.results.outcome import Outcome

_SAMPLES = 600  # along each line, which resolves the steps of single slip planes
_LARGEST_MOVE = 0.12  # of the longer side, at the default magnification


@beside_its_data
def deformed_shape(
    result: Outcome | Sequence[Evolution] | Fields,
    ax: Axes | None = None,
    *,
    magnification: float | None = None,
    lines: int = 16,
) -> Axes:
    """A square grid on the crystal, as the run has displaced it in the plane. Slip makes steps.

    Args:
        result: a result, or its `Fields`, with which you can leave out the load or choose a saved
            state. An ensemble shows its mean.
        ax: the Axes to draw on; by default those of a new figure.
        magnification: of the displacements; by default a round number at which they show.
        lines: the number of the grid's cells along the longer side.

    Returns:
        The Axes.

    Examples:
        >>> crystal, test = dd.Crystal("aluminium", "0.4 µm"), dd.Shear("2000 /s", to_strain=0.004)
        >>> dd.plot.deformed_shape(dd.deform(crystal, test), magnification=50).get_title()
        'Displacements × 50'
    """
    fields = fields_of(result)
    system, region = fields.system, region_of(fields)
    first = system[0] if system.members else system
    inner, outline = _grid(first, region, whole_number("lines", lines, 1, 256))
    points = np.concatenate([inner, outline])
    moves = np.asarray(fields.displacement(points))[..., :2].reshape(-1, *points.shape).mean(axis=0)
    if not np.isfinite(moves).all():
        raise ValueError("The displacement is not finite; leave out the members that have failed.")
    if has_surface(first.cell):
        moves[np.asarray(is_outside(first.cell, points, first.core))] = np.nan
    moves -= _rigid_turn(fields, first) * points[..., ::-1] * (-1, 1)
    moves -= np.nanmean(moves, axis=(0, 1))
    if magnification is None:
        largest = np.nanmax(np.abs(moves))
        magnification = _round_below(_LARGEST_MOVE * region.sides.max() / largest) if largest else 1
    moved, ax = points + positive("magnification", magnification) * moves, new_axes(ax, (4.8, 4.4))
    ax.add_collection(
        LineCollection(list(outline), colors="#bbbbbb", linewidths=0.8, linestyles="--")
    )
    ax.add_collection(LineCollection(list(moved[: len(inner)]), colors=COLOURS[0], linewidths=0.6))
    ax.add_collection(LineCollection(list(moved[len(inner) :]), colors="black", linewidths=1.2))
    ax.autoscale_view()
    mark_lengths(ax, system, "x", "y")
    ax.set(aspect="equal", title=f"Displacements × {magnification:g}")
    return ax


def _grid(system: System, region: Region, lines: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (lines, samples, 2) points of the inner lines, and of the outline."""
    counts = np.maximum(np.round(lines * region.sides / region.sides.max()), 1).astype(int)
    # A line must not lie along a slip plane, nor its samples on one, where rounding picks the side.
    low, high = region.low + 1e-7 * region.sides, region.high - 2e-7 * region.sides
    fine = np.linspace(low, high, _SAMPLES)
    sides: list[Any] = []
    for axis, count in enumerate(counts):
        family = np.repeat(fine[None], count + 1, axis=0)
        family[..., axis] = np.linspace(low[axis], high[axis], count + 1)[:, None]
        sides.append(family)
    inner = np.concatenate([each[1:-1] for each in sides])
    if outlines := system.cell._outlines():
        return inner, np.concatenate([_just_inside(line, region) for line in outlines])
    if system.cell._filling < 1 and (surface := system.cell._surface_points(fine[:, 0])):
        return inner, surface[0][None]
    return inner, np.concatenate([each[[0, -1]] for each in sides])


def _just_inside(line: np.ndarray, region: Region) -> np.ndarray:
    """Return (2, samples, 2) points to the left and to the right of a boundary.

    Only a crack has material on both sides.
    """
    way = np.append(0, np.cumsum(np.hypot(*np.diff(line, axis=0).T)))
    # The samples keep off the corners, where a side has no direction.
    places = way[-1] * np.linspace(1e-5, 1 - 1e-5, _SAMPLES)
    points = np.column_stack([np.interp(places, way, each) for each in line.T])
    spans = np.diff(line, axis=0)[np.searchsorted(way, places) - 1]
    left = 1e-6 * region.sides.max() * spans[:, ::-1] * (-1, 1) / np.hypot(*spans.T)[:, None]
    return np.stack([points + left, points - left])


def _rigid_turn(fields: Fields, first: System) -> float:
    """Return the mean turn of the faces that grips and platens hold; the picture undoes it."""
    loads = boundary_loads_in([each for run in runs_of(fields)[-1:] for each in run.mechanisms])
    held = [
        f.name for load in loads for f in load.faces if f.holds != "none" and "turn" not in f.free
    ]
    if not held or any(periodic_axes(first.cell)):
        return 0.0
    faces = [cast(Any, first.cell)._face_points(name) for name in held]
    points = np.concatenate(faces)
    mean = np.asarray(fields.displacement(points)).reshape(-1, *points.shape).mean(axis=0)
    moves = np.split(mean, np.cumsum(list(map(len, faces)))[:-1])
    arms = [face - face.mean(axis=0) for face in faces]
    turns = [
        np.sum(r[:, 0] * u[:, 1] - r[:, 1] * u[:, 0]) / np.sum(r * r)
        for r, u in zip(arms, moves, strict=True)
    ]
    return float(np.mean(turns))


def _round_below(value: float) -> float:
    """Return the largest of 1, 2, 5, 10, 20 and so on that is not above a value; at least 1."""
    decade = 10.0 ** np.floor(np.log10(max(value, 1)))
    return max((k * decade for k in (1, 2, 5) if k * decade <= value), default=1.0)

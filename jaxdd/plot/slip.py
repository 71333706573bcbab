"""Where a run has slipped."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxdd.plot.states import add_legend, draw_glyphs, frame, one_system, region_with, walls_of
from jaxdd.plot.style import new_axes
from jaxdd.simulate.evolution import Evolution

_PIECES = 400  # across the figure; each is wrapped into the cell by itself
_MOST_PIECES = 4000  # of one path


def slip_lines(result: Evolution, ax: Axes | None = None) -> Axes:
    """A line from where each dislocation began to where it ended, darker where more have passed.

    Args:
        result: of one system. A run with reactions must have kept its positions.
        ax: the Axes to draw on; by default those of a new figure.

    Returns:
        The Axes.

    Examples:
        >>> crystal, test = dd.Crystal("aluminium", "0.4 µm"), dd.Shear("2000 /s", to_strain=0.004)
        >>> dd.plot.slip_lines(dd.deform(crystal, test, keep_positions=True)).get_xlabel()
        'x (µm)'
    """
    if not isinstance(result, Evolution):
        raise ValueError("Slip lines need the result of deform or evolve.")
    system = one_system(result)
    if result.reactions is not None and result.positions is None:
        raise ValueError("The slip lines of a run with reactions need keep_positions.")
    ax, region = new_axes(ax, (4.4, 4.6)), region_with(result.mechanisms, system)
    pieces = [np.zeros((0, 2, 2))]
    for first, last in paths_of(result):
        count = np.clip(
            _PIECES * np.linalg.norm(last - first) / region.sides.max(), 1, _MOST_PIECES
        )
        points = np.linspace(first, last, int(np.nan_to_num(count, nan=1)) + 1)
        middles, half = region.wrapped((points[1:] + points[:-1]) / 2), (points[1] - points[0]) / 2
        pieces.append(np.stack([middles - half, middles + half], axis=1))
    lines = LineCollection(list(np.concatenate(pieces)), colors="black", alpha=0.2, capstyle="butt")
    ax.add_collection(lines)
    for each in walls_of(result):
        each.draw(ax, region.wrapped)
    draw_glyphs(ax, system, region)
    frame(ax, system, region)
    add_legend(ax)
    return ax


def paths_of(result: Evolution) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The unwrapped ends of each dislocation's path."""
    burgers = result.system.burgers if result.start_burgers is None else result.start_burgers
    start, end = np.asarray(result.start_positions), np.asarray(result.system.positions)
    born = {slot: (start[slot], -np.inf) for slot in np.flatnonzero(np.any(burgers, axis=1))}
    if (log := result.reactions) is not None:
        # A quasi-static run has no time, but its stress only rises.
        moments, saved = (
            np.abs(x.time if result.events is None else x.stress) for x in (log, result)
        )
        columns: Any = map(np.asarray, (moments, log.position, log.slots, log.added))
        positions = np.asarray(result.positions)
        for moment, place, slots, added in list(zip(*columns, strict=True))[: int(log.count)]:
            for slot in slots[: abs(added)]:
                if added > 0:
                    born[slot] = place, moment
                elif slot in born:
                    # The log gives the place up to a period; the last saved state tells which.
                    (first, birth), row = born.pop(slot), np.searchsorted(saved, moment) - 1
                    seen = positions[row, slot] if row >= 0 and saved[row] >= birth else first
                    jump = np.array(result.system.cell.nearest(*(place - seen)))
                    yield first, place if added == -1 else seen + jump
    for slot, (first, _) in born.items():
        yield first, end[slot]

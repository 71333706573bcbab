"""Slip lines: the paths along which the dislocations of a run have moved."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxdd.base.host import beside_its_data
from jaxdd.base.warning import warn_user
from jaxdd.plot.states import add_legend, draw_glyphs, frame, one_system, region_with, walls_of
from jaxdd.plot.style import new_axes
from jaxdd.results.evolution import Evolution, moments_of

_PIECES = 400  # line segments across the figure; each is wrapped into the cell separately
_MOST_PIECES = 4000  # the most segments in one path


@beside_its_data
def slip_lines(result: Evolution, ax: Axes | None = None) -> Axes:
    """Draw a line from each dislocation's start to its end, darker where more have passed.

    Args:
        result: the result of `deform` or `evolve` for a single system.
        ax: the Axes to draw on; by default those of a new figure.

    Returns:
        The Axes.

    Examples:
        >>> crystal, test = dd.Crystal("aluminium", "0.4 µm"), dd.Shear("2000 /s", to_strain=0.004)
        >>> dd.plot.slip_lines(dd.deform(crystal, test)).get_xlabel()
        'x (µm)'
    """
    if not isinstance(result, Evolution):
        raise ValueError("Slip lines need the result of deform or evolve.")
    system = one_system(result)
    paths = paths_of(result)
    ax, region = new_axes(ax, (4.4, 4.6)), region_with(result.mechanisms, system)
    pieces = [np.zeros((0, 2, 2))]
    for first, last in paths:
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


def paths_of(result: Evolution) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the start and the end of each dislocation's path, not wrapped into the cell."""
    burgers = result.system.burgers if result.start_burgers is None else result.start_burgers
    start, end = np.asarray(result.start_positions), np.asarray(result.system.positions)
    born, paths = {slot: start[slot] for slot in np.flatnonzero(np.any(burgers, axis=1))}, []
    if (log := result.reactions) is not None:
        columns: Any = map(np.asarray, (log.position, log.slots, log.added))
        ends = np.asarray(log._slot_positions)[: int(log.count)]
        if np.isnan(ends).any():
            ends = _ends_in_saved_states(result)
        for last, place, slots, added in zip(ends, *columns, strict=False):
            for partner, slot in enumerate(slots[: abs(added)]):
                if added > 0:
                    born[slot] = place
                elif slot in born:
                    paths.append((born.pop(slot), last[partner]))
    paths += [(first, end[slot]) for slot, first in born.items()]
    return [(first, last) for first, last in paths if np.isfinite(last).all()]


def _ends_in_saved_states(result: Evolution) -> np.ndarray:
    """Return where each reaction's dislocations ended, for a stored result whose log lacks that.

    An emptied slot keeps its position until it is filled again. If no state was saved before that,
    the path ends at the last one that shows the dislocation; with none, the end is NaN.
    """
    log = result.reactions
    assert log is not None
    if result.positions is None:
        raise ValueError(
            "This result is from release 0.2 or earlier, so its slip lines need keep_positions."
        )
    count, positions = int(log.count), np.asarray(result.positions)
    slots, added = np.asarray(log.slots)[:count], np.asarray(log.added)[:count]
    moments, saved = moments_of(result)
    # The first saved state that shows each reaction; the final state shows them all.
    rows = np.searchsorted(saved, moments[:count])
    states = np.concatenate([positions, np.asarray(result.system.positions)[None]])
    ends, cut_short = np.full((count, 2, 2), np.nan), 0
    for number, partner in np.argwhere((added < 0)[:, None] & (slots >= 0)):
        slot, row = slots[number, partner], rows[number]
        in_same_gap = np.flatnonzero((slots == slot).any(axis=1) & (rows == row))
        if number == in_same_gap[-1]:
            ends[number, partner] = states[row, slot]
        elif added[number] == -1:  # a dislocation removed alone is logged at its own position
            ends[number, partner] = np.asarray(log.position)[number]
        else:
            cut_short += 1
            if number == in_same_gap[0] and row > 0:
                ends[number, partner] = states[row - 1, slot]
    if cut_short:
        warn_user(
            f"{cut_short} slip lines are cut short: release 0.2 and earlier did not store where an "
            "annihilated dislocation ended. Run the test again to see them whole."
        )
    return ends

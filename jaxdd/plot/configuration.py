"""Dislocations as ⊥ glyphs, with the bar along the Burgers vector."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from jaxdd.model.system import System
from jaxdd.plot.style import COLOURS

_GLYPH = Path([(-1, 0), (1, 0), (0, 0), (0, 1.4)], [Path.MOVETO, Path.LINETO] * 2)
_MOST_IN_LEGEND = 6


def draw_configuration(ax: Axes, system: System, unit: str = "b") -> None:
    burgers = np.asarray(system.burgers)
    present = burgers.any(axis=1)
    positions = _wrap_and_frame(ax, system, np.asarray(system.positions)[present])
    degrees = np.degrees(np.arctan2(burgers[present, 1], burgers[present, 0])).round() % 360
    size = np.clip(150 / np.sqrt(max(len(positions), 1)), 3, 12)
    # Opposite signs of one slip system get neighbouring colours.
    angles = sorted(set(degrees.tolist()), key=lambda angle: (angle % 180, angle))
    for k, angle in enumerate(angles):
        ax.plot(
            *positions[degrees == angle].T,
            linestyle="none",
            marker=MarkerStyle(_GLYPH, transform=Affine2D().rotate_deg(angle)),
            markersize=size,
            markeredgewidth=size / 9,
            color=COLOURS[k % len(COLOURS)],
            clip_on=False,
            label=f"b at {angle:.0f}°",
        )
    pinned = positions[np.asarray(system.pinned)[present]]
    if len(pinned):
        ax.plot(*pinned.T, "ko", fillstyle="none", markersize=1.4 * size, label="pinned")
    if 0 < len(angles) <= _MOST_IN_LEGEND:
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False)
    ax.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")


def _wrap_and_frame(ax: Axes, system: System, positions: np.ndarray) -> np.ndarray:
    """Positions wrapped into [0, L), or into [−L/2, L/2) if that holds more of them as they are."""
    positions, cell = positions.copy(), system.cell
    sides = {axis: float(cell._sides()[axis]) for axis in (0, 1) if cell._periodic[axis]}

    def inside(start: float) -> int:
        return sum(
            np.sum(np.floor(positions[:, a] / side - start) == 0) for a, side in sides.items()
        )

    start = max((0.0, -0.5), key=inside)
    for axis, side in sides.items():
        positions[:, axis] -= side * np.floor(positions[:, axis] / side - start)
        (ax.set_xlim, ax.set_ylim)[axis](start * side, (start + 1) * side)
    if len(sides) != 1:
        ax.set_aspect("equal", adjustable="box" if sides else "datalim")
    return positions

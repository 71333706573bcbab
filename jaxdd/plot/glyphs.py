"""Dislocations as ⊥ glyphs, with the bar along the Burgers vector; and screws as dots."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path
from matplotlib.transforms import Affine2D, Bbox, TransformedBbox

from jaxdd.analysis.region import Region
from jaxdd.model.system import System
from jaxdd.plot.style import COLOURS

MOST_IN_LEGEND = 6
_EDGE = Path([(-1, 0), (1, 0), (0, 0), (0, 1.4)], [Path.MOVETO, Path.LINETO] * 2)
_MIXED = Path.make_compound_path(_EDGE, Path.circle(radius=0.45))
_OVERHANG = 0.03  # of the axes
_SCREW = 360  # in place of the angle of the edge part, where there is none
_PER_SIGN = 1000  # what the sign of the screw part counts in a kind


def kinds_of(burgers: Any) -> np.ndarray:
    """Number the glyphs: the edge part's angle in degrees, plus 1000 times the screw part's sign.

    An empty slot gets NaN.
    """
    burgers = np.asarray(burgers)
    shown = np.where(
        abs(burgers) > 1e-2 * np.linalg.norm(burgers, axis=-1, keepdims=True), burgers, 0
    )
    degrees = np.degrees(np.arctan2(burgers[..., 1], burgers[..., 0])).round() % 360
    degrees = np.where(shown[..., :2].any(axis=-1), degrees, _SCREW)
    kinds = degrees + _PER_SIGN * np.sign(shown[..., 2:].sum(axis=-1))
    return np.where(burgers.any(axis=-1), kinds, np.nan)


def empty_glyphs(ax: Axes, kinds: np.ndarray, colour: str | None = None) -> dict[float, Line2D]:
    """Create an empty set of markers for each of the `kinds_of` that occurs."""
    size = np.clip(110 / np.sqrt(np.isfinite(kinds).sum(axis=-1).max(initial=1)), 2, 12)

    def order(kind: float) -> tuple[float, ...]:
        """Give opposite signs of one slip system neighbouring colours."""
        screw, angle = divmod(kind, _PER_SIGN)
        if angle == _SCREW:
            return 180, 0, -screw
        return angle % 180, -screw if angle < 180 else screw, angle

    found = sorted(np.unique(kinds[np.isfinite(kinds)]), key=order)
    # With many orientations, as in a polycrystal, the glyphs tell them better than a legend would.
    is_few = len(found) <= MOST_IN_LEGEND

    def glyphs(number: int, kind: float) -> Line2D:
        screw, angle = divmod(kind, _PER_SIGN)
        name, sign = f"b at {angle:.0f}°", "+" if screw > 0 else "−"
        shape = MarkerStyle(_MIXED if screw else _EDGE, transform=Affine2D().rotate_deg(angle))
        if angle == _SCREW:
            name, shape = "screw", MarkerStyle("o", transform=Affine2D().scale(0.5))
        (line,) = ax.plot(
            [],
            [],
            linestyle="none",
            marker=shape,
            markersize=size,
            markeredgewidth=size / 8,
            markerfacecolor="white" if screw < 0 else None,
            color=colour or COLOURS[number if is_few else 0],
            in_layout=False,
            zorder=3,
            label=(f"{name}, {sign}z" if screw else name) if is_few else "",
        )
        # A glyph on the frame shows whole; but those that a zoom leaves outside do not show.
        line.set_clip_box(TransformedBbox(Bbox.unit().padded(_OVERHANG), ax.transAxes))
        return line

    return {kind: glyphs(number, kind) for number, kind in enumerate(found)}


def draw_glyphs(ax: Axes, system: System, region: Region, colour: str | None = None) -> None:
    positions, kinds = region.wrapped(np.asarray(system.positions)), kinds_of(system.burgers)
    size = 0.0
    for kind, glyphs in empty_glyphs(ax, kinds, colour).items():
        glyphs.set_data(*positions[kinds == kind].T)
        size = glyphs.get_markersize()
    pinned = positions[np.asarray(system.pinned) & np.isfinite(kinds)]
    if len(pinned):
        ax.plot(*pinned.T, "ko", fillstyle="none", markersize=1.4 * size, label="pinned")

"""Dislocations as ⊥ glyphs, with the bar along the Burgers vector."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path
from matplotlib.transforms import Affine2D, ScaledTranslation

from jaxdd.analysis.region import Region
from jaxdd.api.crystal.builder import Crystal
from jaxdd.base.host import beside_its_data
from jaxdd.base.parts import overrides
from jaxdd.elasticity.cells.cell import Cell
from jaxdd.mechanisms.mechanism import Mechanism, has_sites
from jaxdd.mechanisms.roles import Roles
from jaxdd.model.system import System, check_system
from jaxdd.plot.style import COLOURS, mark_lengths, new_axes
from jaxdd.results.outcome import Outcome
from jaxdd.results.relaxation import Relaxation

_GLYPH = Path([(-1, 0), (1, 0), (0, 0), (0, 1.4)], [Path.MOVETO, Path.LINETO] * 2)
_MOST_IN_LEGEND = 6
_FLATTEST, _FEWEST_IN_A_CLOUD = 2.5, 8
MARGIN = 0.06  # around the dislocations where the cell is open


@beside_its_data
def configuration(system: System | Crystal | Outcome, ax: Axes | None = None) -> Axes:
    """The dislocations as ⊥ glyphs, wrapped into the cell.

    The bar of each lies along its Burgers vector, and the stem points to its extra half plane. Of a
    relaxation, the title says how many escaped; those are not drawn.

    Args:
        system: one system; or one crystal or result, which also shows its mechanisms, such as
            obstacles and sources.
        ax: the Axes to draw on; by default those of a new figure.

    Returns:
        The Axes.

    Examples:
        >>> dd.plot.configuration(dd.random_system(100)).get_xlabel()
        'x (b)'
    """
    content, mechanisms, system = system, mechanisms_of(system), one_system(system)
    ax, region = new_axes(ax, (4.4, 4.6)), region_with(mechanisms, system)
    for each in mechanisms:
        each.draw(ax, region.wrapped)
    draw_glyphs(ax, system, region)
    frame(ax, system, region)
    add_legend(ax)
    ax.set_title(escapes_in(content) or ax.get_title())
    return ax


def escapes_in(content: Any) -> str:
    if not isinstance(content, Relaxation) or not (count := np.asarray(content.escaped).sum()):
        return ""
    return f"{count} of {np.asarray(content.start_burgers).any(axis=-1).sum()} escaped"


def mechanisms_of(content: Any) -> Any:
    return getattr(content, "mechanisms", ())


def walls_of(content: Any) -> tuple[Mechanism, ...]:
    return tuple(each for each in Roles(mechanisms_of(content)).hard_stops if not has_sites(each))


def region_with(mechanisms: Any, system: System) -> Region:
    sites = [each.positions for each in mechanisms if has_sites(each)]
    sites += [each.outline() for each in Roles(mechanisms).hard_stops]
    points = np.concatenate([system.positions, *sites])
    marks = np.ones_like(points)
    marks[: len(system.positions)] = system.burgers
    return Region.around(system._with(positions=points, burgers=marks), MARGIN)


def one_system(content: Any) -> System:
    system = check_system(content.system if isinstance(content, Outcome | Crystal) else content)
    if system.members is not None:
        raise ValueError("This figure shows one system; pick a member, such as result[0].")
    return system


def frame(ax: Axes, system: System, region: Region) -> None:
    low, high, size = region.low, region.high, region.sides.max()
    if overrides(system.cell, Cell, "draw"):
        system.cell.draw(ax)
        # A boundary is brought into view, unless that would make the dislocations a speck.
        for corner in ax.dataLim.get_points():
            is_near = ~region.periodic & (abs(corner - (region.low + region.high) / 2) < 3 * size)
            low = np.where(is_near, np.minimum(low, corner - MARGIN * size), low)
            high = np.where(is_near, np.maximum(high, corner + MARGIN * size), high)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    mark_lengths(ax, system, "x", "y")
    ax.set_aspect("equal")
    if system.cell.sides()[0] is None and not overrides(system.cell, Cell, "draw"):
        _widen_a_strip(ax, system, region)


def _widen_a_strip(ax: Axes, system: System, region: Region) -> None:
    """Glide draws a cloud out along its slip planes, which at one scale would hide it."""
    bottom, top = region.covered[:, 1]
    height = region.sides[1] if region.periodic[1] else top - bottom
    is_cloud = np.asarray(system.burgers).any(axis=-1).sum() > _FEWEST_IN_A_CLOUD
    if is_cloud and region.sides[0] > _FLATTEST * height > 0:
        if not region.periodic[1]:
            ax.set_ylim(bottom - MARGIN * height, top + MARGIN * height)
        ax.set_aspect("auto")
        ax.set_box_aspect(3 / 4)
        ax.set_xlabel(f"{ax.get_xlabel()}, compressed")


def add_legend(ax: Axes) -> None:
    if 0 < len(ax.get_legend_handles_labels()[0]) <= _MOST_IN_LEGEND + 3:
        # A fixed distance below the axes clears their label, however flat they are.
        below = ax.transAxes + ScaledTranslation(0, -0.42, ax.figure.dpi_scale_trans)
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            ncols=3,
            frameon=False,
        )


def angles_of(burgers: Any) -> np.ndarray:
    """Return the angle of each Burgers vector in whole degrees; NaN for empty slots."""
    burgers = np.asarray(burgers)
    degrees = np.degrees(np.arctan2(burgers[..., 1], burgers[..., 0])).round() % 360
    return np.where(burgers.any(axis=-1), degrees, np.nan)


def empty_glyphs(ax: Axes, angles: np.ndarray, colour: str | None = None) -> dict[float, Line2D]:
    """Create an empty set of markers for each angle that occurs."""
    size = np.clip(110 / np.sqrt(np.isfinite(angles).sum(axis=-1).max(initial=1)), 2, 12)
    # Opposite signs of one slip system get neighbouring colours.
    kinds = sorted(np.unique(angles[np.isfinite(angles)]), key=lambda angle: (angle % 180, angle))
    # With many orientations, as in a polycrystal, the glyphs tell them better than a legend would.
    colour = colour or (COLOURS[0] if len(kinds) > _MOST_IN_LEGEND else None)
    return {
        angle: ax.plot(
            [],
            [],
            linestyle="none",
            marker=MarkerStyle(_GLYPH, transform=Affine2D().rotate_deg(angle)),
            markersize=size,
            markeredgewidth=size / 9,
            color=colour or COLOURS[k % len(COLOURS)],
            clip_on=False,
            label=f"b at {angle:.0f}°" if len(kinds) <= _MOST_IN_LEGEND else "",
        )[0]
        for k, angle in enumerate(kinds)
    }


def draw_glyphs(ax: Axes, system: System, region: Region, colour: str | None = None) -> None:
    positions, angles = region.wrapped(np.asarray(system.positions)), angles_of(system.burgers)
    size = 0.0
    for angle, glyphs in empty_glyphs(ax, angles, colour).items():
        glyphs.set_data(*positions[angles == angle].T)
        size = glyphs.get_markersize()
    pinned = positions[np.asarray(system.pinned) & np.isfinite(angles)]
    if len(pinned):
        ax.plot(*pinned.T, "ko", fillstyle="none", markersize=1.4 * size, label="pinned")

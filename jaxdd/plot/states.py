"""Pictures of a state: its dislocations, its sites and boundaries, and the slip that led to it."""

from itertools import cycle
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from jaxdd.analysis.fields.segments import has_record_of_slip
from jaxdd.analysis.region import Region
from jaxdd.api.crystal.builder import Crystal
from jaxdd.base.host import beside_its_data
from jaxdd.base.parts import overrides
from jaxdd.elasticity.cells.cell import Cell
from jaxdd.mechanisms.mechanism import Mechanism, has_sites
from jaxdd.mechanisms.roles import Roles
from jaxdd.model.system import System, check_system
from jaxdd.plot.glyphs import MOST_IN_LEGEND, draw_glyphs
from jaxdd.plot.slip import draw_slip, paths_of
from jaxdd.plot.style import mark_lengths, new_axes
from jaxdd.results.evolution import Evolution
from jaxdd.results.outcome import Outcome
from jaxdd.results.relaxation import Relaxation

_FLATTEST, _FEWEST_IN_A_CLOUD = 2.5, 8
MARGIN = 0.06  # around the dislocations where the cell is open


@beside_its_data
def configuration(system: System | Crystal | Outcome, ax: Axes | None = None) -> Axes:
    """The dislocations as ⊥ glyphs, wrapped into the cell.

    The bar of each lies along its Burgers vector, and the stem points to its extra half plane. A
    screw part is a dot, which is filled if it points at the reader. Of a relaxation, the title
    says how many escaped; those are not drawn.

    Args:
        system: one system; or one crystal or result, which also shows its mechanisms, such as
            obstacles and sources. A run with sources shows its slip lines too.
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
    if has_nucleated(content) and has_record_of_slip(content):
        draw_slip(ax, paths_of(cast(Evolution, content)), region)
    draw_glyphs(ax, system, region)
    _ring_marked(ax, mechanisms, system, region)
    frame(ax, system, region)
    add_legend(ax)
    ax.set_title(escapes_in(content) or ax.get_title())
    return ax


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
    system, paths = one_system(result), paths_of(result)
    ax, region = new_axes(ax, (4.4, 4.6)), region_with(result.mechanisms, system)
    for each in walls_of(result):
        each.draw(ax, region.wrapped)
    draw_slip(ax, paths, region)
    draw_glyphs(ax, system, region)
    frame(ax, system, region)
    add_legend(ax)
    return ax


def _ring_marked(ax: Axes, mechanisms: Any, system: System, region: Region) -> None:
    """Ring the dislocations that mechanisms mark, such as those in junctions."""
    marked = [kind for each in mechanisms for kind in each.marked(system).items()]
    size = float(np.clip(120 / np.sqrt(np.asarray(system.burgers).any(axis=1).sum() + 1), 4, 12))
    style: Any = {
        "markersize": size,
        "markeredgewidth": size / 10,
        "fillstyle": "none",
        "zorder": 3,
    }
    for (words, flags), marker in zip(marked, cycle("os^v"), strict=False):
        if np.any(flags):
            x, y = region.wrapped(np.asarray(system.positions)[np.asarray(flags)]).T
            ax.plot(x, y, marker, color="black", label=words, **style)


def has_nucleated(content: Any) -> bool:
    log = content.reactions if isinstance(content, Evolution) else None
    return log is not None and bool(np.any(np.asarray(log.added) > 0))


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
    marks[: len(system.positions)] = np.any(system.burgers, axis=1, keepdims=True)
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
    if 0 < len(ax.get_legend_handles_labels()[0]) <= MOST_IN_LEGEND + 4:
        # A fixed distance below the axes clears their label, however flat they are.
        below = ax.transAxes + ScaledTranslation(0, -0.42, ax.figure.dpi_scale_trans)
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            ncols=3,
            frameon=False,
        )

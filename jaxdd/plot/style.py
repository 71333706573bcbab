"""The colours, units and axes that all figures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator

from jaxdd.base.quantities import physical
from jaxdd.model.system import System

# Okabe and Ito's colours, which readers with any colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
# Colour maps that suit the same readers: blue to red through white, and one of rising lightness.
SIGNED, RISING = "RdBu_r", "viridis"
DARKENING = "YlOrBr"  # from white, under black glyphs


def new_axes(ax: Any, size: tuple[float, float] = (4.8, 3.6), columns: int = 1) -> Any:
    """Return `ax`, or if that is None, Axes in a new pyplot figure, which a notebook shows."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(1, columns, figsize=size, layout="constrained")[1]


# Axis units for a system without a material: first the usual unit, then that for a cell of side 1,
# whose lengths are in units of its side L, as in .dconf files.
_PLAIN_UNITS = {
    "1": ("", "b/L"),  # of a strain
    "b": ("b", "L"),
    "b^2": ("b²", "bL"),  # of an avalanche's size
    "1/b^2": ("b$^{-2}$", "L$^{-2}$"),
    "D": ("D", "Db/L"),
    "B/D": ("B/D", "BL²/Db²"),
    "D b": ("Db", "Db²/L"),
    "D b/B": ("Db/B", "Db²/BL"),
    "D b^0.5": ("D√b", "Db/√L"),
    "D b^2": ("Db²", "Db²"),
}


def unit_of(system: System | None, label: str, numbers: Any = 0.0) -> tuple[float, str]:
    """Return the factor that converts the model unit `label` for a figure, and the unit shown."""
    if system is not None and system.material is not None:
        return physical(label, system.material, numbers)
    side = None if system is None else system.cell.sides()[0]
    return 1.0, _PLAIN_UNITS[label][side is not None and bool(np.all(np.asarray(side) == 1))]


def titled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


class _InOtherUnit(AutoLocator):
    def __init__(self, factor: float) -> None:
        super().__init__()
        self._factor = factor

    def tick_values(self, vmin: float, vmax: float) -> Any:
        return np.divide(
            super().tick_values(vmin * self._factor, vmax * self._factor), self._factor
        )


def mark_lengths(ax: Axes, system: System, x: str, y: str) -> None:
    """Label both axes as lengths, in physical units if the system has a material.

    Only the ticks are converted, so that cells, mechanisms and users can draw in model units.
    """
    factor, unit = unit_of(system, "b")
    ax.set(xlabel=titled(x, unit), ylabel=titled(y, unit))
    for axis in (ax.xaxis, ax.yaxis) if factor != 1 else ():
        axis.set_major_locator(_InOtherUnit(factor))
        axis.set_major_formatter(lambda value, _: f"{value * factor:.6g}".replace("-", "−"))


def draw_lines(ax: Axes, x: Any, y: Any, colour: str, label: str | None = None) -> None:
    """Draw one curve; for an ensemble, the first member's in full and the others faintly."""
    x, y = np.atleast_2d(np.asarray(x)), np.atleast_2d(np.asarray(y))
    ax.plot(x[1:].T, y[1:].T, color=colour, linewidth=0.6, alpha=0.3)
    ax.plot(x[0], y[0], color=colour, label=label)


def next_colour(ax: Axes) -> str:
    return COLOURS[len({str(line.get_color()) for line in ax.lines}) % len(COLOURS)]


def finished(ax: Axes, **names: Any) -> Axes:
    """Set the labels and scales, and add a legend if any curve has a name."""
    ax.set(**names)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax

"""The one picture that a command leaves beside its result."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdd.plot.configuration import draw_configuration
from jaxdd.plot.style import COLOURS, draw_lines
from jaxdd.simulate.results import Evolution, Relaxation
from jaxdd.solvers.status import WORDS, Status


def overview(result: Any, unit: str) -> Figure:
    """The start and the end of one member; then the curves, or an ensemble's energies."""
    evolved = isinstance(result, Evolution)
    panels = 3 if evolved or (result.system.members or 1) > 1 else 2
    figure = Figure(figsize=(4.4 * panels, 4.8), layout="constrained")
    axes = figure.subplots(1, panels)
    shown, name = result, "Start"
    if result.system.members is not None:
        member = int(np.argmax(result.status != WORDS[Status.NOT_FINITE]))
        shown, name = result[member], f"Member {member}: start"
    draw_configuration(axes[0], shown.system._with(positions=shown.start_positions), unit)
    draw_configuration(axes[1], shown.system, unit)
    axes[0].set_title(name)
    axes[1].set_title(f"End: {shown.status}")
    if evolved:
        _draw_curves(axes[2], result)
    elif panels == 3:
        _draw_energies(axes[2], result)
    return figure


def _draw_curves(ax: Axes, result: Evolution) -> None:
    """Stress against strain, or under a constant stress the mean speed against time."""
    if np.ptp(np.asarray(result.stress), axis=-1).any():
        draw_lines(ax, result.strain, result.stress, COLOURS[0])
        ax.set(xlabel="plastic strain", ylabel="stress (D)", title="Stress against strain")
        ax.locator_params(axis="x", nbins=5)
    else:
        draw_lines(ax, result.time, result.mean_speed, COLOURS[0])
        ax.set(xlabel="time (B/D)", ylabel="mean speed (bD/B)", title="Mean speed against time")
        if np.any((result.time > 0) & (result.mean_speed > 0)):
            ax.set_xscale("log", nonpositive="mask")
            ax.set_yscale("log", nonpositive="mask")


def _draw_energies(ax: Axes, result: Relaxation) -> None:
    counts = np.asarray(result.system.burgers).any(axis=-1).sum(axis=-1)
    energies = np.asarray(result.energy) / np.maximum(counts, 1)
    finite, status = np.isfinite(energies), result.status
    kinds = sorted(set(status[finite]))
    if kinds:
        groups = [energies[finite & (status == kind)] for kind in kinds]
        bins = int(np.clip(2 * np.sqrt(len(energies)), 4, 40))
        colours = COLOURS[: len(kinds)]
        ax.hist(groups, bins, stacked=True, label=kinds, color=colours, edgecolor="white")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), frameon=False)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="final energy per dislocation (Db²)", ylabel="members")
    ax.set_title(f"All {len(energies)} members")

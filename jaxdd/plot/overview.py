"""The one picture that a command leaves beside its result."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdd.plot.configuration import draw_configuration
from jaxdd.plot.style import COLOURS
from jaxdd.simulate.results import Relaxation


def overview(result: Any, unit: str) -> Figure:
    """The start and the end of one member; for an ensemble, also everyone's final energy."""
    several = (result.system.members or 1) > 1
    figure = Figure(figsize=(13 if several else 9, 4.8), layout="constrained")
    axes = figure.subplots(1, 3 if several else 2)
    shown, name = result, "Start"
    if result.system.members is not None:
        member = int(np.argmax(np.isfinite(result.energy)))
        shown, name = result[member], f"Member {member}: start"
    draw_configuration(axes[0], shown.system._with(positions=shown.start_positions), unit)
    draw_configuration(axes[1], shown.system, unit)
    axes[0].set_title(name)
    axes[1].set_title(f"After {shown.steps} steps: {shown.status}")
    if several:
        _draw_energies(axes[2], result)
    return figure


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

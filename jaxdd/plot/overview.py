"""The one picture that a command leaves beside its result."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdd.analysis.specimens import has_cracks
from jaxdd.model.system import with_units_of
from jaxdd.plot.curves import (
    convergence,
    crack_tip,
    creep,
    density_strain,
    force_displacement,
    stress_strain,
)
from jaxdd.plot.states import configuration, escapes_in, has_nucleated
from jaxdd.plot.style import COLOURS, unit_of
from jaxdd.results.evolution import Evolution, load_on_faces
from jaxdd.results.outcome import verdicts_of
from jaxdd.results.relaxation import Relaxation
from jaxdd.results.status import WORDS, Status


def overview(result: Any, members: int | None) -> Figure:
    """Draw the start and the end of one member, then a run's curves or an ensemble's energies.

    Where sources have made the dislocations, the density takes the place of the start.
    `members` is the size of the whole ensemble, of which `result` may hold only the first few.
    """
    evolved = isinstance(result, Evolution)
    panels = 3 if evolved or (result.system.members or 1) > 1 else 2
    # Fixed margins, since laying out would draw everything twice.
    margins = {"left": 0.2 / panels, "right": 1 - 0.05 / panels, "bottom": 0.24, "top": 0.93}
    figure = Figure(figsize=(4.6 * panels, 5.2))
    axes = figure.subplots(1, panels, gridspec_kw=margins | {"wspace": 0.27})
    shown, name = result, ""
    if result.system.members is not None:
        member = int(np.argmax(result.status != WORDS[Status.NOT_FINITE]))
        shown, name = result[member], f"Member {member}"
    if has_nucleated(result) and np.isfinite(result.strain).all(axis=-1).any():
        _draw_state(axes[0], shown, f"{name or 'End'}: {_ending(shown)}")
        of_all = axes[1:]
        density_strain(result, axes[2])
    else:
        _draw_state(axes[0], _at_start(shown), f"{name}: start" if name else "Start")
        _draw_state(axes[1], shown, f"End: {_ending(shown)}")
        of_all = axes[2:]
    if evolved:
        _draw_curves(of_all[0], result)
    elif panels == 3:
        _draw_energies(of_all[0], result)
    drawn = result.system.members
    for ax in of_all if members is not None else ():
        ax.set_title(
            f"All {members} members"
            if drawn == members
            else f"The first {drawn} of {members} members"
        )
    return figure


def _at_start(result: Any) -> Any:
    burgers = result.system.burgers if result.start_burgers is None else result.start_burgers
    start = result.system._with(positions=result.start_positions, burgers=burgers)
    return result._with(system=with_units_of(result.system, start), reactions=None)


def _draw_state(ax: Axes, result: Any, title: str) -> None:
    if np.isfinite(result.system.positions).all():
        configuration(result, ax)
    ax.set_title(title)


def _ending(result: Any) -> str:
    words = str(verdicts_of(result))
    if isinstance(result, Evolution) and result.yielded and not np.any(result.time):
        factor, unit = unit_of(result.system, "D")
        return f"{words} at {factor * float(result.end_stress):.4g} {unit}"
    return f"{words}; {escapes}" if (escapes := escapes_in(result)) else words


def _draw_curves(ax: Axes, result: Evolution) -> None:
    """Plot stress against strain or, under a constant stress, the strain or speed against time."""
    load = load_on_faces(result)
    if not np.isfinite(result.strain).all(axis=-1).any():
        ax.set_axis_off()
    elif has_cracks(result.system) and result.positions is not None and np.ptp(result.stress):
        crack_tip(result, ax)
    elif load and result.modulus is not None and not load.conjugates.is_stretch:
        force_displacement(result, ax)
    elif np.ptp(np.asarray(result.stress), axis=-1).any() or not np.any(result.time):
        stress_strain(result, ax)
    elif has_nucleated(result):  # it moves in bursts, between which its speed says nothing
        creep(result, ax)
    else:
        convergence(result, ax)


def _draw_energies(ax: Axes, result: Relaxation) -> None:
    counts = np.asarray(result.system.burgers).any(axis=-1).sum(axis=-1)
    factor, unit = unit_of(result.system, "D b^2")
    energies = factor * np.asarray(result.energy) / np.maximum(counts, 1)
    finite, status = np.isfinite(energies), verdicts_of(result)
    kinds = sorted(set(status[finite]))
    if kinds:
        groups = [energies[finite & (status == kind)] for kind in kinds]
        bins = int(np.clip(2 * np.sqrt(len(energies)), 4, 40))
        colours = COLOURS[: len(kinds)]
        ax.hist(groups, bins, stacked=True, label=kinds, color=colours, edgecolor="white")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), frameon=False)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=f"final energy per dislocation ({unit})", ylabel="members")

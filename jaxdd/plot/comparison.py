"""The figures of Huang and Dai, for any set of methods."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from jaxdd.api.paper import STRAIN, Timed, whole_energy
from jaxdd.plot.style import COLOURS, draw_lines
from jaxdd.results.evolution import Evolution
from jaxdd.results.outcome import verdicts_of


def relaxation_figure(case: int, trials: Mapping[str, Timed]) -> Figure:
    """Plot member 0's energy, error and mean speed against steps, force evaluations and time."""
    figure = Figure(figsize=(12, 9), layout="constrained")
    axes = figure.subplots(3, 3, sharex="col", sharey="row")
    for k, (name, trial) in enumerate(trials.items()):
        first = trial.relaxation[0]
        history = first.history
        assert history is not None
        positions, cost = np.asarray(history.positions), np.asarray(history.force_evaluations)
        error = np.linalg.norm(positions - positions[-1], axis=-1).mean(axis=-1)
        curves = (
            whole_energy(first, positions),
            np.where(error > 0, error, np.nan),
            history.mean_speed,
        )
        # Mark an unfinished run, which would otherwise seem to converge to its own last step.
        label = name if first.converged else f"{name} ({verdicts_of(first)})"
        for row, y in zip(axes, curves, strict=True):
            efforts = np.asarray(history.steps) + 1, cost, cost * trial.seconds_per_evaluation
            for ax, x in zip(row, efforts, strict=True):
                draw_lines(ax, x, y, COLOURS[k % len(COLOURS)], label)
    for ax, label in zip(axes[-1], ("step + 1", "force evaluations", "wall time (s)"), strict=True):
        ax.set(xlabel=label, xscale="log")
    axes[0, 0].set(ylabel="energy (Db²)")
    axes[1, 0].set(ylabel="mean distance from the final state (b)", yscale="log")
    axes[2, 0].set(ylabel="mean speed (bD/B)", yscale="log")
    axes[0, -1].legend()
    figure.suptitle(f"Case {case}: relaxation of member 0")
    return figure


def loading_figure(case: int, loadings: Mapping[str, Evolution]) -> Figure:
    figure = Figure(figsize=(6.5, 4.8), layout="constrained")
    ax = figure.subplots()
    for k, (name, loading) in enumerate(loadings.items()):
        draw_lines(ax, loading.strain, loading.stress, COLOURS[k % len(COLOURS)], name)
    ax.set(xlabel="plastic shear strain γ", ylabel="σxy (D)", xlim=(-0.02 * STRAIN, STRAIN))
    ax.set_title(f"Case {case}: loading (member 0 in full, the others faint)")
    ax.legend()
    return figure

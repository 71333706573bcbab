"""Make the tables and figures of docs/paper.md.

    scripts/run python scripts/paper.py

Every simulation has a run folder, so the same command resumes after a stop.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from validation.estimates import bootstrap
from validation.page import Page, panels, with_error
from validation.paper_runs import METHODS, RELAXING_STEPS, Runs

import jaxdd as dd
from jaxdd.api.paper import STRAIN, stress_at_the_strain, whole_energy
from jaxdd.plot.style import COLOURS

ROOT = Path(__file__).resolve().parent.parent
_TITLES = {1: "Case 1: infinite", 2: "Case 2: periodic in x", 3: "Case 3: image sum"}


def whole_energies(result: dd.Relaxation) -> np.ndarray:
    """Along each history. What escapes is so far off that only its own energy is missing."""
    assert result.history is not None
    energies, positions = np.array(result.history.energy), np.asarray(result.history.positions)
    for member in np.flatnonzero(np.any(result.escaped, axis=1)):
        energies[member] = whole_energy(result[member], positions[member])
    return energies


def steps_to_reach(result: dd.Relaxation, targets: np.ndarray) -> np.ndarray:
    """The first kept step of each member with so low an energy; infinite if there is none."""
    assert result.history is not None
    is_low = whole_energies(result) <= targets[:, None] + 1e-9
    steps = np.take_along_axis(np.asarray(result.history.steps), is_low.argmax(axis=1)[:, None], 1)
    return np.where(is_low.any(axis=1), steps[:, 0], np.inf)


def count(value: float) -> str:
    return f"{value:,.0f}" if np.isfinite(value) else f"over {RELAXING_STEPS:,}"


def median_curve(grid: np.ndarray, x: Any, y: Any, **beyond: float) -> np.ndarray:
    """As far as half of the members got."""
    curves = np.array([np.interp(grid, *each, **beyond) for each in zip(x, y, strict=True)])
    enough = np.isfinite(curves).mean(axis=0) >= 0.5
    return np.where(enough, np.nanmedian(np.where(enough, curves, 0), axis=0), np.nan)


def relaxing(runs: Runs, cases: list[int], page: Page) -> None:
    (figure, axes), rows = panels(2, len(cases), sharex=True, squeeze=False), []
    for case, (upper, lower) in zip(cases, axes.T, strict=True):
        targets = whole_energy(runs.relaxation(case, "rkf45"))
        at_rest = whole_energy(runs.relaxation(case, "rosenbrock"))
        grid = np.geomspace(1, np.max(runs.relaxation(case, "rkf45").steps), 200)
        for method, colour in zip(METHODS, COLOURS, strict=False):
            result = runs.relaxation(case, method)
            history: Any = result.history
            above = bootstrap(np.median, whole_energy(result) - at_rest)
            rows.append(
                [
                    case,
                    f"`{method}`",
                    np.sum(result.converged),
                    *(count(np.median(n)) for n in (result.steps, result.force_evaluations)),
                    "0" if method == "rosenbrock" else with_error(*above),
                    f"{np.median(history.mean_speed[:, -1]):.0e}".replace("e-0", "e-"),
                    count(np.median(steps_to_reach(result, targets))),
                ]
            )
            steps, energies = np.asarray(history.steps), whole_energies(result) - at_rest[:, None]
            shown = (grid >= np.median(steps[:, 1])) & (grid <= np.median(result.steps))
            for ax, curves in (upper, energies), (lower, history.mean_speed):
                ax.plot(
                    grid[shown], median_curve(grid, steps, curves)[shown], c=colour, label=method
                )
        upper.axhline(0, color="grey", linewidth=0.5)
        upper.set(title=_TITLES[case], xscale="log")
        lower.set(xlabel="step", yscale="log")
    axes[0, 0].set_ylabel("energy above the true rest (Db²)")
    axes[1, 0].set_ylabel("mean speed (Db/B)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    head = ["Case", "Method", "Converged", "Steps", "Force evaluations", "Energy", "Mean speed"]
    page.put_table("relaxing", [*head, "Steps to match RKF45"], rows)
    page.put_figure("relaxing", figure)


def loading(runs: Runs, cases: list[int], page: Page) -> None:
    (figure, axes), rows = panels(1, len(cases), squeeze=False), []
    grid = np.linspace(0, STRAIN * (1 - 1e-3), 200)
    for case, ax in zip(cases, axes[0], strict=True):
        true = stress_at_the_strain(runs.loading(case, "rosenbrock"))
        for method, colour in zip([*METHODS, "slow-ramp"], COLOURS, strict=False):
            result = runs.loading(case, method)
            stress = stress_at_the_strain(result)
            ratios = (stress / true)[np.isfinite(stress)]
            is_true, is_empty = method == "rosenbrock", len(ratios) == 0
            rows.append(
                [
                    case,
                    "A slow ramp" if method == "slow-ramp" else f"`{method}`",
                    len(ratios),
                    "–" if is_empty else f"{np.nanmedian(stress):.4f}",
                    "1"
                    if is_true
                    else "–"
                    if is_empty
                    else with_error(*bootstrap(np.median, ratios)),
                    0 if is_true else np.sum(ratios < 0.95),
                    count(np.median(result.force_evaluations)),
                ]
            )
            farthest = np.maximum.accumulate(np.asarray(result.strain), axis=1)
            curve = median_curve(grid, farthest, result.stress, right=np.nan)
            style = {"rosenbrock": "--", "slow-ramp": ":"}.get(method, "-")
            ax.plot(grid, curve, style, c=colour, label=method)
        ax.set(title=_TITLES[case], xlabel="plastic strain", ylim=(0, None))
        ax.locator_params(axis="x", nbins=4)
    axes[0, 0].set_ylabel("stress (D)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    head = ["Case", "Method", "Arrived", "Stress", "Over that of the true motion", "Over 5% lower"]
    page.put_table("loading", [*head, "Force evaluations"], rows)
    page.put_figure("loading", figure)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--folder", type=Path, default=ROOT / "runs/paper", help="of the runs")
    parser.add_argument(
        "--trial",
        action="store_true",
        help="run four systems of case 2 briefly, and fill a copy of the page in the folder",
    )
    options, page = parser.parse_args(), Page(ROOT / "docs/paper.md")
    if options.trial:
        page = page.copied_to(options.folder)
    runs = Runs(options.folder, 4 if options.trial else 64, options.trial)
    for section in relaxing, loading:
        section(runs, [2] if options.trial else [1, 2, 3], page)
    print(f"The tables and figures are in {page.path}.")


if __name__ == "__main__":
    main()

"""The tails of the distributions of internal stress and of speed."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes

import jaxdd as dd
from jaxdd.plot.style import COLOURS
from validation.avalanches import ENDLESS_STRAIN, TOP_STRESS
from validation.estimates import centres, decay_exponent, densities, mean_and_error
from validation.page import Page, panels, power_of_ten, with_error
from validation.study import DENSITY, Size, Study

POINTS = 2**14  # in each member
PROBING_CORE = 1e-3  # the core of the dynamics would cut the tail off at a stress of about 3
STRESS_EDGES = np.geomspace(0.01, 1000, 26)
STRESS_DECADES = (0.1, 1, 10)

RATES = (1e-8, 1e-9, 1e-10)
SNAPSHOTS = 64
STEP_ERROR = 1e-7  # the speeds are forces, which a stiff dipole's small error would swamp
SPEED_EDGES = np.geomspace(10, 1e10, 46)  # over the rate
SPEED_DECADES = (1e2, 1e3, 1e4, 1e5, 1e6)


def stress_densities(systems: dd.System, seed: int) -> np.ndarray:
    """Of |σxy| at random points, for each member."""
    points = np.random.default_rng(seed).random((POINTS, 2)) * float(systems.cell.lx[0])
    stress = dd.stress_field(systems.replace(core=PROBING_CORE), points)
    return densities(np.asarray(stress)[..., 0, 1], STRESS_EDGES)


def share_above(stress: float) -> float:
    """Of the plane, where the nearest dislocation's cos θ·cos 2θ/r alone exceeds ±`stress`."""
    return np.pi * DENSITY / (4 * stress**2)


def speed_densities(study: Study, size: Size, batch: int, rate: float) -> np.ndarray:
    """Of speed over rate, at evenly spaced stresses, for each member that does not flow."""
    stresses = np.linspace(0, TOP_STRESS, SNAPSHOTS + 1)[1:]
    protocol = dd.Ramp(rate, until_time=TOP_STRESS / rate, until_strain=ENDLESS_STRAIN)
    saving = {"times": stresses / rate, "keep_positions": True}
    method = dd.Rosenbrock(STEP_ERROR)
    run = study.loading(f"ramp-{rate}", size, batch, protocol, method=method, **saving)
    run = run[run.status == "reached the time"]
    speeds = [
        dd.glide_forces(run.system.replace(positions=run.positions[:, k]), stress=stress)
        for k, stress in enumerate(stresses)
    ]
    return densities(np.stack(speeds, axis=1) / rate, SPEED_EDGES)


def report(study: Study, page: Page) -> None:
    figure, (left, right) = panels(1, 2)
    _report_stress(study, study.sizes[1], page, left)
    _report_speed(study, study.sizes[0], page, right)
    for ax in left, right:
        ax.set(xscale="log", yscale="log", ylabel="probability density")
        ax.legend(frameon=False)
    page.put_figure("tails", figure)


def _report_stress(study: Study, size: Size, page: Page, ax: Axes) -> None:
    starts = {"random": study.random, "at rest": lambda *batch: study.relaxation(*batch).system}
    stress, rows = centres(STRESS_EDGES), []
    for (name, start), colour in zip(starts.items(), COLOURS, strict=False):
        batches = range(size.relaxed_batches)
        found = np.concatenate([stress_densities(start(size, k), k) for k in batches])
        ax.errorbar(stress, *mean_and_error(found), fmt="o", ms=3, color=colour, label=name)
        row = [name.capitalize(), size.n, len(found)]
        row += [with_error(*decay_exponent(stress, found, *d)) for d in pairwise(STRESS_DECADES)]
        for low in STRESS_DECADES[1:]:
            share = (found * np.diff(STRESS_EDGES))[:, stress > low].sum(axis=1)
            row.append(with_error(*mean_and_error(share / share_above(low))))
        rows.append(row)
    tail = stress[stress > STRESS_DECADES[0]]
    ax.plot(tail, 2 * share_above(tail) / tail, "k--", lw=1, label="πρ/2|τ|³")
    ax.set(xlabel="internal stress (D)", xlim=(0.008, 50), ylim=(1e-7, 20))
    head = [f"Exponent, {low} to {high}" for low, high in pairwise(STRESS_DECADES)]
    head += [f"Share above {low}, over the closed form" for low in STRESS_DECADES[1:]]
    page.put_table("stress tail", ["State", "N", "Members", *head], rows)


def _report_speed(study: Study, size: Size, page: Page, ax: Axes) -> None:
    speed, rows = centres(SPEED_EDGES), []
    for rate, colour in zip(RATES, COLOURS, strict=False):
        batches = range(size.relaxed_batches)
        found = np.concatenate([speed_densities(study, size, k, rate) for k in batches])
        label = f"rate {power_of_ten(rate)}"
        ax.errorbar(speed, *mean_and_error(found), fmt="o", ms=3, color=colour, label=label)
        exponents = (decay_exponent(speed, found, *decade) for decade in pairwise(SPEED_DECADES))
        rows.append([power_of_ten(rate), size.n, len(found), *(with_error(*e) for e in exponents)])
    tail = speed[(speed > SPEED_DECADES[0]) & (speed < SPEED_DECADES[-1])]
    ax.plot(tail, 1e-5 * (tail / tail[0]) ** -3, "k--", lw=1, label="slope −3")
    ax.set(xlabel="speed over the rate of stress (b/D)", xlim=(8, 1e8), ylim=(1e-14, 0.1))
    spans = [f"{power_of_ten(a)} to {power_of_ten(b)}" for a, b in pairwise(SPEED_DECADES)]
    page.put_table("speed tail", ["Rate", "N", "Members", *spans], rows)

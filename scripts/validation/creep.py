"""The strain rate after a sudden constant stress, from rest."""

from itertools import pairwise

import numpy as np

import jaxdd as dd
from jaxdd.plot.style import COLOURS
from validation.estimates import centres, decay_exponent, mean_and_error
from validation.page import Page, panels, power_of_ten, with_error
from validation.study import Size, Study

STRESSES = (0.01, 0.02, 0.03)
DECADES = (10, 100, 1000, 10_000)
TIMES = np.geomspace(1, DECADES[-1], 21)


def strain_rates(study: Study, size: Size, stress: float) -> np.ndarray:
    """Between the saved times, for each member."""
    protocol = dd.Creep(stress, until_time=TIMES[-1])
    strain = [
        study.loading(f"creep-{stress}", size, batch, protocol, times=TIMES).strain
        for batch in range(size.creep_batches)
    ]
    return np.diff(np.concatenate(strain)) / np.diff(TIMES)


def report(study: Study, page: Page) -> None:
    sizes = [size for size in study.sizes if size.creep_batches]
    figure, axes = panels(1, len(sizes), sharey=True)
    time, rows = centres(TIMES), []
    for size, ax in zip(sizes, axes, strict=True):
        for stress, colour in zip(STRESSES, COLOURS, strict=False):
            rates = strain_rates(study, size, stress)
            ax.errorbar(time, *mean_and_error(rates), fmt="o-", ms=3, color=colour, label=stress)
            exponents = (decay_exponent(time, rates, *decade) for decade in pairwise(DECADES))
            rows.append([size.n, len(rates), stress, *(with_error(*e) for e in exponents)])
        late = time[time > DECADES[1]]
        ax.plot(late, 2e-4 * (late / late[0]) ** (-2 / 3), "k--", lw=1, label="slope −2/3")
        ax.set(xscale="log", yscale="log", title=f"N = {size.n}", xlabel="time (B/D)")
    axes[0].set(ylabel="strain rate (D/B)")
    axes[0].legend(title="stress", frameon=False, loc="lower left")
    spans = [f"t = {power_of_ten(a)} to {power_of_ten(b)}" for a, b in pairwise(DECADES)]
    page.put_table("creep", ["N", "Members", "Stress", *spans], rows)
    page.put_figure("creep", figure)

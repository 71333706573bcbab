"""The decay of the mean speed, from random positions at zero stress."""

from itertools import pairwise

import numpy as np

from jaxdd.plot.style import COLOURS
from validation.estimates import bootstrap, decay_exponent, mean_and_error
from validation.page import Page, panels, power_of_ten, with_error
from validation.study import RELAXATION_TIMES, Study

DECADES = (10, 100, 1000, 10_000, 100_000)


def _time_of_decay(speeds: np.ndarray) -> float:
    """When the mean speed first falls faster than 1/t², as it does once N limits it."""
    log_time = np.log(RELAXATION_TIMES)
    steepness = -np.diff(np.log(speeds.mean(axis=0))) / np.diff(log_time)
    k, middles = np.argmax(steepness > 2), (log_time[1:] + log_time[:-1]) / 2
    return np.exp(np.interp(2, steepness[k - 1 : k + 1], middles[k - 1 : k + 1]))


def report(study: Study, page: Page) -> None:
    figure, ax = panels(1, 1)
    time, rows = RELAXATION_TIMES, []
    for size, colour in zip(study.sizes, COLOURS, strict=False):
        runs = (study.relaxation(size, batch) for batch in range(size.relaxed_batches))
        speeds = np.concatenate([run.mean_speed for run in runs])
        ax.errorbar(time, *mean_and_error(speeds), fmt="o-", ms=3, c=colour, label=f"N = {size.n}")
        exponents = [decay_exponent(time, speeds, *decade) for decade in pairwise(DECADES)]
        found = [*exponents, bootstrap(_time_of_decay, speeds)]
        rows.append([size.n, len(speeds), *(with_error(*each) for each in found)])
    ax.set(xscale="log", yscale="log", xlim=(0.1, 1e6), ylim=(1e-7, 1))
    ax.set(xlabel="time (B/D)", ylabel="mean speed (Db/B)")
    ax.legend(frameon=False)
    spans = [f"t = {power_of_ten(a)} to {power_of_ten(b)}" for a, b in pairwise(DECADES)]
    page.put_table("relaxation", ["N", "Members", *spans, "Cut-off time"], rows)
    page.put_figure("relaxation", figure)

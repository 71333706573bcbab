"""Avalanche sizes, by the ends of branches and by a speed threshold under a slow ramp."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

import jaxdd as dd
from jaxdd.analysis.avalanches import Avalanches
from jaxdd.plot.style import COLOURS
from validation.estimates import bootstrap
from validation.page import Page, panels, with_error
from validation.scaling import fit_scaling
from validation.study import Size, Study

TOP_STRESS = 0.015
RATE_TIMES_N = 1e-7
ENDLESS_STRAIN = 0.2  # ends the ramp of a member that flows
THRESHOLDS = (1e-3, 1e-2, 1e-1)  # of the sum of all speeds
BRANCH_ENDS = None  # in place of a threshold
STRESS_BINS = tuple(pairwise(np.linspace(0, TOP_STRESS, 4)))
MINIMUM, OTHER_MINIMA = 1.0, (0.3, 3.0, 10.0)  # of the sizes that are fitted
MAIN = {"Branch ends": BRANCH_ENDS, "Threshold": THRESHOLDS[0]}

Found = dict[float | None, Avalanches]


def gather(study: Study, size: Size) -> Found:
    """By each definition, in the same members."""
    quasi_static = dd.QuasiStatic(until_stress=TOP_STRESS)
    ramp = dd.Ramp(RATE_TIMES_N / size.n, until_stress=TOP_STRESS, until_strain=ENDLESS_STRAIN)
    steps = 200 * size.n  # all of which are saved
    batches: list[Found] = []
    done, part = 0, size
    while True:
        batch = len(batches)
        limit = study.loading("quasi-static", part, batch, quasi_static)
        slow = study.loading("ramp", part, batch, ramp, history=steps + 1, max_steps=steps)
        batches.append({speed: dd.avalanches(slow, speed / size.n) for speed in THRESHOLDS})
        batches[-1][BRANCH_ENDS] = dd.avalanches(limit)
        batches[-1] = {key: replace(a, member=a.member + done) for key, a in batches[-1].items()}
        found, done = (
            {k: _joined([each[k] for each in batches]) for k in batches[0]},
            done + part.members,
        )
        count = min(len(found[BRANCH_ENDS]), len(found[THRESHOLDS[0]]))
        if count >= size.avalanches:
            return found
        if len(batches) >= size.relaxed_batches:  # no other section needs a whole batch
            needed = math.ceil(done * (size.avalanches / count - 1)) + 1
            part = size._replace(members=min(needed, size.members))


def _joined(batches: list[Avalanches]) -> Avalanches:
    columns = zip(*(vars(batch).values() for batch in batches), strict=True)
    return Avalanches(*(None if c[0] is None else np.concatenate(c) for c in columns))


def report(study: Study, page: Page) -> None:
    found = {size.n: gather(study, size) for size in study.sizes}
    _report_samples(found, page)
    _report_bins(found, page)
    _report_scaling(found, page)
    _draw(found, page)


def _in_bin(found: Avalanches, low: float, high: float) -> Avalanches:
    return found[(found.stress >= low) & (found.stress < high)]


def _report_samples(found: dict[int, Found], page: Page) -> None:
    rows = []
    for n, each in found.items():
        ends, spells = each[BRANCH_ENDS], each[THRESHOLDS[0]]
        large = ends[ends.size >= MINIMUM]
        is_twin = (large.member[:, None] == spells.member) & (
            np.abs(large.stress[:, None] - spells.stress) < 1e-4
        )
        differences = np.where(is_twin, np.abs(spells.size / large.size[:, None] - 1), np.inf)
        counts = [len(each[key]) for key in (BRANCH_ENDS, *THRESHOLDS)]
        shares = is_twin.any(axis=1).mean(), np.median(differences.min(axis=1))
        rows.append([n, ends.member.max() + 1, *counts, *(f"{share:.1%}" for share in shares)])
    head = ["N", "Members", "Branch ends", *(f"Above {speed:g}/N" for speed in THRESHOLDS)]
    page.put_table("samples", [*head, "Found by both", "Median difference in size"], rows)


def _report_bins(found: dict[int, Found], page: Page) -> None:
    rows = []
    for n, each in found.items():
        for low, high in STRESS_BINS:
            rows.append([n, f"{low:g} to {high:g}"])
            for key in MAIN.values():
                fit = _in_bin(each[key], low, high).fit(MINIMUM)
                exponent = with_error(fit.exponent, fit.exponent_error)
                rows[-1] += [fit.count, exponent, with_error(fit.cutoff, fit.cutoff_error)]
    head = [[f"{name}: fitted", "τ", "s₀ (b²)"] for name in MAIN]
    page.put_table("bins", ["N", "Stress", *np.ravel(head)], rows)


def _report_scaling(found: dict[int, Found], page: Page) -> None:
    cases = [(BRANCH_ENDS, minimum, 1.0) for minimum in sorted((MINIMUM, *OTHER_MINIMA))]
    cases += [(BRANCH_ENDS, MINIMUM, None)]
    cases += [(speed, MINIMUM, 1.0) for speed in THRESHOLDS]
    rows = []
    for key, minimum, sharpness in cases:
        parts = [
            (a.size, np.full(len(a), n), a.stress, a.member) for n in found for a in [found[n][key]]
        ]
        fit = fit_scaling(*map(np.concatenate, zip(*parts, strict=True)), minimum, sharpness)
        name = "Branch ends" if key is BRANCH_ENDS else f"Above {key:g}/N"
        shape = with_error(*fit.sharpness) if sharpness is None else f"{sharpness:g}"
        numbers = *fit.exponents, fit.growth, fit.stress_scale
        rows.append([name, f"{minimum:g}", shape, *(with_error(*each) for each in numbers)])
    head = ["Avalanches", "From (b²)", "k", *(f"τ, N = {n}" for n in found), "β", "σ₀"]
    page.put_table("scaling", head, rows)

    rows = []
    for low, high in STRESS_BINS:
        typical = np.array(
            [typical_size(_in_bin(each[BRANCH_ENDS], low, high)) for each in found.values()]
        )
        (growth, _), covariance = np.polyfit(
            np.log(list(found)), np.log(typical[:, 0]), 1, w=np.divide(*typical.T), cov="unscaled"
        )
        sizes = (with_error(*each) for each in typical)
        rows.append([f"{low:g} to {high:g}", *sizes, with_error(growth, np.sqrt(covariance[0, 0]))])
    page.put_table("moments", ["Stress", *(f"N = {n}" for n in found), "β"], rows)


def typical_size(found: Avalanches) -> tuple[float, float]:
    """⟨s²⟩/⟨s⟩, which follows the cut-off whatever its shape."""
    sums = np.column_stack([np.bincount(found.member, found.size**power) for power in (2, 1)])
    return bootstrap(lambda rows: np.divide(*rows.sum(axis=0)), sums)


def _draw(found: dict[int, Found], page: Page) -> None:
    figure, axes = panels(len(MAIN), len(found), sharex=True, sharey=True)
    for (name, key), row in zip(MAIN.items(), axes, strict=True):
        for (n, each), ax in zip(found.items(), row, strict=True):
            for (low, high), colour in zip(STRESS_BINS, COLOURS, strict=False):
                part = _in_bin(each[key], low, high)
                size, density, error = part.distribution(per_decade=3)
                label = f"{low:g} to {high:g}"
                ax.errorbar(
                    size, size * density, size * error, fmt="o", ms=3, c=colour, label=label
                )
                fit, grid = part.fit(MINIMUM), np.geomspace(MINIMUM, part.size.max(), 100)
                ax.plot(grid, grid * fit.density(grid) * fit.count / len(part), c=colour, lw=1)
            ax.set(xscale="log", yscale="log", title=f"{name}, N = {n}", xlim=(5e-3, None))
            ax.set(ylim=(5e-4, 0.6))
        row[0].set(ylabel="s·p(s), level if τ = 1")
    for ax in axes[-1]:
        ax.set(xlabel="size s (b²)")
    axes[0, 0].legend(title="stress", frameon=False, loc="lower center")
    page.put_figure("avalanches", figure)

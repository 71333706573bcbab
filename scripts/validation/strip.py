"""The bent strip of Cleveringa, Van der Giessen and Needleman, beside their values."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import bent_strip
import numpy as np
from bent_strip import HEIGHT, LAST_TURN, LENGTH, METAL, PUBLISHED_STEP, Sites, relative_moment
from scipy.ndimage import median_filter

import jaxdd as dd
from jaxdd.plot.style import COLOURS
from validation.estimates import mean_and_error
from validation.page import Page, panels, with_error
from validation.study import Study

THREE, SINGLE = (30, 150, 90), (30,)
EARLY = 0.005  # the turn up to which the peak and the dip are sought, and error control runs
MPA = METAL.number("1 MPa")
FURTHER = 0.0006  # the turn by which the strips go on from their ends, at shorter steps
_SMOOTHED = 51  # steps of the finite elements


class Size(NamedTuple):
    scale: float
    members: int
    last_turn: float
    draws: int  # of the sources alone, for the first activity


def _sites(size: Size, systems: Sequence[float], members: int) -> Sites:
    each = [_one(size, systems, seed) for seed in range(members)]
    return Sites(*map(np.stack, zip(*each, strict=True)))


def _one(size: Size, systems: Sequence[float], seed: int) -> Sites:
    """For one system, this keeps the sources that it has among three."""
    sites = bent_strip.sites_of(seed, THREE, size.scale)
    return Sites(*(column[np.isin(sites.degrees, systems)] for column in sites))


def _run(study: Study, name: str, size: Size, systems: Any, *test: Any) -> dd.Evolution:
    start = bent_strip.strip(scale=size.scale, members=size.members)
    mechanisms = bent_strip.mechanisms(_sites(size, systems, size.members))
    options = {"mechanisms": mechanisms, "history": 1401, "max_steps": 10**7}
    return study.stored(f"strip-{name}", partial(dd.deform, start, *test, **options))


def _bent(study: Study, name: str, size: Size, systems: Any, method: Any) -> dd.Evolution:
    test = bent_strip.bending(size.last_turn), method, bent_strip.ENDS
    return _run(study, name, size, systems, *test)


def _step(parts: int) -> dd.FixedStep:
    """Divide the published step. The longest move in a step stays the same."""
    return dd.FixedStep(f"{0.5 / parts} ns", max_speed=f"{20 * parts} m/s")


def _going_on(study: Study, run: dd.Evolution, parts: int) -> list[str]:
    """Return a row with the mean moment over the second half of a `FURTHER` turn."""
    test = bent_strip.bending(LAST_TURN + FURTHER), _step(parts)
    more = study.stored(f"strip-further-{parts}", partial(dd.deform, run, *test, history=200))
    moment = with_error(*mean_and_error(relative_moment(more.force[:, 100:]).mean(axis=1)))
    return [f"Going on from the published step at {0.5 / parts:.2g} ns", "", "", "", moment, ""]


def _first_stress(run: dd.Evolution) -> np.ndarray:
    """Return the nominal stress at each member's first nucleation, in MPa."""
    return np.asarray(run.reactions.stress)[:, 0] / MPA


def _landmarks(turns: np.ndarray, moments: np.ndarray, first: float) -> list[float]:
    """Return the first activity, the peak, the dip after it, and the mean of the last tenth."""
    early = moments[turns <= EARLY * (1 + 1e-9)]
    top = np.argmax(np.maximum.accumulate(early) - early)
    return [first, early[: top + 1].max(), early[top], moments[turns >= 0.9 * turns[-1]].mean()]


def _row(name: str, run: dd.Evolution, size: Size) -> list[str]:
    curves = zip(
        np.asarray(run.displacement) / 2, relative_moment(run.force, size.scale), strict=True
    )
    found = [
        _landmarks(*each, first / 50)
        for each, first in zip(curves, _first_stress(run), strict=True)
    ]
    values = np.column_stack([found, METAL.to(np.asarray(run.density)[:, -1], "/µm²")])
    cells = [
        with_error(*mean_and_error(each)) if len(each) > 1 else f"{each[0]:.3g}"
        for each in values.T
    ]
    return [name, *(cells if size.last_turn > EARLY else [*cells[:3], "", ""])]


def _by_finite_elements(study: Study, size: Size) -> Any:
    path = study.folder / "strip-finite-elements.npz"
    if not path.exists():
        turn = 0.0042 if study.is_trial else size.last_turn  # just past the first nucleation
        found = bent_strip.by_finite_elements(_one(size, THREE, 0), turn, size.scale)
        np.savez(path.with_stem("draft"), *found)
        path.with_stem("draft").replace(path)
    with np.load(path) as file:
        return list(file.values())


def _weakest(size: Size, systems: Any, *, bends: bool, all_sources: bool = False) -> np.ndarray:
    """Return the nominal stress, in MPa, that first activates a source in many random strips."""
    found = []
    for seed in range(size.draws):
        sites = (
            bent_strip.sites_of(seed, systems, size.scale)
            if all_sources
            else _one(size, systems, seed)
        )
        schmid = np.abs(np.sin(np.deg2rad(2 * sites.degrees))) / 2
        share = np.abs(sites.positions[:, 1]) / (size.scale * HEIGHT / 2) if bends else 1
        found.append(1 / np.max(schmid * share * MPA / sites.strengths))
    return np.array(found)


def _first_activity(page: Page, size: Size) -> None:
    cases = {
        "Three systems, M/M_ref": (1.24, _weakest(size, THREE, bends=True) / 50),
        "+30° with its third of the sources": (1.52, _weakest(size, SINGLE, bends=True) / 50),
        "+30° with all 808": (1.52, _weakest(size, SINGLE, bends=True, all_sources=True) / 50),
        "Tension, in MPa": (49, _weakest(size, THREE, bends=False)),
    }
    rows = [
        [
            name,
            published,
            *(f"{q:.3g}" for q in np.quantile(found, [0.05, 0.5, 0.95])),
            f"{np.mean(found < published):.0%}",
        ]
        for name, (published, found) in cases.items()
    ]
    page.put_table(
        "strip-first",
        ["First activity", "Published", "5%", "Median", "95%", "Strips below the published"],
        rows,
    )


def report(study: Study, page: Page) -> None:
    size = Size(0.125, 2, 0.0068, 20) if study.is_trial else Size(1.0, 4, LAST_TURN, 2000)
    three = _bent(study, "three", size, THREE, PUBLISHED_STEP)
    turns, moments, counts, nucleations = _by_finite_elements(study, size)
    # The moment jumps whenever a dislocation passes a Gauss point on the surface.
    moments = median_filter(relative_moment(moments, size.scale), _SMOOTHED, mode="nearest")
    density = METAL.to(counts[-1] / (LENGTH * HEIGHT * size.scale**2), "/µm²")
    by_elements = [*_landmarks(turns, moments, moments[nucleations[0, 0] - 1]), density]
    rows = [
        ["Three systems, published", 1.24, 1.37, 1.31, "", 15.6],
        _row("One strip, at the published step", three[:1], size),
        ["The same by finite elements", *(f"{each:.3g}" for each in by_elements)],
        _row(f"{size.members} strips at the published step", three, size),
    ]
    figure, (left, right) = panels(1, 2)
    left.plot(turns, moments, color="black", linewidth=0.6, label="finite elements")
    runs = {"three systems": three}
    if not study.is_trial:
        few = size._replace(last_turn=EARLY)
        runs["error control"] = _bent(study, "converged", few, THREE, None)
        runs["a quarter step"] = _bent(study, "short", size, THREE, _step(4))
        runs["+30° alone"] = _bent(study, "single", size, SINGLE, PUBLISHED_STEP)
        rows += [
            _row("The same at a quarter of it", runs["a quarter step"], size),
            _row(f"The same with error control, to θ = {EARLY}", runs["error control"], few),
            *(_going_on(study, three, parts) for parts in (1, 4, 16)),
            ["+30° alone, published", 1.52, "", "", "", 8.4],
            _row(f"{size.members} strips at the published step", runs["+30° alone"], size),
        ]
    _tension(study, page, size)
    page.put_table(
        "strip", ["", "First activity", "Peak", "Dip", "Last tenth", "Per µm² at the end"], rows
    )
    _first_activity(page, size)

    left.plot(
        three.displacement[0] / 2,
        relative_moment(three.force[0], size.scale),
        color=COLOURS[0],
        linewidth=0.8,
        label="jaxdd",
    )
    for (name, run), colour in zip(runs.items(), COLOURS, strict=False):
        mean, error = mean_and_error(relative_moment(run.force, size.scale))
        turn = np.asarray(run.displacement[0]) / 2
        right.fill_between(turn, mean - error, mean + error, color=colour, alpha=0.3, linewidth=0)
        right.plot(turn, mean, color=colour, linewidth=0.8, label=name)
    for ax, title in (left, "One strip"), (right, "Means"):
        ax.set(xlabel="θ (rad)", ylabel=r"$M/M_\mathrm{ref}$", title=title)
        ax.locator_params(axis="x", nbins=4)
        ax.legend(frameon=False)
    page.put_figure("strip", figure)


def _tension(study: Study, page: Page, size: Size) -> None:
    """The ends part as fast as the faces of the bent strip stretch."""
    pull = [dd.Platen("left"), dd.Platen("right", move=(1, 0))]
    test = dd.Strain(f"{500 * HEIGHT / LENGTH} /s", to_strain=0.0012 * (1 + study.is_trial))
    run = _run(study, "tension", size, THREE, test, PUBLISHED_STEP, pull)
    stress, log = np.asarray(run.stress) / MPA, run.reactions
    shares = [
        np.bincount(each[each >= 0]).max() / np.sum(each >= 0) for each in np.asarray(log.source)
    ]
    found = _first_stress(run), stress.max(axis=1), stress[:, -140:].mean(axis=1), np.array(shares)
    cells = [with_error(*mean_and_error(each)) for each in found]
    head = ["Tension", "First activity (MPa)", "Peak", "Last tenth", "Share of the busiest source"]
    page.put_table(
        "strip-tension",
        head,
        [["Published", 49, 51, "Softer", "One plane"], [f"{size.members} strips", *cells]],
    )

"""The yield stress against the thickness of a film, and against the grain size."""

from functools import partial
from typing import Any

import numpy as np

import jaxdd as dd
from jaxdd.plot.style import COLOURS
from validation.estimates import bootstrap, mean_and_error
from validation.page import Page, panels, with_error
from validation.study import Study

METAL = dd.Material.named("aluminium")
SIZES = (0.125, 0.25, 0.5, 1.0)  # µm
KINDS = {"film": "Free film", "coating": "Coating", "grains": "Polycrystal"}


def crystal_of(kind: str, size: float, side: float, members: int) -> dd.Crystal:
    """Grains fill a square of this side. Films have twice its width."""
    shape: dict[str, Any] = {"size": [f"{2 * side} µm", f"{size} µm"], "body": kind}
    if kind == "grains":
        shape = {"size": f"{side} µm", "grain_size": f"{size} µm"}
    return dd.Crystal(METAL, slip_degrees=[30, 90, 150], members=members, **shape)


def yield_stresses(study: Study, kind: str, size: float) -> np.ndarray:
    crystal = crystal_of(kind, size, *((0.25, 2) if study.is_trial else (1.0, 8)))
    modulus = f"{2 * METAL.shear_modulus / (1 - METAL.poisson_ratio)} Pa"
    # Tension, which ends at the yield point.
    test = dd.Spring(modulus, "2000 /s", until_strain=0.00201)
    method, along_x = dd.FixedStep("0.5 ns", "20 m/s"), np.diag([1.0, 0.0])
    run = partial(dd.deform, crystal, test, method, direction=along_x, max_steps=10**5)
    return METAL.to(study.stored(f"{kind}-{size}", run).yield_stress(), "MPa")


def report(study: Study, page: Page) -> None:
    sizes = np.array(SIZES[:2] if study.is_trial else SIZES)
    (figure, ax), rows = panels(1, 1), []
    for kind, colour in zip(["coating"] if study.is_trial else KINDS, COLOURS, strict=False):
        found = np.column_stack([yield_stresses(study, kind, size) for size in sizes])
        means, errors = mean_and_error(found)

        def line(members: np.ndarray) -> np.ndarray:
            return np.polyfit(np.log(sizes), np.log(members.mean(axis=0)), 1)

        exponent = bootstrap(lambda members: -line(members)[0], found)
        rows.append([KINDS[kind], *map(with_error, means, errors), with_error(*exponent)])
        ax.errorbar(sizes, means, errors, fmt="o", color=colour, label=KINDS[kind].lower())
        ax.plot(sizes, np.exp(np.polyval(line(found), np.log(sizes))), color=colour, lw=1)
    page.put_table("size-effects", ["", *(f"{size:g} µm" for size in sizes), "Exponent n"], rows)
    ax.set(xscale="log", yscale="log", ylabel="0.2% yield stress (MPa)")
    ax.set_xlabel("thickness or grain size (µm)")
    ax.set_xticks(sizes, [f"{size:g}" for size in sizes])
    ax.set_yticks([50, 100, 200, 400, 800], ["50", "100", "200", "400", "800"])
    ax.minorticks_off()
    ax.legend(frameon=False)
    page.put_figure("size-effects", figure)

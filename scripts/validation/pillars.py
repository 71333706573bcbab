"""The strength of pillars against their width."""

from functools import partial

import numpy as np

import jaxdd as dd
from jaxdd.plot.style import COLOURS
from validation.estimates import mean_and_error
from validation.page import Page, panels, with_error
from validation.study import Study

METAL = dd.Material.named("aluminium", drag="1e-4 Pa·s")
WIDTHS = (0.25, 0.5, 1.0, 2.0)  # µm
GRIPS = [dd.Grip("bottom"), dd.Grip("top", move=(0, -1), free="x")]


def compressed(study: Study, width: float) -> dd.Evolution:
    corners = width * np.array([(0, 0), (1, 0), (1, 3), (0, 3)])
    pillar = dd.Crystal(
        METAL,
        dd.Specimen(corners, elements=96, unit="µm"),
        slip_degrees=[35, 145],
        planes_avoid=["bottom", "top"],
        members=2 if study.is_trial else 8 if width > 1 else 24,
    )
    test, method = dd.Strain("2000 /s", to_strain=0.005), dd.FixedStep("0.5 ns", "20 m/s")
    return study.stored(f"pillar-{width}", partial(dd.deform, pillar, test, method, GRIPS))


def report(study: Study, page: Page) -> None:
    widths = np.array(WIDTHS[:1] if study.is_trial else WIDTHS)
    runs = [compressed(study, width) for width in widths]
    measures = {
        "First nucleation": [run.reactions.stress[:, 0] for run in runs],
        "Mean from 0.4 to 0.5% of strain": [
            run.mean_stress(strains=[0.004, 0.0049999])[:, 0] for run in runs
        ],
    }
    (figure, ax), rows = panels(1, 1), []
    for (name, found), colour in zip(measures.items(), COLOURS, strict=False):
        found = [METAL.to(np.asarray(each), "MPa") for each in found]
        means, errors = np.transpose(list(map(mean_and_error, found)))
        exponent = _exponent(widths, means, errors) if len(widths) > 1 else "–"
        rows.append([name, *map(with_error, means, errors), exponent])
        ax.errorbar(widths, means, errors, fmt="o-", color=colour, linewidth=1, label=name.lower())
    page.put_table("pillars", ["MPa", *(f"{width:g} µm" for width in widths), "Exponent n"], rows)
    ax.set(xscale="log", yscale="log", xlabel="width (µm)", ylabel="stress (MPa)")
    ax.set_xticks(widths, [f"{width:g}" for width in widths])
    ax.set_yticks([50, 70, 100, 150], ["50", "70", "100", "150"])
    ax.minorticks_off()
    ax.legend(frameon=False)
    page.put_figure("pillars", figure)


def _exponent(widths: np.ndarray, means: np.ndarray, errors: np.ndarray) -> str:
    line, covariance = np.polyfit(
        np.log(widths), np.log(means), 1, w=means / errors, cov="unscaled"
    )
    return with_error(-line[0], np.sqrt(covariance[0, 0]))

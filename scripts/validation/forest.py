"""Crystals with junctions in double slip: their flow stress against their density."""

from functools import partial

import numpy as np
from crystals import METAL

import jaxdd as dd
from validation.estimates import mean_and_error
from validation.page import Page, panels, with_error
from validation.study import Study

SCHMID = np.sin(np.radians(60)) / 2
DENSITIES = np.array([30, 60, 120, 240])  # per µm²; each stands for those within a factor of 2^¼
# The name, whether it has junctions, the time step in ns, the total strain and the members.
RUNS = (
    ("Junctions", True, 0.5, 0.035, 6),
    ("Junctions, a quarter of the step", True, 0.125, 0.018, 4),
    ("No junctions", False, 0.5, 0.035, 4),
)


def taylor_stress(density: np.ndarray) -> np.ndarray:
    """μb√ρ in MPa, for a density per µm²."""
    return METAL.shear_modulus * METAL.burgers_length * np.sqrt(density)


def pulled(study: Study, junctions: bool, dt: float, strain: float, members: int) -> dd.Evolution:
    size, members = ("0.4 µm", 2) if study.is_trial else ("1.5 µm", members)
    crystal = dd.Crystal(METAL, size, slip_degrees=[30, 150], junctions=junctions, members=members)
    test = dd.Tension("4000 /s", to_strain=0.003 if study.is_trial else strain)
    run = partial(dd.deform, crystal, test, dd.FixedStep(f"{dt} ns", f"{10 / dt} m/s"), history=512)
    return study.stored(f"forest-{'junctions' if junctions else 'plain'}-{dt}", run)


def at_densities(density: np.ndarray, stress: np.ndarray) -> np.ndarray:
    """Each member's mean stress while its density is near each of DENSITIES; NaN if it never is."""
    is_near = np.abs(np.log2(np.maximum(density, 1e-9)[..., None] / DENSITIES)) < 0.25
    counts = is_near.sum(axis=1)
    return (stress[..., None] * is_near).sum(axis=1) / np.where(counts, counts, np.nan)


def report(study: Study, page: Page) -> None:
    figure, (by_strain, by_density) = panels(1, 2)
    rows = []
    for k, (name, *settings) in enumerate(RUNS[:1] if study.is_trial else RUNS):
        run = pulled(study, *settings)
        stress = SCHMID * np.asarray(METAL.to(run.stress, "MPa"))
        density, strain = np.asarray(METAL.to(run.density, "µm^-2")), np.asarray(run.total_strain)
        found = at_densities(density, stress)
        is_reached = np.isfinite(found).all(axis=0)
        means = [with_error(*mean_and_error(column)) for column in found.T]
        fits = ["–", "–"]
        if is_reached.sum() > 1:
            taylor, reached = taylor_stress(DENSITIES[is_reached]), found[:, is_reached]
            exponents = np.polyfit(np.log(DENSITIES[is_reached]), np.log(reached.T), 1)[0]
            alphas = reached @ taylor / (taylor @ taylor)
            fits = [with_error(*mean_and_error(each)) for each in (alphas, exponents)]
            if k == 0:
                line = alphas.mean() * taylor_stress(DENSITIES)
                by_density.plot(DENSITIES, line, "k--", label=f"{alphas.mean():.2f} μb√ρ")
        rows.append([name, *means, *fits])
        by_strain.plot(100 * strain.mean(axis=0), stress.mean(axis=0), f"C{k}", label=name)
        errors = found.std(axis=0, ddof=1) / np.sqrt(len(found))
        by_density.errorbar(DENSITIES, found.mean(axis=0), errors, fmt=f"C{k}o", capsize=2)
    head = ["Resolved stress (MPa)", *(f"At {each} /µm²" for each in DENSITIES)]
    page.put_table("forest", [*head, "Taylor's α", "Free exponent"], rows)
    by_strain.set(xlabel="strain (%)", ylabel="resolved shear stress (MPa)")
    by_strain.legend(frameon=False, fontsize="small")
    by_density.set(xlabel="density (µm$^{-2}$)", xscale="log", yscale="log", xlim=(20, 360))
    by_density.set_xticks(DENSITIES, DENSITIES, minor=False)
    by_density.set_yticks([20, 30, 40, 50, 60], [20, 30, 40, 50, 60])
    by_density.minorticks_off()
    if by_density.get_legend_handles_labels()[0]:
        by_density.legend(frameon=False)
    page.put_figure("forest", figure)

"""Crystals with junctions in double slip: their flow stress against their density."""

from functools import partial

import numpy as np
from crystals import METAL
from matplotlib.axes import Axes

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


def fitted(density: np.ndarray, stress: np.ndarray) -> list[np.ndarray]:
    """For each row: α in τ = αμb√ρ, by least squares; and the exponent of a free power law."""
    taylor = taylor_stress(density)
    u = np.log(density) - np.log(density).mean(axis=-1, keepdims=True)
    alphas = np.sum(stress * taylor, axis=-1) / np.sum(taylor * taylor, axis=-1)
    return [alphas, np.sum(u * np.log(stress), axis=-1) / np.sum(u * u, axis=-1)]


def forest_alone(study: Study, junctions: bool, density: float) -> dd.Evolution:
    """Of dislocations at random, without sources or obstacles."""
    count, members = (20, 2) if study.is_trial else (400, 6)
    crystal = dd.Crystal(
        METAL,
        f"{np.sqrt(count / density)} µm",
        slip_degrees=[30, 150],
        source_density=0,
        obstacle_density=0,
        dislocation_density=f"{density} /µm²",
        junctions=junctions,
        members=members,
        seed=int(density),
    )
    test = dd.Tension("4000 /s", to_strain=0.005)
    pull = partial(dd.deform, crystal, test, dd.FixedStep("0.5 ns", "20 m/s"), history=512)
    return study.stored(f"taylor-{'junctions' if junctions else 'plain'}-{density}", pull)


def at_offset(run: dd.Evolution, offset: float) -> tuple[np.ndarray, np.ndarray]:
    """The density and the resolved stress of each member at a plastic strain."""
    there = np.argmax(np.asarray(run.strain) >= offset, axis=1)[:, None]
    density = np.take_along_axis(np.asarray(METAL.to(run.density, "µm^-2")), there, 1)[:, 0]
    return density, SCHMID * np.asarray(METAL.to(run.yield_stress(offset), "MPa"))


def _forests_alone(study: Study, page: Page, ax: Axes) -> None:
    # At a strain in proportion to √ρ, dislocations have glided the same number of spacings.
    offsets = {"equal glide": 0.002 * np.sqrt(DENSITIES / DENSITIES[-1]), "0.2%": [0.002] * 4}
    kinds, rows = (("Junctions", True, "C0"), ("No junctions", False, "C2")), []
    for name, junctions, colour in kinds[:1] if study.is_trial else kinds:
        runs = [forest_alone(study, junctions, each) for each in DENSITIES]
        for where, strains in offsets.items():
            density, stress = np.transpose(list(map(at_offset, runs, strains)), (1, 2, 0))
            alphas, exponents = fitted(density, stress)
            columns = (with_error(*mean_and_error(c)) for c in (*stress.T, alphas, exponents))
            rows.append([f"{name}, at {where}", *columns])
            if where == "equal glide":
                ax.errorbar(density.mean(0), *mean_and_error(stress), fmt=f"{colour}o", capsize=2)
                line = alphas.mean() * taylor_stress(DENSITIES)
                ax.plot(DENSITIES, line, f"{colour}--", label=f"{name}: {alphas.mean():.2f} μb√ρ")
    head = ["Resolved stress (MPa)", *(f"From {each} /µm²" for each in DENSITIES)]
    page.put_table("taylor", [*head, "Taylor's α", "Free exponent"], rows)


def _along_a_test(study: Study, page: Page, by_strain: Axes, by_density: Axes) -> None:
    rows = []
    for k, (name, *settings) in enumerate(RUNS[:1] if study.is_trial else RUNS):
        run = pulled(study, *settings)
        stress = SCHMID * np.asarray(METAL.to(run.stress, "MPa"))
        found = at_densities(np.asarray(METAL.to(run.density, "µm^-2")), stress)
        columns = [*found.T, *fitted(DENSITIES, found)]
        rows.append([name, *(with_error(*mean_and_error(each)) for each in columns)])
        strain = 100 * np.asarray(run.total_strain).mean(axis=0)
        by_strain.plot(strain, stress.mean(axis=0), f"C{k}", label=name)
        by_density.errorbar(DENSITIES, *mean_and_error(found), fmt=f"C{k}o", capsize=2)
        if k == 0:
            alpha = columns[-2].mean()
            line = alpha * taylor_stress(DENSITIES)
            by_density.plot(DENSITIES, line, "C0--", label=f"{alpha:.2f} μb√ρ")
    head = ["Resolved stress (MPa)", *(f"At {each} /µm²" for each in DENSITIES)]
    page.put_table("forest", [*head, "Taylor's α", "Free exponent"], rows)


def report(study: Study, page: Page) -> None:
    figure, (alone, by_strain, by_density) = panels(1, 3)
    _forests_alone(study, page, alone)
    _along_a_test(study, page, by_strain, by_density)
    alone.set(title="A forest alone, at equal glide", ylabel="resolved shear stress (MPa)")
    by_strain.set(title="With sources", xlabel="strain (%)")
    by_density.set(title="With sources")
    for ax in alone, by_density:
        ax.set(
            xlabel="density (µm$^{-2}$)", xscale="log", yscale="log", xlim=(20, 360), ylim=(8, 80)
        )
        ax.set_xticks(DENSITIES, DENSITIES)
        ax.set_yticks([10, 20, 40, 80], [10, 20, 40, 80])
        ax.minorticks_off()
    for ax in alone, by_strain, by_density:
        ax.legend(frameon=False, fontsize="small")
    page.put_figure("forest", figure)

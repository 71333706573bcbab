"""The test crystal by three methods, and its yield stress as its obstacles change."""

from functools import partial

import numpy as np
from crystals import METAL, RATE, crystal_of, flow_stress, sheared, sheared_by_numpy

import jaxdd as dd
from validation.estimates import mean_and_error
from validation.page import Page, with_error
from validation.pile_ups import in_continuum
from validation.study import Study

FINE, USUAL = "0.05 ns", "0.5 ns"
OBSTACLES = ((100, 150), (400, 150), (1600, 150), (400, 300), (400, 600))  # per µm², and MPa


def report(study: Study, page: Page) -> None:
    _compare_methods(study, page)
    _vary_obstacles(study, page)


def _by_numpy(study: Study, crystal: dd.Crystal, dt: str) -> np.ndarray:
    found = []
    for member in range(crystal.system.members):
        path = study.folder / f"numpy-{dt.replace(' ', '')}" / f"{member:03}.txt"
        if not path.exists():
            stress = flow_stress(sheared_by_numpy(crystal[member], dt).stress)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.with_suffix(".draft").write_text(repr(float(stress)))
            path.with_suffix(".draft").replace(path)
        found.append(float(path.read_text()))
    return np.array(found)


def _compare_methods(study: Study, page: Page) -> None:
    crystal = crystal_of(study.crystal_size, members=study.crystals)
    exact = flow_stress(study.stored("crystal", partial(sheared, crystal)).stress)
    rows = [["Error control", with_error(*mean_and_error(exact)), ""]]
    for dt in (FINE, USUAL)[study.is_trial :]:
        run = study.stored(f"crystal-{dt.replace(' ', '')}", partial(sheared, crystal, dt))
        versions = {"`FixedStep`": flow_stress(run.stress), "NumPy": _by_numpy(study, crystal, dt)}
        for name, found in versions.items():
            means = (with_error(*mean_and_error(each)) for each in (found, found - exact))
            rows.append([f"{name} at {dt}", *means])
    head = ["Method", "Flow stress (MPa)", "Less that with error control, crystal by crystal"]
    page.put_table("methods", head, rows)


def weakest_source(crystal: dd.Crystal) -> float:
    """The least stress at which the theory lets one break through its nearest two obstacles."""
    sources, obstacles = (vars(each) for each in crystal.mechanisms[:2])
    side, (x, y) = float(crystal.system.cell.lx), np.asarray(sources["positions"]).T[..., None]
    ahead = (np.asarray(obstacles["positions"])[:, 0] - x) % side
    is_on_plane = np.asarray(obstacles["positions"])[:, 1] == y
    spacing = sum(
        np.min(way, 1, where=is_on_plane, initial=np.inf) for way in (ahead, side - ahead)
    )
    strengths = float(obstacles["strength"][0]), np.asarray(sources["strength"])
    return in_continuum(spacing, *strengths).min()


def _vary_obstacles(study: Study, page: Page) -> None:
    rows, shear = [], dd.Spring(f"{METAL.shear_modulus} Pa", RATE, until_strain=0.00201)
    for density, strength in OBSTACLES[: 1 if study.is_trial else None]:
        changes = {"obstacle_density": f"{density} /µm²", "obstacle_strength": f"{strength} MPa"}
        crystal = crystal_of(
            study.crystal_size, members=study.crystals // 2, own_dipole="holds", **changes
        )
        run = partial(dd.deform, crystal, shear, max_steps=10**6)
        ours = study.stored(f"obstacles-{density}-{strength}", run).yield_stress()
        sources, obstacles = crystal.mechanisms[:2]
        planes = np.mean([len(np.unique(y)) for y in np.asarray(sources.positions)[..., 1]])
        spacing = planes * float(crystal.system.cell.lx[0]) / obstacles.strength.shape[1]
        usual = in_continuum(spacing, obstacles.strength.mean(), sources.strength.mean())
        weakest = np.array([weakest_source(crystal[k]) for k in range(len(ours))])
        means = (with_error(*mean_and_error(METAL.to(each, "MPa"))) for each in (ours, weakest))
        theory = f"{METAL.to(usual, 'MPa'):.0f}"
        rows.append([density, strength, f"{METAL.to(spacing, 'µm'):.2f}", *means, theory])
    head = ["Obstacles per µm²", "Strength (MPa)", "Mean spacing (µm)", "0.2% yield stress (MPa)"]
    page.put_table("obstacles", [*head, "Theory: weakest source", "Theory: mean spacing"], rows)

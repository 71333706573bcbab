"""Fits to made-up measurements, whose true parameters are known."""

import warnings
from typing import Any

import numpy as np

import jaxdd as dd
from validation.page import Page, with_error
from validation.study import Study

SIZE, SHEAR = "0.5 µm", dd.Shear("2000 /s", to_strain=0.004)
TRUE_STRENGTH, NOISE = 60.0, 1.0  # MPa
FIRST_VALUES = {"source_strength": "50 MPa", "obstacle_strength": "110 MPa"}
_SEED_OF_SPECIMENS = 1000


def report(study: Study, page: Page) -> None:
    fits = [_fit(study, trial) for trial in range(1 if study.is_trial else 10)]
    rows = []
    for trial, fit in enumerate(fits):
        value, error = fit.values["source_strength"], fit.errors["source_strength"]
        off = f"{(value - TRUE_STRENGTH) / error:+.1f}".replace("-", "−")
        obstacles = with_error(fit.values["obstacle_strength"], fit.errors["obstacle_strength"])
        obstacles = "undetermined" if "obstacle_strength" in fit.undetermined else obstacles
        rows.append([trial, with_error(value, error), off, obstacles, fit.runs, len(fit.doubts)])
    head = ["Trial", "Sources' strength (MPa)", "Off by, in errors", "Obstacles' strength"]
    page.put_table("calibration", [*head, "Runs", "Warnings"], rows)


def made_up_curves(study: Study, trial: int) -> list[dd.MeasuredCurve]:
    specimens = dd.Crystal(
        "aluminium",
        SIZE,
        members=4 if study.is_trial else 8,
        seed=_SEED_OF_SPECIMENS + trial,
        source_strength=f"{TRUE_STRENGTH} MPa",
    )
    run = study.stored(
        f"calibration/specimens-{trial}", lambda folder: dd.deform(specimens, SHEAR, folder=folder)
    )
    stress = specimens.system.material.to(run.stress, "MPa")
    noisy = stress + np.random.default_rng(trial).normal(0, NOISE, stress.shape)
    return [dd.MeasuredCurve(*each) for each in zip(run.total_strain, noisy, strict=True)]


def _fit(study: Study, trial: int) -> Any:
    crystal = dd.Crystal("aluminium", SIZE, members=4 if study.is_trial else 16, seed=trial)
    test = dd.Experiment(crystal, SHEAR, made_up_curves(study, trial))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the table counts them
        return dd.calibrate(test, FIRST_VALUES, folder=study.folder / f"calibration/fit-{trial}")

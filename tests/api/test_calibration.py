"""Fits to curves that were simulated with known parameters."""

import csv
from functools import cache
from pathlib import Path

import matplotlib.image
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxdd as dd

METAL = dd.Material("26 GPa", 0.3, "0.25 nm", "1e-4 Pa·s")
SHEAR = dd.Shear("2000 /s", to_strain=0.004)
PLATEAU = dd.MeasuredCurve([0, 0.001, 0.002, 0.004], [0, 26, 52, 52])


def crystal(material=METAL, **changes):
    return dd.Crystal(material, "0.4 µm", **{"members": 4} | changes)


def curves_of(specimens, protocol=SHEAR, **options):
    run = dd.deform(specimens, protocol, history=2000, **options)
    stress = specimens.system.material.to(run.stress, "MPa")
    pairs = zip(np.asarray(run.total_strain), np.asarray(stress), strict=True)
    return [dd.MeasuredCurve(x[np.isfinite(x)], y[np.isfinite(x)]) for x, y in pairs]


@cache
def experiment():
    """Its specimens are its own members, so at 60 MPa nothing is left of the misfit."""
    return dd.Experiment(crystal(), SHEAR, curves_of(crystal(source_strength="60 MPa")))


def test_a_curve_is_averaged_over_its_intervals():
    test = dd.Experiment(crystal(), SHEAR, PLATEAU, intervals=[0, 0.001, 0.003, 0.004])
    assert_allclose(test.measured, [[13, (39 + 52) / 2, 52]])


@pytest.mark.parametrize("signs", [(1, 1), (-1, -1), (-1, 1)])
def test_compression_may_be_counted_either_way(signs):
    curve = dd.MeasuredCurve(signs[0] * PLATEAU.strain, signs[1] * PLATEAU.stress)
    press = dd.Tension("2000 /s", to_strain=-0.004)
    test = dd.Experiment(crystal(slip_degrees=[45]), press, curve, intervals=2)
    assert_allclose(test.strains, [0, -0.002, -0.004])
    assert_allclose(test.measured, [[-26, -52]])


def test_a_soft_machine_is_noticed_and_corrected():
    stress = np.minimum(np.linspace(0, 156, 61), 52)
    soft = dd.MeasuredCurve(np.linspace(0, 0.006, 61) + stress / 26e3, stress)
    with pytest.warns(UserWarning, match="slope of 13 GPa, but the crystal with 26 GPa"):
        dd.Experiment(crystal(), SHEAR, soft)
    test = dd.Experiment(crystal(), SHEAR, soft, intervals=2, apparent_modulus="13 GPa")
    assert_allclose(test.measured, [[26, 52]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"crystal": crystal(members=2)}, "needs 4 or more"),
        ({"crystal": crystal().system}, "must be a Crystal"),
        ({"protocol": dd.QuasiStatic()}, "a Shear or a Tension"),
        ({"curves": "curves.csv"}, "as from read_curves"),
        ({"curves": dd.MeasuredCurve([0.1, 0.4], [26, 52])}, "Check the unit"),
        ({"intervals": [0, 0.005]}, "rising edges from 0 to 0.004"),
        ({"apparent_modulus": "-1 GPa"}, "apparent_modulus must be positive"),
    ],
)
def test_a_bad_experiment(changes, message):
    given = {"crystal": crystal(), "protocol": SHEAR, "curves": PLATEAU}
    with pytest.raises((TypeError, ValueError), match=message):
        dd.Experiment(**given | changes)


@pytest.mark.parametrize(
    ("parameters", "options", "message"),
    [
        (["strength"], {}, "source_strength"),
        ([], {}, "must name one or more"),
        (["obstacle_spread"], {}, "cannot start from"),
        ({"source_strength": "5 nm"}, {}, "source_strength"),
        (["source_density"], {"optimiser": optax.adam(0.1)}, "sets a count"),
        (["source_strength"], {"optimiser": "adam"}, "such as optax.adam"),
        (["source_strength"], {"optimiser": optax.lbfgs()}, "cannot search along lines"),
    ],
)
def test_a_bad_fit(parameters, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dd.calibrate(dd.Experiment(crystal(), SHEAR, PLATEAU), parameters, **options)


@pytest.mark.slow
@pytest.mark.runs_long
def test_a_fit_finds_the_strength_and_resumes(tmp_path, capsys):
    names = ["source_strength", "obstacle_strength"]
    with pytest.warns(UserWarning, match="has not converged"):
        dd.calibrate(experiment(), names, folder=tmp_path, max_iterations=0)
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nc")}
    assert len(stored) >= 5

    fit = dd.calibrate(experiment(), names, folder=tmp_path, progress=True)
    assert {path: path.stat().st_mtime_ns for path in stored} == stored
    assert f"Run {fit.runs}: source_strength" in capsys.readouterr().err
    assert abs(fit.values["source_strength"] - 60) < 0.25 * fit.errors["source_strength"] < 2
    assert fit.undetermined == ("obstacle_strength",)
    assert "undetermined by these curves; left at 150 MPa" in str(fit)

    run = dd.deform(crystal().replace(**fit.quantities), SHEAR)
    # The misfit is nearly zero here, so its rounding is that of the stresses of about 50 MPa.
    assert_allclose(experiment().misfit(run) ** 0.5, fit.misfit, atol=50e-6)
    measured, fitted = dd.plot.calibration(fit).lines[-2:]
    assert_allclose(np.mean((measured.get_ydata() - fitted.get_ydata()) ** 2), fit.misfit**2)


@pytest.mark.slow
@pytest.mark.runs_long
def test_two_rates_give_the_drag():
    viscous = crystal(dd.Material("26 GPa", 0.3, "0.25 nm", "1e-2 Pa·s"), members=12)
    shears = [dd.Shear(rate, to_strain=0.004) for rate in ("8000 /s", "30000 /s")]
    tests = [dd.Experiment(crystal(members=12), each, curves_of(viscous, each)) for each in shears]
    fit = dd.calibrate(tests, {"drag": "7e-3 Pa·s"})
    assert fit.units == {"drag": "Pa·s"}
    assert abs(fit.values["drag"] - 1e-2) < 0.25 * fit.errors["drag"] < 1e-3


@pytest.mark.slow
@pytest.mark.runs_long
def test_a_crystal_that_never_yields_determines_nothing():
    with pytest.warns(UserWarning, match="determine none of the parameters"):
        fit = dd.calibrate(experiment(), {"source_strength": "400 MPa"})
    assert fit.errors == {"source_strength": np.inf}


@pytest.mark.slow
@pytest.mark.runs_long
def test_a_fit_by_optax(tmp_path):
    start = crystal(obstacle_density=0, source_strength="55 MPa")
    test = dd.Experiment(start, SHEAR, curves_of(start.replace(source_strength="60 MPa")))
    # With one over the misfit's curvature as its rate, a right gradient needs only a step or two.
    curvature = 2 * float(test.misfit(dd.deform(start, SHEAR))) / np.log(55 / 60) ** 2
    options = {"optimiser": optax.sgd(1 / curvature), "folder": tmp_path, "max_iterations": 3}
    fit = dd.calibrate(test, ["source_strength"], **options)
    assert abs(fit.values["source_strength"] - 60) < 0.25 * fit.errors["source_strength"] < 2
    assert list(tmp_path.rglob("gradient.json"))
    assert dd.calibrate(test, ["source_strength"], **options).values == fit.values


def write_curves(curves):
    rows = [
        f"{k};{100 * x:.6f};{y:.4f}".replace(".", ",")
        for k, curve in enumerate(curves)
        for x, y in zip(curve.strain, curve.stress, strict=True)
    ]
    Path("curves.csv").write_text("\n".join(["Specimen;Strain (%);Stress (MPa)", *rows]))


COMMAND = "calibrate curves.csv --material aluminium --crystal 0.4µm --members 4 --rate 2000/s"


@pytest.mark.slow
@pytest.mark.runs_long
def test_the_command(jaxdd):
    write_curves(curves_of(crystal("aluminium", source_strength="60 MPa")))
    line = f"{COMMAND} --protocol shear --fit source-strength,obstacle-strength --out fit"
    code, out, _ = jaxdd(f"{line} --max-iterations 0")
    assert (code, "has not converged" in out) == (3, True)
    assert "--overwrite" in jaxdd(line)[2]
    assert "other settings" in jaxdd(f"{line} --seed 1")[2]

    code, out, _ = jaxdd("calibrate --settings fit/run.toml --out fit --overwrite")
    assert (code, "Resuming fit." in out) == (0, True)
    sources, obstacles = csv.DictReader(Path("fit/fit.csv").read_text().splitlines())
    assert abs(float(sources["value"]) - 60) < 0.25 * float(sources["error"]) < 2
    assert (obstacles["determined"], obstacles["error"]) == ("no", "")
    assert matplotlib.image.imread("fit/fit.png").std() > 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--protocol shear or tension"),
        ("--protocol shear --fit hardness", "source_strength"),
        ("--protocol shear --stress-column load", "no header with the columns"),
        ("--protocol shear --strain-unit mm/mm", "is in %"),
    ],
)
def test_a_bad_command_leaves_no_folder(jaxdd, options, message):
    write_curves([PLATEAU])
    code, _, err = jaxdd(f"{COMMAND} {options}")
    assert (code, message in " ".join(err.split())) == (2, True), err
    assert not Path("runs").exists()

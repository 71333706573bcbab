"""Specimens and their loads from the command line, and the six example tests."""

import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import ROOT

import jaxdd as dd
from jaxdd.cli import execute
from jaxdd.cli.specimens import specimen_of

NU = dd.Material.named("aluminium").poisson_ratio
MODULUS, SHEAR_MODULUS = 4 * np.pi, 2 * np.pi * (1 - NU)  # in plane strain, in D
PILLAR = f"deform --settings {(ROOT / 'examples/pillar.toml').as_posix()}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "modulus"),
    [
        ("beam", 3 * MODULUS),
        ("layer", SHEAR_MODULUS),
        ("passivated-film", MODULUS),
        ("indent", None),
        ("crack", None),
    ],
)
def test_an_example_plans_its_test(name, modulus, jaxdd, monkeypatch):
    """The command stops just before the run, which would take minutes."""

    class PlannedError(BaseException):
        pass

    def stop(given, start, destination, plan, relaxation):
        raise PlannedError(plan)

    monkeypatch.setattr(execute, "Execution", stop)
    with pytest.raises(PlannedError) as stopped:
        jaxdd(f"deform --settings {(ROOT / 'examples' / name).as_posix()}.toml")
    task = stopped.value.args[0].task
    assert len(task.mechanisms[0].positions) >= 50
    assert task.modulus > 0
    if modulus:
        assert_allclose(task.modulus, modulus, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.runs_long
def test_a_pillar_is_compressed_and_unloaded(jaxdd):
    small = "--specimen rectangle:width=0.4um,height=1um,elements=48 --members 1 --to 3nm"
    assert jaxdd(f"{PILLAR} {small} --out a")[0] == 0
    with Path("a/summary.csv").open(encoding="utf-8") as file:
        assert_allclose(float(next(csv.DictReader(file))["end_displacement (µm)"]), 0.003)
    assert jaxdd("plot a --kind force-displacement")[0] == 0
    back = "--protocol displace --rate 0.004m/s --to-force 0 --no-picture"
    method = "--method fixed-step --dt 0.5ns --max-speed 20m/s"
    assert jaxdd(f"deform a --continue {back} {method} --out b")[0] == 0
    with dd.open_dataset("a", physical=True) as a, dd.open_dataset("b", physical=True) as b:
        assert (a.force.units, a.displacement.units) == ("N/m", "µm")
        assert_allclose(a.displacement[0, -1], 0.003)
        assert_allclose(a.force, 0.4 * a.stress)  # µm × MPa
        assert_allclose(b.force[0, 0], a.force[0, -1], rtol=1e-9)
        assert abs(b.force[0, -1]) < 0.01 * a.force.max()
        assert 0 < b.displacement[0, -1] < 0.0025


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--specimen square", "takes a .toml file"),
        ("--specimen rectangle:width=1um", "its width and its height"),
        ("--specimen rectangle:width=1um,height=1um,element=9", "setting of a specimen"),
        ("--specimen rectangle:width=-1um,height=1um", "width of a rectangle must be positive"),
        ("--load clamp:face=top", "Unknown load"),
        ("--load grip:move=[0,1]", "needs its face"),
        ("--load grip:face=lid,move=[0,1]", "no face 'lid'"),
        ("--direction 1,0,0", "takes the place of --direction"),
    ],
)
def test_a_bad_option_is_named(options, message, jaxdd):
    code, _, error = jaxdd(f"{PILLAR} {options}")
    assert code == 2
    assert message in " ".join(error.split())


def test_a_specimen_from_a_file(tmp_path):
    path = tmp_path / "PLATE.TOML"
    path.write_text('unit = "nm"\nholes = [{ centre = [1, 2], radius = 5 }]\n', "utf-8-sig")
    metal = dd.Material.named("copper")
    (hole,) = specimen_of(str(path), metal).holes
    assert_allclose(metal.to(np.append(hole.centre, hole.radius), "nm"), [1, 2, 5])

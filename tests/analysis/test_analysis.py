"""Stress, modes, stability, maps and the force check."""

from pathlib import Path

import numpy as np
import peach_koehler
import pytest
from numpy.testing import assert_allclose
from systems import BOX, SLOTS, dipole, padded, random, together

import jaxdd as dd
from jaxdd.analysis import peach_koehler as analytic

OPEN = dd.Infinite()
OTHER_CELLS = [dd.PeriodicX(30), dd.PeriodicY(30), dd.PeriodicXY(30, 20), dd.ImageSum(30, 20)]


@pytest.mark.parametrize(
    "cell", [OPEN, *(pytest.param(cell, marks=pytest.mark.slow) for cell in OTHER_CELLS)], ids=str
)
def test_stress_field(cell):
    system = dd.random_system(8, cell, slip_degrees=(0, 70), core=0.5)
    points = np.random.default_rng(0).uniform(-20, 40, (150, 131, 2))
    x, y = np.moveaxis(points[..., None, :] - np.asarray(system.positions), -1, 0)
    xx, xy, yy = analytic.cell_stress(x, y, 0.5, np.asarray(system.burgers), cell).sum(-1)
    expected = np.moveaxis([[xx, xy], [xy, yy]], (0, 1), (2, 3))
    assert_allclose(dd.stress_field(system, points), expected, atol=1e-10)


def test_modes_stability_and_compliance_of_dipoles():
    h, a = 3.0, 0.1
    x = np.sqrt(h * h - a * a)
    stiffness = x * x / (2 * h**4)
    states = together(
        dipole(x, h, cell=OPEN),
        dipole(x, h, cell=OPEN, pinned=[1]),
        dipole(0.0, h, cell=OPEN),
        dipole(5.0, h, cell=OPEN),
        dipole(x, h, cell=OPEN, pinned=[0, 1]),
    )
    modes = dd.soft_modes(states, 2)
    assert_allclose(modes.stiffness[:2], [[2 * stiffness, np.nan], [stiffness, np.nan]])
    assert_allclose(modes.participation[:2, 0], [2, 1])
    assert_allclose(modes.vectors[0, 0, :3], [0.5**0.5, 0.5**0.5, 0], atol=1e-12)

    found = dd.stability(states)
    assert found.verdict.tolist() == ["minimum", "minimum", "saddle", "not at rest", "minimum"]
    assert found.stable.tolist() == [True, True, False, False, True]
    assert repr(found).startswith("Stability(3 minimum, 1 not at rest, 1 saddle")
    with pytest.warns(RuntimeWarning, match="not stable"):
        compliance = dd.compliance(states, area=2.0)
    assert_allclose(compliance[np.array([0, 1, 2, 4])], [0.5 / stiffness] * 2 + [np.nan, 0])


@pytest.mark.slow
def test_modes_and_compliance_of_a_random_system():
    system = dd.relax(random(core=0.5), tol=1e-12).system
    expected = peach_koehler.hessian(system)
    assert_allclose(dd.hessian(system), expected, atol=1e-8)
    modes = dd.soft_modes(system, 4)
    assert_allclose(modes.stiffness, np.linalg.eigvalsh(expected)[1:5], atol=1e-8)
    assert_allclose(modes.vectors @ expected, modes.stiffness[:, None] * modes.vectors, atol=1e-8)

    up, down = (dd.relax(system, stress=s, tol=1e-13).system.positions for s in (1e-7, -1e-7))
    strain = np.sum((up - down) * system.burgers) / 40**2
    assert_allclose(dd.compliance(system), strain / 2e-7, rtol=1e-5)
    assert dd.compliance(padded([[0, 0], [20, 0]], [1, 1])) == np.inf


def test_density_map():
    found = dd.density_map(padded([[5, 45], [-35, 5], [25, 5]], [1, 1, -1]), (2, 4))
    assert (found.x.tolist(), found.y.tolist()) == ([10, 30], [5, 15, 25, 35])
    assert_allclose(found.total * 200, [[2, 1], [0, 0], [0, 0], [0, 0]])
    assert_allclose(found.burgers[0] * 200, [[2, 0], [-1, 0]])
    assert_allclose(dd.density_map(dd.random_ensemble(5, SLOTS, BOX)).total.mean(), 0.01)


@pytest.mark.parametrize("cell", [dd.PeriodicXY(90, 120), dd.PeriodicX(90), OPEN], ids=str)
def test_random_positions_are_uncorrelated(cell):
    ensemble = dd.random_ensemble(200, 200, cell, slip_degrees=(0, 60), box=(90, 120))
    found = dd.pair_correlation(ensemble, 25, bins=3)
    assert_allclose([found.same, found.opposite], 1, atol=0.04)


def test_correlations_are_taken_in_the_frame_of_the_slip_system():
    up = np.array([0.0, 1.0])
    system = dd.System([[0, 41], [1, 0], [0, 3]], [up, -up, up], BOX)
    found = dd.pair_correlation(system, 3.5, bins=7)
    assert np.argwhere(found.opposite).tolist() == [[4, 4], [4, 6]]
    assert np.argwhere(found.same).tolist() == [[3, 1], [3, 5]]
    assert_allclose([found.same.max(), found.opposite.max()], 40**2 / 2)


def test_the_force_check_passes_and_can_fail(monkeypatch):
    system = dd.random_system(6, OPEN, slip_degrees=(0, 60))
    found = dd.check_forces(system, [[0.1, 0.2], [0.2, 0.3]])
    assert found.passed
    assert max(found.analytic_error, found.difference_error) < 1e-9

    exact = dd.forces
    monkeypatch.setattr("jaxdd.analysis.check.forces", lambda *a, **k: 1.0001 * exact(*a, **k))
    found = dd.check_forces(system)
    assert min(found.analytic_error, found.difference_error) > 1e-5
    assert "FAILED" in repr(found)


def test_no_simulation_imports_the_analytic_forces():
    sources = Path(dd.__file__).parent.rglob("*.py")
    users = [path.name for path in sources if "peach_koehler" in path.read_text(encoding="utf-8")]
    assert users == ["check.py"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dd.stress_field(random(), [1, 2, 3]), r"shape \(..., 2\)"),
        (lambda: dd.stress_field(random(), [np.nan, 0]), "must be finite"),
        (lambda: dd.soft_modes(random(), 0), "count must be at least 1"),
        (lambda: dd.stability(dd.random_system(0)), "no dislocations"),
        (lambda: dd.density_map(random(), 0), "bins must be at least 1"),
        (lambda: dd.pair_correlation(random(), 21), "at most 20"),
        (lambda: dd.check_forces(dd.random_ensemble(2, 2)), "pick a member"),
    ],
)
def test_bad_arguments_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()

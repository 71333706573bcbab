"""Energies and forces against reference values and hand-written Peach–Koehler sums."""

import csv

import jax
import numpy as np
import peach_koehler
import pytest
from numpy.testing import assert_allclose
from systems import together

import jaxdd as dd
from jaxdd.elasticity.media import elementary

STRESS = [[0.3, -0.2], [-0.2, 0.5]]


def reference_pair(row):
    value = {name: float(text) for name, text in row.items() if text and name != "cell"}
    sides = [value[name] for name in ("lx", "ly") if name in value]
    kind = {"infinite": dd.Infinite, "periodic-x": dd.PeriodicX, "periodic-y": dd.PeriodicY}
    system = dd.System(
        [[value["dx"], value["dy"]], [0, 0]],
        [[value["b1x"], value["b1y"]], [value["b2x"], value["b2y"]]],
        kind.get(row["cell"], dd.PeriodicXY)(*sides),
        value["core"],
    )
    return system, min(sides, default=100), value["energy"], [value["f1x"], value["f1y"]]


@pytest.mark.parametrize("cell", ["infinite", "periodic-x", "periodic-y", "periodic-xy"])
def test_every_reference_pair(cell, data):
    with open(data / "pairs.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["cell"] == cell]
    assert len(rows) == (80 if cell == "periodic-xy" else 40)
    for system, length, energy, force in map(reference_pair, rows):
        assert_allclose(dd.energy(system), energy, rtol=1e-10, atol=1e-8)
        assert_allclose(dd.forces(system)[0], force, rtol=1e-10, atol=1e-8 / length)
        assert_allclose(peach_koehler.forces(system)[0], force, rtol=1e-10, atol=1e-8 / length)


@pytest.mark.parametrize(
    ("cell", "degrees"),
    [
        (dd.Infinite(), (0, 60, 135)),
        (dd.PeriodicX(70), (20, 90)),
        (dd.PeriodicY(70), (0,)),
        (dd.ImageSum(70, 50, images=2), (0, 45)),
        (dd.PeriodicXY(70, 50), (0,)),
    ],
    ids=str,
)
def test_forces_equal_peach_koehler_sums(cell, degrees):
    system = dd.random_system(37, cell, seed=1, slip_degrees=degrees)
    system = system.replace(burgers=system.burgers * np.linspace(0, 2, 37)[:, None])
    assert_allclose(dd.forces(system, STRESS), peach_koehler.forces(system, STRESS), atol=1e-11)
    expected = peach_koehler.glide_forces(system, 0.1)
    assert_allclose(dd.glide_forces(system, 0.1), expected, atol=1e-11)


def test_periodic_cell_is_exact_at_any_aspect_ratio_and_core():
    rng = np.random.default_rng(0)
    shapes = [(ly, core) for ly in (0.02, 0.4, 0.99, 1, 1.3, 2.5, 6, 300) for core in (1e-7, 0.2)]
    for ly, core in shapes:
        short = min(1, ly)
        positions = rng.uniform(size=(2, 2)) * [1, ly]
        system = dd.System(positions, rng.normal(size=(2, 2)), dd.PeriodicXY(1, ly), core * short)
        scale = np.prod(np.hypot(*system.burgers.T)) / short
        # The reference's sum over rows converges slowly for a wide core.
        allowed = 1e-9 if core < 0.1 else 3e-7
        assert_allclose(dd.forces(system), peach_koehler.forces(system), atol=allowed * scale)


@pytest.mark.parametrize(
    ("n", "cell", "degrees"),
    [
        (3001, dd.Infinite(), (0,)),
        (2048, dd.PeriodicXY(400, 500, summation="direct"), (0, 60)),
        pytest.param(
            4096, dd.PeriodicXY(640, 640, summation="direct"), (0,), marks=pytest.mark.slow
        ),
        pytest.param(2500, dd.PeriodicX(500), (0, 90), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_thousands_of_dislocations(n, cell, degrees):
    system = dd.random_system(n, cell, seed=2, slip_degrees=degrees)
    rows = np.r_[0:20, 20:n:41, n - 20 : n]
    expected = peach_koehler.forces(system, rows=rows)
    assert_allclose(dd.forces(system)[rows], expected, rtol=1e-10, atol=1e-8 / 400)


def test_image_sum_keeps_its_extra_force_however_many_images():
    pair = [[20.0, 7.0], [0, 0]], [[1, 0], [1, 0]]
    square = dd.glide_forces(dd.System(*pair, dd.ImageSum(100, 100, images=60)))[0]
    exact = peach_koehler.glide_forces(dd.System(*pair, dd.PeriodicXY(100, 100)))[0]
    assert square - exact == pytest.approx(2 * 20 / 100**2, rel=1e-3)


def test_periodic_energy_tends_to_that_of_the_infinite_medium():
    pair = [[3.0, 2.0], [0, 0]], [[0.6, 0.8], [-0.6, -0.8]]
    expected = dd.energy(dd.System(*pair))
    for cell in dd.PeriodicX(1e6), dd.PeriodicY(1e6), dd.PeriodicXY(1e6, 2e6):
        assert_allclose(dd.energy(dd.System(*pair, cell)), expected, atol=1e-9)


@pytest.mark.parametrize("n", [0, 1])
def test_a_lone_dislocation_feels_the_load_alone(n):
    system = dd.System(np.full((n, 2), 3.0), np.tile([0.6, 0.8], (n, 1)))
    force = np.tile([-0.2 * 0.6 + 0.5 * 0.8, -0.3 * 0.6 + 0.2 * 0.8], (n, 1))
    assert_allclose(dd.forces(system, STRESS), force)
    assert_allclose(dd.energy(system, STRESS), -3 * force.sum())


def test_each_member_takes_its_own_cell_core_and_stress():
    systems = [dd.random_system(5, dd.PeriodicX(side), core=side / 90) for side in (10, 30)]
    stresses = np.array([0.1, -0.4])
    expected = [peach_koehler.forces(*member) for member in zip(systems, stresses, strict=True)]
    assert_allclose(dd.forces(together(*systems), stresses), expected, atol=1e-12)
    assert_allclose(jax.vmap(dd.forces)(together(*systems), stresses), expected, atol=1e-12)


def test_float32_stays_float32():
    system = dd.random_system(12, dd.PeriodicXY(40, 40))
    single = system.replace(positions=np.asarray(system.positions, np.float32))
    forces = dd.glide_forces(single, 0.1)
    assert forces.dtype == np.float32
    assert_allclose(forces, peach_koehler.glide_forces(single, 0.1), atol=1e-5)


@pytest.mark.parametrize(
    ("ours", "exact", "x"),
    [
        (elementary.log, np.log, np.geomspace(1e-300, 1e300, 20_000)),
        (elementary.log, np.log, np.linspace(0.5, 2, 20_000)),
        (elementary.expm1, np.expm1, -np.geomspace(1e-200, 1e6, 20_000)),
        (elementary.expm1, np.expm1, np.linspace(-45, 0, 20_000)),
        (elementary.sinpi, lambda x: np.sin(np.pi * x), np.linspace(-0.5, 0.5, 20_000)),
    ],
)
def test_elementary_functions_are_good_to_the_last_digits(ours, exact, x):
    assert_allclose(jax.jit(ours)(x), exact(x), rtol=1e-15)


def test_more_images_than_can_be_summed_are_refused(tmp_path):
    system = dd.random_system(4, dd.ImageSum(20, 20, images=100_000))
    for function in dd.forces, dd.relax, lambda system: dd.stress_field(system, [0, 0]):
        with pytest.raises(ValueError, match="images must be at most 10000"):
            function(system)
    dd.write(tmp_path / "start.nc", system)
    assert dd.read(tmp_path / "start.nc").cell == system.cell


def test_float32_resolves_a_close_pair_in_a_wide_cell():
    positions = np.array([[300.3, 5.0], [300.0, 5.2]], np.float32)
    system = dd.System(positions, [[1, 0], [-1, 0]], dd.PeriodicXY(1000, 1000))
    assert_allclose(dd.glide_forces(system), peach_koehler.glide_forces(system), rtol=1e-5)

"""The default method: exact results, and honest outcomes."""

import jax
import numpy as np
import peach_koehler
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import roots_genlaguerre
from systems import BOX, SLOTS, assert_same, dipole, padded, random, separation, together

import jaxdd as dd
from jaxdd.execution import cores

OPEN = dd.Infinite()
UNBOUNDED = "spreading or flowing without bound"


def test_the_result_describes_the_state_that_it_returns():
    start = random().replace(pinned=np.arange(SLOTS) == 3)
    stress = [[0.01, 0.002], [0.002, -0.03]]
    result = dd.relax(start, stress=stress)
    assert result.status == "converged"
    assert result.converged
    assert result.tol == pytest.approx(1e-8)
    assert result.max_force == pytest.approx(
        peach_koehler.max_force(result.system, stress), abs=1e-12
    )
    assert result.max_force <= 1e-8
    assert result.energy == pytest.approx(float(dd.energy(result.system, stress)), abs=1e-11)
    assert_array_equal(result.system.positions[3], start.positions[3])
    assert_array_equal(result.system.positions[:, 1], start.positions[:, 1])
    assert_array_equal(result.start_positions, start.positions)
    assert result.force_evaluations > result.steps > 0


@pytest.mark.parametrize("height", [0.5, 3.0, 40.0])
def test_dipole(height):
    result = dd.relax(dipole(1.7 * height, height, cell=OPEN), tol=1e-13)
    assert separation(result.system)[0] ** 2 == pytest.approx(height**2 - 0.01, rel=1e-9)
    assert result.system.positions[:, 0].sum() == pytest.approx(1.7 * height, abs=1e-7)


def test_dipole_holds_up_to_its_passing_stress():
    start = dipole(5.0, 5.0, cell=OPEN, core=1e-4)
    assert dd.relax(start, stress=0.99 / 20).status == "converged"
    assert dd.relax(start, stress=1.01 / 20).status == UNBOUNDED


@pytest.mark.parametrize(("n", "stress"), [(1, 0.1), (7, 0.05), (15, 1e-3)])
def test_pile_up(n, stress):
    line = [[-float(k), 0] for k in range(n + 1)]
    result = dd.relax(padded(line, [1] * (n + 1), OPEN, 1e-6, pinned=[0]), stress=stress, tol=1e-14)
    assert result.converged
    distances = np.sort(-result.system.positions[1 : n + 1, 0])
    assert_allclose(distances, roots_genlaguerre(n, 1)[0] / (2 * stress), rtol=1e-8)


def test_a_saddle_is_left():
    result = dd.relax(dipole(0.0, 3.0, cell=OPEN))
    assert result.converged
    assert separation(result.system)[0] ** 2 == pytest.approx(9 - 0.01, rel=1e-6)


def test_half_a_cell_apart():
    like = dd.relax(padded([[20, 0], [0, 0]], [1, 1]))
    assert (like.status, like.steps) == ("converged", 0)
    opposite = dd.relax(dipole(20.0, 0.0))
    assert opposite.converged
    assert (separation(opposite.system)[0] + 1) % 40 == pytest.approx(1, abs=1e-8)


def test_coincident_dislocations():
    like = dd.relax(padded([[3, 3], [3, 3]], [1, 1]))
    assert abs(separation(like.system)[0]) == pytest.approx(20, abs=1e-4)
    assert dd.relax(dipole(0.0, 0.0)).steps == 0


def test_a_relaxed_start_stays():
    first = dd.relax(random())
    again = dd.relax(first.system)
    assert (again.status, again.steps) == ("converged", 0)
    assert_array_equal(again.system.positions, first.system.positions)


def test_a_start_whose_energy_is_zero():
    start = dipole(np.sqrt(1 - 0.25), 0.0, cell=OPEN, core=0.5)
    assert dd.energy(start) == pytest.approx(0, abs=1e-15)
    assert dd.relax(start).energy == pytest.approx(np.log(0.5), abs=1e-12)


@pytest.mark.parametrize(
    ("n", "cell"),
    [(0, BOX), (1, OPEN), pytest.param(1, BOX, marks=pytest.mark.slow)],
    ids=str,
)
def test_no_dislocation_or_one(n, cell):
    system = dd.random_system(n, cell)
    result = dd.relax(system)
    assert (result.status, result.steps, result.energy, result.max_force) == ("converged", 0, 0, 0)
    assert dd.relax(system, stress=0.1).status == (UNBOUNDED if n else "converged")


@pytest.mark.parametrize("cell", [BOX, OPEN], ids=str)
def test_nothing_to_move(cell):
    for system in padded([], [], cell), dipole(1.0, 3.0, cell=cell, pinned=[0, 1]):
        result = dd.relax(system, stress=0.1)
        assert (result.status, result.steps) == ("converged", 0)


def test_positions_many_cells_outside_the_box():
    jumps = 40.0 * np.random.default_rng(0).integers(-2000, 2000, (SLOTS, 2))
    inside = dd.relax(random()).system.positions + 0.1 * np.outer(np.cos(np.arange(SLOTS)), [1, 0])
    near, far = (dd.relax(random().replace(positions=inside + shift)) for shift in (0, jumps))
    assert far.converged
    assert_allclose(far.system.positions - jumps, near.system.positions, atol=1e-5)


@pytest.mark.parametrize("unit", [2.0**-31, 2.0**12])
def test_the_length_unit_changes_nothing(unit):
    expected = dd.relax(random(), stress=0.002)
    result = dd.relax(jax.tree.map(lambda leaf: leaf * unit, random()), stress=0.002)
    assert result.converged
    assert_allclose(result.system.positions / unit, expected.system.positions, atol=1e-5)


def test_out_of_steps():
    for limit in 0, 3:
        result = dd.relax(random(), max_steps=limit)
        assert (result.status, result.steps, result.converged) == ("out of steps", limit, False)


def test_a_very_narrow_dipole_stalls_at_once_and_the_rest_relaxes():
    positions = np.array(random().positions)
    positions[1] = positions[0] + [1e-3, 1e-6]
    result = dd.relax(random(core=1e-8).replace(positions=positions))
    assert (result.status, result.converged) == ("stalled at rounding", False)
    assert result.steps < 150
    assert separation(result.system)[0] ** 2 == pytest.approx(1e-12 - 1e-16, rel=1e-6)
    assert np.abs(peach_koehler.glide_forces(result.system)[2:]).max() < 1e-7


def test_a_tolerance_of_zero_stalls_near_the_last_digit():
    result = dd.relax(random(), tol=0)
    assert result.status == "stalled at rounding"
    assert result.max_force < 1e-12
    assert result.steps < 100


def test_spreading_and_flow_are_reported_quickly():
    spreading = dd.relax(padded([[1, 0], [0, 0]], [1, 1], OPEN))
    flowing = dd.relax(random(), stress=1.0)
    drifting = dd.relax(padded([[1, 2], [9, 7], [20, 30]], [1, 1, -1]), stress=1e-4)
    for result in spreading, flowing, drifting:
        assert (result.status, result.converged) == (UNBOUNDED, False)
        assert result.steps < 1000


def test_bad_members_cost_the_others_nothing():
    poisoned = jax.tree.map(np.array, random(1))
    poisoned.positions[2, 0] = np.nan
    infinite = jax.tree.map(np.array, random(1))
    infinite.positions[2, 1] = np.inf
    members = together(random(0), poisoned, random(2), infinite, random(4))
    ensemble = dd.System(members.positions, members.burgers, BOX)
    result = dd.relax(ensemble, stress=np.array([0, 0, 1, 0, 0]))
    assert result.status.tolist() == [
        "converged",
        "not finite",
        UNBOUNDED,
        "not finite",
        "converged",
    ]
    assert result.steps[1] == 0
    assert_same(result[4], dd.relax(random(4)))
    assert repr(result).startswith("Relaxation(2 converged, 2 not finite, 1 flows under")


@pytest.mark.parametrize("count", [1, 3])
def test_a_member_does_not_depend_on_members_or_cores(count, monkeypatch):
    expected = dd.relax(dd.random_ensemble(3, SLOTS, BOX))
    monkeypatch.setattr(cores, "available_cores", lambda: count)
    assert_same(dd.relax(dd.random_ensemble(9, SLOTS, BOX))[:3], expected)


def test_a_new_seed_stress_core_or_limit_compiles_nothing(compilations):
    dd.relax(random())
    compilations.clear()
    dd.relax(
        dd.random_system(SLOTS, dd.PeriodicXY(50, 60), 9, core=1), stress=0, tol=1e-3, max_steps=7
    )
    assert not compilations
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations


@pytest.mark.slow
def test_relax_inside_jit_and_vmap():
    start = dipole(4.0, 3.0, cell=OPEN)
    cores = np.array([0.1, 0.5, 1.0])
    result = jax.jit(jax.vmap(lambda core: dd.relax(start.replace(core=core), tol=1e-12)))(cores)
    assert result.status.tolist() == ["converged"] * 3
    assert_allclose([separation(member.system)[0] ** 2 for member in result], 9 - cores**2)


@pytest.mark.slow
@pytest.mark.optimised
def test_float32():
    ensemble = dd.random_ensemble(8, SLOTS, BOX)
    positions = np.array(ensemble.positions, np.float32)
    # Evenly spaced planes: float32 cannot resolve the narrowest dipoles of random ones.
    positions[..., 1] = positions[..., 1].argsort().argsort() * float(BOX.ly) / SLOTS
    result = dd.relax(ensemble.replace(positions=positions))
    assert result.system.positions.dtype == result.energy.dtype == np.float32
    assert result.converged.all()
    assert max(peach_koehler.max_force(system) for system in result.system) < 1.1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degrees", "members"), [((0,), 256), ((0, 90), 64), ((0, 60), 64)], ids=str
)
def test_random_systems_end_at_minima(degrees, members):
    result = dd.relax(dd.random_ensemble(members, 100, slip_degrees=degrees))
    assert result.converged.mean() >= 255 / 256
    relaxed = result.system[np.asarray(result.converged)]
    assert max(map(peach_koehler.max_force, relaxed)) < 1.001e-8
    softest = np.linalg.eigvalsh(dd.hessian(relaxed))[:, :2]
    assert softest.min() > -1e-7
    for system in relaxed[np.argsort(softest.sum(axis=1))[:16]]:  # the closest to a saddle
        assert np.linalg.eigvalsh(peach_koehler.hessian(system))[0] > -1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell",
    [dd.Infinite(), dd.PeriodicX(40), dd.PeriodicY(40), dd.ImageSum(40, 40), dd.PeriodicXY(90, 20)],
    ids=str,
)
def test_other_cells(cell):
    result = dd.relax(dd.random_ensemble(8, SLOTS, cell))
    assert result.converged.all()
    for member in result:
        assert peach_koehler.max_force(member.system) <= member.tol + 1e-12


@pytest.mark.slow
def test_a_system_too_large_for_one_tile():
    result = dd.relax(dd.random_system(400))
    assert result.converged
    assert peach_koehler.max_force(result.system) < 1.001e-8

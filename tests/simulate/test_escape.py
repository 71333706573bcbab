"""In an open cell, `relax` lets go what is driven off, and relaxes the rest."""

import jax
import numpy as np
import peach_koehler
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import SLOTS, assert_same, padded

import jaxdd as dd

UNBOUNDED = "spreading or flowing without bound"
OPEN = dd.Infinite()
# A dipole on planes 2 apart, and a third dislocation that the dipole's field drives off.
PLACES, SIGNS = [[2.0, 2.0], [0.0, 0.0], [8.0, 1.0]], [1, -1, 1]


def test_one_is_driven_off_and_the_dipole_comes_to_rest(tmp_path):
    start = padded(PLACES, SIGNS, OPEN)
    result = dd.relax(start, history=True)
    assert (result.status, result.yielded) == ("converged", False)
    assert np.flatnonzero(result.escaped).tolist() == [2]
    x = result.system.positions[:, 0]
    assert_allclose(x[0] - x[1], np.sqrt(2**2 - 0.1**2), rtol=1e-6)
    assert x[2] > 80
    assert_array_equal(result.start_burgers, start.burgers)
    assert_array_equal(result.system.burgers, start.burgers * ~result.escaped[:, None])
    assert_allclose(result.energy, dd.energy(result.system), rtol=1e-12)
    assert "escaped=1" in repr(result)
    ax = dd.plot.configuration(result)
    assert (ax.get_title(), np.ptp(ax.get_xlim()) < 5) == ("1 of 3 escaped", True)
    dd.write(tmp_path / "a.nc", result)
    assert_same(dd.read_result(tmp_path / "a.nc"), result)
    with pytest.warns(UserWarning, match=r"that escaped \(1\)"):
        dd.write(tmp_path / "a.csv", result)
    assert dd.open_dataset(tmp_path / "a.nc").escaped_count == 1


def test_what_the_load_drives_off_is_flow():
    result = dd.relax(padded(PLACES, SIGNS, OPEN), stress=0.01)
    assert (result.status, result.yielded, result.escaped.any()) == (UNBOUNDED, True, False)


def test_what_a_load_holds_back_far_away_stays():
    """Two like dislocations repel with 1/r; a pinned one bears the load's push."""
    start = padded([[0, 0], [1, 0], [0, 3]], [1, 1, 1], OPEN)
    start = start.replace(pinned=np.isin(np.arange(SLOTS), [0, 2]))
    result = dd.relax(start, stress=-0.01)
    assert (result.status, result.escaped.any()) == ("converged", False)
    assert_allclose(result.system.positions[1, 0], 2 / 0.01, rtol=1e-3)


def test_a_majority_that_flows_is_not_mistaken_for_the_bound_part():
    places = [[2, 2], [0, 0], [10, 5], [14, 7], [12, 9]]
    result = dd.relax(padded(places, [1, -1, 1, 1, 1], OPEN), stress=0.01)
    assert (result.status, result.escaped.any()) == (UNBOUNDED, False)


def test_a_charged_cluster_that_the_load_holds_stays():
    places = [[0, 0], [0, 3], [6, 0.5], [6.5, 1], [6, 1.5]]
    result = dd.relax(padded(places, [1, 1, 1, -1, 1], OPEN, pinned=[0, 1]), stress=-0.005)
    assert (result.status, result.escaped.any()) == ("converged", False)
    assert_allclose(result.system.positions[2:5, 0], 2 / 0.005, rtol=0.01)


@pytest.mark.parametrize("stress", [0.0, 1e-4])
def test_neutral_clusters_leave_whole(stress):
    result = dd.relax(dd.random_ensemble(32, SLOTS, OPEN), stress=stress)
    assert result.converged.all()
    assert 0 < result.escaped.any(axis=1).sum() < 32
    assert not np.asarray(result.system.burgers).sum(axis=1).any()
    assert dd.stability(result.system, stress).stable.all()


@pytest.mark.slow
def test_the_first_case_of_the_paper():
    result = dd.relax(dd.random_ensemble(256, 100, dd.Infinite()))
    at_rest = [peach_koehler.max_force(each.system) <= each.tol for each in result]
    assert np.sum(at_rest & np.asarray(result.converged)) >= 250


@pytest.mark.slow
@pytest.mark.parametrize("method", ["frcg", "rosenbrock"])
def test_other_methods_let_go_too(method):
    result = dd.relax(dd.random_ensemble(8, SLOTS, OPEN), method, max_steps=10**5)
    assert result.converged.all()
    assert result.escaped.any()
    for member in result:
        assert peach_koehler.max_force(member.system) <= member.tol + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("cell", [OPEN, dd.PeriodicX(60.0), dd.HalfSpace()], ids=str)
def test_several_slip_systems(cell):
    result = dd.relax(dd.random_ensemble(16, 31, cell, slip_degrees=(0, 60)))
    assert result.converged.sum() >= 15
    forces = dd.glide_forces(result[np.asarray(result.converged)].system)
    assert np.abs(forces).max() <= result.tol.max()


@pytest.mark.slow
def test_the_gradient_is_that_of_the_bound_part():
    def width(height):
        start = dd.System(PLACES, [[sign, 0] for sign in SIGNS])
        result = dd.relax(start.replace(positions=start.positions.at[0, 1].set(height)), tol=1e-11)
        return result.system.positions[0, 0] - result.system.positions[1, 0], result.escaped

    slope, escaped = jax.jit(jax.grad(width, has_aux=True))(2.0)
    assert escaped.tolist() == [False, False, True]
    assert_allclose(slope, 2 / np.sqrt(2**2 - 0.1**2), rtol=1e-8)

"""The sum in layers, against the hand-written forces and the direct sum."""

import jax
import numpy as np
import peach_koehler
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdd as dd
from jaxdd.sums.choice import Summation, summation_for
from jaxdd.sums.layers import far
from jaxdd.sums.layers.stack import layering_for
from jaxdd.sums.slip import Slip, to_kernel_frame

slow = pytest.mark.slow
N = 150


@jax.jit(static_argnums=(0, 2))
def total(summation, system, gliding=False):
    pairs = summation.sum_for(system, gliding=gliding)
    energy, gradient = pairs.energy_and_gradient(pairs.pair_terms.positions)
    return energy, -to_kernel_frame(system, gradient)


def in_layers(slip, accuracy=1e-10):
    return Summation(slip, layering=layering_for(N, accuracy, 1, 0, slip is Slip.ALONG_ROWS))


def direct(system):
    sides = [period for period in system.cell.periods() if period is not None]
    return system.replace(cell=type(system.cell)(*sides, summation="direct"))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def distorted(system, squeeze, seed):
    """With walls, pile-ups or clumps, and from a few empty slots to nearly all."""
    present = np.arange(N)[:, None] % (2 + seed % 7 * 20) != 0
    present = ~present if seed % 5 == 0 else present
    positions = system.positions * np.array(squeeze)
    return system.replace(positions=positions, burgers=system.burgers * present)


SQUEEZES = st.sampled_from([(1, 1), (1, 0), (1e-3, 1), (0.05, 0.05), (50, -70)])
CORES = st.sampled_from([1e-6, 0.1, 0.3])


@given(st.integers(0, 999), st.sampled_from([1, 1.3, 40]), CORES, SQUEEZES)
def test_glide_forces_on_fixed_planes(seed, aspect, core, squeeze):
    system = dd.random_system(N, dd.PeriodicXY(120, 120 * aspect), seed=seed, core=core)
    system = distorted(system, squeeze, seed)
    energy, forces = total(in_layers(Slip.ALONG_ROWS), system, True)
    present = np.asarray(system.burgers).any(axis=1)
    expected = peach_koehler.forces(system)[present, 0]
    assert rms(forces[present, 0] - expected) < 1e-11 + 1e-9 * rms(expected)
    assert_allclose(energy, dd.energy(system), rtol=1e-10, atol=1e-7)


@pytest.mark.parametrize(
    "cell", [dd.PeriodicY(120), pytest.param(dd.PeriodicXY(150, 120), marks=slow)], ids=str
)
@given(st.integers(0, 999), CORES, SQUEEZES)
def test_whole_forces_of_multiple_slip(cell, seed, core, squeeze):
    system = dd.random_system(N, cell, seed=seed, core=core, slip_degrees=(0, 50))
    system = distorted(system, squeeze[::-1], seed)
    energy, forces = total(in_layers(Slip.ANY), system)
    expected = peach_koehler.forces(system)
    assert rms(forces - expected) < 1e-11 + 1e-9 * rms(expected)
    assert_allclose(energy, dd.energy(system), rtol=1e-10, atol=1e-7)


def test_it_is_taken_where_it_is_faster():
    def layering(n, cell=None, squeeze=1, **options):
        system = dd.random_system(n, cell, **options)
        return summation_for(system.replace(positions=system.positions * squeeze)).layering

    row = dd.PeriodicX(450)
    assert layering(256)
    assert layering(2048, row)
    assert layering(2048, dd.PeriodicY(450), slip_degrees=(0, 60))
    assert not layering(100)
    assert layering(256, slip_degrees=(0, 60))
    assert not layering(4096, slip_degrees=(0, 60))
    assert not layering(2048, dd.Infinite())
    assert not layering(2048, dd.PeriodicX(450, summation="direct"))
    assert not layering(2048, row, np.array([[1, 0]]))  # a pile-up
    assert not layering(256, core=5.0)
    ensemble = dd.random_ensemble(12, 256)
    assert summation_for(ensemble).layering
    assert not summation_for(ensemble.replace(core=np.array([0.1] * 11 + [5.0]))).layering


def test_what_is_stored_grows_only_as_n():
    system = dd.random_system(8192, dd.PeriodicX(900, summation="ewald"), core=10.0)
    layering = summation_for(system).layering
    assert 0 < layering.stored * layering.layer <= 512


def test_climb_forgoes_layers_where_another_fast_sum_exists():
    system = dd.random_system(256)
    assert summation_for(system).layering
    assert not summation_for(system, climbs=True).is_fast


@slow
@pytest.mark.runs_briefly
def test_a_result_names_the_sum_that_each_member_took(tmp_path):
    # Wide cores overlap the layers, so that member is summed directly.
    ensemble = dd.random_ensemble(2, 256).replace(core=[5.0, 0.1])
    assert [summation_for(member).is_fast for member in ensemble] == [False, True]
    for folder in None, tmp_path / "run":
        result = dd.evolve(ensemble, 0.0, history=2, folder=folder)
        assert [each.sum_used for each in (result, *result)] == ["ewald", "direct", "ewald"]
    with dd.open_dataset(tmp_path / "run") as data:
        assert (data.sum_used, data.used_fast_sum.values.tolist()) == ("ewald", [False, True])


def test_a_crystal_with_many_slots_but_few_dislocations_is_summed_directly():
    source = dd.Sources([[0, 0]], strength=0.05, time=10, extra_slots=400)
    empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), dd.PeriodicXY(1e4, 1e4))
    result = dd.evolve(empty, 20, stress=0.1, mechanisms=[source])
    assert (len(result.system.positions), result.sum_used) == (400, "direct")


def test_the_options_of_a_row_are_stored_and_may_be_missing(tmp_path):
    import h5netcdf

    system = dd.random_system(4, dd.PeriodicX(20, summation="direct", accuracy=1e-9))
    dd.write(tmp_path / "a.nc", system)
    assert dd.read(tmp_path / "a.nc").cell == system.cell
    with h5netcdf.File(tmp_path / "a.nc", "a") as file:  # as release 0.1 wrote it
        del file.attrs["summation"], file.attrs["accuracy"]
    assert dd.read(tmp_path / "a.nc").cell == dd.PeriodicX(20)


@slow
@pytest.mark.parametrize(
    ("cell", "degrees", "accuracy"),
    [(dd.PeriodicXY, 0, 1e-8), (dd.PeriodicX, 0, 1e-5), (dd.PeriodicX, 90, 1e-10)],
)
def test_the_accuracy_is_met_and_not_wasted(cell, degrees, accuracy, monkeypatch):
    monkeypatch.setattr(far, "_MOST_AT_ONCE", 2**14)  # so that its modes come in parts
    sides = [450.0] * len(cell._leaves)
    system = dd.random_system(2025, cell(*sides, accuracy=accuracy), slip_degrees=(degrees,))
    assert summation_for(system).layering
    rows = np.arange(0, 2025, 5)
    expected = np.sum(peach_koehler.forces(system, 0.0, rows) * system.burgers[rows], axis=1)
    assert accuracy / 1000 < 10 * rms(dd.glide_forces(system)[rows] - expected) < accuracy


@slow
def test_derivatives_are_those_of_the_direct_sum():
    system = dd.random_system(N, dd.PeriodicX(120, summation="ewald", accuracy=1e-11), core=0.2)
    weights = np.random.default_rng(0).normal(size=N)

    def slopes(cell):
        def of(positions, core, lx):
            moved = system.replace(positions=positions, core=core, cell=cell._with(lx=lx))
            return weights @ dd.glide_forces(moved)

        return jax.grad(of, (0, 1, 2))(system.positions, system.core, 120.0)

    for found, expected in zip(slopes(system.cell), slopes(direct(system).cell), strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-9)

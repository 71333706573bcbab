"""Symmetries that the energy and the forces must have."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdd as dd

N = 37
EXACT = [dd.PeriodicX(60.0), dd.PeriodicY(45.0), dd.PeriodicXY(60.0, 45.0)]
CELLS = [dd.Infinite(), *EXACT, dd.ImageSum(60.0, 45.0, images=2)]
every_cell = pytest.mark.parametrize("cell", CELLS, ids=str)
seeds = st.integers(0, 2**32 - 1)


def scattered(seed, cell):
    rng = np.random.default_rng(seed)
    return dd.System(
        rng.uniform(0, 60, (N, 2)), rng.normal(size=(N, 2)), cell, rng.uniform(0.05, 1)
    )


def assert_same_physics(a, b, order=slice(None)):
    assert_allclose(dd.energy(b), dd.energy(a), rtol=0, atol=1e-9)
    assert_allclose(dd.forces(b), dd.forces(a)[order], rtol=0, atol=1e-9)


@every_cell
@given(seed=seeds, shift=st.tuples(st.floats(-500, 500), st.floats(-500, 500)))
def test_translation(cell, seed, shift):
    system = scattered(seed, cell)
    assert_same_physics(system, system.replace(positions=np.add(system.positions, shift)))


@every_cell
@given(seed=seeds, order=st.permutations(range(N)).map(np.array))
def test_permutation(cell, seed, order):
    system = scattered(seed, cell)
    shuffled = system.replace(positions=system.positions[order], burgers=system.burgers[order])
    assert_same_physics(system, shuffled, order)


@pytest.mark.parametrize("cell", EXACT, ids=str)
@given(seed=seeds)
def test_periodicity(cell, seed):
    system = scattered(seed, cell)
    periods = [getattr(cell, name, 0) for name in ("lx", "ly")]
    jumps = np.random.default_rng(seed).integers(-50, 50, (N, 2)) * periods
    assert_same_physics(system, system.replace(positions=system.positions + jumps))


@every_cell
@given(seed=seeds, exponent=st.floats(-10, 6))
def test_change_of_length_unit(cell, seed, exponent):
    system, unit = scattered(seed, cell), 10.0**exponent
    scaled = jax.tree.map(lambda leaf: leaf * unit, system)
    assert_allclose(dd.forces(scaled, 0.1) / unit, dd.forces(system, 0.1), rtol=0, atol=1e-10)


@every_cell
@given(seed=seeds, pair=st.lists(st.integers(0, N - 1), min_size=2, max_size=2, unique=True))
def test_action_equals_reaction_and_empty_slots_do_nothing(cell, seed, pair):
    system = scattered(seed, cell)
    assert_allclose(dd.forces(system).sum(0), 0, atol=1e-11)
    present = np.isin(np.arange(N), pair)
    forces = np.asarray(dd.forces(system.replace(burgers=system.burgers * present[:, None])))
    assert forces[pair[0]].any()
    assert_allclose(forces[pair[0]], -forces[pair[1]], rtol=1e-14)
    assert not forces[~present].any()

"""Building systems, and the errors for bad arguments."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import assert_same

import jaxdd as dd

R, B = np.zeros((3, 2)), np.ones((3, 2))
SYSTEM = dd.System(R, B)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dd.System(np.zeros((3, 3)), B), r"positions must have shape \(N, 2\)"),
        (lambda: dd.System(R, B[:2]), r"burgers must have shape \(3, 2\).*has \(2, 2\)"),
        (lambda: dd.System([[0, 0], [1]], B), "positions must have rows of equal length"),
        (lambda: dd.System([[0, 0], [1, np.nan]], B[:2]), "positions must be finite, but row 1"),
        (lambda: dd.System(R + 1j, B), "positions must be made of real numbers"),
        (lambda: dd.System(R, B, core=0), "core must be positive"),
        (lambda: dd.System(R, B, core=np.nan), "core must be positive"),
        (lambda: dd.System(R, B, core=[1, 2]), "core must have shape"),
        (lambda: dd.System(R, B, pinned=[0, 2]), "pinned must hold True or False"),
        (lambda: dd.System(R, B, pinned=[True]), r"pinned must have shape \(3,\)"),
        (lambda: dd.System(R, B, cell="periodic"), "cell must be a cell"),
        (lambda: dd.System(R, B, cell=dd.Infinite), "cell must be a cell"),
        (lambda: dd.PeriodicXY(1, -1), "ly must be positive"),
        (lambda: dd.ImageSum(1, 1, images=1.5), "images must be a whole number"),
        (lambda: dd.energy(R), "system must be a System"),
        (lambda: dd.energy(SYSTEM, [1, 2, 3]), "stress must be a number"),
        (lambda: dd.energy(SYSTEM, [[0, 1], [0, 0]]), "stress must be a symmetric"),
        (lambda: dd.energy(SYSTEM, np.inf), "stress must be finite"),
        (lambda: dd.random_system(-1), "n must be at least 0"),
        (lambda: dd.random_system(4, seed=-1), "seed must be at least 0"),
        (lambda: dd.random_system(4, slip_degrees=[]), "slip_degrees must be"),
        (lambda: dd.random_ensemble(0, 4), "members must be at least 1"),
        (lambda: dd.relax(SYSTEM, "lbfgs"), "did you mean 'plbfgs'.*frcg, bpg, newton"),
        (lambda: dd.relax(SYSTEM, tol=-1), "tol must be zero or positive"),
        (lambda: dd.relax(SYSTEM, max_steps=-1), "max_steps must be at least 0"),
        (lambda: dd.relax(SYSTEM, history=1), "history must be at least 2"),
        (lambda: dd.FRCG(c2=0.9), "0 < c1 < c2 < ½"),
        (lambda: dd.BPG(kernel="cubic"), "quadratic, quartic"),
        (lambda: dd.BPG(d=2), "d must be a number from -1 to 1"),
        (lambda: SYSTEM[0], "not an ensemble"),
    ],
)
def test_bad_arguments_name_their_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_systems_are_immutable_and_do_not_alias_their_input():
    positions = np.zeros((64, 2))
    system = dd.System(positions, np.ones((64, 2)))
    positions += 1
    assert not system.positions.any()
    with pytest.raises(AttributeError, match="immutable"):
        system.core = 1.0


def test_a_random_member_depends_on_seed_and_index_alone():
    few, many = dd.random_ensemble(2, 10, seed=5), dd.random_ensemble(7, 10, seed=5)
    assert_same(few, many[:2])
    assert_same(few[0], dd.random_system(10, seed=5))
    other = dd.random_ensemble(7, 10, seed=6)
    assert len(np.unique(np.concatenate([many.positions, other.positions]))) == 280
    assert len(list(many)) == 7
    with pytest.raises(IndexError):
        many[7]


def test_a_seed_gives_the_same_system_in_every_release():
    assert_array_equal(
        dd.random_system(2, dd.PeriodicXY(1, 1), seed=0).positions[0],
        [0.9699479979898888, 0.31518185988363556],
    )


def test_random_systems_fill_their_cell_with_neutral_slip_systems():
    system = dd.random_system(3000, dd.PeriodicXY(10, 200), slip_degrees=(0, 60, 90))
    assert_allclose(system.positions.max(0), [10, 200], rtol=0.01)
    assert_allclose(system.positions.mean(0), [5, 100], rtol=0.05)
    vectors, counts = np.unique(np.round(system.burgers, 6), axis=0, return_counts=True)
    assert counts.tolist() == [500] * 6
    assert_allclose(vectors[3:], [[0, 1], [0.5, 0.75**0.5], [1, 0]], atol=1e-6)


def test_summary_and_pickling():
    ensemble = dd.random_ensemble(3, 4, dd.PeriodicX(20)).replace(
        pinned=[True, False, False, False]
    )
    assert repr(ensemble) == (
        "System(3 members of 4 dislocations, 1 pinned, cell=PeriodicX(lx=20), core=0.1)"
    )
    assert_same(pickle.loads(pickle.dumps(ensemble)), ensemble)


def test_the_users_choice_of_precision_is_respected():
    code = "import jaxdd as dd; print(dd.energy(dd.random_system(4)).dtype)"
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    output = subprocess.check_output([sys.executable, "-W", "error", "-c", code], env=environment)
    assert output.strip() == b"float32"
    assert SYSTEM.positions.dtype == np.float64

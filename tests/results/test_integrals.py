"""The integrals along a run, and the means, the work and the yield stress that follow from them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import dipole

import jaxdd as dd
from jaxdd.results.integrals import Curves, means_between, stress_at_offset, work_along

SINGLE = dd.System([[0, 0]], [[1, 0]])


def spring(method=None, **options):
    """τ = τ∞ (1 − exp(−t/T)), with τ∞ = rate·area = 0.1 and T = area/stiffness = 250."""
    return dd.deform(SINGLE, dd.Spring(4.0, 1e-4, until_time=1000), method, area=1000, **options)


def stress_integral(t):
    return 0.1 * (t + 250 * np.expm1(-t / 250))


@pytest.mark.parametrize(
    ("method", "error"),
    [
        (dd.Rosenbrock(1e-7), 1e-7),
        pytest.param(dd.RKF45(1e-9), 1e-7, marks=pytest.mark.slow),
        pytest.param(dd.FixedStep(0.1), 1e-3, marks=pytest.mark.slow),
    ],
)
def test_the_integrals_and_the_work_have_their_closed_forms(method, error):
    t = np.array([0, 300, 1000.0])
    run = spring(method, times=t)
    assert_allclose(run.stress_integral, stress_integral(t), rtol=error)
    assert_allclose(run.strain_integral, 1e-4 * t * t / 2 - stress_integral(t) / 4, rtol=3 * error)
    assert_allclose(run.work, 1e-4 * stress_integral(t), rtol=error)
    means = np.diff(stress_integral(t)) / np.diff(t)
    assert_allclose(run.mean_stress(times=t), means, rtol=error)
    assert_allclose(run.mean_stress(strains=1e-4 * t), means, rtol=error)


def test_edges_between_saved_points_and_beyond_them():
    run, edges = spring(dd.Rosenbrock(1e-7)), np.array([123, 777, 1001.0])
    expected = np.diff(stress_integral(edges))[0] / 654
    assert_allclose(run.mean_stress(times=edges), [expected, np.nan], rtol=1e-3)


def test_the_work_under_stress_control_needs_no_points_between():
    """The strain is rate·t²/2 over the area."""
    run = dd.deform(
        SINGLE, dd.Ramp(1e-4, until_time=200), dd.Rosenbrock(1e-7), area=10, times=[0, 200]
    )
    assert_allclose(run.work[-1], 1e-8 * 200**3 / 30, rtol=1e-9)


def test_a_run_without_time_has_no_integrals():
    run = dd.deform(dipole(3.0, 3.0), dd.QuasiStatic(until_stress=0.01))
    assert not np.any([run.stress_integral, run.strain_integral])
    assert_allclose(run.work[-1], np.trapezoid(run.stress, run.strain))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({}, "either times or strains"),
        ({"times": [1.0]}, "two or more edges"),
        ({"times": [1.0, 1.0]}, "differ from the one before"),
        ({"times": ["1 ns", "2 ns"]}, "need a material"),
    ],
)
def test_bad_edges(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        spring(dd.Rosenbrock(1e-7)).mean_stress(**options)


def test_a_result_of_release_0_2_says_that_it_has_none(data):
    stored = dd.read_result(data / "release-0.2/voronoi_coating.nc")
    with pytest.raises(ValueError, match="earlier release"):
        stored.mean_stress(times=[0, 1])


def one_avalanche(at):
    """Under a total strain of t and a modulus of 1, the plastic strain jumps by 1 at a time."""
    t = jnp.arange(5.0)
    strain, strain_integral = 1.0 * (t > at), jnp.maximum(t - at, 0)
    return Curves(t, t - strain, strain, t * t / 2 - strain_integral, strain_integral)


def test_derivatives_see_an_avalanche_move_between_two_saved_points():
    def outputs(at):
        curves = one_avalanche(at)
        mean = means_between(jnp.array([0, 4.0]), curves.time, curves.stress_integral)[0]
        return jnp.stack(
            [stress_at_offset(curves, jnp.zeros(()), 0.5), work_along(curves, 1)[-1], mean]
        )

    assert_allclose(jax.jit(jax.jacfwd(outputs))(2.3), [1, 1, 1 / 4])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("times", [[0, *np.geomspace(1, 1e11, 12)], np.linspace(1e6, 1.01e6, 256)])
def test_means_between_saved_points_are_exact_however_those_are_spaced(times, dtype):
    t = np.array(times, dtype)
    integral = np.sqrt(t - t[0])
    assert_allclose(means_between(t, t, integral), np.diff(integral) / np.diff(t), rtol=1e-4)


def test_members_that_an_earlier_release_stored_are_named():
    both = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), spring(dd.Rosenbrock(1e-7)))
    both.stress_integral[1] = np.nan
    with pytest.warns(UserWarning, match=r"Members \[1\] have no integrals"):
        assert np.isnan(both.mean_stress(times=[0, 1000])[:, 0]).tolist() == [False, True]

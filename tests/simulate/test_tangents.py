"""Derivatives that are as accurate as the run: where a dislocation breaks free, and with noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdd as dd

pytestmark = pytest.mark.slow


def scaled_end(strength, rate):
    """It breaks free at the time strength/rate, and then glides at the speed rate·t."""
    single, obstacle = (
        dd.System([[0, 0]], [[1, 0]]),
        dd.Obstacles([[3, 0]], strength),
    )
    run = dd.deform(single, dd.Ramp(rate, until_stress=0.06), mechanisms=obstacle)
    return run.system.positions[0, 0] * rate / 0.05


@pytest.mark.parametrize("rate", 10.0 ** np.arange(-17, -6))
def test_depinning_at_any_rate(rate):
    assert jax.grad(scaled_end)(0.05, rate) == pytest.approx(-1, rel=3e-3)


@pytest.mark.parametrize("rate", [1e-19, 3e-20, 1e-20])
def test_depinning_that_rounding_hides_gives_nan(rate):
    with pytest.warns(RuntimeWarning, match="load faster"):
        assert np.isnan(jax.grad(scaled_end)(0.05, rate))


@pytest.mark.parametrize(
    "wall_error",
    [
        5e-3,
        pytest.param(
            1e-4, marks=pytest.mark.xfail(strict=True, reason="the goal; 6e-4 is reached so far")
        ),
    ],
)
def test_passing_a_hard_stop_under_a_ramp(wall_error):
    """It passes at t₀ = strength/rate, and is then at x = wall + rate·(t² − t₀²)/2."""

    def end(wall, strength):
        single = dd.System([[0, 0]], [[1, 0]], core=1e-8)
        stop = dd.GrainBoundaries(jnp.array([[(wall, -1), (wall, 1)]]), strength)
        ramp, method = dd.Ramp(1e-3, until_time=90), dd.Rosenbrock(1e-7)
        return dd.deform(single, ramp, method, mechanisms=stop).system.positions[0, 0]

    by_wall, by_strength = jax.grad(end, (0, 1))(1e-3, 0.07)
    assert by_strength == pytest.approx(-70, rel=1e-4)
    # The wall shifts the slow arrival by 700, and the release must cancel that: a lag of 50.
    assert by_wall == pytest.approx(1, abs=wall_error)


def test_noise_at_a_fixed_seed_in_a_run_that_goes_on():
    """The source's clock starts in the first run, and it fires in the second."""

    def observe(numbers):
        kT, stress, time, duration = numbers
        dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        both = [dd.ThermalNoise(kT, seed=1, dt=0.03), dd.Sources([[0, 90]], 0.02, time)]
        first = dd.deform(dipole, [dd.Creep(stress, until_time=1.003)], mechanisms=both, history=2)
        second = dd.deform(first, dd.Creep(stress, until_time=duration), history=2)
        return second.system.positions[:4, 0] @ jnp.arange(4.0) + 1e3 * second.strain_integral[-1]

    numbers = np.array([1e-3, 0.03, 1.714, 2.0])
    steps = 1e-6 * np.diag(numbers)
    differences = [(observe(numbers + h) - observe(numbers - h)) / 2e-6 for h in steps]
    assert_allclose(jax.grad(observe)(numbers) * numbers, differences, rtol=1e-5)


def test_a_crystal_whose_slots_grow_under_the_derivative():
    """Each member's derivative is found by itself, on the slots that the fullest has needed."""
    empty = dd.System(np.zeros((2, 0, 2)), np.zeros((2, 0, 2)), core=1.0)
    test = dd.Spring(1.0, 1e-3, until_time=280)

    def run(strengths):
        source = dd.Sources([[0, 0]], strengths[:, None], 8.0, own_dipole="ignored")
        method = dd.Rosenbrock(dt=0.47)
        return dd.deform(empty, test, method, mechanisms=source, area=1e5, times=[0, 280])

    def outputs(strengths):
        found = run(strengths)
        return found.mean_stress(times=[0, 280])[:, 0] + found.work[:, -1]

    strengths = np.array([0.1, 0.26])
    assert run(strengths).system.positions.shape[1] > 16
    differences = (outputs(strengths + 1e-8) - outputs(strengths - 1e-8)) / 2e-8
    assert_allclose(jax.grad(lambda s: outputs(s).sum())(strengths), differences, rtol=1e-4)
    for name in "stress", "total_strain", "density":
        with pytest.warns(UserWarning, match=f"`{name}` is sampled at fixed times"):
            jax.vjp(lambda s, name=name: getattr(run(s), name), strengths)

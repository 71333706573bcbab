"""Means with error bars, sensitivities, and the check of a gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import sem

import jaxdd as dd

NOISE = np.random.default_rng(0).normal(size=(64, 3))


def test_a_mean_has_the_standard_error():
    found = dd.ensemble_mean(NOISE)
    assert_allclose([found.mean, found.error], [NOISE.mean(axis=0), sem(NOISE)])
    assert_allclose(jax.grad(lambda s: dd.ensemble_mean(s * NOISE[:, 0]).mean)(1.0), found.mean[0])


def test_members_without_a_value_are_named():
    with pytest.warns(UserWarning, match=r"1 of 3 members have NaN.*\[1\]"):
        found = dd.ensemble_mean([1.0, np.nan, 3.0])
    assert (found.mean, found.error, found.members) == (2, 1, 2)
    assert np.isnan(dd.ensemble_mean([1.0]).error)
    with pytest.raises(ValueError, match="a row for each member"):
        dd.ensemble_mean(1.0)


def test_the_error_of_a_correlation_is_its_scatter_about_one():
    found = dd.pair_correlation(dd.random_ensemble(200, 64), bins=15)
    assert np.std((found.opposite - 1) / found.opposite_error) == pytest.approx(1, abs=0.15)
    assert np.isnan(dd.pair_correlation(dd.random_system(64)).same_error).all()


@pytest.mark.parametrize(
    ("extra", "doubt"),
    [
        (lambda s: 0.01 * jnp.sin(30 * s + 9 * NOISE), ""),
        (lambda s: 0.01 * jnp.floor(100 * s + NOISE), "miss jumps"),
        (lambda s: 1e-3 * jnp.sin(1e5 * s + 9 * NOISE), "as in chaos"),
        (lambda s: jnp.where(NOISE > 2, jnp.nan, 0), "lack a slope"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*members have NaN")
def test_a_sensitivity_says_when_the_paths_mislead(extra, doubt):
    found = dd.sensitivity(lambda s: (2 + 0.1 * NOISE) * s + extra(s), at=1.0, step=0.05)
    assert found.agree == (not doubt)
    assert doubt in found.doubt
    assert_allclose(found.by_differences.mean, 3 if doubt == "miss jumps" else 2, atol=0.1)


def test_a_sensitivity_needs_the_members():
    with pytest.raises(ValueError, match="Leave the mean"):
        dd.sensitivity(lambda s: s * NOISE.mean(), 1.0, 0.1)


def test_a_wrong_gradient_fails_its_check():
    at = {"a": np.array([1.0, 2.0]), "b": 0.0}
    assert dd.check_gradient(lambda p: jnp.sum(p["a"] ** 3) + jnp.sin(p["b"]), at).passed
    found = dd.check_gradient(lambda p: p["b"] + 0.1 * jax.lax.stop_gradient(p["b"]), at)
    assert not found.passed
    assert_allclose(found.errors, 1 / 11)
    assert "FAILED" in repr(found)


@pytest.mark.slow
def test_the_check_says_which_steps_change_the_events():
    """The pair meets at the time 24, so a step of 10% takes that out of the run."""

    def strain(width):
        pair = dd.System(jnp.array([[width, 0], [0, 0]]), [[1, 0], [-1, 0]])
        run = dd.evolve(pair, 25.0, dd.Rosenbrock(1e-6), mechanisms=dd.Annihilation(2.0), area=1)
        return run.strain_integral[-1]

    found = dd.check_gradient(strain, 10.0)
    assert found.passed
    assert found.events_changed.tolist() == [True] + 5 * [False]


@pytest.mark.parametrize("seed", range(6))
def test_equal_slopes_do_not_cancel_in_the_check(seed):
    def sum_without_gradient(x):
        return jax.lax.stop_gradient(x).sum()

    assert not dd.check_gradient(sum_without_gradient, np.array([1, 1]), seed=seed).passed

"""The uncertainties of a fit, against the scatter of many fits to a linear model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdd.analysis.least_squares import Regression, Specimens

ALONG = np.linspace(0, 1, 8)
EFFECTS = 50 * np.column_stack([np.ones(8), ALONG - 0.3])


def curves(rng, count):
    """Most of their scatter is common to all intervals, as for crystals."""
    return 5 * rng.normal(size=(count, 1)) + rng.normal(size=(count, 8))


def regression(rng, effects=EFFECTS, blur=0.0, specimens=4, bias=0.0, are_small=True):
    slopes = effects + blur * rng.normal(size=(16, *effects.shape))
    noise = 0.5 * rng.normal(size=(specimens, 8))
    measured = are_small * curves(rng, specimens) + noise + bias
    return Regression(curves(rng, 16), slopes, [Specimens(measured, np.full(8, 0.25), are_small)])


@pytest.mark.parametrize(("specimens", "are_small"), [(1, True), (4, True), (1, False)])
def test_the_stated_errors_are_those_of_repeated_fits(specimens, are_small):
    rng = np.random.default_rng(0)
    fits = [regression(rng, specimens=specimens, are_small=are_small) for _ in range(400)]
    stated = np.sqrt(np.mean([np.diag(each.covariance) for each in fits], axis=0))
    assert_allclose(stated, np.std([each.step for each in fits], axis=0), rtol=0.2)
    assert np.mean([each.excess > 1 for each in fits]) < 0.03


def test_slopes_that_are_mere_chaos_determine_nothing():
    rng = np.random.default_rng(1)
    fits = [regression(rng, EFFECTS * [1, 0], blur=np.array([1, 30])) for _ in range(100)]
    assert all(each.is_free.tolist() == [True, False] and each.step[1] == 0 for each in fits)


def test_of_two_parameters_with_one_effect_the_other_inherits_the_range():
    fit = regression(np.random.default_rng(2), EFFECTS[:, [0, 0]])
    assert fit.is_free.sum() == 1
    assert np.diag(fit.covariance).max() ** 0.5 == pytest.approx(np.log(2), rel=0.02)


def test_a_shape_that_the_model_lacks_widens_the_errors():
    bump = 60 * (ALONG - 0.5) ** 2
    plain, bent = (regression(np.random.default_rng(3), bias=bias) for bias in (0, bump))
    assert plain.excess == 1
    assert bent.excess > 10
    assert_allclose(bent.covariance, bent.excess * plain.covariance)

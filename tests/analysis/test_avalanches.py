"""Avalanche statistics."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy.integrate import quad
from systems import BOX, SLOTS

import jaxdd as dd


def drawn(rng, count, exponent, cutoff, sharpness=1):
    """Values above 1, by rejection from a law that is flat in the logarithm."""
    values = np.exp(rng.uniform(0, np.log(30 * cutoff), 25 * count))
    chance = values ** (1 - exponent) * np.exp(-((values / cutoff) ** sharpness))
    return values[rng.uniform(0, chance.max(), len(values)) < chance][:count]


@pytest.mark.parametrize(("exponent", "sharpness"), [(0.7, 1), (1.0, 2), (1.5, 1)])
def test_a_known_exponent_is_recovered_and_its_error_bar_is_honest(exponent, sharpness):
    rng = np.random.default_rng(0)
    fits = [
        dd.fit_power_law(drawn(rng, 2000, exponent, 300, sharpness), 1, sharpness=sharpness)
        for _ in range(60)
    ]
    for name, truth in ("exponent", exponent), ("cutoff", 300):
        pulls = [(getattr(fit, name) - truth) / getattr(fit, f"{name}_error") for fit in fits]
        assert abs(np.mean(pulls)) < 0.5
        assert 0.75 < np.std(pulls) < 1.3
    assert_allclose(quad(lambda u: np.exp(u) * fits[0].density(np.exp(u)), 0, 12)[0], 1)


def test_repeated_values_do_not_shrink_the_error_of_a_grouped_fit():
    values = drawn(np.random.default_rng(1), 1000, 1.2, 100)
    once = dd.fit_power_law(values, 1)
    often = dd.fit_power_law(np.repeat(values, 9), 1, groups=np.repeat(np.arange(1000), 9))
    assert_allclose(often.exponent_error, once.exponent_error, rtol=0.1)


def test_a_law_without_a_cutoff():
    fit = dd.fit_power_law(np.random.default_rng(0).pareto(1.5, 5000) + 1, 1)
    assert abs(fit.exponent - 2.5) < 3 * fit.exponent_error < 0.15


def test_spells_above_a_speed():
    """A lone dislocation under sin t is faster than ½ for 2π/3, and moves √3 meanwhile."""
    lone, times = dd.System([[0.0, 0.0]], [[1.0, 0.0]]), np.linspace(0, 11, 4000)
    result = dd.deform(lone, dd.Cyclic(1.0, 2 * np.pi, 11 / (2 * np.pi)), "rkf45", times=times)
    found = dd.avalanches(result, 0.5)
    assert_allclose([found.duration, found.size], [[2 * np.pi / 3] * 3, [3**0.5] * 3], rtol=1e-5)
    assert_allclose(found.stress, [0.5, -0.5, 0.5], rtol=1e-5)
    with pytest.raises(ValueError, match="needs the threshold"):
        dd.avalanches(result)


def test_the_events_of_an_ensemble():
    result = dd.deform(dd.random_ensemble(6, SLOTS, BOX), dd.QuasiStatic())
    found = dd.avalanches(result)
    assert np.bincount(found.member, minlength=6).tolist() == result.events.count.tolist()
    assert_allclose(found[found.member == 1].size.sum(), 1600 * result.events.strain[1].sum())
    centres, density, _ = found.distribution(per_decade=1)
    assert_allclose(np.sum(density * centres * 9 / np.sqrt(10)), 1)
    assert "exponent" in dd.plot.avalanches(result, minimum=1).get_legend().texts[0].get_text()
    plt.close()
    with pytest.raises(ValueError, match="a run in time have a duration"):
        found.distribution("duration")
    with pytest.raises(ValueError, match="needs 10 different values"):
        found.fit(1e9)

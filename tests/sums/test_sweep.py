"""The search among close pairs, against all pairs."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdd as dd
from jaxdd.sums.sweep import least_of_pairs

N = 120


@jax.jit
def closest_opposite(system, reach):
    def distance(x, y, b):
        apart = jnp.hypot(*system.cell.nearest(x.difference, y.difference))
        return jnp.where((b.product < 0) & (apart < reach), apart, jnp.inf)

    return least_of_pairs(distance, [*system.positions.T, system.burgers[:, 0]], system, reach)


@given(
    seed=st.integers(0, 999),
    cell=st.sampled_from([dd.PeriodicXY(100, 80), dd.PeriodicX(100)]),
    squeeze=st.sampled_from([1, 0, 1e-3, -30]),
    share=st.sampled_from([1, 0.5, 0.03]),
    reach=st.sampled_from([1.0, 39.0]),
)
def test_it_finds_the_closest_opposite_pair(seed, cell, squeeze, share, reach):
    rng = np.random.default_rng(seed)
    positions = rng.uniform(-50, 50, (N, 2)) * [1, squeeze]
    signs = rng.choice([-1, 1], N) * (rng.random(N) < share)
    found = closest_opposite(dd.System(positions, np.outer(signs, [1, 0]), cell), reach)
    apart = np.hypot(*cell.nearest(*(positions[:, None] - positions[None]).T))
    apart = np.where((np.outer(signs, signs) < 0) & (apart < reach), apart, np.inf)
    assert_allclose(found.score, apart.min(), rtol=1e-9)
    assert np.isinf(apart.min()) or apart[found.first, found.second] == apart.min()

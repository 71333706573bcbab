"""The search among close pairs, against all pairs."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdd as dd
from jaxdd.simulate.steppers.fixed_step import without_overtaking
from jaxdd.sums.sweep import least_of_pairs

N = 120
shortened = jax.jit(without_overtaking)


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


def allowed_by_all_pairs(system, moves):
    """The rule of `without_overtaking`, pair by pair."""
    places, along, allowed = np.asarray(system.positions), np.asarray(system.burgers), abs(moves)
    for i in np.flatnonzero(along.any(axis=1) & (moves != 0)):
        dx, dy = map(np.asarray, system.cell.nearest(*(places - places[i]).T))
        (u, v), heading, alike = along[i], np.sign(moves[i]), along @ along[i]
        gaps = heading * (u * dx + v * dy)
        on_plane = (abs(alike) > 0.999) & (abs(u * dy - v * dx) < 1e-3)
        for j in np.flatnonzero(on_plane & (gaps > 0)):
            oncoming = max(-heading * alike[j] * moves[j], 0)
            to_close = gaps[j] / 2 if alike[j] > 0 else max(gaps[j] - 1e-3, 0)
            allowed[i] = min(allowed[i], to_close * abs(moves[i]) / (abs(moves[i]) + oncoming))
    return np.sign(moves) * allowed


@given(
    seed=st.integers(0, 999),
    cell=st.sampled_from([dd.PeriodicXY(100, 80), dd.Infinite()]),
    longest=st.sampled_from([0.5, 8.0]),
    share=st.sampled_from([1, 0.4]),
)
def test_no_dislocation_overtakes_another_on_its_plane(seed, cell, longest, share):
    rng = np.random.default_rng(seed)
    angles, planes = np.deg2rad([0, 60, 120, 90]), rng.integers(8, size=N)
    along = np.column_stack([np.cos(angles), np.sin(angles)])[planes % 4]
    positions = rng.uniform(-50, 50, (8, 2))[planes] + rng.uniform(-20, 20, (N, 1)) * along
    signs = rng.choice([-1, 1], N) * (rng.random(N) < share)
    system, moves = dd.System(positions, signs[:, None] * along, cell), rng.uniform(-1, 1, N)
    moves *= longest * (signs != 0)
    expected = allowed_by_all_pairs(system, moves)
    assert np.any(expected != moves)
    assert_allclose(shortened(system, moves), expected, atol=1e-12)

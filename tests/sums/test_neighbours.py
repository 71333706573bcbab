"""The search for close pairs, against all distances."""

import jax
import numpy as np
import pytest

import jaxdd as dd
from jaxdd.sums.neighbours import candidate_pairs

N, SIDE = 200, 140.0
search = jax.jit(candidate_pairs, static_argnums=2)


def pairs_found(positions, count):
    burgers = np.where(np.arange(N)[:, None] < count, [[1.0, 0]], 0)
    system = dd.System(positions, burgers, dd.PeriodicXY(SIDE, SIDE))
    first, second, is_pair = map(np.asarray, search(system, SIDE / np.sqrt(N), 12))
    return [tuple(sorted(pair)) for pair in zip(first[is_pair], second[is_pair], strict=True)]


@pytest.mark.parametrize("count", [0, 1, 2, 7, 24, 25])
def test_a_few_dislocations_among_empty_slots_have_each_pair_once(count):
    found = pairs_found(np.random.default_rng(count).uniform(0, SIDE, (N, 2)), count)
    assert sorted(found) == [(i, j) for i in range(count) for j in range(i + 1, count)]


@pytest.mark.parametrize("in_walls", [False, True])
def test_no_close_pair_is_missed_or_repeated(in_walls):
    rng = np.random.default_rng(1)
    positions = rng.uniform(0, SIDE, (N, 2))
    if in_walls:
        positions[:, 0] = (rng.integers(4, size=N) * SIDE / 4 + rng.normal(size=N)) % SIDE
    apart = (positions[:, None] - positions[None] + SIDE / 2) % SIDE - SIDE / 2
    close = np.triu(np.linalg.norm(apart, axis=2) < 0.7 * SIDE / np.sqrt(N), 1)
    found = pairs_found(positions, N)
    assert len(set(found)) == len(found)
    assert close.sum() > N / 2
    assert set(zip(*np.nonzero(close), strict=True)) <= set(found)

"""Branches and loops under `vmap`, against each member in plain Python."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_array_equal

from jaxdd.base.control import logged_loop, when


def test_nested_branches_leave_the_other_members_alone():
    def nested(outer, first, second, x):
        early = when(second, lambda: x + 1000, x)

        def inner():
            once = when(first, lambda: x + 1, x)
            return x, once, when(second, lambda: once + 10, once), once + 100, early

        return when(outer, inner, (x,) * 5)

    outer, first, second = np.transpose(list(product([False, True], repeat=3)))
    found = jax.vmap(nested)(outer, first, second, np.zeros(8))
    expected = [0 * first, 1 * first, first + 10 * second, first + 100, 1000 * second]
    assert_array_equal(found, outer * np.array(expected))


def test_members_of_a_logged_loop_end_at_their_own_times():
    def count_to(end):
        def write(log, before, after, has_stepped):
            return log.at[before].add(jnp.where(has_stepped, after, 0))

        return logged_loop(lambda k, _: k < end, lambda k: k + 1, write, 0, jnp.zeros(4, int))

    last, logs = jax.vmap(count_to)(np.array([0, 3, 1]))
    assert_array_equal(last, [0, 3, 1])
    assert_array_equal(logs, [[0, 0, 0, 0], [1, 2, 3, 0], [1, 0, 0, 0]])

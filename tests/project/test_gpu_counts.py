"""The counts of the benchmark, on a program whose loops and branches are known."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import pytest
from gpu import counts, hlo
from jax import lax

ROWS, COLUMNS, PASSES = 500, 1000, 7
ROW = 8 * COLUMNS  # bytes


@pytest.fixture(scope="module")
def module():
    @jax.named_scope("rarely")
    def rarely(row):
        return lax.fori_loop(0, PASSES, lambda _, row: jnp.sin(row[::-1]), row)

    def step(carry):
        k, row, table = carry
        with jax.named_scope("always"):
            row = jnp.cos(row)
        row = lax.cond(row[0] > 0.9, rarely, lambda row: row, row)
        return k + 1, row, lax.dynamic_update_index_in_dim(table, row, k, 0)

    def run(row):
        first = 0, row, jnp.zeros((ROWS, COLUMNS))
        return lax.while_loop(lambda carry: carry[1][0] < 2, step, first)

    return hlo.Module(jax.jit(run).lower(jnp.zeros(COLUMNS)).compile().as_text())


def test_a_step_waits_for_its_loop_and_its_branch_but_not_for_a_loop_of_fixed_length(module):
    assert module.plain_step("always").waits == module.worst_step().waits == 2


def test_a_row_written_in_place_does_not_count_as_its_table(module):
    assert 2 * ROW <= module.plain_step("always").written < 5 * ROW


def test_the_worst_step_has_every_pass_of_the_rare_loop(module):
    plain, worst = module.plain_step("always"), module.worst_step()
    assert worst.kernels >= plain.kernels + PASSES
    assert worst.written >= plain.written + (PASSES - 1) * ROW


def test_a_scope_that_is_not_there(module):
    with pytest.raises(ValueError, match="no scope 'never'"):
        module.plain_step("never")


def test_the_least_step_and_the_passes_of_the_rare_loop_make_up_the_worst(module):
    least, one, worst = module.least_step(), module.one_pass("rarely"), module.worst_step()
    assert ROW <= one.written < 3 * ROW
    assert abs((least + one * PASSES).written - worst.written) < 3 * ROW
    assert module.whole().written >= worst.written + ROWS * ROW  # which also makes the table


STEP = hlo.Count(kernels=100, waits=0, written=10**8)


@pytest.mark.parametrize(
    ("n", "change", "words"),
    [
        (1000, {"lanes": 63}, "64 lanes"),
        (100, {"worst": hlo.Count(kernels=1001)}, "1000 kernels"),
        (100, {"plain": hlo.Count(written=201 * 10**6)}, "200 MB"),
        (100, {"trial": hlo.Count(waits=1)}, "without a wait"),
        (1000, {"memory": 3 * 10**9}, "set aside"),
        (1000, {"memory": 33 * 10**9, "allowed": 10**11}, "JAX takes"),
    ],
)
def test_the_check_names_the_one_target_that_is_missed(n, change, words):
    good = counts.Counts(775, 10**9, 2 * 10**9, STEP, STEP, STEP)
    (missed,) = counts.misses("relaxation", n, replace(good, **change))
    assert words in missed

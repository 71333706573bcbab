"""Every method, on a dislocation system and on plain functions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import peach_koehler
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import BOX, SLOTS, assert_same, random

import jaxdd as dd
from jaxdd.execution import cores
from jaxdd.results.status import Status
from jaxdd.simulate import tables
from jaxdd.solvers.methods import solver_for
from jaxdd.solvers.minimise import driver
from jaxdd.solvers.minimise.line_search import line_search
from jaxdd.solvers.problem import Point, Problem


def slow(*methods):
    return [pytest.param(method, marks=pytest.mark.slow) for method in methods]


@pytest.mark.parametrize(
    "method",
    [
        "plbfgs",
        "frcg",
        "bpg",
        *slow("newton", dd.BPG("quartic"), dd.BPG(barzilai_borwein="long"), dd.BPG(d=0)),
    ],
    ids=str,
)
def test_minimisers_descend_and_conserve_the_mean_glide_distance(method):
    for seed in range(3):
        start = random(seed, core=1.0)
        result = dd.relax(start, method, stress=0.001, history=10_001)
        assert result.converged
        assert peach_koehler.max_force(result.system, 0.001) < 1.001e-8
        history = result.history
        assert_array_equal(np.unique(history.steps), np.arange(result.steps + 1))
        assert np.diff(history.energy).max() < 1e-13
        assert_allclose(history.positions.mean(1) - start.positions.mean(0), 0, atol=1e-9)

    first, last = (np.abs(peach_koehler.glide_forces(s, 0.001)) for s in (start, result.system))
    assert_allclose(history.mean_speed[::10_000], [first.mean(), last.mean()], atol=1e-12)
    assert_array_equal(history.positions[-1], result.system.positions)
    assert history.energy[-1] == pytest.approx(float(result.energy), abs=1e-13)


@pytest.mark.parametrize(
    "method", slow("rkf45", "jaxopt-bfgs", "jaxopt-lbfgs", "jaxopt-cg", "optax-lbfgs")
)
def test_other_methods_meet_the_same_test(method):
    # jaxopt's BFGS loses its way on some starts, at 30 evaluations a step; that must be reported.
    limit = 1000 if method == "jaxopt-bfgs" else 50_000
    starts = dd.random_ensemble(4, SLOTS, BOX, core=2.0)
    results = dd.relax(starts, method, tol=1e-7, max_steps=limit)
    assert results.converged.sum() >= (2 if method == "jaxopt-bfgs" else 4)
    for result in results:
        force = np.abs(dd.glide_forces(result.system)).max()
        assert force == pytest.approx(float(result.max_force), abs=1e-13)
        assert result.converged == (peach_koehler.max_force(result.system) <= 1e-7)
        assert result.force_evaluations > result.steps
    assert dd.relax(random(), method, max_steps=2).status == "out of steps"


def plain_problem(energy, max_move=10.0):
    return Problem(
        evaluate=lambda x: Point(x, *jax.value_and_grad(energy)(x)),
        hessian=jax.hessian(energy),
        metric=lambda x: jnp.eye(len(x)),
        max_move=lambda x: jnp.asarray(max_move),
        resolution=lambda x: 1e-16 * (1 + jnp.abs(x)),
        ran_away=lambda x: jnp.bool_(False),
        length=jnp.asarray(1.0),
        stiffness=jnp.asarray(1.0),
        energy_noise=jnp.asarray(1e-15),
    )


def run(solver, energy, x, steps):
    problem, limits = plain_problem(energy), driver.Limits(1e-9, steps)
    state = driver.begin(solver, problem, jnp.asarray(x, float))
    turn = partial(driver.iterate, solver, problem, limits, number=0)
    return jax.lax.while_loop(lambda state: state.status < 0, turn, state)


def valley(x):
    return (1 - x[0]) ** 2 + 5 * (x[1] - x[0] ** 2) ** 2


@pytest.mark.parametrize(
    "method",
    [dd.Newton(), dd.FRCG(restarts=False), dd.RKF45(), dd.BPG("quartic", d=1), "optax-lbfgs"],
    ids=str,
)
def test_a_curved_valley(method):
    state = run(solver_for(method), valley, [-1.2, 1], 20_000)
    assert state.status == Status.CONVERGED
    assert_allclose(state.point.x, [1, 1], atol=1e-7)


@pytest.mark.parametrize(
    "call",
    [
        partial(dd.relax, history=9),
        partial(dd.evolve, t_end=300.0, history=9),
        partial(dd.evolve, t_end=300.0, times=np.linspace(0, 300, 700)),
    ],
    ids=["relax", "evolve", "times"],
)
def test_pauses_do_not_change_the_result(call, monkeypatch):
    whole, real = call(random()), cores._run_chunk
    monkeypatch.setattr(cores, "_run_chunk", lambda *given: real(*given[:-1], np.int32(3)))
    assert_same(call(random()), whole)
    assert whole.steps > 9


def test_frcg_is_linear_conjugate_gradients_on_a_quadratic():
    stiffness = np.array([1.0, 3, 10, 30])
    solver = dd.FRCG(restarts=False, c1=1e-12, c2=1e-11)
    state = run(solver, lambda x: stiffness @ x**2 / 2, np.ones(4), 4)
    assert_allclose(state.point.x, 0, atol=1e-9)


@pytest.mark.parametrize(
    ("kernel", "d"), [("quadratic", None), ("quartic", None), ("quartic", -1), ("quartic", 0.4)]
)
def test_a_bpg_step_solves_the_papers_subproblem(kernel, d):
    solver, problem, alpha = dd.BPG(kernel, c=np.pi, d=d), plain_problem(valley), 0.05
    x = jnp.array([0.7, 1.1])
    step = jax.jit(lambda x: solver.step(problem, problem.evaluate(x), jnp.asarray(alpha)))(x)

    def g(z):
        return np.pi * z @ z if d is None else (1 + d) / 2 * valley(z)

    def h(z):
        return np.pi * (z @ z + (kernel == "quartic") * (z @ z) ** 2 / 4)

    def subproblem(z):
        linear = (jax.grad(valley)(x) - jax.grad(g)(x)) @ (z - x)
        return g(z) + linear + (h(z) - h(x) - jax.grad(h)(x) @ (z - x)) / alpha

    allowed = 1e-12 if d in (None, -1) else 1e-2  # an implicit step is solved to 0.1% of itself
    assert_allclose(jax.grad(subproblem)(step.point.x), 0, atol=allowed)


def test_line_search_meets_the_strong_wolfe_conditions_from_any_first_trial():
    def energy(x):
        return jnp.log(1e-4 + (x[0] - 1) ** 2)

    problem = plain_problem(energy)
    start = problem.evaluate(jnp.zeros(1))
    search = jax.jit(lambda alpha: line_search(problem, start, jnp.ones(1), alpha, 1e-4, 0.1)[0])
    for alpha in np.geomspace(1e-9, 1e9, 19):
        end = search(alpha)
        assert end.energy <= start.energy + 1e-4 * start.gradient @ end.x
        assert abs(end.gradient) <= 0.1 * abs(start.gradient)


@pytest.mark.parametrize("places", [1, 4, 7])
def test_a_record_of_any_run_is_evenly_spaced_and_at_least_half_full(places):
    offer = jax.jit(tables.history_entry)
    table = {name: np.zeros(places + 1, int) for name in ("index", "stride", "square")}
    for last in range(70):
        for is_last in False, True:
            entry = offer(np.int32(last), np.int32(places), True, is_last)
            for name, value in (entry.columns | {"square": last**2}).items():
                if entry.is_due:
                    table[name][entry.row] = value
        steps, _, squares = map(tables.history_in_order(table).get, table)
        kept = np.unique(steps)
        assert (steps[0], steps[-1], len(steps)) == (0, last, places + 1)
        assert_array_equal(squares, np.sort(steps) ** 2)
        assert len(set(np.diff(kept[:-1]))) <= 1
        assert len(kept) >= min(last + 1, (places + 1) // 2)

"""Steps that take only the stiffest pairs of the Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import peach_koehler
import pytest
from numpy.testing import assert_allclose

import jaxdd as dd
from jaxdd.simulate import landscape
from jaxdd.solvers.integrate.flow import Flow, Moment
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.linear.operator import Operator
from jaxdd.solvers.linear.sparse import Sparse
from jaxdd.sums.choice import summation_for

slow = pytest.mark.slow
N = 72  # no other test has this size, so none shares code that was compiled for such steps


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(landscape, "_MOST_WITHOUT_STIFF_PART", 0)


def test_it_is_the_hessian_of_close_pairs_with_climb_and_pinning():
    start = dd.random_system(N, dd.PeriodicY(90), slip_degrees=(0, 60), seed=3)
    close = start.positions.at[:4].set(start.positions[4:8] + np.array([[0.3, 90.2]]))
    system, x = start.replace(positions=close, pinned=np.arange(N) % 9 == 0), jnp.zeros(2 * N)

    @jax.jit
    def both():
        problem = landscape.Landscape(system, summation_for(system), climb=jnp.asarray(0.3))
        return jax.vmap(problem.stiff_part(x).times)(jnp.eye(2 * N)), problem.hessian(x)

    part, whole = both()
    density = N / 90**2
    assert np.linalg.norm(whole - part, 2) < 15 * density < np.linalg.norm(whole, 2) / 20


def test_steady_motion_gets_long_steps():
    def no_stiffness(t, x):
        pair = np.zeros(1, np.int32)
        matrix = Sparse(0 * x, pair, pair + 1, jnp.zeros(1))
        return Operator(matrix.times, matrix, is_cheap=True)

    rate, solver = jnp.asarray(0.01), dd.Rosenbrock()
    flow = Flow(
        velocity=lambda t, x: jnp.full(4, 0.01),
        minus_jacobian=lambda t, x: jnp.zeros((4, 4)),
        drift=lambda t, x: 0.0,
        resolution=lambda x: 1e-16,
        length=10.0,
        rate=rate,
        stiff_part=no_stiffness,
    )

    def step(_, state):
        found, pace = solver._advance(flow, *state, lambda *_: 1.0)
        return found.end, pace

    start = Moment(0.0, jnp.zeros(4), jnp.full(4, 0.01)), solver._first_controller_state(rate)
    end, _ = jax.lax.fori_loop(0, 40, step, start)
    assert end.t > 1e7
    assert_allclose(end.x, 0.01 * end.t, rtol=1e-9)


@pytest.fixture
def factorisations(monkeypatch):
    """A list that says for each factorisation whether it was of a whole Hessian."""
    seen, real = [], algebra.factorise

    def counted(matrix, *options):
        is_dense = algebra.is_dense(matrix)
        jax.debug.callback(lambda: seen.append(is_dense))
        return real(matrix, *options)

    monkeypatch.setattr(algebra, "factorise", counted)
    return seen


@slow
def test_the_flow_ends_where_it_does_with_the_whole_hessian(factorisations):
    start = dd.random_system(N, dd.PeriodicXY(85, 85))
    unpadded = dd.System(start.positions[:-2], start.burgers[:-2], start.cell)
    result = dd.relax(unpadded, "rosenbrock")
    assert result.converged
    assert peach_koehler.max_force(result.system) < 1.001 * result.tol
    assert 0 < sum(factorisations) < result.steps / 4
    assert_allclose(result.system.positions.mean(0), unpadded.positions.mean(0), atol=1e-4)

    # No neighbour search finds all the stiff pairs of a dense clump; long steps take over.
    clump = start.replace(positions=start.positions * 0.03)
    found = dd.relax(clump, "rosenbrock")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(landscape, "_MOST_WITHOUT_STIFF_PART", N)
        exact, usual = (dd.relax(s, dd.Rosenbrock(0.99e-4)) for s in (unpadded, clump))
    assert_allclose(result.system.positions, exact.system.positions, atol=1e-3)
    assert found.converged
    assert found.steps < 2 * usual.steps


@slow
@pytest.mark.runs_briefly
def test_with_a_spring_climb_a_power_law_and_defects_against_an_explicit_method():
    start = dd.random_system(N, dd.PeriodicX(85), slip_degrees=(0, 60), core=1.0)
    defects = dd.PointDefects(np.random.default_rng(0).uniform(0, 85, (9, 2)), 0.2)
    options = {"mechanisms": [dd.Climb(0.05), dd.PowerLaw(1.5, 0.1), defects], "history": 2}
    protocol = dd.Spring(50.0, 1e-4, until_time=30.0)
    stiff, explicit = (
        dd.deform(start, protocol, method, **options)
        for method in (dd.Rosenbrock(1e-7), dd.RKF45(1e-10))
    )
    assert_allclose(stiff.system.positions, explicit.system.positions, atol=1e-3)
    assert_allclose(stiff.end_stress, explicit.end_stress, rtol=1e-4)


@slow
def test_quasi_static_loading_finds_the_same_avalanches():
    start, protocol = dd.random_system(N, seed=1), dd.QuasiStatic(until_stress=0.02)
    found = dd.deform(start, protocol).events
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(landscape, "_MOST_WITHOUT_STIFF_PART", N)
        expected = dd.deform(start, protocol, dd.Rosenbrock(1e-5)).events
    assert found.count == expected.count > 1
    assert_allclose(found.stress, expected.stress, rtol=1e-5)
    assert_allclose(found.strain, expected.strain, rtol=1e-2)


@slow
def test_gradients_through_short_steps_agree_with_differences(factorisations):
    """From rest, where the path shows no instability that would spoil a derivative."""
    start = dd.random_system(N, dd.Infinite(), core=1.0)
    trap = lambda system: 0.005 * jnp.sum(system.positions[:, 0] ** 2)  # noqa: E731
    # A clump, in which the neighbour search misses stiff pairs.
    start = start.replace(positions=start.positions.at[:24].multiply(0.1))
    rest = dd.relax(start, mechanisms=[trap], tol=1e-12).system

    def strain(stress, time, step_error=1e-4):
        method = dd.Rosenbrock(step_error)
        return dd.evolve(rest, time, method, stress, mechanisms=[trap], history=2).end_strain

    # The shorter run has ended while the other still takes short steps.
    times = np.array([600.0, 3.0])
    differences = [(strain(1e-6, t, 1e-9) - strain(-1e-6, t, 1e-9)) / 2e-6 for t in times]
    factorisations.clear()
    assert_allclose(jax.vmap(jax.grad(strain))(np.zeros(2), times), differences, rtol=1e-3)
    assert set(factorisations) == {False, True}  # short steps and long ones

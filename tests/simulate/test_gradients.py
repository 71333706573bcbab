"""Derivatives through relax, evolve and deform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import SLOTS, dipole, random

import jaxdd as dd
from jaxdd.execution import derivatives

OPEN = dd.Infinite()
# A run's derivative knows nothing of the cell, so the kinds of run share the cells between them.
RELAXED_IN = dd.PeriodicXY(34.0, 27.0), dd.ImageSum(60, 70)
EVOLVED_IN = (dd.PeriodicX(30.0),)
LOADED_IN = (dd.PeriodicY(30.0),)
slow = pytest.mark.slow


def pair(height, core, x=4.0, length=1.0):
    """A dipole whose numbers may be traced."""
    positions = jnp.zeros((SLOTS, 2)).at[0].set(jnp.stack([x, height]))
    system = dipole(1.0, 1.0, cell=OPEN).replace(positions=positions, core=core)
    return system if isinstance(length, float) else system.replace(burgers=system.burgers * length)


def width(result):
    return result.system.positions[..., 0, 0] - result.system.positions[..., 1, 0]


def test_a_relaxed_dipole_against_the_closed_forms():
    def observe(height, core, stress, x):
        result = dd.relax(pair(height, core, x), stress=stress, tol=1e-13)
        return jnp.stack([width(result), result.system.positions[:, 0].sum(), result.energy])

    h, a = 3.0, 0.5
    x = np.sqrt(h * h - a * a)
    # At rest ρ² = 2h², so E = ½ ln 2h² + ½ and the stiffness is x²/2h⁴.
    expected = [[h / x, -a / x, 2 * h**4 / x**2, 0], [0, 0, 0, 1], [1 / h, 0, -x, 0]]
    found = jax.jacrev(observe, range(4))(h, a, 0.0, 4.0)
    assert_allclose(np.transpose(found), expected, rtol=1e-9, atol=1e-12)


@slow
def test_second_derivatives_of_a_relaxed_dipole():
    found = jax.hessian(lambda h: width(dd.relax(pair(h, 0.5), tol=1e-13)))(3.0)
    assert_allclose(found, -0.25 / 8.75**1.5, rtol=1e-8)


def relaxed_width(stress, start, method="plbfgs", **options):
    return width(dd.relax(start, method, stress, **options))


@pytest.mark.parametrize(
    ("start", "stress", "options"),
    [
        (dipole(9.0, 3.0, cell=OPEN), 0.0, {"max_steps": 1}),
        (dipole(9.0, 3.0, cell=OPEN), 0.0, {"tol": 1.0, "max_steps": 0}),
        (dipole(0.0, 3.0, cell=OPEN), 0.0, {"max_steps": 0}),
        (dipole(3.0, 3.0, cell=OPEN), 1.0, {}),
    ],
    ids=["out of steps", "loose tolerance", "saddle", "flowing"],
)
def test_no_minimum_gives_no_plausible_gradient(start, stress, options):
    with pytest.warns(RuntimeWarning, match="derivatives of this run are NaN"):
        assert np.isnan(jax.grad(relaxed_width)(stress, start, **options))


@slow
def test_a_failed_member_can_be_masked_and_what_has_no_derivative_is_nan():
    ensemble = dd.System([[[h, h], [0, 0]] for h in (2.0, 3.0, 40.0)], [[1, 0], [-1, 0]], core=1e-4)

    def losses(stress):
        result = dd.relax(ensemble, stress=stress + jnp.array([0, 0, 1.0]), tol=1e-13, history=4)
        kept = jnp.where(result.converged, width(result), 0).sum()
        change = result.history.energy[0, -1] - result.history.energy[0, 0]
        return jnp.stack([kept, width(result).sum(), change])

    for jacobian in jax.jacrev, jax.jacfwd:
        assert_allclose(jax.jit(jacobian(losses))(0.0), [2 * (4 + 9), np.nan, np.nan], rtol=1e-7)


@slow
def test_the_members_of_an_ensemble_share_one_program_of_the_derivative(monkeypatch):
    traces, rebuilt = [], derivatives._rebuilt
    monkeypatch.setattr(derivatives, "_rebuilt", lambda *given: traces.append(1) or rebuilt(*given))
    ensemble = dd.System([[[h, h], [0, 0]] for h in (2.0, 3.0, 4.0)], [[1, 0], [-1, 0]], core=1e-4)
    slope = jax.grad(lambda stress: relaxed_width(stress, ensemble, tol=1e-13).sum())(0.0)
    assert_allclose(slope, 2 * (4 + 9 + 16), rtol=1e-7)
    assert len(traces) == 1


@slow
@pytest.mark.parametrize("method", ["frcg", "rosenbrock"])
def test_any_method_under_jit_and_vmap(method):
    def compliance(h):
        start = dd.System(jnp.array([[1.2 * h, h], [0, 0]]), [[1, 0], [-1, 0]], core=1e-4)
        return jax.grad(relaxed_width)(0.0, start, method, tol=1e-12)

    heights = np.array([1.0, 2.0, 5.0])
    assert_allclose(jax.jit(jax.vmap(compliance))(heights), 2 * heights**2, rtol=1e-7)


def two_slip_systems(cell):
    """A tight dipole on each of two slip systems, and a third whose partner is pinned."""
    c, s = np.cos(1.1), np.sin(1.1)
    positions = [[2, 2], [0, 0], [12 + 2 * (c - s), 9 + 2 * (s + c)], [12, 9], [2.5, 17.5], [1, 16]]
    burgers = [[1, 0], [-1, 0], [c, s], [-c, -s], [1, 0], [-1, 0]]
    return dd.System(positions, burgers, cell, 0.4, pinned=[0, 1, 0, 1, 0, 1])


def changes(system):
    """A random change of each kind of parameter, for (system, stress)."""
    rng, start = np.random.default_rng(0), (system, np.zeros((2, 2)))
    leaves, structure = jax.tree.flatten(start)
    for k, leaf in enumerate(leaves):
        if leaf is not system._pinned:
            change = [rng.normal(size=leaf.shape) * (j == k) for j, leaf in enumerate(leaves)]
            moved, stress = jax.tree.unflatten(structure, change)
            # Each by an amount that has a like effect.
            cell = jax.tree.map(lambda side: 5 * side, moved.cell)
            yield moved._with(burgers=0.1 * moved.burgers, cell=cell), 0.01 * (stress + stress.T)


def assert_matches_differences(observe, system, stress, step=1e-4):
    """Reverse mode against fourth-order central differences, for every kind of parameter."""
    value, pull_back = jax.vjp(observe, system, stress)
    rows = [pull_back(row) for row in np.eye(len(value))]
    for change in changes(system):

        def at(size, change=change):
            return observe(*jax.tree.map(lambda a, b: a + size * b, (system, stress), change))

        near, far = (at(k * step) - at(-k * step) for k in (1, 2))
        expected = (8 * near - far) / (12 * step)
        found = [sum(jax.tree.leaves(jax.tree.map(np.vdot, row, change))) for row in rows]
        assert_allclose(found, expected, rtol=1e-5, atol=1e-11)


WEIGHTS = np.random.default_rng(1).normal(size=(6, 2))
STRESS = np.array([[0.003, 0.01], [0.01, -0.002]])


@slow
@pytest.mark.parametrize("cell", RELAXED_IN, ids=str)
def test_relax_against_central_differences(cell):
    def observe(system, stress):
        result = dd.relax(system, "newton", stress, tol=5e-13)
        return jnp.stack([jnp.sum(WEIGHTS * result.system.positions), result.energy])

    assert_matches_differences(observe, two_slip_systems(cell), STRESS, 1e-3)


@slow
@pytest.mark.parametrize("cell", EVOLVED_IN, ids=str)
def test_evolve_against_central_differences(cell):
    def observe(system, stress):
        result = dd.evolve(system, 6.0, dd.Rosenbrock(dt=0.25), stress, times=[1.0, 6.0])
        place = jnp.sum(WEIGHTS * result.system.positions)
        return jnp.stack([place, result.energy[0], result.end_strain * result.area])

    assert_matches_differences(observe, two_slip_systems(cell), STRESS, 1e-3)


@slow
@pytest.mark.parametrize("cell", LOADED_IN, ids=str)
def test_the_end_of_a_branch_against_central_differences(cell):
    def observe(system, direction):
        result = dd.deform(system, dd.QuasiStatic(tol=1e-10, max_events=1), None, direction)
        return jnp.where(result.events.count, result.events.stress.sum(), result.end_stress)[None]

    assert_matches_differences(observe, two_slip_systems(cell), 100 * STRESS, 1e-2)


@slow
def test_the_zero_mode_of_a_random_system_against_central_differences():
    start = dd.relax(random(2, core=0.5), tol=1e-12).system
    rng = np.random.default_rng(0)
    move, weights = rng.normal(size=(2, SLOTS, 2))

    def observe(size):
        system = start.replace(positions=start.positions + 0.1 * size * move)
        result = dd.relax(system, stress=1e-3 * size, tol=1e-13)
        return jnp.sum(weights * result.system.positions)

    expected = (observe(1e-4) - observe(-1e-4)) / 2e-4
    assert_allclose(jax.jvp(observe, (0.0,), (1.0,))[1], expected, rtol=1e-5)
    assert_allclose(jax.grad(observe)(0.0), expected, rtol=1e-5)


@slow
def test_the_passing_stress_of_a_dipole():
    def flow_stress(height, length):
        return dd.deform(pair(height, 1e-5, length=length), dd.QuasiStatic()).flow_stress

    assert_allclose(jax.grad(flow_stress, (0, 1))(3.0, 1.0), [-1 / 36, 1 / 12], rtol=1e-7)


def like_pair(distance):
    return dd.System(jnp.array([[distance, 0], [0, 0]]), [[1, 0], [1, 0]], core=1e-5)


@pytest.mark.parametrize(
    "method",
    [
        dd.Rosenbrock(1e-7),
        *(pytest.param(m, marks=slow) for m in (dd.RKF45(), dd.RK4(), dd.Implicit(1e-8, d=0))),
    ],
    ids=str,
)
def test_a_separating_pair(method):
    """d² = d0² + 4Mt."""

    def distances(start, t_end, mobility, t):
        times = jnp.stack([t, t_end])
        result = dd.evolve(like_pair(start), t_end, method, mobility=mobility, times=times)
        return result.positions[:, 0, 0] - result.positions[:, 1, 0]

    found = jax.jacrev(distances, range(4))(2.0, 15.0, 1.0, 3.0)
    assert_allclose(np.transpose(found), [[0.5, 0, 1.5, 0.5], [0.25, 0.25, 3.75, 0]], rtol=1e-5)


@slow
def test_ends_that_depend_on_the_motion():
    """The pair's speed is 1/d, and the strain of like dislocations 2τt."""

    def end_time(start, stress, speed, strain):
        ends = {"until_speed": speed, "until_strain": strain}
        return dd.evolve(like_pair(start), None, "rkf45", stress, area=1.0, **ends).end_time

    slopes = jax.grad(end_time, range(4))
    assert_allclose(slopes(2.0, 0.0, 0.125, 9.0), [-1, 0, -256, 0], rtol=3e-3, atol=1e-9)
    assert_allclose(slopes(2.0, 0.5, 0.125, 9.0), [0, -18, 0, 1], rtol=1e-5, atol=1e-9)


@slow
@pytest.mark.parametrize("method", ["rosenbrock", "rkf45"])
def test_the_response_of_a_system_at_rest(method):
    """Nothing moves, so error control alone would not resolve the derivative's own transient."""
    start = dd.System([[3.0, 3.0], [0, 0]], [[1, 0], [-1, 0]], core=1e-7)
    times = np.array([3.0, 10.0, 30.0, 3000.0])

    def strain(stress):
        return dd.evolve(start, 3000.0, method, stress, times=times, area=1.0).strain

    assert_allclose(jax.jit(jax.jacfwd(strain))(0.0), 18 * -np.expm1(-times / 9), rtol=1e-5)


@slow
def test_reverse_mode_keeps_few_states():
    system = dd.random_system(64, OPEN)

    def memory(max_steps):
        gradient = jax.grad(
            lambda s: dd.evolve(system, 9.0, "rk4", s, max_steps=max_steps).end_strain
        )
        return jax.jit(gradient).lower(0.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**6) < 10**6 * 64 * 8 / 20


def test_what_has_no_derivative_says_so():
    def strain(protocol):
        return lambda size: dd.deform(random(), protocol, None, size).end_strain

    with pytest.raises(NotImplementedError, match="Steps has no derivative"):
        jax.grad(strain(dd.Steps(0.1, until_stress=1)))(1.0)
    with pytest.raises(NotImplementedError, match="pauses has no derivative"):
        jax.grad(strain(dd.Ramp(0.1, pause_above=1, until_stress=1)))(1.0)
    with pytest.raises(NotImplementedError, match="FixedStep has no useful derivative"):
        jax.grad(lambda s: dd.evolve(random(), 1.0, dd.FixedStep(0.1), s).end_strain)(1.0)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(strain(dd.Creep(0.1, until_time=1)))(1.0)

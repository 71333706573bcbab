"""Dislocations that leave a body."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdd as dd

FILM, HALF_SPACE = dd.Film(60.0, 25.0), dd.HalfSpace()
UP, ALONG = np.array([[0.6, 0.8], [1, 0]])


def three(cell=HALF_SPACE, core=0.1, depth=4.0):
    """One that leaves at the top, and a close dipole that stays."""
    positions = jnp.array([(0.0, -depth), (25.0, -12.0), (27.0, -15.0)])
    return dd.System(positions, [UP, ALONG, -ALONG], cell, core)


def assert_first_has_left(result):
    log = result.reactions
    assert log.count == 1
    assert log.exited[0]
    assert log.slots[0, 0] == 0
    np.testing.assert_allclose(log.position[0], [3, 0], atol=1e-12)
    np.testing.assert_allclose(result.system.positions[0], [3, 0], atol=1e-12)
    np.testing.assert_array_equal(log.slip_step[0], UP)
    np.testing.assert_array_equal(result.system.burgers, [(0, 0), ALONG, -ALONG])


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@pytest.mark.parametrize(
    "method",
    ["plbfgs", *slow("bpg", "rosenbrock", "optax-lbfgs")],
)
def test_one_leaves_under_every_minimiser(method):
    result = dd.relax(three(), method, tol=1e-7)
    assert result.converged
    assert_first_has_left(result)
    assert np.abs(dd.glide_forces(result.system)).max() < 1e-7
    assert result.energy == pytest.approx(float(dd.energy(result.system)), abs=1e-10)


@pytest.mark.slow
def test_one_leaves_under_jaxopt():
    """Its line search then stalls on the weak, concave attraction of the other two."""
    assert_first_has_left(dd.relax(three(), "jaxopt-lbfgs", max_steps=20))


@pytest.mark.parametrize("method", ["rosenbrock", *slow("rkf45", "implicit", dd.FixedStep(0.01))])
def test_one_leaves_under_every_integrator(method):
    result = dd.evolve(three(), 40.0, method=method, area=1500)
    assert result.finished
    assert_first_has_left(result)
    moves = result.system.positions - three().positions
    swept = np.sum(three().burgers * moves * np.array([[1, -1]]))
    assert result.end_strain == pytest.approx(float(swept / (60 * 25)), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "protocol", [dd.Steps(1e-3, until_stress=2e-3), dd.QuasiStatic(until_stress=2e-3)]
)
def test_one_leaves_under_a_load_without_time(protocol):
    result = dd.deform(three(), protocol)
    assert result.finished
    assert_first_has_left(result)


def test_a_lone_dislocation_leaves_a_half_space_from_any_depth():
    result = dd.relax(dd.System([(0, -5000)], [(0, 1)], dd.HalfSpace()))
    assert result.converged
    assert result.reactions.exited[0]


def test_the_image_force_draws_one_out_in_the_time_of_the_closed_form():
    """The depth falls at the speed 1/(2·depth)."""
    system = dd.System([(0, -10)], [(0, 1)], dd.HalfSpace(), 0.01)
    result = dd.evolve(system, 200.0, times=[36.0, 75.0], method=dd.Rosenbrock(1e-7))
    np.testing.assert_allclose(result.positions[:, 0, 1], [-8, -5], rtol=1e-5)
    assert result.reactions.time[0] == pytest.approx(100, rel=1e-4)


@pytest.mark.slow
def test_the_energy_balance_closes_across_exits():
    system = dd.random_system(8, FILM, 1, slip_degrees=[50, 120], core=1.0)
    times, stress = np.linspace(0, 200, 20_001), np.diag([0.1, 0])
    result = dd.evolve(system, 200.0, stress=stress, times=times, method=dd.Rosenbrock(1e-7))
    log, stays = result.reactions, np.any(result.burgers[1:], axis=2)
    assert log.exited.sum() >= 4
    moves = np.sum(np.diff(result.positions, axis=0) ** 2, axis=2)
    # Each exit cuts its interval short, in which the speed is about that of the one before.
    rows, parts = np.divmod(log.time[: log.count], 0.01)
    last = moves[rows.astype(int) - 1, log.slots[: log.count, 0]] * parts / 0.01
    dissipated = (np.sum(moves * stays) + last.sum()) / 0.01
    drop = result.energy[0] - result.energy[-1]
    assert drop + log.energy.sum() == pytest.approx(float(dissipated), rel=2e-5)
    # Their last twentieth of a core is all that the jumps hold.
    assert np.abs(log.energy).sum() < 0.01 * drop


@pytest.mark.slow
def test_a_new_dipole_that_would_straddle_the_surface_leaves_a_step():
    source = dd.Sources([(0, -3)], 0.05, 1.0, width=20.0, slip_degrees=90, own_dipole="ignored")
    empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), dd.Film(60.0, 50.0))
    legs = [dd.Creep(-0.06, until_time=1.0), dd.Creep(-0.06, until_time=0.5)]
    result = dd.deform(empty, legs, mechanisms=[source])
    log = result.reactions
    assert log.count == 2
    assert log.nucleated[0]
    assert log.exited[1]
    np.testing.assert_allclose(log.position[1], [0, 0], atol=1e-12)
    assert abs(log.strain[:2].sum()) == pytest.approx(13 / 3000)
    np.testing.assert_allclose(result.system.burgers.sum(axis=0), -log.slip_step[1])


@pytest.mark.slow
def test_members_lose_their_own_dislocations(tmp_path):
    disks = dd.random_ensemble(4, 8, dd.Disk(20.0), slip_degrees=[45, 135])
    result = dd.relax(disks, history=8)
    assert result.converged.all()
    assert len(set(result.reactions.count.tolist())) > 1
    lost = np.sum(disks.burgers - result.system.burgers, axis=1)
    np.testing.assert_allclose(result.reactions.slip_step.sum(axis=1), lost, atol=1e-12)
    dd.write(tmp_path / "disks.nc", result)
    np.testing.assert_array_equal(
        dd.read_result(tmp_path / "disks.nc").reactions.exited, result.reactions.exited
    )


def assert_gradient(function, at, step, rel=1e-6):
    near, far = (function(at + k * step) - function(at - k * step) for k in (1, 2))
    expected = (8 * near - far) / (12 * step)
    assert jax.grad(function)(at) == pytest.approx(float(expected), rel=rel)


@pytest.mark.slow
def test_the_gradient_of_a_relaxation_with_an_exit():
    def outcome(radius):
        system = three(dd.Disk(radius), depth=38.0).replace(pinned=[False, True, False])
        result = dd.relax(system, tol=1e-12)
        assert result.reactions.count == 1
        return result.energy + jnp.diff(result.system.positions[1:, 0])[0]

    assert_gradient(outcome, 40.0, 1e-2)


@pytest.mark.slow
def test_the_gradient_of_a_run_in_time_with_an_exit():
    def outcome(radius):
        system = dd.System([(0, 6), (-3, -1)], [UP, (1, 0)], dd.Disk(radius), 1.0)
        result = dd.evolve(system, 100.0, method=dd.Rosenbrock(1e-8), max_steps=10_000)
        return result.system.positions[1, 0] + 100 * result.end_strain

    assert_gradient(outcome, 10.0, 1e-2, rel=1e-5)


@pytest.mark.slow
def test_the_gradient_of_the_stress_that_frees_a_dipole():
    def breaking(radius):
        system = three(dd.Disk(radius), depth=38.0).replace(pinned=[False, True, False])
        protocol = dd.QuasiStatic(tol=1e-9, until_stress=2.0)
        return dd.deform(system, protocol).events.stress[0]

    assert_gradient(breaking, 40.0, 0.05, rel=1e-5)


@pytest.mark.slow
def test_a_source_that_ignores_its_dipole_ignores_the_images_too():
    source = dd.Sources([(0, -12)], 0.05, 1.0, width=20.0, slip_degrees=90, own_dipole="ignored")
    empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), dd.Film(60.0, 50.0))
    for stress, dipoles in (0.04999, 1), (0.05001, 2):
        legs = [dd.Creep(-0.06, until_time=1.5), dd.Creep(-stress, until_time=0.6)]
        assert dd.deform(empty, legs, mechanisms=[source]).reactions.count == dipoles


@pytest.mark.slow
def test_the_density_of_a_run_in_steps_is_the_same_under_jit():
    """The first dislocation leaves at once, and the second only when the stress has risen."""
    system = dd.System([[0.0, 45], [0, 0]], [[0, 1], [1, 0]], dd.Disk(50))
    well = dd.Obstacles([[-3.0, 0], [3, 0]], 0.05)

    def run(system):
        return dd.deform(system, dd.Steps(0.02, until_stress=0.08), mechanisms=well, history=6)

    for result in run(system), jax.jit(run)(system):
        np.testing.assert_allclose(result.density * result.area, [1, 1, 1, 0, 0, 0], atol=1e-12)

"""The dynamics under a constant stress."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import peach_koehler
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import simpson, solve_ivp
from systems import SLOTS, assert_same, dipole, padded, random, separation, together

import jaxdd as dd
from jaxdd.solvers.integrate.flow import Flow, Moment
from jaxdd.solvers.integrate.integrator import advance
from jaxdd.solvers.integrate.stiff import LinearlyImplicit, ShortSteps
from jaxdd.solvers.integrate.tableaus import GRK4T, RODAS4

OPEN = dd.Infinite()
SAVES = 201  # one length, so that the tests share compiled code


def like_pair():
    return padded([[2, 0], [0, 0]], [1, 1], OPEN, core=1e-6)


@pytest.mark.parametrize("name", ["n64-a", "n64-b", "n100-a"])
@pytest.mark.slow
def test_default_settings_reach_the_reference_states(name, data):
    start, end = (dd.read(data / f"flow/{name}.{which}.dconf") for which in ("start", "end"))
    relaxed = dd.relax(start, "rosenbrock")
    assert relaxed.converged
    assert_allclose(relaxed.energy, dd.energy(relaxed.system), atol=1e-10)
    for result in relaxed, dd.evolve(start, 1e4):
        difference = np.asarray(result.system.positions - end.positions)
        assert np.abs(difference - difference.round()).max() < 2e-5


class WithWrongMatrix(ShortSteps):
    def _prepare(self, flow, now):
        return super()._prepare(replace(flow, minus_jacobian=lambda t, x: jnp.diag(1 + x * x)), now)


@pytest.mark.parametrize(
    ("method", "order"),
    [
        (dd.RKF45, 5),
        (dd.RK4, 4),
        (LinearlyImplicit, 3),
        (lambda dt: LinearlyImplicit(dt=dt, tableau=RODAS4), 4),
        (lambda dt: LinearlyImplicit(dt=dt, tableau=GRK4T), 4),
        (ShortSteps, 3),
        (WithWrongMatrix, 3),
        (lambda dt: dd.Implicit(dt=dt, d=0), 2),
        (lambda dt: dd.Implicit(dt=dt, d=0.6), 1),
    ],
)
def test_order_of_convergence(method, order):
    """On a driven nonlinear gradient flow, against SciPy."""

    def energy(x):
        return jnp.sum(x**4) / 4 + jnp.cos(x[0] - x[1])

    pull = np.array([1.0, -0.5])
    velocity = jax.jit(lambda t, x: jnp.sin(2 * t) * pull - jax.grad(energy)(x))
    flow = Flow(
        velocity,
        lambda t, x: jax.hessian(energy)(x),
        lambda t, x: 2 * jnp.cos(2 * t) * pull,
        lambda x: 1e-16,
        1.0,
        1.0,
    )
    x0, solver = jnp.array([0.3, 1.0]), method(dt=1.0)

    @jax.jit
    def integrate(steps):
        def step(_, now):
            return advance(solver, flow, now, 1 / steps, jnp.inf, lambda *_: 1.0).end

        return jax.lax.fori_loop(0, steps, step, Moment(0.0, x0, velocity(0.0, x0))).x

    exact = solve_ivp(velocity, (0, 1), x0, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    coarse, fine = (np.abs(integrate(steps) - exact).max() for steps in (40, 80))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(
    "method",
    [
        "rosenbrock",
        *(pytest.param(m, marks=pytest.mark.slow) for m in ("rkf45", "rk4", "implicit")),
    ],
)
def test_separating_pair(method):
    times = np.geomspace(1e-3, 1e6, SAVES)
    result = dd.evolve(like_pair(), 1e6, method, mobility=3.0, times=times)
    assert result.status == "reached the time"
    assert_array_equal(result.time, times)
    distance = result.positions[:, 0, 0] - result.positions[:, 1, 0]
    assert_allclose(distance**2, 4 + 4 * 3 * times, rtol=1e-3 if method == "implicit" else 1e-4)
    assert_allclose(result.mean_speed, 3 / distance, rtol=1e-9)
    assert_allclose(result.energy, -np.log(distance), rtol=1e-9)


@pytest.mark.slow
def test_a_fixed_step_is_kept_and_a_blow_up_is_reported():
    result = dd.evolve(like_pair(), 10.0, dd.RK4(dt=0.1))
    assert result.steps == 100
    assert separation(result.system)[0] ** 2 == pytest.approx(44, rel=1e-7)
    unstable = dd.evolve(dipole(0.3, 3.0, cell=OPEN), 1e4, dd.Rosenbrock(dt=100.0))
    assert unstable.status == "not finite"


def test_the_energy_lost_is_the_integral_of_the_squared_speeds():
    start, times = random(core=2.0), np.linspace(0, 8, SAVES) ** 2
    stress = [[0.01, 0.005], [0.005, -0.02]]
    result = dd.evolve(start, 64.0, stress=stress, mobility=2.0, times=times)
    forces = [
        peach_koehler.glide_forces(start.replace(positions=r), stress) for r in result.positions
    ]
    dissipated = simpson(2 * np.sum(np.square(forces), axis=1), x=times)
    assert float(result.energy[0] - result.energy[-1]) == pytest.approx(dissipated, rel=1e-4)
    assert_allclose(result.energy[-1], dd.energy(result.system, stress), atol=1e-11)


def run(system, t_end=None, **options):
    return dd.evolve(system, t_end, times=np.linspace(0, t_end or 1, SAVES), **options)


def test_ends_at_a_mean_speed():
    result = run(like_pair(), until_speed=0.01)
    assert (result.status, result.finished) == ("came to rest", True)
    assert 100 <= separation(result.system)[0] <= 100.11
    assert float(result.end_time) == pytest.approx(
        (separation(result.system)[0] ** 2 - 4) / 4, rel=1e-4
    )


def test_spreading_is_followed_for_as_long_as_it_can_end():
    slow = run(like_pair(), until_speed=1e-6)
    assert slow.status == "came to rest"
    assert separation(slow.system)[0] == pytest.approx(1e6, rel=2e-3)
    assert slow.steps > 1000


def test_strain_stays_right_after_many_cell_crossings():
    result = run(padded([[1, 2]], [-1]), stress=0.5, until_strain=250.0)
    assert result.status == "reached the strain"
    assert_allclose(result.end_strain, 250, rtol=1e-6)
    assert_allclose(result.end_time, 250 * 1600 / 0.5, rtol=1e-6)
    assert_allclose(result.system.positions[0], [1 - 250 * 1600, 2], rtol=1e-6)


def test_a_run_whose_end_never_comes_says_so_soon():
    below_yield = run(random(), stress=1e-4, until_strain=1.0)
    assert below_yield.status == "came to rest"
    for endless in run(random(), stress=1.0, until_speed=1e-3), run(random(), 1e12, stress=0.3):
        assert (endless.status, endless.finished) == ("spreading or flowing without bound", False)
        assert endless.steps < 10_000
    assert run(random(), 10.0, max_steps=3).status == "out of steps"


def test_times_that_were_not_reached_repeat_the_end():
    result = run(like_pair(), 1e4, until_speed=0.01)
    assert_array_equal(result.time, np.minimum(np.linspace(0, 1e4, SAVES), result.end_time))
    assert_array_equal(result.positions[-1], result.system.positions)


def test_members_run_apart_and_come_back_from_a_file(tmp_path):
    poisoned = jax.tree.map(np.array, random(1))
    poisoned.positions[0, 0] = np.nan
    result = run(together(random(0), poisoned), 50.0, stress=np.array([0.01, 0.02]))
    assert result.status.tolist() == ["reached the time", "not finite"]
    assert_same(jax.tree.leaves(result[0]), jax.tree.leaves(run(random(0), 50.0, stress=0.01)))
    assert result.positions.shape == (2, SAVES, SLOTS, 2)
    dd.write(tmp_path / "a.nc", result)
    assert_same(dd.read_result(tmp_path / "a.nc"), result)


def test_material():
    copper = dd.Material(shear_modulus=48e9, poisson_ratio=0.34, burgers_length=0.256e-9, drag=2e-5)
    assert copper.to_si(1.0, "stress") == pytest.approx(11.5749e9, rel=1e-5)
    # Under 10 MPa, a lone dislocation glides at τb/B = 128 m/s.
    stress, time = copper.from_si(10e6, "stress"), copper.from_si(1e-9, "time")
    result = run(padded([[0, 0]], [1]), time, stress=stress)
    assert_allclose(copper.to_si(result.system.positions[0, 0], "length"), 128e-9)
    assert_allclose(copper.to_si(result.mean_speed, "speed"), 128)
    assert_allclose(copper.from_si([1e12], "density"), [6.5536e-8])
    with pytest.raises(ValueError, match="the known ones are length"):
        copper.to_si(1.0, "mass")

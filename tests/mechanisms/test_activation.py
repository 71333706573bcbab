"""Thermally activated passage against the distribution that its law implies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import constants, integrate, stats

import jaxdd as dd

STRENGTH, FREQUENCY, MEMBERS = 0.02, 1e-3, 150
POINTS = dd.PointObstacles([[0.05, 0], [500, 0]], [STRENGTH, 1.0])


def heat(temperature=300.0, **more):
    return dd.ThermalActivation(temperature, 2.0, frequency=FREQUENCY, **more)


def law(stress, temperature=300.0):
    barrier = 2 * constants.eV * (1 - min(stress / STRENGTH, 1) ** (2 / 3)) ** 1.5
    return FREQUENCY * np.exp(-barrier / (constants.k * temperature))


def held(members=None):
    shape = (1, 2) if members is None else (members, 1, 2)
    return dd.System(np.zeros(shape), np.broadcast_to([1.0, 0], shape))


def passed(protocol, members=MEMBERS, **more):
    return dd.deform(held(members), protocol, mechanisms=[POINTS, heat(**more)], area=1.0)


@pytest.fixture(scope="module")
def draws():
    """Each member's waiting time at a constant stress, times the law's rate."""
    run = passed(dd.Creep(0.006, until_strain=1))
    assert set(run.status) == {"reached the strain"}
    assert run.steps.max() < 100  # for a mean wait of 6e16
    return law(0.006) * np.asarray(run.reactions.time[:, 0])


def test_waiting_times_at_a_constant_stress_are_exponential(draws):
    assert stats.kstest(draws, "expon").pvalue > 0.05
    assert stats.kstest(1.4 * draws, "expon").pvalue < 0.05


@pytest.mark.parametrize("rate", [1e-19, 1e-12])
def test_a_rising_stress_passes_when_the_integral_of_the_rate_is_used_up(draws, rate):
    stresses = passed(dd.Ramp(rate, until_strain=1), 40).reactions.stress[:, 0]
    integrals = [integrate.quad(law, 0, each, epsabs=0)[0] / rate for each in stresses]
    assert_allclose(integrals, draws[:40], rtol=3e-3, atol=1e-3)


def test_seeds_repeat_and_differ(draws):
    def waits(seed):
        run = passed(dd.Creep(0.01, until_strain=1), 4, seed=seed)
        return law(0.01) * run.reactions.time[:, 0]

    assert_allclose(waits(0), draws[:4], atol=2e-4)
    assert np.all(np.abs(waits(1) - draws[:4]) > 1e-2)


def test_without_heat_the_strength_holds():
    run = passed(dd.Ramp(1e-15, until_strain=1), None, temperature=0)
    assert_allclose(run.end_stress, STRENGTH, rtol=1e-4)
    assert passed(dd.Creep(0.01, until_strain=1), None, temperature=0).status == "came to rest"


class Linear(dd.ThermalActivation):
    def rate(self, stress, strength):
        return 1e-2 * stress / strength


@pytest.mark.slow
def test_a_law_of_ones_own_at_a_boundary_that_absorbs_by_fixed_steps(draws):
    wall = dd.GrainBoundaries([[(-0.005, -5), (-0.005, 5)]], STRENGTH, absorbs=True)
    mechanisms = [wall, Linear(300, frequency=1)]
    run = dd.evolve(held(20), 2000, dd.FixedStep(1.0), -0.01, mechanisms=mechanisms)
    assert_array_equal(run.reactions.exited, [[False, True]] * 20)
    assert_allclose(run.reactions.time[:, 1], draws[:20] / 5e-3 + 0.5, atol=0.52)


def test_units():
    found = dd.ThermalActivation("26.85 °C", "96.485332 kJ/mol")
    assert_allclose([found.temperature, found.activation_energy], [300, 1])
    crystal = dd.Crystal("copper", "0.4 µm", temperature=["77 K", 300], members=2)
    assert_allclose(crystal.mechanisms[-1].temperature, [77, 300])
    assert_allclose(crystal.system.material.to(crystal.mechanisms[-1].frequency, "/s"), 1e11)
    assert isinstance(crystal.mechanisms[1], dd.PointObstacles)


@pytest.mark.parametrize(
    ("mechanisms", "words"),
    [
        (lambda: [dd.ThermalActivation(300)], "frequency .* needs a material"),
        (lambda: [dd.ThermalActivation("3 MPa")], "temperature must be in a unit such as K"),
        (lambda: [dd.ThermalActivation(-1)], "temperature"),
        (lambda: [dd.ThermalActivation(300, "1 K")], "activation_energy must be in a unit"),
        (lambda: [heat(), dd.Obstacles([[9, 0]], 0.1)], "point_obstacles=True"),
        (lambda: [heat(), dd.ThermalNoise(0.1)], "both stand for the temperature"),
        (lambda: [heat(), Linear(300)], "twice"),
    ],
)
def test_bad_input(mechanisms, words):
    with pytest.raises(ValueError, match=words):
        dd.evolve(held(), 1, mechanisms=mechanisms())


@pytest.mark.slow
def test_the_slope_of_a_waiting_time_by_the_temperature(draws):
    def wait(temperature):
        mechanisms = [POINTS, heat(temperature)]
        creep = dd.Creep(0.012, until_strain=1)
        return jnp.log(dd.deform(held(), creep, mechanisms=mechanisms, area=1.0).end_time)

    expected = np.log(law(0.012) / FREQUENCY) / 300
    assert_allclose(jax.jvp(wait, (300.0,), (1.0,))[1], expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.runs_long
def test_a_crystal_creeps_for_an_hour_in_one_run_or_in_two(tmp_path):
    crystal = dd.Crystal(
        "aluminium", "0.4 µm", obstacle_density="800 /µm²", temperature=300, activation_energy=2
    )
    half = dd.Creep("42 MPa", until_time="30 min")
    whole = dd.deform(crystal, [half, half])
    dd.write(tmp_path / "half.nc", dd.deform(crystal, [half]))
    second = dd.deform(dd.read_result(tmp_path / "half.nc"), half)
    assert whole.status == second.status == "reached the time"

    def passages(run):
        log = run.reactions
        return np.asarray(log.time[(log.mechanism == 3) & (log.time > whole.end_time / 2)])

    assert len(passages(whole)) > 0
    assert_allclose(passages(second)[:1], passages(whole)[:1], rtol=1e-3)
    assert whole.steps < 100 * whole.reactions.count

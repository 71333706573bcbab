"""Thermally activated passage against the distribution that its law implies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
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


def test_a_wait_goes_on_from_a_file(draws, tmp_path):
    half = dd.Creep(0.006, until_time=draws[0] / law(0.006) / 2)
    dd.write(tmp_path / "half.nc", passed(half, None))
    later = dd.deform(dd.read_result(tmp_path / "half.nc"), dd.Creep(0.006, until_strain=1))
    assert_allclose(later.reactions.time * law(0.006), draws[:1], atol=2e-4)


def test_one_that_drifts_away_from_a_stop_needs_no_short_steps():
    """It rests against a point, until a slow ramp draws it off towards a pinned attractor."""
    pair = dd.System([[0, 0], [-9.9, 10]], [[1, 0], [-1, 0]], pinned=[False, True])
    run = dd.deform(pair, dd.Ramp(-1e-18, until_stress=-0.01), mechanisms=[POINTS, heat(0)])
    assert run.status == "reached the stress"
    assert run.steps < 200
    assert_allclose(dd.glide_forces(run.system, -0.01)[0], 0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.runs_long
def test_a_crystal_with_junctions_is_pulled_slowly_by_the_command(jaxdd):
    crystal = "--crystal 0.5µm --material aluminium --slip 30,150 --obstacle-density 400/µm²"
    more = "--dislocation-density 60/µm² --junctions --temperature 300K --activation-energy 2eV"
    test = "--protocol tension --rate 1e-3/s --to-strain 0.002 --out slow"
    code, table, errors = jaxdd(f"deform {crystal} {more} {test}")
    assert code == 0, errors
    run = dd.read_result("slow")
    assert_allclose(run.system.material.to(run.end_time, "s"), 2)
    assert "(s)" in table
    assert "end_time=2 s" in repr(run)
    curve = dd.plot.creep(run, Figure().subplots())
    assert curve.get_xlabel() == "time (s)"
    assert_allclose(curve.lines[-1].get_xydata()[-1], [2, run.end_strain])
    assert run.mechanisms[3].formed > 0
    assert np.sum(run.reactions.mechanism == 5) > 0
    assert run.steps < 100 * run.reactions.count

"""Mechanical tests in legs, and runs that go on from a result."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import LONE, RELAXATION_TIME, SHEAR_MODULUS

import jaxdd as dd

slow = pytest.mark.slow
EXACT = dd.Rosenbrock(1e-8)


def maxwell(start, protocol, **options):
    return dd.deform(start, protocol, EXACT, area=100.0, **options)


def after(stress, rate, time):
    return 100 * rate + (stress - 100 * rate) * np.exp(-time / RELAXATION_TIME)


def test_load_hold_unload_and_reverse_follow_the_closed_form():
    legs = [dd.Shear(1e-4, to_strain=0.003), dd.Hold(10.0), dd.Shear(2e-4, to_stress=0)]
    result = maxwell(LONE, [*legs, dd.Shear(1e-4, to_strain=-0.002)], history=41)
    peak = after(0, 1e-4, 30)
    held = after(peak, 0, 10)
    unloading = RELAXATION_TIME * math.log(1 + held / 0.02)
    corners = np.cumsum([0, 30, 10, unloading, (0.005 - 2e-4 * unloading) / 1e-4])
    time = np.asarray(result.time)
    leg = np.clip(np.searchsorted(corners, time) - 1, 0, 3)
    first, rate = np.array([0, peak, held, 0])[leg], np.array([1e-4, 0, -2e-4, -1e-4])[leg]
    assert_allclose(result.stress, after(first, rate, time - corners[leg]), atol=1e-8)
    assert_allclose(time[:21], [*np.arange(0, 30, 3), *np.arange(30, 41)], atol=1.0)
    assert_allclose([np.abs(time - corner).min() for corner in corners], 0, atol=1e-4)
    assert_allclose([result.total_strain.max(), result.total_strain[-1]], [0.003, -0.002])
    assert result.status == "reached the strain"


def test_stress_control_goes_on_from_the_stress_that_it_finds():
    legs = [dd.Ramp(1e-3, until_time=5.0), dd.Hold(2.0, "stress"), dd.RampTo(-0.001, 2e-3)]
    legs += [dd.Ramp(1e-3, until_stress=0.002), dd.Ramp(1e-3, until_stress=0.001)]
    result = maxwell(LONE, [*legs, dd.Creep(-0.01, until_strain=1e-4)])
    assert_allclose(result.end_time, 5 + 2 + 3 + 3 + 0 + 1, rtol=1e-6)
    assert_allclose(100 * result.end_strain, 0.0125 + 0.01 + 0.006 + 0.0015 - 0.01, rtol=1e-6)


def test_a_leg_may_begin_at_its_target_or_after_a_long_flow():
    there, unloading = dd.Shear(1e-4, to_strain=0.02), dd.Shear(2e-4, to_stress=0)
    result = maxwell(LONE, [there, dd.Hold(0.7), there, unloading, unloading, dd.RampTo(0, 1.0)])
    assert (result.status, result.steps < 2000) == ("reached the stress", True)
    held = after(after(0, 1e-4, 200), 0, 0.7)
    assert_allclose(result.end_time, 200.7 + RELAXATION_TIME * math.log(1 + held / 0.02), 1e-6)
    assert_allclose(maxwell(LONE, dd.Shear(1e-4, to_stress=0.00999)).end_stress, 0.00999, 1e-5)
    assert_allclose(maxwell(LONE, dd.Shear(1e-4, to_stress=0.02)).flow_stress, 0.01, 1e-6)


def test_evolve_keeps_the_load_of_a_result_and_the_yield_counts_from_its_strain():
    first = maxwell(LONE, [dd.Ramp(1e-3, until_time=10.0)])
    second = dd.evolve(first, 30.0, EXACT, times=[20.0, 40.0])
    assert_allclose(second.strain, [0.0015, 0.0035])
    assert_allclose(
        [second.yield_stress(x) for x in (0.0005, 0.002, 0.0031)], [np.nan, 0.01, np.nan]
    )
    assert dd.evolve(first, 1.0, EXACT, 0.0).end_strain == first.end_strain


def test_tension_and_the_yield_stress():
    """At 45° the Schmid factor is a half."""
    start = LONE.replace(burgers=[[0.5**0.5] * 2])
    result = maxwell(start, dd.Tension(1e-4, to_strain=0.01), history=4000)
    time, settling = np.asarray(result.time), 400 / (4 * math.pi)
    stress = 0.04 * -np.expm1(-time / settling)
    assert_allclose(result.stress, stress, atol=1e-8)
    plastic = 1e-4 * time - stress / (4 * math.pi)
    assert_allclose(result.yield_stress(), np.interp(0.002, plastic, stress), rtol=1e-6)
    assert np.isnan(result.yield_stress(0.1))


def test_a_spring_in_two_legs_is_the_spring_in_one(tmp_path):
    plain = LONE.replace(material=None)
    first = maxwell(plain, dd.Spring(SHEAR_MODULUS, 1e-4, until_time=12.0))
    dd.write(tmp_path / "first.nc", first)
    rest = dd.Spring(SHEAR_MODULUS, 1e-4, until_time=18.0)
    second = dd.deform(dd.read_result(tmp_path / "first.nc"), rest, EXACT, times=[12.0, 20.0, 30.0])
    assert_allclose(second.stress, after(0, 1e-4, np.array([12, 20, 30])), atol=1e-8)
    assert_allclose(second.total_strain, [0.0012, 0.002, 0.003], atol=1e-12)
    assert_allclose(
        dd.deform(second, dd.Hold(7.0), EXACT).end_stress, after(second.end_stress, 0, 7), 1e-6
    )


@pytest.mark.parametrize(
    ("start", "protocol", "options", "message"),
    [
        ("plain", dd.Shear(1.0, to_strain=1), {}, "Shear controls the total strain.*material"),
        ("plain", [dd.Ramp(1.0, until_time=1), dd.Hold(1.0)], {}, "Hold controls"),
        ("lone", [dd.Shear(1.0, to_strain=1), dd.Tension(1.0, to_strain=1)], {}, "one direction"),
        ("lone", dd.Tension(1.0, to_strain=1), {"direction": 1.0}, "Tension and direction differ"),
        ("lone", [dd.Hold(1.0), dd.QuasiStatic()], {}, "cannot be one of several legs"),
        ("lone", [], {}, "empty list"),
        ("lone", [dd.Hold(1.0)] * 9, {"history": 5}, "history must be at least 10"),
        ("result", dd.QuasiStatic(), {}, "cannot go on from a result"),
        ("result", dd.Tension(1.0, to_strain=1), {}, "Tension and the result differ"),
        ("result", dd.Hold(1.0), {"times": [0.5]}, "goes on from the time 1"),
    ],
)
def test_what_cannot_be_a_test_is_refused(start, protocol, options, message):
    starts = {"plain": LONE.replace(material=None), "lone": LONE}
    with pytest.raises(ValueError, match=message):
        dd.deform(starts.get(start) or maxwell(LONE, dd.Hold(1.0)), protocol, **options)


@slow
def test_a_sources_clock_runs_on_through_a_file(tmp_path):
    source = dd.Sources([[0.0, 0.0]], 0.05, 7.0)
    nothing = dd.System(np.zeros((0, 2)), np.zeros((0, 2)))
    dd.deform(nothing, [dd.Ramp(0.01, until_time=8.0)], mechanisms=source, folder=tmp_path)
    first = dd.read_result(tmp_path)
    assert_allclose(first.mechanisms[0].since, [5])
    assert_allclose(dd.deform(first, dd.Hold(5.0, "stress")).reactions.time, [12])
    # A new test begins with new clocks.
    anew = dd.deform(first.system, [dd.Creep(0.08, until_time=8.0)], mechanisms=first.mechanisms)
    assert_allclose(anew.reactions.time, [7])


@slow
def test_a_run_that_goes_on_draws_new_noise():
    crowd = dd.System(np.zeros((200, 1, 2)), [[1.0, 0.0]], core=1.0)
    first = dd.deform(crowd, dd.Hold(1.0, "stress"), mechanisms=dd.ThermalNoise(0.02), history=4)
    second = dd.deform(first, dd.Hold(1.0, "stress"), history=4)
    assert_array_equal(second.strain[:, 0], first.end_strain)
    moves = first.end_strain, second.end_strain - first.end_strain
    assert abs(np.corrcoef(moves)[0, 1]) < 3 / np.sqrt(200)

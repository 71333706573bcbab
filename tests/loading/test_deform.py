"""Loading protocols."""

import jax
import jax.numpy as jnp
import numpy as np
import peach_koehler
import pytest
from numpy.testing import assert_allclose
from systems import BOX, assert_same, dipole, padded, random

import jaxdd as dd

OPEN = dd.Infinite()
UNBOUNDED = "spreading or flowing without bound"
AREA = 1600


def lone():
    """It glides at the speed τ, so its strain is ∫τ dt / AREA."""
    return padded([[0, 0]], [1])


@pytest.mark.parametrize(
    ("height", "start", "sign"), [(5.0, 5.0, 1), (0.2, -0.3, -1), (5.0, 0.0, 1)]
)
def test_passing_stress(height, start, sign):
    protocol = dd.QuasiStatic(until_stress=sign * 10)
    result = dd.deform(dipole(start, height, cell=OPEN, core=1e-5), protocol)
    assert result.status == UNBOUNDED
    assert float(result.flow_stress) == pytest.approx(sign / (4 * height), rel=2e-6)


def test_an_avalanche_against_the_closed_form():
    """A free dislocation passes a pinned one, and is caught by a closer one far ahead."""
    system = padded([[4, 0], [0, 4], [4000, 1]], [1, -1, -1], OPEN, core=1e-5, pinned=[1, 2])
    result = dd.deform(system, dd.QuasiStatic(), area=1.0)

    def pull(x):
        return sum(u * (u * u - h * h) / (u * u + h * h) ** 2 for u, h in ((x, 4), (x - 4000, 1)))

    events = result.events
    near, far = np.linspace(4, 20, 10**6), np.linspace(3998, 4000, 10**6)
    stress, x = pull(near).max(), near[pull(near).argmax()]
    rest = far[np.argmax(pull(far) > stress)]
    states = (system.replace(positions=system.positions.at[0, 0].set(at)) for at in (x, rest))
    before, after = (dd.energy(state, stress) for state in states)
    assert_allclose(events.stress[0], stress, rtol=2e-6)
    assert_allclose(events.strain[0], rest - x, rtol=1e-5)
    assert_allclose(events.energy[0], before - after, rtol=1e-5)
    assert events.count == len(events.stress) == 1
    assert_allclose(result.flow_stress, pull(far + 3).max(), rtol=2e-6)


def test_quasi_static_states_are_stable_and_stored(tmp_path):
    result = dd.deform(random(3), dd.QuasiStatic(until_stress=0.01))
    assert (result.status, result.end_stress) == ("reached the stress", 0.01)
    assert np.isnan(result.flow_stress)
    assert peach_koehler.max_force(result.system, 0.01) < 1e-9
    assert np.linalg.eigvalsh(peach_koehler.hessian(result.system))[0] > -1e-7
    assert (result.stress[0], result.strain[0]) == (0, 0)
    assert np.diff(result.strain).min() >= 0
    dd.write(tmp_path / "a.nc", result)
    assert_same(dd.read_result(tmp_path / "a.nc"), result)


@pytest.mark.slow
def test_float32_finds_the_avalanches_of_float64():
    start = dd.deform(random(1), dd.QuasiStatic(until_stress=1e-12)).system
    single = start.replace(positions=np.asarray(start.positions, np.float32))
    expected, found = (dd.deform(system, dd.QuasiStatic()).events for system in (start, single))
    assert found.count == expected.count > 0
    assert_allclose(found.stress, expected.stress, rtol=1e-3)


@pytest.mark.slow
def test_float32_finds_a_flow_that_returns_to_where_its_branch_ended():
    """On every lap it nearly rests there, with forces as small as their rounding."""
    start = dd.deform(random(2), dd.QuasiStatic(until_stress=1e-12)).system
    single = start.replace(positions=np.asarray(start.positions, np.float32))
    expected, found = (dd.deform(s, dd.QuasiStatic()).flow_stress for s in (start, single))
    assert_allclose(found, expected, rtol=1e-4)


def test_a_slower_ramp_is_closer_to_the_quasi_static_curve():
    start = dd.deform(random(1), dd.QuasiStatic(until_stress=1e-12)).system
    top = 0.9 * float(dd.deform(start, dd.QuasiStatic()).flow_stress)
    levels = top * np.linspace(0.1, 1, 10)
    limit = [dd.deform(start, dd.QuasiStatic(until_stress=level)) for level in levels]
    assert limit[-1].events.count > 0
    gaps = []
    for rate in 1e-4, 1e-6, 1e-8, 1e-10:
        ramp = dd.deform(start, dd.Ramp(rate, until_stress=top), times=levels / rate)
        assert_allclose(ramp.stress, levels)
        gaps.append(np.abs(ramp.strain - np.array([run.end_strain for run in limit])).mean())
    assert np.all(np.diff(gaps) < 0)
    assert gaps[-1] < 1e-4 * limit[-1].end_strain


def test_a_ramp():
    times = np.linspace(1, 10, 10)
    result = dd.deform(lone(), dd.Ramp(-0.5, until_stress=-5), direction=2.0, times=times)
    assert result.status == "reached the stress"
    assert_allclose(result.strain, 2 * 2 * -0.5 * times**2 / 2 / AREA)


def test_the_papers_ramp_waits_for_fast_motion():
    start = dd.deform(random(1), dd.QuasiStatic(until_stress=1e-12)).system
    protocol = dd.Ramp(3e-4, pause_above=1e-3, until_strain=0.01)
    result = dd.deform(start, protocol, history=4096)
    assert result.status == "reached the strain"
    assert result.steps < 4095
    rise, elapsed, fast = (
        np.diff(result.stress),
        np.diff(result.time),
        result.mean_speed[:-1] > 1e-3,
    )
    assert fast.any()
    assert_allclose(rise, np.where(fast, 0, 3e-4 * elapsed), atol=1e-13)
    assert result.mean_speed[1:][rise > 1e-13].max() <= 1.1e-3

    endless = dd.deform(start, dd.Ramp(3e-4, pause_above=1e-3, until_stress=10), history=4096)
    assert endless.status == UNBOUNDED
    assert_allclose(endless.flow_stress, dd.deform(start, dd.QuasiStatic()).flow_stress, rtol=0.1)


def test_a_spring():
    result = dd.deform(lone(), dd.Spring(stiffness=800, rate=0.01, until_time=20))
    assert_allclose(result.stress, 16 * (1 - np.exp(-result.time / 2)), atol=2e-3)
    assert_allclose(result.strain + result.stress / 800, 0.01 * result.time, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "integral"),
    [
        (dd.Creep(0.3, until_time=7), lambda t: 0.3 * t),
        (dd.Cyclic(2, period=2 * np.pi, cycles=3, mean=0.1), lambda t: 2 - 2 * np.cos(t) + 0.1 * t),
        (
            dd.StressFunction(lambda t: jnp.where((t > 50) & (t < 52), 3.0, 0), until_time=100),
            lambda t: 3 * np.clip(t - 50, 0, 2),
        ),
    ],
    ids=["creep", "cyclic", "pulse"],
)
def test_protocols_in_time(protocol, integral):
    result = dd.deform(lone(), protocol, dd.Rosenbrock(step_error=1e-7))
    assert result.status == "reached the time"
    assert_allclose(result.strain * AREA, integral(result.time), atol=1e-3)


@pytest.mark.slow
def test_any_stress_direction():
    """Tension along x resolves onto a plane at 45° with a Schmid factor of ½."""
    along, across = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    pair = dd.System([5 * along + 5 * across, [0, 0]], [along, -along], core=1e-5)
    result = dd.deform(pair, dd.QuasiStatic(), direction=[[1, 0], [0, 0]], keep_positions=True)
    assert_allclose(result.flow_stress, 2 / 20, rtol=2e-6)
    moves = result.positions - result.positions[0]
    assert_allclose(
        result.strain * result.area, -np.sum(pair.burgers[:, 0] * moves[..., 1], 1), atol=1e-9
    )


@pytest.mark.parametrize("method", ["frcg", pytest.param(None, marks=pytest.mark.slow)])
def test_stress_steps(method):
    start = dipole(6.0, 5.0, cell=OPEN, core=1e-5)
    result = dd.deform(start, dd.Steps(0.003, until_stress=0.04, tol=1e-12), method, area=1.0)
    assert (result.status, result.end_stress) == ("reached the stress", 0.04)
    assert_allclose(np.unique(result.stress), [*(0.003 * np.arange(14)), 0.04])
    x = 5 + result.strain
    assert_allclose(x * (x * x - 25) / (x * x + 25) ** 2, result.stress, atol=1e-10)
    assert_allclose(dd.deform(start, dd.Steps(0.003, until_stress=1), method).flow_stress, 0.051)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dd.evolve(lone(), -1), "t_end must be zero or positive"),
        (lambda: dd.evolve(lone(), np.inf), "t_end must be zero or positive and finite"),
        (lambda: dd.evolve(lone()), "can never stop"),
        (lambda: dd.evolve(lone(), 1, "frcg"), "is a minimiser"),
        (lambda: dd.evolve(lone(), 1, "euler"), "the known ones are rosenbrock, rkf45"),
        (lambda: dd.evolve(lone(), 1, mobility=0), "mobility must be positive"),
        (lambda: dd.evolve(lone(), 1, times=[0.5, 0.2]), "times must be finite and rising"),
        (lambda: dd.evolve(lone(), 1, times=[-1, 1]), "cannot be negative"),
        (lambda: dd.evolve(lone(), 1, times=[2]), "the run ends at 1"),
        (lambda: dd.Ramp(0, until_stress=1), "rate must not be zero"),
        (lambda: dd.Ramp(1), "can never stop"),
        (lambda: dd.Ramp(-1, until_stress=1), "can never reach"),
        (lambda: dd.Creep(1), "can never stop"),
        (lambda: dd.Creep(1, until_time=-1), "until_time must be positive"),
        (lambda: dd.Spring(1, 0, until_time=1), "rate must not be zero"),
        (lambda: dd.Steps(0, until_strain=1), "step must not be zero"),
        (lambda: dd.Cyclic(1, period=0), "period must be positive"),
        (lambda: dd.QuasiStatic(tol=0), "tol must be positive"),
        (lambda: dd.StressFunction(lambda t: 1 if t > 1 else 0, 2), "jnp.where"),
        (lambda: dd.deform(lone(), "ramp"), "protocol must be"),
        (lambda: dd.deform(lone(), dd.QuasiStatic(), times=[1]), "has no time"),
        (lambda: dd.deform(lone(), dd.QuasiStatic(), direction=0), "direction is zero"),
        (lambda: dd.deform(lone(), dd.QuasiStatic(), direction=np.eye(2)), "can never stop"),
        (
            lambda: dd.deform(padded([[0, 0]], [1], BOX, pinned=[0]), dd.Ramp(1, until_strain=1)),
            "never stop",
        ),
    ],
)
def test_bad_arguments_name_their_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
def test_a_traced_run_that_nothing_strains_runs_out_of_steps():
    def steps(direction):
        start = dipole(3.0, 3.0, cell=OPEN)
        return dd.deform(start, dd.QuasiStatic(), direction=direction, max_steps=200).steps

    assert jax.jit(steps)(0.0) == 200


class Tripwire(dd.Mechanism):
    """Its event is due once it has seen the pair farther apart than 3.5."""

    width: float = 0.0
    is_spent: bool = False

    def update(self, before, now):
        return self.updated(width=jnp.abs(now.system.positions[0, 0] - now.system.positions[1, 0]))

    def next_event(self, now):
        is_due = (self.width > 3.5) & ~jnp.asarray(self.is_spent)
        return dd.Event(is_due=is_due, position=jnp.zeros(2), mechanism=self.updated(is_spent=True))


@pytest.mark.slow
def test_a_branch_ends_at_the_first_state_that_makes_an_event_due():
    options = {"mechanisms": [Tripwire()], "keep_positions": True}
    result = dd.deform(dipole(3.0, 3.0, cell=OPEN), dd.QuasiStatic(), **options)
    widths = np.abs(result.positions[:, 0, 0] - result.positions[:, 1, 0])
    assert result.reactions.count == 1
    assert_allclose(result.reactions.stress[0], result.stress[np.argmax(widths > 3.5)], rtol=1e-5)

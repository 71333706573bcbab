"""Each part of a run, written by a user from public names alone."""

from collections import deque

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import assert_same

import jaxdd as dd

slow = pytest.mark.slow
SINGLE = dd.System([[0.0, 0]], [[1, 0]])
LIKE_PAIR = dd.System([[5.0, 0], [-5, 0]], [[1, 0], [1, 0]], core=1e-4)
NOTHING = dd.System(np.zeros((0, 2)), np.zeros((0, 2)))


def gap(result):
    return result.system.positions[0, 0] - result.system.positions[1, 0]


# Steppers. Two like dislocations on one plane part as gap² = gap₀² + 4t.


class Midpoint(dd.Integrator):
    order = 2

    def increment(self, flow, now, dt):
        return dt * flow.velocity(now.t + dt / 2, now.x + dt / 2 * now.velocity), 1


class LinearlyImplicitEuler(dd.Integrator):
    def increment(self, flow, now, dt):
        move = flow.implicit_solver(now.t, now.x, dt)(dt * now.velocity)
        return move, 0, dt / 2 * (flow.velocity(now.t + dt, now.x + move) - now.velocity)


@pytest.mark.parametrize(("method", "rtol"), [(Midpoint, 1e-4), (LinearlyImplicitEuler, 1e-3)])
def test_a_stepper_in_time_gets_error_control(method, rtol):
    result = dd.evolve(LIKE_PAIR, 300, method(step_error=1e-6))
    assert (result.status, result.method) == ("reached the time", repr(method(step_error=1e-6)))
    assert_allclose(gap(result), np.sqrt(100 + 4 * 300), rtol=rtol)


@slow
def test_a_stepper_has_its_order_and_a_derivative():
    errors = [gap(dd.evolve(LIKE_PAIR, 75, Midpoint(dt=dt))) - 20 for dt in (1.0, 0.5)]
    assert_allclose(errors[0] / errors[1], 4, rtol=0.05)
    slope = jax.grad(lambda t: gap(dd.evolve(LIKE_PAIR, t, Midpoint())))(75.0)
    assert_allclose(slope, 2 / 20, rtol=1e-4)


def test_a_stepper_goes_through_legs_and_events():
    source = dd.Sources([[0, 0]], strength=0.05, time=10)
    legs = [dd.RampTo(0.1, rate=0.01), dd.Hold(7.0, "stress")]
    log = dd.deform(NOTHING, legs, Midpoint(), mechanisms=[source]).reactions
    assert_allclose(log.time, [5 + 10], rtol=1e-9)


def test_a_stepper_that_is_incomplete_is_refused():
    class Idle(dd.Integrator):
        pass

    class Mute(dd.Integrator):
        def increment(self, flow, now, dt):
            return dt * now.velocity

    with pytest.raises(TypeError, match="Idle is no integrator"):
        dd.evolve(SINGLE, 1.0, Idle())
    with pytest.raises(TypeError, match=r"Mute\.increment must return a change of x and a count"):
        dd.evolve(SINGLE, 1.0, Mute())


# Hard stops.


class Posts(dd.HardStop):
    """Lines x = const across all slip planes."""

    x: jax.Array
    strength: float = np.inf
    axes = {"x": ("post",)}  # noqa: RUF012

    def stops(self, system, directions):
        apart = self.x[:, None] - system.positions[None, :, 0]
        return dd.Stops(apart / directions[None, :, 0], self.strength)

    def separates(self, system, point, separation):
        return jnp.any((self.x - point[0]) * (self.x - point[0] - separation[0]) < 0)


class Absorbing(Posts):
    absorbs = True


RUNS = {
    "error control": lambda *a, **k: dd.evolve(*a, 9000, **k),
    "fixed step": lambda *a, **k: dd.evolve(*a, 9000, dd.FixedStep(2.0), **k),
    "minimiser": dd.relax,
}


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_a_hard_stop_holds_a_pile_up_until_its_strength(run):
    row = dd.System([(-10.0 * k, 0) for k in range(1, 4)], [(1, 0)] * 3)
    held, passed = (
        run(row, stress=0.05, mechanisms=[Posts([-99.0, 0], strength)]) for strength in (0.16, 0.14)
    )
    # The leader of n dislocations presses with n times the stress, and the others stand at the
    # zeros of the Laguerre polynomial L'ₙ(2τx).
    assert_allclose(held.system.positions[:, 0], [0, -12.679, -47.321], atol=0.05)
    assert (passed.system.positions[::2, 0] > 0).tolist() == [True, False]


def test_hard_stops_of_two_classes_work_together():
    pair = dd.System([[1.0, 0], [-1, 1e4]], [[1, 0], [-1, 0]])
    wall = dd.GrainBoundaries([[(-30, -1e5), (-30, 1e5)], [(40, -1e5), (40, 1e5)]])
    result = dd.evolve(pair, 2000, stress=0.05, mechanisms=[wall, Absorbing([20.0], 0.01)])
    assert_allclose(result.reactions.position, [[20, 0]], atol=0.02)
    assert_allclose(result.system.positions[1, 0], -30, atol=0.02)


@slow
def test_a_hard_stop_keeps_a_pair_apart_and_confines_new_dipoles():
    pair = dd.System([[9.0, 0], [-9, 0]], [[1, 0], [-1, 0]])
    kept = dd.evolve(pair, 500, mechanisms=[Posts([0.0]), dd.Annihilation(2.0)])
    assert kept.reactions.count == 0
    source = dd.Sources([[0, 0]], strength=0.05, time=10)  # its dipoles are 20 wide
    born = dd.evolve(NOTHING, 10.0, stress=0.1, mechanisms=[source, Posts([6.0])])
    assert_allclose(born.system.positions[:2, 0], [3, -10])


def test_a_hard_stop_that_is_incomplete_is_refused():
    class Vague(dd.HardStop):
        pass

    class Lopsided(dd.HardStop):
        def stops(self, system, directions):
            return dd.Stops(jnp.ones(3))

    with pytest.raises(TypeError, match="Vague is no hard stop"):
        dd.relax(SINGLE, mechanisms=Vague())
    with pytest.raises(ValueError, match="Stops of Lopsided need offsets of shape"):
        dd.relax(SINGLE, mechanisms=Lopsided())
    with pytest.raises(ValueError, match="Posts do not go with Climb"):
        dd.evolve(SINGLE, 1.0, mechanisms=[Posts([1.0]), dd.Climb(0.1)])


def test_a_hard_stop_may_run_along_a_slip_plane_and_limit_the_moves():
    class Wary(Posts):
        def longest_move(self, system, retries):
            return 0.1

    assert not dd.forces(SINGLE.replace(burgers=[[0, 1]]), mechanisms=Posts([20.0])).any()
    assert dd.evolve(SINGLE, 100, stress=0.1, mechanisms=Wary([1e3])).steps >= 100


def test_a_hard_stop_with_events_of_its_own_needs_the_path():
    class Lock(Posts):
        def next_event(self, now):
            return dd.Event(jnp.zeros(2))

    assert (Lock([1.0]).max_events, Lock([1.0]).new_burgers()) == (1000, None)
    with pytest.raises(ValueError, match="Lock does not go with relax"):
        dd.relax(SINGLE, mechanisms=Lock([1.0]))


# Events with a condition.


class Gate(dd.Mechanism):
    """Takes out the first dislocation when it gets to x."""

    x: float
    is_sudden: bool = False
    options = ("is_sudden",)
    ignores_empty_slots = True

    def next_event(self, now):
        system = now.system
        left = jnp.where(system.burgers[0].any(), self.x - system.positions[0, 0], 1.0)
        return dd.Event(
            position=system.positions[0],
            condition=jnp.sign(left) if self.is_sudden else left,
            burgers=system.burgers.at[0].set(0),
        )


@pytest.mark.parametrize("is_sudden", [False, pytest.param(True, marks=slow)])
def test_an_event_is_located_by_its_condition(is_sudden):
    # Under the ramp x = rate·t²/2, which the integrator follows exactly in a few long steps.
    result = dd.deform(SINGLE, dd.Ramp(1e-3, until_time=300), mechanisms=[Gate(20.0, is_sudden)])
    assert result.finished
    assert_allclose(result.reactions.time, [200], rtol=1e-7)


# Values for each dislocation.


class Age(dd.Mechanism):
    per_dislocation = {"age": 0.0, "generation": 1.0}  # noqa: RUF012
    ignores_empty_slots = True

    def update_values(self, before, now):
        return {"age": now.system.values["age"] + (now.time - before.time)}


def ages_from_log(result):
    """The time since the last event that filled each slot."""
    log, born = result.reactions, np.zeros(len(result.system.positions))
    for time, slots in zip(log.time[log.nucleated], log.slots[log.nucleated], strict=True):
        born[slots] = time
    return (result.end_time - born) * result.system.burgers.any(axis=1)


@slow
def test_values_survive_in_a_crystal_whose_slots_grow(tmp_path):
    crystal = dd.Crystal(
        "aluminium",
        "0.3 µm",
        grain_size="0.3 µm",
        source_density="12 /µm²",
        nucleation_time="1 ns",
        obstacle_density=0,
        members=2,
    )
    test, method = dd.Shear("1e6 /s", to_strain=0.025), dd.FixedStep("0.02 ns", "100 m/s")
    results = dd.deform(crystal, test, method, mechanisms=[Age()], folder=tmp_path / "run")
    assert results.system.positions.shape[1] > crystal.mechanisms[0].extra_slots
    for result in results:
        is_present = result.system.burgers.any(axis=1)
        assert_allclose(result.system.values["age"], ages_from_log(result), atol=1e-3)
        assert_array_equal(result.system.values["generation"], is_present)
    busiest = dd.read_result(tmp_path / "run")[int(results.reactions.count.argmax())]
    later = dd.deform(busiest, dd.Hold(1.0), method, mechanisms=[Age()])
    assert_allclose(later.system.values["age"].max(), busiest.system.values["age"].max() + 1)


class Hardening(dd.Mechanism):
    """A friction for each dislocation, as an energy that reads its value; an event doubles it."""

    at: float
    per_dislocation = {"friction": 0.01}  # noqa: RUF012
    ignores_empty_slots = True

    def energy(self, system):
        return jnp.sum(system.values["friction"] * system.burgers[:, 0] * system.positions[:, 0])

    def next_event(self, now):
        doubled = {"friction": 2 * now.system.values["friction"]}
        return dd.Event(
            jnp.zeros(2), time=self.at, values=doubled, mechanism=self.updated(at=jnp.inf)
        )


def test_an_energy_reads_values_and_an_event_sets_them():
    far_apart = dd.System([[0.0, 0], [0, 1e9]], [[1, 0], [1, 0]], values={"friction": [0.02, 0.03]})
    assert_allclose(dd.glide_forces(far_apart, mechanisms=Hardening(1.0)), [-0.02, -0.03])
    assert_allclose(dd.glide_forces(SINGLE, mechanisms=Hardening(1.0)), [-0.01])
    result = dd.evolve(far_apart, 30, stress=0.1, mechanisms=Hardening(10.0))
    assert_allclose(result.system.positions[:, 0], [0.8 + 1.2, 0.7 + 0.8], rtol=1e-6)


def test_values_that_were_not_declared_are_refused():
    class Careless(Age):
        def update_values(self, before, now):
            return {"weight": now.system.values["age"]}

    class Rival(Age):
        per_dislocation = {"age": 5.0}  # noqa: RUF012

    with pytest.raises(ValueError, match="sets the value 'weight'; name that in `per_dislocation`"):
        dd.evolve(SINGLE, 1.0, mechanisms=Careless())
    with pytest.raises(ValueError, match="Two mechanisms keep a value named 'age'"):
        dd.evolve(SINGLE, 1.0, mechanisms=[Age(), Rival()])


# Cells that prepare arrays.

PREPARED = deque()  # a list would enter the digest of the class's code


class Tabulated(dd.Cell):
    """A trough whose stiffness is the sum of a long series."""

    scale: float

    def precompute(self):
        jax.debug.callback(lambda: PREPARED.append(1))
        return self.scale / 2.0 ** jnp.arange(1, 200)

    def self_energy(self, p, b, core):
        return self.precomputed.sum() / 2 * (b @ b) * p[0] ** 2


def test_a_cell_prepares_its_arrays_once_for_all_members():
    ensemble = dd.System([[[1.0, 0]], [[2, 0]], [[3, 0]]], [[1, 0]], Tabulated(0.25))
    PREPARED.clear()
    assert_allclose(dd.glide_forces(ensemble)[:, 0], [-0.25, -0.5, -0.75])
    alone = dd.relax(ensemble, stress=0.1)
    jax.effects_barrier()
    assert len(PREPARED) == 1
    assert_allclose(alone.system.positions[:, 0, 0], 0.4, rtol=1e-5)


@slow
def test_precomputed_arrays_on_lanes_and_under_a_derivative():
    from lanes import on_lanes

    ensemble = dd.System([[[1.0, 0]], [[2, 0]]], [[1, 0]], Tabulated(0.125))
    PREPARED.clear()
    with on_lanes(2):
        shared = dd.relax(ensemble, stress=0.1)
        jax.effects_barrier()
        assert len(PREPARED) == 1
        own = dd.relax(ensemble.replace(cell=Tabulated([0.5, 1.0])), stress=0.1)
    assert_allclose(shared.system.positions[:, 0, 0], 0.8, rtol=1e-5)
    assert_allclose(own.system.positions[:, 0, 0], [0.2, 0.1], rtol=1e-5)
    force = jax.grad(lambda k: dd.glide_forces(ensemble[1].replace(cell=Tabulated(k)))[0])
    assert_allclose(force(0.5), -2)


def test_a_result_with_values_is_stored_whole(tmp_path):
    result = dd.evolve(SINGLE, 3.0, mechanisms=Age())
    dd.write(tmp_path / "a.nc", result)
    assert_same(dd.read_result(tmp_path / "a.nc").system, result.system)

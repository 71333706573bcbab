"""Each mechanism against an exact result."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from systems import BOX, assert_same, random

import jaxdd as dd

slow = pytest.mark.slow
LONE = dd.System([[-6.0, 2.0]], [[1.0, 0.0]])
NOTHING = dd.System(np.zeros((0, 2)), np.zeros((0, 2)))
UNBOUNDED = "spreading or flowing without bound"


def pair(x, y, signs=(1, -1), **options):
    return dd.System([[x, y], [0, 0]], [[sign, 0] for sign in signs], **{"core": 1e-6} | options)


def test_the_force_of_a_defect_is_periodic_finite_and_that_of_sdddst():
    cell, defect = dd.PeriodicXY(1.0, 1.0), dd.PointDefects([[0.1, 0.2]], 0.003, 0.05)
    points = np.array([[0.15, 0.13], [0.55, -0.2], [0.1001, 0.2002], [0.1, 0.2]])
    shifted = np.concatenate([points, points + np.array([3, -2])])
    probes = dd.System(shifted[:, None], [[-1.0, 0.0]], cell)
    forces = dd.forces(probes, mechanisms=defect)[:, 0, 0]
    assert_allclose(forces[4:], forces[:4], atol=1e-12)

    x, y = 2 * np.pi * (points[:3] - [0.1, 0.2]).T
    r2 = (np.sin(x / 2) ** 2 + np.sin(y / 2) ** 2) / np.pi**2
    fading = (-np.expm1(-400 * r2) / r2 - 400 * np.exp(-400 * r2)) / r2
    assert_allclose(forces[:4], [*(0.006 * np.sin(x) * np.sin(y) / (2 * np.pi) ** 2 * fading), 0])


@slow
def test_the_depinning_stress_of_one_defect():
    """E = −Ah/(x² + h²) pulls hardest at x = h/√3."""

    def flow_stress(strength):
        defect = dd.PointDefects([[0.0, 0.0]], strength, width=0.1)
        return dd.deform(LONE, dd.QuasiStatic(), mechanisms=[defect]).flow_stress

    exact = 3 * np.sqrt(3) / (8 * 2.0**2)
    assert_allclose(jax.value_and_grad(flow_stress)(0.5), [0.5 * exact, exact], rtol=2e-6)


@pytest.mark.parametrize("method", ["plbfgs", pytest.param("rosenbrock", marks=slow)])
def test_a_narrow_obstacle_holds_up_to_its_strength(method):
    c, s = np.cos(0.7), np.sin(0.7)
    system = dd.System([[0.0, 0.0]], [[2 * c, 2 * s]])
    shear = np.array([[-2 * c * s, c * c - s * s], [c * c - s * s, 2 * c * s]])

    def status(stress, off_plane=0.004):
        place = [[30 * c - off_plane * s, 30 * s + off_plane * c]]
        obstacle = dd.Obstacles(place, strength=0.2, width=0.01)
        return dd.relax(system, method, stress * shear, mechanisms=obstacle).status

    assert [status(0.199), status(0.201), status(1e-3, 0.011)] == [
        "converged",
        UNBOUNDED,
        UNBOUNDED,
    ]


def test_an_obstacle_holds_a_minimiser_from_any_start():
    starts = np.stack([np.linspace(-12, -2, 41), np.zeros(41)], axis=1)[:, None]
    c, s = np.cos(0.7), np.sin(0.7)
    system = dd.System(starts @ [[c, s], [-s, c]], [[c, s]])
    shear = np.array([[-2 * c * s, c * c - s * s], [c * c - s * s, 2 * c * s]])
    for share in 0.9, 0.99, 0.999:
        obstacle = dd.Obstacles([[0.0, 0.0]], 0.05)
        assert dd.relax(system, stress=share * 0.05 * shear, mechanisms=obstacle).converged.all()


def test_a_distant_site_does_not_change_the_area():
    far = dd.Obstacles([[1000.0, 0.0]], 0.05)
    assert_allclose(dd.compliance(pair(10.0, 10.0), mechanisms=far), 2)


@slow
def test_a_source_does_not_undo_its_own_dipole():
    mechanisms = [dd.Sources([[0.0, 0.0]], 0.05, 10.0), dd.Annihilation(2.0)]
    result = dd.evolve(NOTHING, 2000.0, stress=0.06, area=1.0, mechanisms=mechanisms)
    assert result.reactions.count == 1
    # The width grows at 2(τ − 1/w).
    assert_allclose(quad(lambda w: 0.5 / (0.06 - 1 / w), 20, result.end_strain)[0], 1990, rtol=1e-3)


@slow
@pytest.mark.parametrize("period", [1.4e5, 1.8e5, 2.6e5])
def test_a_source_notices_a_shallow_peak(period):
    source = dd.Sources([[0.0, 0.0]], 0.05, 400.0)
    result = dd.deform(NOTHING, dd.Cyclic(0.05 * 1.002, period, 0.3), mechanisms=source)
    expected = np.arcsin(1 / 1.002) / (2 * np.pi) * period + 400
    assert_allclose(result.reactions.time[0], expected, atol=4)


@slow
def test_noise_resolves_a_users_stiff_term():
    def spring(system):
        return 5 * (system.positions[0, 0] - system.positions[1, 0] - 50) ** 2

    times, system = np.arange(1, 2000.0), pair(50.0, 50.0)
    mechanisms = [spring, dd.ThermalNoise(1e-4)]
    result = dd.evolve(system, times[-1], mechanisms=mechanisms, times=times, max_steps=10**6)
    assert result.finished
    assert_allclose(np.diff(result.positions[..., 0], axis=-1).var(), 1e-4 / 10, rtol=0.1)


@slow
@pytest.mark.parametrize("cell", [dd.PeriodicY(40.0), dd.ImageSum(40, 40)], ids=str)
def test_pinned_ensembles_relax_to_minima_and_are_stored(cell, tmp_path):
    places = np.random.default_rng(0).uniform(0, 40, (2, 3, 20, 2))
    terms = [dd.PointDefects(places[0], 0.3), dd.Obstacles(places[1], np.linspace(0.1, 1, 20))]
    result = dd.relax(dd.random_ensemble(3, 16, cell), mechanisms=terms)
    assert_array_equal(dd.stability(result.system, mechanisms=terms).stable, result.converged)
    assert result.converged.all()
    assert dd.check_forces(result[0].system, mechanisms=result[0].mechanisms).passed
    dd.write(tmp_path / "a.nc", result)
    assert_same(dd.read_result(tmp_path / "a.nc"), result)


def test_a_coplanar_pair_annihilates_on_time():
    """d² = d0² − 4t."""
    system = pair(10.0, 0.0)
    result = dd.evolve(system, 40.0, dd.RKF45(), mechanisms=[dd.Annihilation(2.0)], area=1.0)
    log = result.reactions
    assert (result.status, log.count, log.nucleated[0]) == ("reached the time", 1, False)
    assert_allclose(log.time, [24], rtol=2e-5)
    assert_allclose([log.strain[0], log.energy[0]], [-2, -np.log(2)], rtol=2e-4)
    assert_allclose(log.position, [[5, 0]], atol=1e-9)
    assert_allclose([result.end_strain, result.energy[-1]], [-10, 0], atol=1e-9)
    assert not result.system.burgers.any()

    # Driven hard, they would pass each other within one step.
    for height, count in (1.9, 1), (2.1, 0):
        options = {"mechanisms": [dd.Annihilation(2.0)], "area": 1.0}
        assert (
            dd.evolve(pair(-900.0, height), 40.0, dd.RKF45(), 1e3, **options).reactions.count
            == count
        )


@slow
def test_quasi_static_loading_squeezes_a_dipole_until_it_annihilates():
    """At the width x, a dipole of height h bears the stress x(x² − h²)/(x² + h²)²."""
    options = {"mechanisms": dd.Annihilation(2.5), "area": 1.0}
    result = dd.deform(pair(2.0, 2.0), dd.QuasiStatic(until_stress=-0.1), **options)
    log, events, x = result.reactions, result.events, 1.5
    assert (result.status, log.count, events.count) == ("reached the stress", 1, 1)
    assert_allclose([*log.stress, *events.stress], x * (x * x - 4) / 2.5**4, rtol=3e-6)
    assert_allclose([*events.strain_before, *events.strain], [x - 2, -x], rtol=1e-5)
    assert_allclose([result.end_strain, *events.energy], [-2, 0], atol=1e-9)

    # Loaded the other way, it passes before it can vanish.
    passing = dd.deform(pair(2.0, 2.0), dd.QuasiStatic(), **options)
    assert passing.reactions.count == 0
    assert_allclose(passing.flow_stress, 1 / 8, rtol=3e-6)


@slow
@pytest.mark.parametrize(
    "protocol", [dd.QuasiStatic(), dd.Ramp(1e-3, until_strain=100)], ids=["quasi-static", "ramp"]
)
def test_loading_ends_once_nothing_is_left_to_strain(protocol):
    result = dd.deform(pair(3.0, 0.0), protocol, mechanisms=dd.Annihilation(2.5), area=1.0)
    assert (result.status, result.reactions.count) == ("came to rest", 1)
    assert result.end_stress < 0.01


@slow
def test_avalanches_with_annihilation_account_for_strain_and_energy(tmp_path):
    start, rule = dd.random_ensemble(6, 24, BOX), dd.Annihilation(1.0)
    options = {"mechanisms": rule, "history": 4000, "keep_positions": True}
    result = dd.deform(start, dd.QuasiStatic(until_stress=0.04), folder=tmp_path, **options)
    assert np.any(result.reactions.stress > 0)
    assert_array_equal(result.burgers.sum(axis=2), 0)
    flowed = dd.evolve(start, until_speed=1e-11, mechanisms=rule)
    assert_array_equal(result.burgers[:, 0], flowed.system.burgers)
    for member in result:
        log, events = member.reactions, member.events
        assert np.any(member.system.burgers, axis=1).sum() == 24 - 2 * log.count
        stress, strain = np.asarray(member.stress), np.asarray(member.strain)
        for k in range(events.count):
            after = np.argmax(stress >= events.stress[k])
            states = member.system.replace(
                positions=member.positions[after - 1 : after + 1],
                burgers=member.burgers[after - 1 : after + 1],
            )
            assert_allclose(events.strain[k], strain[after] - strain[after - 1], atol=1e-12)
            work = events.stress[k] * events.strain[k] * member.area
            jumps = np.sum(log.energy, where=np.asarray(log.stress == events.stress[k]))
            released = work - np.diff(dd.energy(states))[0]
            assert_allclose(events.energy[k], released + jumps, atol=1e-9)


@pytest.mark.parametrize(("rate", "degrees"), [(1e-4, 0), pytest.param(-1e-2, 90, marks=slow)])
def test_a_source_fires_at_its_stress_plus_its_time(rate, degrees):
    source = dd.Sources([[3.0, 4.0]], strength=0.05, time=7.0, slip_degrees=degrees)
    expected = 0.05 / abs(rate) + 7
    ramp = dd.Ramp(rate, until_time=expected + 1e-6)
    result = dd.deform(NOTHING, ramp, mechanisms=[source], area=1.0)
    assert_allclose(result.reactions.time, [expected], rtol=1e-9)
    assert_allclose(result.reactions.stress, [rate * expected], rtol=1e-9)
    assert_allclose(result.reactions.strain, [np.sign(rate) * 20])
    assert_allclose(np.linalg.norm(np.diff(result.system.positions[:2], axis=0)), 20, rtol=1e-6)
    assert_array_equal(result.system.burgers.sum(axis=0), 0)


@slow
def test_a_source_needs_its_whole_time_and_says_when_it_has_no_room():
    def run(stress, t_end=1e3, **options):
        source = dd.Sources([[0.0, 0.0]], 0.05, 7.0, **{"extra_slots": 4} | options)
        return dd.evolve(NOTHING, t_end, stress=stress, until_speed=1e-9, mechanisms=source)

    assert (run(0.049).status, run(0.049).reactions.count) == ("came to rest", 0)
    assert (run(0.5, 6.9).status, run(0.5, 6.9).reactions.count) == ("reached the time", 0)
    assert (run(0.5).status, run(0.5).reactions.count) == ("out of empty slots", 2)
    assert_allclose([*run(0.5).reactions.time, run(0.5).end_time], [7, 14, 21])
    assert run(0.5, max_nucleations=1).status == "out of room for events"


@slow
@pytest.mark.parametrize(
    ("cell", "more"), [(BOX, []), (dd.PeriodicX(40.0), [dd.Climb(0.1)])], ids=["glide", "climb"]
)
def test_reactions_conserve_burgers_vector_and_account_for_energy(cell, more, tmp_path):
    start = dd.random_ensemble(2, 11, cell)
    places = np.random.default_rng(1).uniform(0, 40, (4, 2))
    mechanisms = [dd.Sources(places, 0.2, 5.0), dd.Annihilation(2.0), *more]
    options = {"mechanisms": mechanisms, "history": 20_000}
    result = dd.evolve(start, 150.0, dd.Rosenbrock(1e-6), 0.25, folder=tmp_path, **options)
    assert_same(result, dd.evolve(start, 150.0, dd.Rosenbrock(1e-6), 0.25, **options))
    assert result.finished.all()
    assert_array_equal(result.burgers.sum(axis=2), np.broadcast_to([1, 0], (2, 20_000, 2)))
    for member in result:
        log, (time, energy) = member.reactions, (np.asarray(member.time), np.asarray(member.energy))
        assert 0 < log.nucleated.sum() < log.count
        present = np.any(member.system.burgers, axis=1).sum()
        assert present == 11 + 4 * log.nucleated.sum() - 2 * log.count

        # Between reactions the energy falls by ∫ force·velocity dt, by the midpoint rule here.
        quiet = (np.diff(time) > 0) & ~np.isin(time[1:], log.time[: log.count])
        moves = np.diff(member.positions, axis=0)[quiet]
        lost = np.sum(moves**2 / [1, 0.1], axis=(1, 2)) / np.diff(time)[quiet]
        assert_allclose(-np.diff(energy)[quiet].sum(), lost.sum(), rtol=2e-3)
        # What the load did is the rest of the energy.
        work = (
            dd.energy(member.system)
            - energy[-1]
            + energy[0]
            - dd.energy(
                member.system.replace(
                    positions=member.start_positions, burgers=member.start_burgers
                )
            )
        )
        assert_allclose(work, 0.25 * member.end_strain * member.area, rtol=1e-9)
        # Each jump is in the log; the motion within its step is small.
        jumps = np.diff(energy)[~quiet].sum() - log.energy.sum()
        assert -0.1 * lost.sum() < jumps <= 0


@pytest.mark.parametrize("method", ["rosenbrock", pytest.param("rkf45", marks=slow)])
def test_climb(method):
    """Above each other, opposite dislocations climb together as h² = h0² − 4Mt."""
    system = dd.System([[0, 10.0], [0, 0]], [[1, 0], [-1, 0]], core=1e-6)
    method = dd.Rosenbrock(1e-7) if method == "rosenbrock" else method
    result = dd.evolve(system, 64.0, method, mobility=0.5, mechanisms=[dd.Climb(0.25)])
    assert_allclose(result.system.positions, [[0, 8], [0, 2]], atol=1e-5)
    assert_allclose(result.mean_speed[-1], 0.25 / 6, rtol=1e-5)


@slow
@pytest.mark.parametrize("method", [dd.Rosenbrock(1e-7), dd.RKF45(1e-8)], ids=str)
def test_a_threshold_and_a_power_law(method):
    """A like pair feels 1/d. Under the power law, d⁴ = d0⁴ + 8t/τ0²."""
    like = pair(2.0, 0.0, (1, 1))

    def distance(t_end, threshold, exponent):
        laws = [dd.PowerLaw(exponent, 0.5), dd.GlideThreshold(threshold)]
        return -np.diff(dd.evolve(like, t_end, method, mechanisms=laws).system.positions[:, 0])

    assert_allclose(distance(7.5, 0.0, 3), 4, rtol=1e-5)
    assert_allclose(distance(1e4, 0.1, 1), 10, rtol=1e-5)
    assert_allclose(
        distance(quad(lambda d: 0.25 / (1 / d - 0.1) ** 2, 2, 5)[0], 0.1, 2), 5, rtol=1e-5
    )
    assert distance(1e4, 0.6, 1) == 2


def test_free_diffusion_is_seeded_and_spreads_as_2MkTt():
    crowd = dd.System(np.zeros((2000, 1, 2)), [[0.6, 0.8]], core=1.0)

    def run(system, seed):
        noise = dd.ThermalNoise(0.02, seed)
        return dd.evolve(system, 3.0, mobility=1.5, mechanisms=[noise], times=[1.0, 3.0])

    result = run(crowd, 0)
    moves = np.asarray(result.positions)[:, :, 0]
    assert_allclose(np.mean((moves @ [0.6, 0.8]) ** 2, axis=0), [0.06, 0.18], rtol=0.1)  # 3σ
    assert_allclose(moves @ [0.8, -0.6], 0, atol=1e-14)
    assert result.method == "langevin"
    assert_same(run(crowd[:3], 0), result[:3])
    assert run(crowd[0], 1).end_strain != result.end_strain[0]


@slow
@pytest.mark.optimised
def test_the_boltzmann_spread_of_a_dipole():
    kT, h = 0.01, 2.0
    dipoles = dd.System(np.broadcast_to([[h, h], [0, 0]], (32, 2, 2)), [[1, 0], [-1, 0]], core=1e-6)
    times = np.arange(100, 20_000, 20.0)
    result = dd.evolve(dipoles, times[-1], mechanisms=[dd.ThermalNoise(kT)], times=times)
    widths = np.abs(np.diff(result.positions[..., 0], axis=-1))

    x = np.linspace(0, 10 * h, 10**5)
    weight = np.exp(-(0.5 * np.log(x * x + h * h) + h * h / (x * x + h * h)) / kT)
    mean = np.average(x, weights=weight)
    assert_allclose(widths.mean(), mean, rtol=3e-3)
    assert_allclose(widths.var(), np.average((x - mean) ** 2, weights=weight), rtol=0.03)


@slow
def test_all_of_them_together_under_jit():
    places = np.random.default_rng(0).uniform(0, 40, (3, 4, 2))

    def run(kT):
        mechanisms = [
            *(dd.PointDefects(places[0], 0.1), dd.Obstacles(places[1], 0.1), dd.Climb(0.01)),
            *(dd.Sources(places[2], 0.1, 2.0), dd.Annihilation(2.0), dd.ThermalNoise(kT)),
        ]
        system = dd.random_system(10, dd.Infinite())
        return dd.deform(system, dd.Ramp(0.02, until_stress=0.2), mechanisms=mechanisms)

    result = jax.jit(run)(0.01)
    assert (result.status, result.reactions.nucleated.any()) == ("reached the stress", True)
    assert_array_equal(result.system.burgers.sum(axis=0), 0)


NOISE, SITE = dd.ThermalNoise(0.01), [[0.0, 0.0]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dd.relax(LONE, mechanisms=NOISE), "a minimiser has no temperature"),
        (lambda: dd.deform(LONE, dd.QuasiStatic(), mechanisms=dd.Climb(1)), "it is a mobility"),
        (lambda: dd.relax(LONE, mechanisms=dd.Annihilation(1)), "deform with QuasiStatic"),
        (lambda: dd.evolve(LONE, 1, "rkf45", mechanisms=NOISE), "integrator of its own"),
        (lambda: dd.evolve(LONE, until_speed=1, mechanisms=NOISE), "nothing comes to rest"),
        (lambda: dd.evolve(LONE, 1, mechanisms=[NOISE, dd.PowerLaw(2, 1)]), "linear mobility"),
        (lambda: dd.evolve(LONE, 1, mechanisms=[NOISE, NOISE]), "twice"),
        (
            lambda: dd.evolve(LONE, 1, mechanisms=[dd.Sources(SITE, 1, 1), dd.Annihilation(2)]),
            "as it is emitted",
        ),
        (lambda: dd.evolve(random(), 1, mechanisms=dd.Sources(SITE, 0.01, 1)), "half the period"),
        (lambda: dd.evolve(LONE, 1, mechanisms=dd.Climb([1, 2])), "given for 2 members"),
        (lambda: dd.evolve(LONE, 1, mechanisms=dd.Climb), "mechanisms must hold"),
        (lambda: dd.Obstacles([1, 2], 1), r"shape \(M, 2\)"),
        (lambda: dd.Obstacles(SITE, [1, 2]), "one for each of its 1 positions"),
        (lambda: dd.PointDefects(SITE, np.nan), "must be finite"),
        (lambda: dd.Sources(SITE, 1, 0), "must be positive"),
        (lambda: dd.PowerLaw(0.5, 1), "1 or more"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

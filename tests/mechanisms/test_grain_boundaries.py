"""Grain boundaries, and crystals with grains or surfaces."""

import jax
import numpy as np
import pytest
from scipy.special import roots_genlaguerre
from validation.pile_ups import discrete

import jaxdd as dd

WALL = [[(0, -5), (0, 5)]]
STRESS = 0.05


def row_of(n, core=0.01):
    return dd.System([(-5.0 - 9 * k, 0) for k in range(n)], [(1, 0)] * n, dd.Infinite(), core)


def assert_piled_up(system):
    """As Eshelby, Frank and Nabarro found: at the zeros of a Laguerre polynomial."""
    x = np.asarray(system.positions[:, 0])
    assert -0.1 * system.core < x[0] < 0
    expected = roots_genlaguerre(len(x) - 1, 1)[0] / (2 * STRESS)
    np.testing.assert_allclose(x[0] - x[1:], expected, rtol=1e-5)
    assert dd.glide_forces(system, STRESS)[0] == pytest.approx(len(x) * STRESS, rel=1e-6)


@pytest.mark.parametrize(
    "method",
    [
        "plbfgs",
        *(pytest.param(m, marks=pytest.mark.slow) for m in ("newton", "rosenbrock")),
    ],
)
def test_a_relaxed_pile_up_puts_n_times_the_stress_on_its_leader(method):
    result = dd.relax(row_of(6), method, stress=STRESS, mechanisms=[dd.GrainBoundaries(WALL)])
    assert result.converged
    assert_piled_up(result.system)


def test_a_pile_up_forms_in_time_without_short_steps():
    result = dd.evolve(row_of(6), 1e6, stress=STRESS, mechanisms=[dd.GrainBoundaries(WALL)])
    assert result.finished
    assert result.steps < 100
    assert_piled_up(result.system)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, dd.FixedStep(5.0)])
@pytest.mark.parametrize("absorbs", [False, True])
def test_a_pile_up_loses_dislocations_until_the_boundary_can_bear_it(method, absorbs):
    """Those that pass push the others back, until they are far away."""
    wall = dd.GrainBoundaries(WALL, 3.5 * STRESS, absorbs=absorbs)
    result = dd.evolve(row_of(6), 3e4, method, stress=STRESS, mechanisms=[wall], max_steps=10**5)
    x, stays = np.asarray(result.system.positions[:, 0]), np.any(result.system.burgers, axis=1)
    assert result.finished
    assert np.all(x[3:] < 0)
    assert stays[3:].all()
    if absorbs:
        assert not stays[:3].any()
        assert result.reactions.exited.sum() == 3
        np.testing.assert_allclose(x[:3], 0, atol=1e-3)
    else:
        assert np.all(x[:3] > 500)


@pytest.mark.slow
@pytest.mark.parametrize("absorbs", [False, True])
def test_a_relaxed_pile_up_breaks_through_at_the_strength_over_n(absorbs):
    start = dd.relax(row_of(4), stress=STRESS, mechanisms=[dd.GrainBoundaries(WALL)]).system
    wall = dd.GrainBoundaries(WALL, 0.4, absorbs=absorbs)
    held = [dd.relax(start, stress=s, mechanisms=[wall], max_steps=500) for s in (0.0999, 0.1001)]
    lost = [~r.system.burgers.any(axis=1) | (r.system.positions[:, 0] > 0) for r in held]
    assert [each[0] for each in lost] == [False, True]


@pytest.mark.slow
def test_the_stress_that_breaks_through_falls_as_the_inverse_root_of_the_grain_size():
    """Hall and Petch. Their constant is √(8·strength), for a source that needs no stress."""
    sizes, strength, source = np.geomspace(2000, 32_000, 5), 0.1, 0.008
    segments = sizes[:, None, None, None] * np.array([[(x, -1), (x, 1)] for x in (-0.5, 0.5)])
    result = dd.deform(
        dd.System(np.zeros((5, 0, 2)), np.zeros((0, 2))),
        dd.Ramp(1e-13, until_strain=100),
        mechanisms=[
            dd.Sources([(0, 0)], source, time=1e5, width=1.2 / source),
            dd.GrainBoundaries(segments, strength),
        ],
        area=sizes,
        max_steps=10**5,
    )
    expected = [discrete(size, strength, source) for size in sizes]
    np.testing.assert_allclose(result.end_stress, expected, rtol=0.01)
    slope = np.polyfit(np.log(sizes), np.log(result.end_stress**2 - source**2) / 2, 1)[0]
    assert slope == pytest.approx(-0.5, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("strength", "step", "error"), [(np.inf, 1e-5, 1e-5), (0.01, 1e-3, 1e-3)])
def test_the_gradient_of_a_pile_up_by_the_stress(strength, step, error):
    """It is held, or it passes."""

    def tail(stress):
        mechanisms = [dd.GrainBoundaries(WALL, strength)]
        return dd.evolve(
            row_of(3), 300.0, dd.Rosenbrock(1e-9), stress=stress, mechanisms=mechanisms
        ).system.positions[-1, 0]

    expected = (tail(STRESS + step) - tail(STRESS - step)) / (2 * step)
    assert jax.grad(tail)(STRESS) == pytest.approx(float(expected), rel=error)


@pytest.mark.parametrize("rate", [1e-15, 3e-9, 7e-7])
def test_nothing_creeps_through_under_a_slow_ramp(rate):
    wall = dd.GrainBoundaries(WALL)
    start = dd.evolve(row_of(6), 1e6, stress=STRESS, mechanisms=[wall]).system
    result = dd.deform(start, dd.Ramp(rate, until_stress=1.0), mechanisms=[wall])
    assert result.finished
    assert np.all(result.system.positions[:, 0] < 0)


def test_a_lone_dislocation_reaches_a_distant_boundary():
    far = dd.System([(-5000, 0)] + [(0, 0)] * 5, [(1, 0)] + [(0, 0)] * 5, core=0.01)
    result = dd.relax(far, stress=STRESS, mechanisms=[dd.GrainBoundaries(WALL)])
    assert result.converged
    assert -1e-3 < result.system.positions[0, 0] < 0


@pytest.mark.slow
def test_pairs_annihilate_on_one_side_but_not_across():
    dipoles = dd.System([(-9, 0), (9, 0), (-30, 4), (-3, 4)], [(1, 0), (-1, 0)] * 2)
    result = dd.evolve(
        dipoles, 1e4, stress=0.5, mechanisms=[dd.GrainBoundaries(WALL), dd.Annihilation(2.0)]
    )
    np.testing.assert_array_equal(result.system.burgers[:, 0], [1, -1, 0, 0])
    np.testing.assert_allclose(result.system.positions[:2, 0], 0, atol=0.01)


@pytest.mark.slow
def test_a_source_beside_a_boundary_makes_a_pile_up():
    source = dd.Sources([(-10, 0)], 0.02, 100.0)
    empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)))
    result = dd.evolve(empty, 3000.0, stress=0.3, mechanisms=[dd.GrainBoundaries(WALL), source])
    x = np.sort(result.system.positions[result.system.burgers[:, 0] > 0, 0])
    assert len(x) > 2
    assert np.diff(x).min() > 0.1
    assert x[-1] < 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: dd.relax(row_of(2), "optax-lbfgs", mechanisms=[dd.GrainBoundaries(WALL)]),
            "step over",
        ),
        (lambda: dd.GrainBoundaries([(0, 0), (1, 1)]), "of shape"),
        (lambda: dd.GrainBoundaries(WALL, [1, 2]), "one for each of its 1 segments"),
        (lambda: dd.GrainBoundaries(WALL, 0), "positive"),
        (lambda: dd.GrainBoundaries(WALL, absorbs=True), "need the strength"),
        (
            lambda: dd.relax(row_of(2), mechanisms=[dd.GrainBoundaries([[(-14, -1), (-14, 1)]])]),
            "Row 1",
        ),
        (
            lambda: dd.evolve(row_of(2), 1, mechanisms=[dd.GrainBoundaries(WALL), dd.Climb(1)]),
            "only glide",
        ),
        (lambda: dd.Crystal("copper", "1 µm", boundary_strength="1 GPa"), "need a grain_size"),
        (lambda: dd.Crystal("copper", "1 µm", grain_size=0.5), "plain size is in b"),
        (lambda: dd.Crystal("copper", ["1 µm", "2 µm"], body="disk"), "diameter"),
    ],
)
def test_bad_boundaries_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_each_square_grain_has_its_own_orientation():
    crystal = dd.Crystal("copper", "1 µm", grain_size="0.5 µm", grain_degrees=[0, 10, 20, 30])
    sources = crystal.mechanisms[0]
    column, row = (np.asarray(sources.positions) // (crystal.system.cell.lx / 2)).T
    degrees = np.rad2deg(np.arctan2(*np.asarray(sources.burgers).T[::-1]))
    np.testing.assert_allclose(degrees, 10 * column + 20 * row, atol=1e-12)


def facing_pair(degrees, offset, cell=None):
    """Opposite dislocations that a stress drives onto x = 0, where they are `offset` apart."""
    along = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    system = dd.System([-20 * along, 20 * along + (0, offset)], [along, -along], cell, core=1.0)
    normal = np.array([-along[1], along[0]])
    return system, 0.1 * (np.outer(along, normal) + np.outer(normal, along))


@pytest.mark.parametrize(
    "method", ["rosenbrock", pytest.param(dd.FixedStep(1.0), marks=pytest.mark.slow)]
)
def test_no_pair_annihilates_through_a_boundary(method):
    def left(system, stress, segment):
        mechanisms = [dd.GrainBoundaries([segment]), dd.Annihilation(6)]
        result = dd.evolve(system, 600, method, stress, mechanisms=mechanisms)
        assert result.finished
        return np.any(result.system.burgers, axis=1).sum()

    for offset in -3, 0, 3:
        assert left(*facing_pair(60, offset), [(0, -50), (0, 50)]) == 2
        assert left(*facing_pair(60, offset), [(0, 30), (0, 50)]) == 0
    # With slip along the boundary, on both sides of it; on one side; and past its end.
    along = np.array([np.cos(np.pi / 3), np.sin(np.pi / 3)])
    ends, up = np.array([-500 * along, 500 * along]), np.array([0, 1])
    assert left(*facing_pair(60, 4), ends + 2 * up) == 2
    assert left(*facing_pair(60, 4), ends + 5 * up) == 0
    assert left(*facing_pair(60, 4), np.array([-500 * along, -9 * along]) + 2 * up) == 0


@pytest.mark.slow
def test_no_pair_annihilates_through_the_image_of_a_boundary_among_many():
    """More than are searched without sorting. Only the pairs beside the wall's end react."""
    heights = 100.0 * np.arange(60)
    positions = [(x, y + 2 * (x > 0)) for y in heights for x in (-2, 302)]
    system = dd.System(positions, [(1, 0), (-1, 0)] * 60, dd.PeriodicX(300), core=1.0)
    mechanisms = [dd.GrainBoundaries([[(600, -50), (600, 3950)]]), dd.Annihilation(6)]
    result = dd.evolve(system, 50, mechanisms=mechanisms)
    assert np.any(result.system.burgers, axis=1).tolist() == [True] * 80 + [False] * 40


@pytest.mark.parametrize(
    "method",
    [
        "rosenbrock",
        *(pytest.param(m, marks=pytest.mark.slow) for m in (dd.FixedStep(7.0), "rkf45", "plbfgs")),
    ],
)
def test_a_boundary_holds_at_a_grazing_angle_in_float32(method):
    random = np.random.default_rng(0)
    grazing = np.repeat([1e-2, 1e-3, 1e-4, 3e-5], 8) * random.choice([-1, 1], 32)
    turn, centre = random.uniform(0, np.pi, 32), random.uniform(-1000, 1000, (32, 1, 2))
    slip, wall = (np.stack([np.cos(a), np.sin(a)], 1)[:, None] for a in (turn + grazing, turn))
    system = dd.System(np.float32(centre - 800 * slip), slip)
    boundary = dd.GrainBoundaries(centre[:, None] + 3000 * wall[:, None] * [[-1], [1]])
    normal = slip[:, 0, ::-1] * [-1, 1]
    stress = 0.5 * (slip[:, 0, :, None] * normal[:, None] + normal[..., None] * slip)
    if method == "plbfgs":
        result = dd.relax(system, stress=stress, mechanisms=boundary)
    else:
        result = dd.evolve(system, 5000, method, stress, mechanisms=boundary)
        assert result.finished.all()
    assert result.system.positions.dtype == np.float32
    x, y = np.moveaxis(np.float64(result.system.positions) - centre, -1, 0)[..., 0]
    # Its distance before the boundary, as the boundary lies in float32.
    gap = (x * wall[:, 0, 1] - y * wall[:, 0, 0]) * np.sign(grazing)
    assert np.all((gap > 0) & (gap < 0.02))

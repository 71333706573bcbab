"""What must hold of every polycrystal, in each body and by each stepper."""

import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from systems import assert_same, crossings

import jaxdd as dd
from jaxdd.api.beginning import beginning_of
from jaxdd.mechanisms.nearest import looked_up, table_of
from jaxdd.plot.slip import paths_of

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:A whole number of grains")
METAL = dd.Material(26.3e9, 0.33, 0.25e-9, 1e-4)
BODIES = ("bulk", "film", "coating", "disk")
USUAL = {
    "size": "0.1 µm",
    "grain_size": "0.03 µm",
    "plane_spacing": "1.25 nm",
    "annihilation": "5 nm",
    "source_density": "400 /µm²",
    "source_strength": "180 MPa",
    "dislocation_density": "2400 /µm²",
}
RESPELT = {
    "size": "100 nm",
    "grain_size": "3e-8 m",
    "plane_spacing": "12.5 Å",
    "annihilation": "0.005 µm",
    "source_density": "4e14 m^-2",
    "source_strength": "0.18 GPa",
    "dislocation_density": "2.4e11 cm^-2",
}


def polycrystal(body, members, spelling=USUAL, *, has_time=True, seed=1):
    """Small grains, close planes and a long reach, so that many pairs meet at a boundary."""
    options = spelling if has_time else spelling | {"source_density": 0}
    return dd.Crystal(
        METAL,
        **options,
        body=body,
        grain_shape="voronoi",
        slip_degrees=(0, 60),
        nucleation_time="0.02 ns",
        obstacle_density=0,
        members=members,
        seed=seed,
    )


def in_time(method, *more, rate="2e7 /s"):
    def run(crystal):
        test = dd.Tension(rate, to_strain=0.008)
        return dd.deform(crystal, test, method, mechanisms=more, history=8)

    return run


def quasi_static(crystal):
    return dd.deform(crystal, dd.QuasiStatic(until_stress=0.03), history=8)


def by_minimiser(crystal):
    steps, boundaries = dd.Steps(0.02, until_stress=0.06), crystal.mechanisms[-1]
    return dd.deform(crystal.system, steps, mechanisms=boundaries, history=8)


STEPPERS = {
    "rosenbrock": in_time("rosenbrock"),
    "rkf45": in_time("rkf45", rate="1e8 /s"),
    "rk4": in_time("rk4", rate="1e8 /s"),
    "implicit": in_time("implicit"),
    # A longer step is unstable for a pile-up, and so would magnify the last bits of the units.
    "fixed step": in_time(dd.FixedStep("0.05 ps"), rate="1e8 /s"),
    "noise": in_time(None, dd.ThermalNoise(0.002, seed=3), rate="3e8 /s"),
    "quasi-static": quasi_static,
    "minimiser": by_minimiser,
}
OTHER_BODIES = {"rosenbrock": "bulk", "fixed step": "film", "minimiser": "coating"}


def assert_nothing_crosses(result, boundaries):
    cell, log = result.system.cell, result.reactions
    starts, ends = np.swapaxes(paths_of(result), 0, 1)
    assert crossings(starts, ends, boundaries, cell) == 0
    assert crossings(starts, 2 * ends - starts, boundaries, cell) > 0  # so some were held
    if log is not None:
        pairs = np.asarray(log._slot_positions)[np.asarray(log.added) == -2]
        gaps = np.transpose(cell.nearest(*(pairs[:, 1] - pairs[:, 0]).T))
        assert crossings(pairs[:, 0], pairs[:, 0] + gaps, boundaries, cell) == 0


@slow
@pytest.mark.parametrize(
    ("stepper", "body"),
    # A disk compiles quickest, so it serves the steppers that are left once each body has one.
    (dict.fromkeys(STEPPERS, "disk") | OTHER_BODIES).items(),
)
def test_boundaries_hold_and_a_member_is_the_same_alone_and_in_other_units(stepper, body):
    run, has_time = STEPPERS[stepper], stepper not in ("quasi-static", "minimiser")
    crystals = polycrystal(body, 3, has_time=has_time)
    results = run(crystals)
    assert results.finished.all()
    for member in range(3):
        assert_nothing_crosses(results[member], crystals[member].mechanisms[-1])

    alone = run(polycrystal(body, None, has_time=has_time))
    slots = len(alone.system.positions)
    assert_array_equal(alone.system.positions, results.system.positions[0, :slots])
    assert_array_equal(alone.energy, results.energy[0])

    respelt = run(polycrystal(body, None, RESPELT, has_time=has_time))
    assert_allclose(respelt.system.burgers, alone.system.burgers, atol=1e-12)
    assert_allclose(respelt.end_strain, alone.end_strain, rtol=1e-3)


@given(
    st.sampled_from(BODIES),
    st.sampled_from(["square", "voronoi"]),
    st.integers(2, 9),
    st.sampled_from([0.8, 1, 1.5, 2]),
    st.integers(0, 99),
)
def test_a_crystal_is_the_same_in_other_units_and_beside_others(body, shape, halves, size, seed):
    """The grains, the sources and the planes all number a whole or a half."""

    def built(length, density, members=None):
        return dd.Crystal(
            METAL,
            length(size),
            body=body,
            grain_size=length(2 * size / halves),
            grain_shape=shape,
            plane_spacing=length(size / 40.5),
            slip_degrees=(0, 30),
            source_density=density(10.5 / size**2),
            obstacle_density=density(21.5 / size**2),
            seed=seed,
            members=members,
        )

    usual = "{!r} µm".format, "{!r} /µm²".format
    crystal = built(*usual)
    for other in (
        built(lambda x: f"{1e3 * x!r} nm", lambda x: f"{1e12 * x!r} m^-2"),
        built(lambda x: 4000 * x, lambda x: x / 4000**2),
    ):
        for found, expected in zip(*map(jax.tree.leaves, (other, crystal)), strict=True):
            assert_allclose(found, expected, rtol=1e-9, atol=1e-7, strict=True)
    assert_same(built(*usual, members=2)[0].mechanisms[:2], crystal.mechanisms[:2])


@pytest.mark.parametrize("metal", ["aluminium", "copper", "tungsten"])
@pytest.mark.parametrize("size", ["1 µm", "1000 nm", "1e-6 m"])
def test_a_tie_gives_the_same_grains_and_says_so(metal, size):
    with pytest.warns(UserWarning, match=r"2 × 2 grains of 0\.5 × 0\.5 µm, in place .* 0\.4 µm"):
        crystal = dd.Crystal(metal, size, grain_size="0.4 µm", source_strength="200 MPa")
    assert len(crystal.mechanisms[-1].segments) == 4


def test_grains_that_fit_give_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        crystal = dd.Crystal("copper", ("1 µm", "1000 nm"), body="disk", grain_size="0.25 µm")
    assert len(crystal.mechanisms[-1].segments) == 6


@pytest.mark.parametrize("size", ["1 µm", "1000 nm", "1e-6 m"])
def test_a_tie_gives_the_same_planes(size):
    crystal = dd.Crystal("copper", size, plane_spacing="80 nm")  # 12.5 planes
    heights = np.asarray(crystal.mechanisms[0].positions[:, 1] / crystal.system.cell.ly)
    assert_allclose(heights * 12 % 1, 0.5, atol=1e-9)


def test_grains_too_small_for_a_dipole_are_refused():
    with pytest.raises(ValueError, match="no room for a dipole"):
        dd.Crystal("aluminium", "1 µm", grain_size="20 nm", grain_shape="voronoi", plane_spacing=10)


def test_each_source_has_room_among_many_grains():
    crystal = dd.Crystal(METAL, "1 µm", grain_size="50 nm", grain_shape="voronoi", plane_spacing=9)
    sources, boundaries = crystal.mechanisms[0], crystal.mechanisms[-1]
    half = np.asarray(sources.burgers) / (2 * METAL.number("50 MPa"))
    ends = np.asarray(sources.positions) + [[[-1]], [[1]]] * half
    assert crossings(*ends, boundaries, crystal.system.cell) == 0


def test_the_search_for_obstacles_is_the_same_beside_other_members():
    """How far it vouches for limits the steps. Member 1 is slender, and member 2 clustered."""
    sites = np.random.default_rng(0).random((4, 200, 2)) * [900, -400]
    sites[1, :, 1] /= 10
    sites[2, :12] = 50 + sites[2, :12] / 900
    sites[3] /= 900
    system = dd.random_ensemble(4, 30, dd.PeriodicX(900))
    for members in [0, 1, 2], [1, 3]:
        table = table_of(system[members], sites[members], 1.4)
        for row, member in enumerate(members):
            alone = table_of(system[member], sites[member], 1.4)
            clear = looked_up(jax.tree.map(lambda x, row=row: x[row], table), system[member])[1]
            assert (alone is None) == (member == 3)
            assert_array_equal(clear, looked_up(alone, system[member])[1] if alone else np.inf)


COATING = {"size": ("0.4 µm", "0.2 µm"), "body": "coating", "slip_degrees": (30, 150)}


def boundaries_in_run(start, mechanisms):
    return beginning_of(start, mechanisms).mechanisms[-1]


@pytest.mark.parametrize("members", [None, 2])
def test_a_coating_keeps_its_interface_beside_boundaries_of_your_own(members):
    crystal = dd.Crystal(METAL, **COATING, members=members)
    own = dd.GrainBoundaries([[(800, -800), (800, 0)]], 0.5, absorbs=True)
    joined = boundaries_in_run(crystal, own)
    expected = [[(0, -800), (1600, -800)], [(800, -800), (800, 0)]]
    assert_allclose(joined.segments, np.broadcast_to(expected, joined.segments.shape))
    assert_array_equal(np.atleast_2d(joined.strength)[0], [np.inf, 0.5])
    traced = jax.jit(lambda own: boundaries_in_run(crystal, own))(own)
    assert_allclose(traced.segments, joined.segments)


def test_an_interface_of_your_own_replaces_a_coatings():
    weak = dd.GrainBoundaries([[(0, -800), (1600, -800)]], 0.01)
    assert boundaries_in_run(dd.Crystal(METAL, **COATING), weak) is weak


def test_boundaries_that_replace_those_of_the_grains_warn():
    crystal = dd.Crystal(METAL, "0.4 µm", grain_size="0.2 µm")
    with pytest.warns(UserWarning, match="replaces the grain boundaries"):
        boundaries_in_run(crystal, dd.GrainBoundaries([[(1, 2), (3, 4)]]))
    weaker = dd.GrainBoundaries(crystal.mechanisms[-1].segments, 0.05)
    assert boundaries_in_run(crystal, weaker) is weaker

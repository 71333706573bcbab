"""Crystals and protocols whose numbers differ between members, or are traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import assert_same

import jaxdd as dd

METAL = dd.Material(26.3e9, 0.33, 0.25e-9, 1e-4)
FILM = {"size": ("0.4 µm", "0.15 µm"), "body": "film", "slip_degrees": (30, 150)}
USUAL = {"size": "0.4 µm", "grain_size": "0.2 µm", "members": 3}
SWEEPS = {
    "size": ["0.4 µm", "0.6 µm", "0.8 µm"],
    "slip_degrees": [[0, 60], [10, 70], [20, 80]],
    "plane_spacing": [50, 100, 150],
    "grain_size": ["0.1 µm", "0.2 µm", "0.4 µm"],
    "grain_degrees": [[0], [10], [20]],
    "boundary_strength": ["1 GPa", "2 GPa", np.inf],
    "source_density": ["20 /µm²", "50 /µm²", "90 /µm²"],
    "source_strength": ["60 MPa", "70 MPa", "80 MPa"],
    "source_spread": [0, "5 MPa", "10 MPa"],
    "nucleation_time": ["1 ns", "2 ns", "3 ns"],
    "obstacle_density": [0, "50 /µm²", "90 /µm²"],
    "obstacle_strength": ["60 MPa", "70 MPa", "80 MPa"],
    "dislocation_density": [0, "50 /µm²", "90 /µm²"],
    "annihilation": np.array([2, 4, 6]),
    "core": [0.5, 1, 2],
}


@pytest.mark.parametrize("name", SWEEPS)
def test_each_member_of_a_sweep_is_the_crystal_of_its_own_number(name):
    swept = dd.Crystal(METAL, **USUAL | {name: SWEEPS[name]})
    for k, value in enumerate(SWEEPS[name]):
        ours, alone = swept[k], dd.Crystal(METAL, **USUAL | {name: value})[k]
        by_kind = {type(each): each for each in ours.mechanisms}
        ours = ours.system, [by_kind[type(each)] for each in alone.mechanisms]
        alone = alone.system, alone.mechanisms
        for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(alone), strict=True):
            assert_array_equal(found[: len(expected)] if found.ndim else found, expected)


def test_sites_that_only_fill_a_row_are_idle():
    densities = {name: SWEEPS[name] for name in ("source_density", "obstacle_density")}
    sources, obstacles, _ = dd.Crystal(METAL, "0.4 µm", members=3, **densities).mechanisms
    assert np.isfinite(sources.strength).sum(axis=1).tolist() == [3, 8, 14]
    assert np.count_nonzero(obstacles.strength, axis=1).tolist() == [0, 8, 14]


def test_a_new_strength_keeps_the_sites_and_the_ranks_also_where_dipoles_need_room():
    film = dd.Crystal(METAL, **FILM, source_density="400 /µm²", members=2)
    weak = film.replace(source_strength="35 MPa")
    for now, before in zip(weak.mechanisms[:2], film.mechanisms[:2], strict=True):
        assert_array_equal(now.positions, before.positions)
    shift = film.mechanisms[0].strength - weak.mechanisms[0].strength
    assert_allclose(shift, METAL.number("15 MPa"))
    assert_same(film[1].replace(source_strength="35 MPa").mechanisms, weak[1].mechanisms)
    assert_same(weak.replace(source_strength="50 MPa").mechanisms, film.mechanisms)
    traced = jax.jit(lambda s: film.replace(source_strength=s).mechanisms[0].strength)
    assert_allclose(traced(METAL.number("35 MPa")), weak.mechanisms[0].strength)


def test_much_weaker_sources_warn_of_their_room():
    with pytest.warns(UserWarning, match="Build the weakest crystal first"):
        dd.Crystal(METAL, **FILM, source_strength="200 MPa").replace(source_strength="50 MPa")


def test_a_sweep_can_be_given_more_members():
    swept = dd.Crystal(METAL, **FILM, members=2, source_strength=["50 MPa", "55 MPa"])
    assert swept.replace(source_strength="60 MPa").replace(members=3).system.members == 3


def test_films_of_different_shapes_are_stacked_in_order():
    thin, thick = (dd.Crystal(METAL, **FILM | {"size": [1600, h]}) for h in (300, 1600))
    both = dd.Crystal.stack([thin, dd.Crystal.stack([thick, thin])])
    assert both.system.cell.thickness.tolist() == [300, 1600, 300]
    assert both.system.material == METAL
    assert_array_equal(both[1].mechanisms[0].positions, thick.mechanisms[0].positions)


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda c: c.replace(core=[1, 2]), "needs members=2"),
        (lambda c: dd.Cyclic(1, [1, 2], [1, 2, 3]), "period for 2 and cycles for 3"),
        (lambda c: dd.Ramp([1, 2], until_stress=[1, 2, 3]), "rate for 2 and until_stress for 3"),
        (lambda c: c.replace(strenght=1), "Unknown argument of Crystal"),
        (lambda c: dd.Crystal.stack([c]).replace(core=1), "no longer knows"),
        (lambda c: dd.Crystal.stack([c, c.replace(material="copper")]), "one material"),
        (lambda c: dd.Crystal.stack([c, c.replace(body="film")]), "one kind of body"),
        (lambda c: dd.Crystal.stack([c, c.replace(annihilation=None)]), "all or none"),
        (lambda c: dd.Crystal.stack([c, c.replace(own_dipole="ignored")]), "own_dipole"),
        (lambda c: jax.jit(lambda size: c.replace(size=size))(1600.0), "cannot trace"),
        (lambda c: jax.grad(lambda d: c.replace(source_density=d))(1e-6), "sets a count"),
        (lambda c: dd.deform(c, dd.Shear([1e-9, 2e-9], to_strain=0.1)), "The rate of Shear"),
    ],
)
def test_what_cannot_be_built_says_why(build, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        build(dd.Crystal(METAL, "0.4 µm"))


@pytest.mark.parametrize(
    "options",
    [
        {"distribution": "lognormal"},
        {"body": "coating", "grain_size": "0.2 µm", "grain_shape": "voronoi"},
    ],
)
def test_a_crystal_has_derivatives_by_its_numbers_and_its_material(options):
    def numbers_of(scale):
        metal = dd.Material(26.3e9 * scale[0], 0.33 * scale[1], 0.25e-9 * scale[2], 1e-4 * scale[3])
        crystal = dd.Crystal(
            metal,
            [1610 * scale[4], "0.4 µm"],
            slip_degrees=[31 * scale[5], 90],
            plane_spacing=103 * scale[6],
            source_strength=0.01 * scale[7],
            source_spread=0.001 * scale[8],
            dislocation_density="25 /µm²",
            **options,
        )
        sources, obstacles = crystal.mechanisms[:2]
        fields = crystal.system, sources, obstacles.positions, obstacles.strength
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(fields)])

    at, change = np.ones(9), np.random.default_rng(0).normal(size=9)
    expected = (numbers_of(at + 1e-6 * change) - numbers_of(at - 1e-6 * change)) / 2e-6
    assert_allclose(jax.jvp(numbers_of, (at,), (change,))[1], expected, rtol=1e-4, atol=1e-9)


def test_each_number_of_a_protocol_may_differ_between_members():
    pair = dd.System(np.zeros((2, 1, 2)), [[1, 0]], poisson_ratio=0.5)
    test = [
        dd.RampTo([0.01, 0.02], rate=[1e-4, 4e-4]),
        dd.Hold([10, 20], keep="stress"),
        dd.Cyclic([0.1, 0.2], period=[5, 8], cycles=[1, 2]),
        dd.Shear([1e-4, 2e-4], to_strain=[0.01, 0.04]),
    ]
    run = dd.deform(pair, test, area=1e12)
    assert_allclose(run.end_time, [100 + 10 + 5 + 100, 50 + 20 + 16 + 200], rtol=1e-6)
    assert_allclose(run.end_stress, np.pi * np.array([0.01, 0.04]), rtol=1e-6)


@pytest.mark.slow
def test_a_sweep_runs_into_a_folder_as_its_members_do_alone(tmp_path):
    crystals = dd.Crystal(METAL, ["0.3 µm", "0.4 µm", "0.4 µm"], members=3)
    rates = ["2e4 /s", "2e4 /s", "4e4 /s"]
    run = dd.deform(crystals, dd.Shear(rates, to_strain=0.003), folder=tmp_path)
    for k in 0, 2:
        crystal = dd.Crystal(METAL, "0.4 µm" if k else "0.3 µm", members=3)[k]
        alone = dd.deform(crystal, dd.Shear(rates[k], to_strain=0.003))
        assert alone.reactions.count == run.reactions.count[k] > 0
        assert_allclose(run.work[k, -1], alone.work[-1], rtol=1e-4)


@pytest.mark.slow
def test_the_gradient_of_a_test_by_the_strength_the_size_and_the_material():
    """In MPa."""

    def mean_stress(numbers):
        metal = dd.Material(numbers["modulus"], 0.33, 0.25e-9, numbers["drag"])
        crystal = dd.Crystal(
            metal,
            numbers["size"],
            source_strength=numbers["strength"] * metal.number("1 MPa"),
            obstacle_density=0,
        )
        run = dd.deform(crystal, dd.Shear("2e4 /s", to_strain=0.003), dd.Rosenbrock(1e-6))
        return metal.to(run.mean_stress(strains=[0.001, 0.003])[0], "MPa")

    at = {"modulus": 26.3e9, "drag": 1e-4, "size": 1210.0, "strength": 50.0}
    found = dd.check_gradient(mean_stress, at, steps=[3e-3, 1e-3, 3e-4], tolerance=2e-3)
    assert found.passed, found

"""The multipole sum, against the direct sum, the hand-written forces and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import peach_koehler
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxdd as dd
from jaxdd.sums import choice
from jaxdd.sums.choice import Summation, summation_for
from jaxdd.sums.multipole.total import expansion_for
from jaxdd.sums.multipole.tree import tree_of
from jaxdd.sums.multipole.walk import Walk, walked
from jaxdd.sums.slip import Slip

slow = pytest.mark.slow
N = 1500
FAST, DIRECT = dd.Infinite(summation="multipole"), dd.Infinite(summation="direct")
BY_MULTIPOLES = Summation(Slip.ANY, expansion=expansion_for(1e-8))
ALIKE = np.tile([1.0, 0.0], (N, 1))


@jax.jit(static_argnums=0)
def total(summation, system):
    energy, gradient = summation.sum_for(system).energy_and_gradient(system.positions)
    return energy, -gradient


def rms(vectors):
    return np.sqrt(np.sum(np.square(vectors)) / len(vectors))


def scattered(seed=0, n=N, cell=FAST, slip_degrees=(0, 60, 120), **options):
    """A random square, with a mean spacing of 10."""
    random = np.random.default_rng(seed)
    angles, signs = np.radians(random.choice(slip_degrees, n)), random.choice([-1, 1], (n, 1))
    burgers = signs * np.c_[np.cos(angles), np.sin(angles)].round(15)
    return dd.System(10 * n**0.5 * random.random((n, 2)), burgers, cell, **options)


RANKS = np.arange(N)[:, None]
PATTERNS = {
    "uniform": lambda r, random: r,
    "a pile-up": lambda r, random: r**2 * [0.1, 0],
    "walls": lambda r, random: np.c_[np.round(r[:, 0] / 50) * 50, r[:, 1]],
    "a lattice": lambda r, random: 10.0 * np.hstack(np.divmod(RANKS, 40)),
    "clumps": lambda r, random: r[RANKS[:, 0] % 23] + random.normal(size=r.shape),
    "coincident points": lambda r, random: r[RANKS[:, 0] % 101],
    "one point": lambda r, random: 0 * r + 7,
    "outliers": lambda r, random: r * np.where(RANKS < 12, 10.0 ** (RANKS % 12 + 1), 1),
    "heavy tails": lambda r, random: 50 * random.standard_cauchy(r.shape),
    "far from the origin": lambda r, random: r - 1e9,
}


@pytest.mark.parametrize("pattern", PATTERNS)
@given(
    seed=st.integers(0, 999),
    core=st.sampled_from([1e-6, 0.1, 0.7, 30.0]),
    filling=st.sampled_from([1, 1, 0.6, 0.02]),
    are_alike=st.booleans(),
)
def test_any_arrangement_is_summed_as_by_the_direct_sum(pattern, seed, core, filling, are_alike):
    start, random = scattered(seed), np.random.default_rng(seed)
    positions = PATTERNS[pattern](np.asarray(start.positions), random)
    burgers = (ALIKE if are_alike else start.burgers) * (random.random((N, 1)) < filling)
    system = dd.System(positions, burgers, FAST, core)
    (energy, forces), expected = total(BY_MULTIPOLES, system), total(Summation(Slip.ANY), system)
    assert 10 * rms(forces - expected[1]) < 1e-8
    assert_allclose(energy, expected[0], rtol=1e-9, atol=1e-6)


def test_the_error_is_that_of_an_expansion_and_not_of_rounding():
    system = scattered()
    assert 1e-13 < 10 * rms(total(BY_MULTIPOLES, system)[1] - peach_koehler.forces(system)) < 1e-9


def test_an_even_row_pushes_with_harmonic_numbers():
    gap, ranks = 3.0, np.arange(N)
    energy, forces = total(BY_MULTIPOLES, dd.System(RANKS * [gap, 0], ALIKE, FAST, core=1e-7))
    harmonic = np.cumsum([0, *(1 / ranks[1:])])
    assert_allclose(forces, np.c_[harmonic - harmonic[::-1], 0 * ranks] / gap, rtol=0, atol=1e-10)
    assert_allclose(energy, -np.sum((N - ranks[1:]) * np.log(gap * ranks[1:])), rtol=1e-12)


def test_a_ring_of_radial_burgers_vectors_is_pushed_outward_evenly():
    angles, radius = 2 * np.pi * np.arange(N) / N, 900.0
    outward = np.c_[np.cos(angles), np.sin(angles)]
    # Scaling all distances changes only −(b·c) ln r, and Σ b·c over all pairs is −N/2.
    forces = total(BY_MULTIPOLES, dd.System(radius * outward, outward, FAST, core=1e-7))[1]
    assert_allclose(forces, -outward / (2 * radius), rtol=0, atol=1e-10)


def test_a_faint_probe_feels_the_stress_and_disturbs_nobody():
    start, is_probe = scattered(), RANKS % 10 == 0
    system = start.replace(burgers=start.burgers * np.where(is_probe, 2.0**-60, 1))
    forces = total(BY_MULTIPOLES, system)[1] * np.where(is_probe, 2.0**60, 1)
    sources = start.replace(burgers=start.burgers * ~is_probe)
    pushed = np.einsum("pij,pj->pi", dd.stress_field(sources, start.positions), start.burgers)
    assert 10 * rms(forces - np.c_[pushed[:, 1], -pushed[:, 0]]) < 1e-9


@pytest.mark.parametrize("count", [0, 1, 2, 65])
def test_empty_slots_count_for_nothing_wherever_they_are(count):
    start, is_present = scattered(), N - count <= RANKS
    system = start.replace(burgers=start.burgers * is_present)
    lost = system._with(positions=jnp.where(is_present, system.positions, jnp.nan))
    for found, expected in zip(
        total(BY_MULTIPOLES, lost), total(Summation(Slip.ANY), system), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("value", [np.nan, -np.nan, np.inf, -np.inf])
def test_a_position_that_is_not_finite_is_not_hidden(value):
    start = scattered()
    system = start.replace(burgers=start.burgers * (RANKS % 2))
    energy, forces = total(
        BY_MULTIPOLES, system._with(positions=start.positions.at[5, 0].set(value))
    )
    assert not np.isfinite(energy)
    assert not np.isfinite(forces[5]).any()


@jax.jit
def pairs_of_nodes(positions, present):
    """The tree, and how often the walks take each pair of nodes: as close, and as distant."""
    tree = tree_of(positions, present, jnp.asarray(0.1))

    def add(_, batch, counts):
        return counts.at[batch.first, batch.second].add(batch.exists)

    none = jnp.zeros((2 * tree.nodes.leaves,) * 2, int)
    # Batches this small fill the stack as far as those of a huge system do.
    walks = (Walk(add, takes_distant, 2) for takes_distant in (False, True))
    return tree, [walked(walk, tree.nodes, jnp.asarray(20.0), (), none) for walk in walks]


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("filling", [1, 0.5, 0.02])
def test_each_pair_is_taken_once_and_few_are_close(pattern, filling):
    random = np.random.default_rng(0)
    positions = PATTERNS[pattern](np.asarray(scattered().positions), random)
    present = random.random(N) < filling
    tree, (close, distant) = jax.device_get(pairs_of_nodes(positions, present))
    assert_array_equal(np.sort(tree.members[tree.filled]), np.flatnonzero(present))

    leaves, is_filled = tree.nodes.leaves, tree.filled[:, 0]
    ancestors = (leaves + np.arange(leaves)) >> np.arange(leaves.bit_length())[:, None]
    holds = (np.arange(2 * leaves)[:, None, None] == ancestors[None]).any(axis=1) * is_filled
    taken = holds.T @ (close + distant) @ holds
    once = np.outer(is_filled, is_filled)
    assert_array_equal(taken + taken.T - np.diag(np.diag(taken)), once)
    if pattern in ("uniform", "a lattice", "far from the origin", "a pile-up") and filling == 1:
        assert close.sum() < 12 * leaves


@pytest.mark.parametrize("degrees", [0, pytest.param(90, marks=slow)])
def test_glide_forces_of_single_slip_in_float32(degrees):
    start = scattered(slip_degrees=(degrees,))
    system = start.replace(positions=start.positions.astype(np.float32))
    assert summation_for(system).slip is Slip(degrees // 90)
    forces, precise = dd.glide_forces(system), start.replace(positions=np.float64(system.positions))
    expected = np.sum(peach_koehler.forces(precise) * start.burgers, axis=1)
    assert forces.dtype == np.float32
    assert 10 * rms(forces - expected) < 1e-5


def test_it_is_taken_where_it_is_faster(monkeypatch):
    def is_taken(n, cell=None, **options):
        cell, system = cell or dd.Infinite(), scattered(n=n, **options)
        return bool(summation_for(system._with(cell=cell)).expansion)

    class Own(dd.Infinite):
        pass

    assert [is_taken(n) for n in (4096, 4100)] == [False, True]
    assert [is_taken(n, slip_degrees=(0,)) for n in (8192, 8200)] == [False, True]
    assert all(is_taken(5000, cell) for cell in (dd.HalfSpace(), dd.Disk(1e4)))
    others = DIRECT, dd.Disk(1e4, summation="direct"), dd.HalfSpace(1e3), dd.ImageSum(1e3, 1e3)
    assert not any(is_taken(5000, cell) for cell in (*others, Own()))
    assert [is_taken(5000, core=core) for core in (0.5, 5.0)] == [True, False]
    assert is_taken(2, FAST, core=5.0)
    monkeypatch.setattr(choice, "on_cpu", lambda: False)
    assert not is_taken(65_536)


def test_it_is_for_the_isotropic_medium():
    copper = dd.Anisotropic([[19, 9, 0], [9, 21, 0], [0, 0, 3]])
    assert not summation_for(scattered(n=5000, cell=dd.Infinite()).replace(medium=copper)).is_fast
    with pytest.raises(ValueError, match="Anisotropic has no multipole sum"):
        dd.forces(scattered(n=4).replace(medium=copper))


def test_a_sum_that_a_cell_lacks_is_refused():
    for build in (
        lambda: dd.Infinite(summation="ewald"),
        lambda: dd.HalfSpace(9, summation="multipole"),
    ):
        with pytest.raises(ValueError, match="summation"):
            build()


def test_a_subclass_keeps_its_own_fields_and_no_others():
    class Trough(dd.Infinite):
        stiffness: float

    class Wire(dd.Disk):
        pass

    assert Trough(2.0) == Trough(stiffness=2.0)
    assert (repr(Trough(2.0)), Trough._static, Wire._static) == ("Trough(stiffness=2)", (), ())
    with pytest.raises(TypeError, match="Wire, a class of your own, takes no summation"):
        Wire(3.0, summation="multipole")


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        (FAST, "Infinite(summation='multipole')"),
        (dd.Disk(50, summation="direct"), "Disk(radius=50, summation='direct')"),
        (dd.HalfSpace(summation="direct"), "HalfSpace(summation='direct')"),
    ],
    ids=["infinite", "disk", "half-space"],
)
def test_the_choice_is_shown_and_stored_and_may_be_missing(cell, text, tmp_path):
    import h5netcdf

    assert repr(cell) == text
    dd.write(tmp_path / "a.nc", dd.random_system(4, cell))
    assert dd.read(tmp_path / "a.nc").cell == cell
    assert dd.read(tmp_path).cell.summation == cell.summation
    with h5netcdf.File(tmp_path / "a.nc", "a") as file:  # as release 0.2 wrote it
        del file.attrs["summation"]
    assert dd.read(tmp_path / "a.nc").cell.summation == "auto"


def few(cell=FAST, **options):
    """A system that is just large enough to have distant nodes at two levels."""
    return scattered(n=500, cell=cell, **options)


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=slow)])
def test_reverse_derivatives_are_those_of_the_direct_sum(order):
    system, weights = few(core=0.2), np.random.default_rng(0).normal(size=(500, 2))
    system = system.replace(burgers=system.burgers * (RANKS[:500] > 0 if order == 1 else 1))

    def slopes(cell):
        def of(positions, burgers, core):
            moved = system._with(positions=positions, burgers=burgers, core=core, cell=cell)
            return dd.energy(moved) if order == 1 else jnp.sum(weights * dd.forces(moved))

        which = (0, 1, 2) if order == 2 else (1,)
        return jax.jit(jax.grad(of, which))(system.positions, system.burgers, system.core)

    for found, expected in zip(slopes(FAST), slopes(DIRECT), strict=True):
        assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


@slow
def test_forward_derivatives_are_those_of_the_direct_sum():
    system, moves = few(core=0.2), np.random.default_rng(0).normal(size=(500, 2))

    @jax.jit(static_argnums=0)
    def changes(summation):
        def at(core):
            return total(summation, system._with(core=core))

        by_core = jax.jvp(at, (system.core,), (jnp.ones(()),))[1]
        return summation.sum_for(system).hessian_at(system.positions)(moves), *by_core

    for found, expected in zip(changes(BY_MULTIPOLES), changes(Summation(Slip.ANY)), strict=True):
        assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


@slow
def test_members_of_unequal_work_under_vmap():
    members = [few(), few(seed=1, core=9.0), few().replace(burgers=ALIKE[:500] * (RANKS[:500] < 3))]
    found = jax.vmap(lambda each: total(BY_MULTIPOLES, each)[1])(
        jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
    )
    for forces, member in zip(found, members, strict=True):
        assert 10 * rms(forces - peach_koehler.forces(member)) < 1e-9


@slow
def test_a_large_system_takes_it_unasked():
    system, rows = scattered(n=20_000, cell=dd.Infinite()), np.arange(0, 20_000, 200)
    assert summation_for(system).expansion
    assert 10 * rms(dd.forces(system)[rows] - peach_koehler.forces(system, 0.0, rows)) < 1e-9


@slow
@pytest.mark.runs_briefly
def test_a_body_passes_the_force_check():
    system = dd.random_system(500, dd.Disk(126.0, summation="multipole"), slip_degrees=(0, 60))
    assert dd.check_forces(system).passed


@slow
@pytest.mark.optimised
def test_a_run_with_events_follows_the_direct_sum_and_names_its_sum(tmp_path):
    def run(cell):
        return dd.evolve(
            few(cell, slip_degrees=(0,)), 3.0, "rkf45", mechanisms=[dd.Annihilation(2.0)]
        )

    found, expected = run(FAST), run(DIRECT)
    assert (found.sum_used, expected.sum_used) == ("multipole", "direct")
    assert found.reactions.count == expected.reactions.count > 0
    assert_allclose(found.system.positions, expected.system.positions, rtol=0, atol=1e-6)
    dd.write(tmp_path / "a.nc", found)
    with dd.open_dataset(tmp_path / "a.nc") as data:
        assert data.sum_used == dd.read_result(tmp_path / "a.nc").sum_used == "multipole"


@slow
@pytest.mark.optimised
def test_a_wall_relaxes_to_the_tolerance():
    heights = 5.0 * np.arange(600)
    offsets = np.random.default_rng(0).uniform(-1, 1, 600)
    result = dd.relax(dd.System(np.c_[offsets, heights], ALIKE[:600], FAST))
    assert (result.status, result.sum_used) == ("converged", "multipole")
    assert np.ptp(result.system.positions[:, 0]) < 1e-3
    assert_allclose(result.system.positions[:, 0].mean(), offsets.mean(), atol=1e-9)

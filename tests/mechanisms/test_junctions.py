"""Each rule of the junctions against its formula, and sources whose dipoles fall back."""

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxdd as dd

MU, SIDE = 2 * np.pi * (1 - 0.3), 4000.0
EAST, NORTH, NONE = [1.0, 0], [0, 1.0], [0, 0]
COLD = dd.ThermalActivation(0, frequency=1.0)  # with it, sources that fire in vain rest


def system_of(*rows):
    """Up to five dislocations as (x, y, Burgers vector, pinned), in one size of program."""
    x, y, burgers, pinned = zip(*rows, *[(0, 0, NONE, False)] * (5 - len(rows)), strict=True)
    cell = dd.PeriodicXY(SIDE, SIDE)
    return dd.System(np.c_[x, y], burgers, cell, 1.0, pinned=pinned, poisson_ratio=0.3)


def loaded(system, protocol, method=None, **constants):
    junctions = dd.Junctions(**{"anchors": 0.0} | constants)
    return dd.deform(system, protocol, method, mechanisms=[junctions], keep_positions=True)


def stress_on(system, row, without):
    """The shear stress on one dislocation from the rest, but for the nearest image of some."""
    burgers = np.where(
        np.isin(np.arange(len(system.burgers)), [row, *without])[:, None], system.burgers, 0
    )
    few = system.replace(burgers=burgers, cell=dd.Infinite())
    return dd.glide_forces(system)[row] - dd.glide_forces(few)[row]


PAIR = (-60, 0, EAST, False), (0, -3, NORTH, True)


def test_two_lock_at_the_distance_and_break_at_their_strength():
    run = loaded(system_of(*PAIR), dd.Ramp(1e-10, until_stress=3e-3), breaking=1.2)
    log, spacing = run.reactions, SIDE / np.sqrt(2)
    assert log.touched[:2].tolist() == [0, 1]
    assert_allclose(log.position[1], [-np.sqrt(36 - 9), 0], atol=2e-3)
    locked = system_of((*log.position[1], EAST, False), PAIR[1])
    stress = log.stress[1] + stress_on(locked, 0, [1])
    assert_allclose(stress, 1.2 * MU / spacing * (1 + 5e-4), rtol=5e-4)
    assert_allclose(log.strain[1] * SIDE**2, min(2 / stress, SIDE / 4), rtol=1e-6)


def test_a_near_junction_on_the_same_plane_makes_both_stronger():
    def first_break(y):
        others = (495, y, EAST, False), (500, y - 3, NORTH, True)
        run = loaded(
            system_of((-5, 0, EAST, False), PAIR[1], *others), dd.Ramp(1e-9, until_stress=0.02)
        )
        assert run.mechanisms[0].formed >= 2
        k = np.argmax(run.reactions.touched == 1)
        row = int(run.reactions.slots[k, 0])
        return run.reactions.stress[k] + stress_on(
            system_of((-5, 0, EAST, False), PAIR[1], *others), row, [row + 1]
        )

    assert_allclose(first_break(0), MU / 500, rtol=1.1e-3)
    assert_allclose(first_break(400), MU / (SIDE / 2), rtol=1.1e-3)


def test_a_junction_holds_a_third_until_it_breaks():
    rows = (-5, 0, EAST, False), PAIR[1], (100, -7, [-1.0, 0], False)
    run = loaded(system_of(*rows), dd.Ramp(1e-7, until_stress=0.6), breaking=200)
    log = run.reactions
    assert log.touched[:3].tolist() == [0, 0, 1]
    while_held = np.asarray(run.positions)[(run.time > log.time[1]) & (run.time < log.time[2]), :3]
    assert len(while_held) > 1
    assert np.ptp(while_held, axis=0).max() < 1e-6
    assert_allclose(np.hypot(*(while_held[0, 2] - [0, -3])), 6, rtol=2e-4)


def test_an_anchor_emits_after_its_delay_and_never_breaks():
    start, applied = system_of((-5, 0, EAST, False), PAIR[1]), 0.02
    run = loaded(start, dd.Creep(applied, until_time=2e6), anchors=1.0, delay=10.0)
    log, stress = run.reactions, applied + stress_on(start, 0, [1])
    assert log.added.tolist() == [0, 2]
    assert_allclose(log.time[1], 10 * SIDE / np.sqrt(2) / stress, rtol=1.1e-3)
    assert_allclose(log.strain[1] * SIDE**2, 8 / stress, rtol=1e-6)
    assert_allclose(run.system.positions[0], [-5, 0], atol=1e-9)
    legend = dd.plot.configuration(run).get_legend_handles_labels()[1]
    pyplot.close("all")
    assert "in an anchor" in legend
    assert "in_an_anchor=2" in repr(run)


def test_a_rising_stress_shortens_the_delay_of_an_anchor():
    start, rate, spacing = system_of((-5, 0, EAST, False), PAIR[1]), 1e-8, SIDE / np.sqrt(2)
    run = loaded(start, dd.Ramp(rate, until_stress=0.02), anchors=1.0, delay=10.0)
    # From the moment when the stress τ passes the strength, rate·(t − t₀)·τ = delay·spacing·rate.
    strength = MU / spacing
    stress = strength / 2 + np.sqrt(strength**2 / 4 + 10 * spacing * rate)
    assert_allclose(run.reactions.stress[1] + stress_on(start, 0, [1]), stress, rtol=1.1e-3)


@pytest.mark.slow
def test_the_stress_that_breaks_a_junction_has_its_slope():
    def broken_at(breaking):
        # It ends before a second meeting, since each one magnifies rounding.
        ramp = dd.Ramp(1e-10, until_stress=1.9e-3)
        return loaded(system_of(*PAIR), ramp, breaking=breaking).reactions.stress[1]

    assert_allclose(jax.jvp(broken_at, (1.2,), (1.0,))[1], MU * np.sqrt(2) / SIDE, rtol=1e-3)


def test_one_that_falls_back_does_not_break_free_without_end():
    blocked = (-5, 0, EAST, False), PAIR[1], (40, 0, EAST, True)
    run = loaded(system_of(*blocked), dd.Creep(0.01, until_time=1e15))
    assert run.status == "reached the time"
    assert 1 <= run.mechanisms[0].broken < 5


@pytest.mark.slow
def test_a_fixed_step_does_not_jump_past_a_meeting():
    start = system_of((-130, 0, EAST, False), PAIR[1])
    run = loaded(start, dd.Creep(0.05, until_time=1e4), dd.FixedStep(1000.0), breaking=100)
    assert_allclose(np.hypot(*(run.system.positions[0] - np.array([0, -3]))), 5.4)


def test_line_tension_pulls_only_while_both_sides_are_there():
    def extra(partners, last=(-1.0, 0)):
        rows = [[50, 0], [0, 0]], [EAST, last]
        loop = dd.System(*rows, core=1e-4, values={"loop_partner": partners}, poisson_ratio=0.3)
        return dd.glide_forces(loop, mechanisms=[dd.LineTension(0.3)]) - dd.glide_forces(loop)

    assert_allclose(extra([1, 0]), -0.3 * MU / 50, rtol=1e-9)
    assert not extra([1, -1]).any()
    assert not extra([1, 0], NONE).any()


@pytest.mark.slow
@pytest.mark.parametrize(("share", "opens"), [(0.98, False), (1.02, True)])
def test_an_emitted_dipole_opens_only_beyond_its_line_tension(share, opens):
    empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), poisson_ratio=0.3)
    source = dd.Sources([[0, 0]], 0.005, 1e6, width=share * (1 + 0.3 * MU) / 0.01)
    mechanisms = [source, dd.LineTension(), dd.Annihilation(6), COLD]
    run = dd.evolve(empty, 1.9e6 if opens else 1e17, stress=0.01, mechanisms=mechanisms)
    assert run.status == "reached the time"
    # The second dipole that falls back shows that the source fires in vain.
    assert run.reactions.added.tolist() == ([2] if opens else [2, -2, 2, -2])


@pytest.mark.slow
def test_two_sources_do_not_undo_each_other_without_end():
    empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)))
    sources = dd.Sources([[0, 0], [1, 0]], [0.0054, 0.0055], 6e5, extra_slots=8)
    points = dd.PointObstacles([[-110, 0], [115, 0]], 0.024)
    mechanisms = [sources, points, dd.Annihilation(6), COLD]
    run = dd.evolve(empty, 1e17, stress=0.006, mechanisms=mechanisms)
    assert run.status == "reached the time"
    assert 4 < run.reactions.nucleated.sum() < 100


@pytest.mark.slow
def test_sources_whose_slip_the_strain_does_not_show_go_on_firing():
    """Under a normal stress, the strain of `evolve` stays zero."""
    film = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), dd.Film(1000.0, 300.0), 1.0)
    source = dd.Sources([[0, -150]], 0.008, 6e5, slip_degrees=45, extra_slots=8)
    run = dd.evolve(film, 1.2e7, stress={"xx": 0.04}, mechanisms=[source, COLD])
    assert run.reactions.nucleated.sum() > 15


def test_the_option_of_a_crystal():
    usual = dd.Crystal("aluminium", "1 µm", slip_degrees=[30, 150], members=2)
    hard = usual.replace(junctions=dd.Junctions("2 nm", anchors=0.1))
    assert [type(m).__name__ for m in hard.mechanisms[3:]] == ["Junctions", "LineTension"]
    assert len(usual.mechanisms) == 3
    assert_allclose(hard.system.material.to(hard[1].mechanisms[3].distance, "nm"), 2)
    widening = 1 + 0.3 * 2 * np.pi * (1 - usual.system.material.poisson_ratio)
    assert_allclose(hard.mechanisms[0].width, widening * usual.mechanisms[0].width)
    assert hard[1].replace(source_strength="60 MPa").mechanisms[3] == hard[1].mechanisms[3]
    assert hard[0].mechanisms[3] != hard[1].mechanisms[3]
    swept = usual.replace(junctions=dd.Junctions(breaking=[1, 2]), temperature=[300, 400])
    assert swept[1].replace(core=2).mechanisms[3].breaking == swept.mechanisms[3].breaking[1] == 2


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dd.Junctions(anchors=5), "a share"),
        (lambda: dd.Junctions(breaking=0), "breaking"),
        (lambda: dd.Crystal("copper", "1 µm", junctions="yes"), "True, False or a Junctions"),
        (lambda: dd.Crystal("copper", "1 µm", line_tension=True), "a number or None"),
        (lambda: dd.Crystal("copper", "1 µm", activation_energy=2), "needs a temperature"),
        (lambda: dd.evolve(dd.random_system(4), 1, mechanisms=dd.Junctions()), "poisson_ratio"),
        (lambda: dd.relax(system_of(*PAIR), mechanisms=dd.Junctions()), "does not go with relax"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()

"""Few programs serve many calls, and a run moves between them as its size changes."""

import jax
import numpy as np
import pytest
from lanes import on_lanes
from numpy.testing import assert_allclose, assert_array_equal
from systems import BOX, assert_same, random

import jaxdd as dd
from jaxdd.base.ladder import padded_size
from jaxdd.execution import ahead, campaign, cores
from jaxdd.execution.member import Member

NOTHING = dd.System(np.zeros((0, 2)), np.zeros((0, 2)))


def sized(n):
    return dd.System(random().positions[:n], random().burgers[:n], BOX)


def test_nearby_sizes_and_histories_share_one_program(compilations):
    starts = [sized(n) for n in (16, 14, 9)]
    dd.relax(starts[0])
    compilations.clear()
    results = [dd.relax(start, history=places) for start in starts for places in (0, 5, 300)]
    assert not compilations
    assert results[-1].history.positions.shape == (300, 9, 2)
    assert np.asarray(results[-1]._status) == 0


def test_times_histories_and_protocols_in_time_share_one_program(compilations):
    start, smaller = sized(16), sized(12)
    dd.evolve(start, 1.0)
    compilations.clear()
    dd.evolve(smaller, 2.0, times=[1.0, 2.0])
    dd.evolve(start, 3.0, times=[1.0, 2.0, 3.0], keep_positions=False)
    dd.evolve(start, until_speed=1.0, history=7)
    dd.deform(start, dd.Ramp(1e-3, pause_above=9.0, until_stress=1e-3))
    dd.deform(start, dd.Cyclic(1e-3, 1.0))
    dd.deform(smaller, dd.Spring(1.0, 1e-3, until_time=1.0), direction=[[1, 1], [1, 0]])
    assert not compilations


def test_the_room_for_logs_and_slots_compiles_nothing(compilations):
    def run(room):
        source = dd.Sources([[0.0, 0.0]], 0.05, 7.0, extra_slots=2 * room, max_nucleations=room)
        dd.deform(start, dd.QuasiStatic(max_events=room, until_stress=1e-6))
        return dd.evolve(NOTHING, 1e3, stress=0.5, mechanisms=source)

    start = random()
    run(2)
    compilations.clear()
    result = run(3)
    assert not compilations
    assert result.status == "out of empty slots"
    assert_allclose(result.reactions.time, [7, 14, 21])


def test_the_ladder_of_sizes_is_fine_enough():
    sizes = np.arange(129, 70_000)
    padded = np.array([padded_size(int(n)) for n in sizes])
    assert np.all((sizes <= padded) & (padded <= sizes * 17 / 16))
    assert {padded_size(n) for n in (100, 102, 104)} == {104}


def test_more_rows_than_a_buffer_holds():
    """d² = d0² + 4t."""
    pair, times = dd.System([[2.0, 0], [0, 0]], [[1, 0]] * 2, core=1e-6), np.arange(1000.0)
    result = dd.evolve(pair, times[-1], times=times)
    assert_array_equal(result.time, times)
    assert_allclose(np.diff(result.positions[..., 0])[:, 0] ** 2, 4 + 4 * times, rtol=1e-4)


def burst(start=NOTHING, until=6000.0, **options):
    """One source emits dipoles for a while, whose halves meet again half a period away."""
    start = start.replace(cell=dd.PeriodicX(3000.0))
    mechanisms = dd.Sources([[0.0, 0.0]], 0.5, 4.0, extra_slots=1600), dd.Annihilation(1.0)
    pulse = dd.StressFunction(lambda t: 2.0 * (t < 200) + 0.45 * (t >= 200), until)
    return dd.deform(
        start, pulse, mechanisms=mechanisms, history=64, keep_positions=True, **options
    )


@pytest.mark.slow
def test_a_run_grows_and_shrinks_with_its_dislocations(monkeypatch, tmp_path):
    sizes, resize = [], Member.resize
    monkeypatch.setattr(Member, "resize", lambda self: (resize(self), sizes.append(self.size)))
    real_compile, compiled_ahead = cores._compile, []

    def compile_ahead(precomputed, program, inputs):
        if (size := len(inputs.system.positions)) <= 128:  # the burst stops short of the forecast
            real_compile(precomputed, program, inputs)
            compiled_ahead.append(size)

    # This run has a spare core, and the later ones, which must agree with it, have none.
    with monkeypatch.context() as patch:
        patch.setattr(cores, "available_cores", lambda: 2)
        patch.setattr(cores, "next_budget", lambda *_: 5)
        patch.setattr(cores, "_compile", compile_ahead)
        patch.setattr(ahead, "_LEAST_SHARE_WATCHED", 1e-9)
        result = burst()
    assert 128 in compiled_ahead
    monkeypatch.setattr(cores, "available_cores", lambda: 1)
    log = result.reactions
    assert (result.status, sizes[:2], sizes[-1]) == ("reached the time", [64, 128], 32)
    assert result.positions.shape == (64, 1600, 2)
    assert log.nucleated.sum() == log.count / 2 > 32
    # Each pair has swept one whole period, or none if it fell back on its source.
    met_afar = np.sum(np.abs(log.position[:, 0]) > 1000)
    assert_allclose(result.end_strain * result.area, 3000 * met_afar, rtol=1e-12)
    assert_array_equal(result.burgers.sum(axis=1), 0)

    # A crash in each size, after a checkpoint, changes no number.
    real, crashed = cores._run_chunk, set()

    def crashing(program, inputs, state, is_fresh, budget, precomputed):
        if not is_fresh and (size := len(inputs.system.positions)) not in crashed:
            crashed.add(size)
            raise KeyboardInterrupt
        return real(program, inputs, state, is_fresh, np.int32(min(budget, 100)))

    with monkeypatch.context() as patch:
        patch.setattr(cores, "_run_chunk", crashing)
        patch.setattr(campaign._FolderStore, "wants_state", lambda *_: True)
        for _ in range(3):
            with pytest.raises(KeyboardInterrupt):
                burst(folder=tmp_path)
        assert_same(jax.tree.leaves(burst(folder=tmp_path)), jax.tree.leaves(result))

    with on_lanes(2):
        in_lanes = burst(dd.System(np.zeros((3, 0, 2)), np.zeros((0, 2))), until=150.0)
    assert in_lanes.finished.all()
    early = burst(until=150.0).reactions.time  # later, pairs linger where rounding decides
    assert len(early) > 16  # more than its first slots hold
    assert_allclose(in_lanes.reactions.time, [early] * 3, rtol=1e-4)

"""The default relaxation as GPUs run it: in cycles of trials, and with whole arrays on the host."""

import threading

import jax
import numpy as np
import peach_koehler
import pytest
from lanes import on_lanes, work_of
from numpy.testing import assert_allclose, assert_array_equal
from systems import BOX, SLOTS, assert_same, dipole, together

import jaxdd as dd
from jaxdd.api.relax import plan_relaxation
from jaxdd.execution import cores, devices, member, pool

LANES = 11  # no other test has so many, so no program is shared with one that does not count
START = dd.random_ensemble(44, SLOTS, BOX, seed=5)


@pytest.fixture
def lanes():
    with on_lanes(LANES, count_work=True):
        yield


@pytest.mark.slow
@pytest.mark.optimised
def test_members_take_the_steps_that_they_take_on_a_core():
    # The first sits on a saddle, the second is spoilt, and the third will flow.
    positions, burgers = np.array(START.positions), np.array(START.burgers)
    positions[0], burgers[0] = (saddle := dipole(0, 3)).positions, saddle.burgers
    positions[1, 0, 0] = np.nan
    start, number = START.replace(positions=positions, burgers=burgers), np.arange(44)
    options = {"stress": np.where(number == 2, 5.0, 0), "tol": np.where(number == 3, 0, 1e-8)}
    expected, expected_early = (dd.relax(start, **options, max_steps=k) for k in (10_000, 13))
    with on_lanes(LANES, count_work=True):
        found, early = (dd.relax(start, **options, max_steps=k) for k in (10_000, 13))

    assert len(set(expected.status)) == 4
    assert_array_equal(found.status, expected.status)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert jax.typeof(ours) == jax.typeof(theirs)
    assert_allclose(abs(np.diff(found.system.positions[0, :2, 0])), 3, rtol=0.05)
    # Rounding has no time to grow in a few steps, so those cut short are at the very same point.
    assert_array_equal(early.status, expected_early.status)
    assert_allclose(early.system.positions, expected_early.system.positions, atol=1e-7)
    assert_array_equal(early.force_evaluations, expected_early.force_evaluations)
    assert np.mean(found.steps == expected.steps) > 0.8
    assert_allclose(found.energy[3:], expected.energy[3:], rtol=1e-9)
    for each in found[found.converged]:
        assert peach_koehler.max_force(each.system) <= 1e-8 + 1e-12


def test_a_lane_does_not_wait_for_the_line_searches_of_others():
    start = START[:LANES]
    each_step = np.diff(dd.relax(start, history=200).history.force_evaluations, axis=1)
    with on_lanes(LANES, count_work=True):
        result, work = work_of(dd.relax, start)
    assert result.force_evaluations.max() <= work["forces"] < each_step.max(axis=0).sum()


def test_whole_arrays_give_what_members_give_one_by_one(lanes, tmp_path, monkeypatch):
    in_a_folder = dd.relax(START, folder=tmp_path)
    monkeypatch.setattr(member.Member, "__init__", None)
    assert_same(dd.relax(START), in_a_folder)


@pytest.mark.slow
def test_lanes_take_turns_if_the_device_runs_out_of_memory(lanes, monkeypatch):
    expected, real, tried = dd.relax(START), devices.run_lanes, []

    def small_device(program, inputs, *rest):
        tried.append(len(inputs.max_steps))
        if tried[-1] > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(program, inputs, *rest)

    monkeypatch.setattr(devices, "run_lanes", small_device)
    monkeypatch.setattr(devices, "_MAX_LANES", 2 * LANES - 1)
    room = LANES
    assert_same(dd.relax(START), expected)
    assert tried[:3] == [2 * LANES - 1, LANES, LANES]
    room = 0
    with pytest.raises(jax.errors.JaxRuntimeError, match="Out of memory"):
        dd.relax(START)
    assert tried[-6:] == [21, 11, 6, 3, 2, 1]


def work_for(system, store):
    job, task, *_ = jax.device_get(plan_relaxation(system))
    return pool.Work(job, task, range(system.members), store)


def test_results_are_delivered_while_the_next_chunk_runs(lanes, monkeypatch):
    is_delivering, has_gone_on, real = threading.Event(), threading.Event(), devices.run_lanes

    class Slow(pool.Store):
        def deliver(self, member, result):
            is_delivering.set()
            assert has_gone_on.wait(60)
            super().deliver(member, result)

    def watched(*arguments):
        found = jax.block_until_ready(real(*arguments))
        if launched and is_delivering.wait(60):
            has_gone_on.set()
        launched.append(True)
        return found

    # The dipole ends in the first chunk, and members are left for a second.
    launched, store = [], Slow()
    monkeypatch.setattr(devices, "run_lanes", watched)
    devices.run_on_devices(work_for(together(dipole(2, 3), *START[:LANES]), store))
    assert len(store.results) == LANES + 1


class Pausing(pool.Store):
    """Stops the work at its first checkpoint, unless it has states to go on from."""

    def __init__(self, states=None):
        super().__init__()
        self.given, self.states, self.work = states, {}, None

    def run(self, run_on, system):
        self.work = work_for(system, self)
        run_on(self.work)
        return self

    def saved_state(self, member):
        return (self.given or {}).get(member)

    def wants_state(self, member, stopping):
        return self.given is None

    def save_state(self, member, state):
        self.states[member] = state
        self.work.stopped.set()


def test_a_checkpoint_resumes_on_its_kind_of_device_and_is_dropped_on_another(monkeypatch):
    start, real = START[:LANES], cores._run_chunk
    monkeypatch.setattr(cores, "_run_chunk", lambda *given: real(*given[:4], np.int32(4)))
    from_cores = Pausing().run(cores.run_on_cores, start).states
    with on_lanes(LANES, count_work=True):
        from_lanes = Pausing().run(devices.run_on_devices, start).states
        (whole, work), (resumed, less), (begun_again, as_much) = (
            work_of(Pausing(states).run, devices.run_on_devices, start)
            for states in ({}, from_lanes, from_cores)
        )
        only_saved = Pausing(from_lanes)
        assert work_for(start, only_saved).member(min(from_lanes)).state.steps > 0
    assert from_cores
    assert_same(resumed.results, whole.results)
    assert_same(begun_again.results, whole.results)
    assert less["factorisations"] <= work["factorisations"] == as_much["factorisations"]
    assert work_for(start, only_saved).member(min(from_lanes)).state is None

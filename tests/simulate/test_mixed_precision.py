"""Relaxations that begin in float32, and are finished in float64."""

import jax
import numpy as np
import peach_koehler
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import BOX, SLOTS, assert_same, dipole, random, separation

import jaxdd as dd
from jaxdd.execution import campaign, cores

START = dd.random_ensemble(6, SLOTS, BOX, seed=2).replace(pinned=np.arange(SLOTS) == 3)


@pytest.fixture
def chunks(monkeypatch):
    """The precision of each chunk, and the steps of its member after it."""
    seen, real = [], cores._run_chunk

    def watched(program, inputs, *rest):
        state, report = real(program, inputs, *rest)
        seen.append((state.now.x.dtype, int(state.steps)))
        return state, report

    monkeypatch.setattr(cores, "_run_chunk", watched)
    return seen


def test_the_end_is_at_rest_in_float64_on_the_planes_of_the_start():
    result = dd.relax(START, mixed_precision=True)
    assert result.converged.all()
    assert result.system.positions.dtype == result.energy.dtype == np.float64
    assert_array_equal(result.system.positions[..., 1], START.positions[..., 1])
    assert_array_equal(result.system.positions[:, 3], START.positions[:, 3])
    assert_array_equal(result.start_positions, START.positions)
    assert_allclose(result.tol, 1e-8)
    assert_allclose(result.energy, dd.energy(result.system), rtol=1e-12)
    for each in result:
        assert peach_koehler.max_force(each.system) <= 1e-8 + 1e-12


def test_steps_and_history_cover_both_stages_and_most_are_in_float32(chunks):
    result = dd.relax(random(), mixed_precision=True, history=200)
    (first, rough), (second, total) = chunks
    assert (first, second, total) == (np.float32, np.float64, result.steps)
    assert 2 * total / 3 < rough < total

    history = result.history
    assert_array_equal(history.steps, np.minimum(np.arange(200), total))
    assert np.all(np.diff(history.force_evaluations[: total + 1]) > 0)
    for step, rounding in (0, 1e-4), (rough // 2, 1e-4), (rough, 1e-9), (total, 1e-9):
        state = random().replace(positions=history.positions[step])
        assert_allclose(history.max_force[step], peach_koehler.max_force(state), atol=rounding)


def test_the_status_is_that_of_float64():
    cut = dd.relax(random(), max_steps=9, mixed_precision=True)
    assert (cut.status, cut.steps) == ("out of steps", 9)
    assert dd.relax(random(), tol=0, mixed_precision=True).status == "stalled at rounding"
    assert dd.relax(dipole(2, 3), stress=1, mixed_precision=True).yielded
    # Float32 cannot tell these two apart, and overflows with that Burgers vector.
    far = dipole(0.02, 0.03, core=1e-3)
    for start in (
        far.replace(positions=far.positions + 1e6),
        far.replace(burgers=1e20 * far.burgers),
    ):
        result = dd.relax(start, tol=1e-5 * start.burgers[0, 0] ** 2, mixed_precision=True)
        assert result.converged
        assert_allclose(abs(separation(result.system)), 0.03, rtol=0.01)


@pytest.mark.parametrize("chunks_done", [1, 2, 3])
def test_a_folder_resumes_in_either_stage_and_between_them(chunks_done, tmp_path, monkeypatch):
    expected, real, seen = (
        dd.relax(random(), mixed_precision=True, history=30),
        cores._run_chunk,
        [],
    )

    def chunk(program, inputs, state, is_fresh, budget, precomputed):
        seen.append((state.now.x.dtype, bool(is_fresh)))
        if len(seen) == chunks_done + 1:
            raise InterruptedError
        return real(program, inputs, state, is_fresh, np.int32(2 if is_fresh else 1000))

    monkeypatch.setattr(cores, "_run_chunk", chunk)
    monkeypatch.setattr(campaign._FolderStore, "wants_state", lambda *_: True)
    with pytest.raises(InterruptedError):
        dd.relax(random(), mixed_precision=True, history=30, folder=tmp_path)
    with pytest.raises(ValueError, match="mixed_precision is True there"):
        dd.relax(random(), history=30, folder=tmp_path)
    assert_same(dd.relax(random(), mixed_precision=True, history=30, folder=tmp_path), expected)
    del seen[chunks_done]
    assert seen == [(kind, new) for kind in (np.float32, np.float64) for new in (True, False)]


def test_the_command(jaxdd, chunks):
    code, *_ = jaxdd("relax --random 16 --mixed-precision --no-picture --out first")
    assert (code, chunks[0][0]) == (0, np.float32)
    jaxdd("relax --settings first/run.toml --no-picture --out again")
    assert chunks[2:] == chunks[:2]


def test_what_it_cannot_do_is_refused():
    with pytest.raises(TypeError, match="True or False"):
        dd.relax(random(), mixed_precision="float32")
    with pytest.raises(ValueError, match="system is in float32"):
        dd.relax(dd.System(np.ones((1, 2), np.float32), [[1, 0]]), mixed_precision=True)
    with pytest.raises(ValueError, match="does not go with Exits"):
        dd.relax(dd.System([[0, -5]], [[0.6, 0.8]], dd.HalfSpace()), mixed_precision=True)


@pytest.mark.slow
def test_under_jit_and_with_a_derivative():
    def offset(stress):
        result = dd.relax(dipole(2, 3), stress=stress, mixed_precision=True, history=4)
        return result.system.positions[0, 0] - result.system.positions[1, 0], result

    apart, traced = jax.jit(offset)(0.01)
    slope, eager = jax.grad(offset, has_aux=True)(0.01)
    # No force undoes what float32 has rounded off their common shift, so only the offset is exact.
    assert_allclose(apart, -np.diff(eager.system.positions[:2, 0]), atol=1e-6)
    assert_allclose(traced.system.positions[:, 1], eager.system.positions[:, 1], atol=1e-6)
    assert_allclose(traced.system.positions[:2, 0].mean(), 1, atol=1e-4)
    assert traced.max_force < 1e-8
    assert (traced.history.steps[0], traced.history.steps[-1]) == (0, traced.steps)
    assert_allclose(traced.history.positions[0], dipole(2, 3).positions)
    assert_allclose(slope, (offset(0.0101)[0] - offset(0.0099)[0]) / 2e-4, rtol=1e-3)

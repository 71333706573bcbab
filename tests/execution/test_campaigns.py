"""Run folders, settings files and clusters."""

import csv
import errno
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from processes import started, wait_until
from systems import BOX, SLOTS, assert_same, full_disk, random

import jaxdd as dd
from jaxdd.api.relax import plan_relaxation
from jaxdd.execution import campaign, cores, limits, lock
from jaxdd.io.netcdf import run_folder

START = dd.random_ensemble(5, SLOTS, BOX, seed=3)


class Crash(Exception):
    pass


def crash_after(monkeypatch, owner, name, calls):
    real, seen = getattr(owner, name), []

    def counted(*arguments):
        if len(seen) == calls:
            raise Crash
        seen.append(name)
        return real(*arguments)

    monkeypatch.setattr(owner, name, counted)
    monkeypatch.setattr(cores, "available_cores", lambda: 1)


def test_an_unfinished_run_opens_and_resumes(tmp_path, monkeypatch):
    expected = dd.relax(START)
    with monkeypatch.context() as patch:
        crash_after(patch, run_folder, "write_member", 2)
        with pytest.raises(Crash):
            dd.relax(START, folder=tmp_path)
    part = dd.open_dataset(tmp_path)
    assert part.member.values.tolist() == [0, 1]
    assert_array_equal(part.positions, expected.system.positions[:2])
    with pytest.raises(ValueError, match="unfinished: 2 of 5"):
        dd.read(tmp_path)
    dd.write_summary(tmp_path / "part.csv", tmp_path)
    assert len((tmp_path / "part.csv").read_text().splitlines()) == 3

    (tmp_path / "part.csv").rename(tmp_path / "summary.csv")
    with campaign.Campaign(tmp_path, plan_relaxation(START), overwrite=True):
        assert run_folder.finished_members(tmp_path) == [0, 1]
    crash_after(monkeypatch, run_folder, "write_member", 3)
    for _ in range(2):
        assert_same(dd.relax(START, folder=tmp_path), expected)
    assert_same(dd.read(tmp_path), expected.system)
    with dd.open_dataset(tmp_path) as whole:
        xr.testing.assert_equal(whole.isel(member=[0, 1]), part)
        xr.testing.assert_equal(whole, dd.open_dataset(expected))
    with (tmp_path / "summary.csv").open() as file:
        assert [float(row["energy"]) for row in csv.DictReader(file)] == expected.energy.tolist()


def test_a_long_member_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    expected, real, starts = dd.relax(random()), cores._run_chunk, []

    def short_chunk(program, inputs, state, is_fresh, budget, precomputed):
        starts.append(int(state.steps))
        return real(program, inputs, state, is_fresh, np.int32(4))

    monkeypatch.setattr(cores, "_run_chunk", short_chunk)
    monkeypatch.setattr(campaign._FolderStore, "wants_state", lambda *_: True)
    with monkeypatch.context() as patch:
        crash_after(patch, cores, "_run_chunk", 3)
        with pytest.raises(Crash):
            dd.relax(random(), folder=tmp_path)
    assert_same(dd.relax(random(), folder=tmp_path), expected)
    assert starts[:5] == [0, 3, 7, 11, 15]  # the first turn only finds the forces


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"tol": 1e-5}, "tol is the default there and 1e-05 here"),
        ({"method": "frcg"}, "method is plbfgs there and frcg here"),
        ({"stress": 0.5}, r"stress is \[\[0.0, 0.0\].* there and \[\[0.0, 0.5\]"),
        ({"system": dd.random_ensemble(5, SLOTS, BOX, seed=4)}, "seed is 3 there and 4 here"),
        (
            {"system": START.replace(positions=START.positions + 1)._with(_origin=START._origin)},
            "positions differ",
        ),
    ],
)
def test_other_settings_are_refused_by_name(other, message, tmp_path):
    expected = dd.relax(START, folder=tmp_path)
    with pytest.raises(ValueError, match=message):
        dd.relax(**{"system": START} | other, folder=tmp_path)
    assert_same(dd.read_result(tmp_path), expected)


def test_a_second_writer_and_a_foreign_result_are_refused(tmp_path):
    writing = campaign.Campaign(tmp_path / "a", plan_relaxation(START))
    with writing, pytest.raises(OSError, match=r"Another process is writing.*\.lock"):
        dd.relax(START, folder=tmp_path / "a")
    dd.write(tmp_path / "b/result.nc", START)
    with pytest.raises(ValueError, match="not of this run"):
        dd.relax(START, folder=tmp_path / "b")
    assert_same(dd.read(tmp_path / "b/result.nc"), START)
    dd.write(tmp_path / "c/members/mine.csv", START)
    with pytest.raises(ValueError, match="not of this run"):
        campaign.Campaign(tmp_path / "c", plan_relaxation(START), overwrite=True).__enter__()
    assert (tmp_path / "c/members/mine.csv").exists()


@pytest.mark.parametrize("room", [100, 1500, 10_000])
def test_a_full_disk_damages_nothing(room, tmp_path):
    expected = dd.relax(START)
    with full_disk(room), pytest.raises(OSError, match=f"too large.*{tmp_path.name}"):
        dd.relax(START, folder=tmp_path)
    assert not list(tmp_path.rglob("*draft*"))
    assert_same(dd.relax(START, folder=tmp_path), expected)


def test_a_job_that_cannot_fit_is_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**9)
    with pytest.raises(MemoryError, match=r"500 MB is free; about [\d,]+ would fit"):
        dd.relax(dd.random_system(5000), "newton", folder=tmp_path)
    with pytest.raises(MemoryError, match="members would fit"):
        dd.relax(dd.random_ensemble(10_000, SLOTS), history=10**5)
    with pytest.raises(MemoryError, match="times shorter would fit"):
        dd.deform(random(), dd.QuasiStatic(max_events=10**7), folder=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.optimised
def test_a_run_survives_sigkill_at_any_moment(tmp_path):
    line = "relax --random 16 --members 1500"

    def done():
        return len(run_folder.finished_members(tmp_path))

    moments = [
        (signal.SIGKILL, (tmp_path / "run.json").exists),
        (signal.SIGKILL, lambda: done() >= 1),
        (signal.SIGKILL, lambda: done() >= 400),
        (signal.SIGINT, lambda: done() >= 700),
        (signal.SIGTERM, lambda: done() >= 1000),
        (signal.SIGKILL, lambda: list(tmp_path.glob(".*.draft.nc"))),
    ]
    for kill, moment in moments:
        with started(line, tmp_path) as process:
            wait_until(moment, process)
            before = done()
            process.send_signal(kill)
            output = process.communicate()[0]
        assert process.returncode == (-kill if kill == signal.SIGKILL else 130), output
        assert done() >= before
        assert not (tmp_path / "result.nc").exists()
    with started(line, tmp_path) as process:
        assert "Resuming" in process.communicate()[0]
    assert_same(dd.read_result(tmp_path), dd.relax(dd.random_ensemble(1500, SLOTS, BOX)))
    assert sorted(os.listdir(tmp_path)) == [
        ".lock",
        "result.nc",
        "run.json",
        "run.toml",
        "summary.csv",
    ]


@pytest.mark.slow
def test_a_crystal_that_has_grown_its_slots_survives_sigkill(tmp_path):
    """Its two sources outgrow their 16 slots, and then the first size of program."""
    line = (
        "deform --crystal 1um --material aluminium:drag=1e-4 --source-density 2/um^2 "
        "--nucleation-time 1ns --obstacle-strength 9GPa --protocol shear --rate 4e5/s "
        "--to-strain 0.1 --method fixed-step --dt 0.02ns "
        "--max-speed 200m/s --keep-positions --checkpoint-seconds 0.01"
    )
    checkpoint = tmp_path / "killed/checkpoints/0000000.npz"

    def has_grown():
        if not checkpoint.exists():
            return False
        with np.load(checkpoint) as saved:
            return saved["size"] > 32

    with started(line, tmp_path / "killed") as process:
        wait_until(has_grown, process)
        process.kill()
        process.communicate()
    assert has_grown()
    for name in "killed", "whole":
        with started(line, tmp_path / name) as process:
            assert ("Resuming" in process.communicate()[0]) == (name == "killed")
    resumed = dd.read_result(tmp_path / "killed")
    assert (resumed.status, len(resumed.system.positions) > 32) == ("reached the strain", True)
    assert_same(resumed, dd.read_result(tmp_path / "whole"))


@pytest.mark.slow
@pytest.mark.optimised
def test_one_long_member_survives_sigkill(tmp_path):
    line = "relax --random 16 --method rkf45 --tol 0 --max-steps 60000 --checkpoint-seconds 0.01"
    checkpoint, seen = tmp_path / "checkpoints/0000000.npz", [None]
    for _ in range(2):
        with started(line, tmp_path) as process:
            wait_until(lambda: checkpoint.exists() and checkpoint.read_bytes() != seen[-1], process)
            process.kill()
        seen.append(checkpoint.read_bytes())
    with started(line, tmp_path) as process:
        process.communicate()
    assert_same(dd.read_result(tmp_path), dd.relax(random(), "rkf45", tol=0, max_steps=60_000))


def test_without_flock_a_dead_runs_lock_expires(tmp_path, monkeypatch):
    def missing(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", missing)
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 2.0)
    with campaign.Campaign(tmp_path, plan_relaxation(START)):
        claim = (tmp_path / ".lease").read_text()
        with ThreadPoolExecutor(1) as other, pytest.raises(OSError, match=r"holds .*\.lease"):
            other.submit(lock.locked, tmp_path).result()
    # As a job on another node leaves it when it is killed.
    assert socket.gethostname() in claim
    (tmp_path / ".lease").write_text(claim.replace(socket.gethostname(), "node17"))
    assert dd.relax(START, folder=tmp_path).converged.all()

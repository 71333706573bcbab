"""The vmapped path that GPUs take: on the CPU, on virtual devices, and lowered for CUDA."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import peach_koehler
import pytest
from systems import assert_same, random, together

import jaxdd as dd
from jaxdd.model.slip import slip_of
from jaxdd.runs import devices
from jaxdd.simulate.job import blank_state
from jaxdd.simulate.relaxation import RelaxJob, RelaxTask


def task_of(system):
    return RelaxTask(system, np.zeros((2, 2)), np.float64(1e-8), np.int32(100))


def check_lanes():
    """Runs in a process of its own, which believes that its devices are not CPUs."""
    jax.default_backend = lambda: "gpu"
    devices._MAX_LANES, devices._CHUNK_STEPS = 3, 10
    used, run_lanes = set(), devices.run_lanes

    def watched(job, slip, tasks, *rest):
        used.update(tasks.stress.devices())
        return run_lanes(job, slip, tasks, *rest)

    devices.run_lanes = watched
    start = dd.random_ensemble(14, 8, dd.PeriodicX(30))
    positions = np.array(start.positions)
    positions[1, 0, 0] = np.nan
    start = start.replace(positions=positions)
    result = dd.relax(start, stress=np.where(np.arange(14) == 2, 50, 0))

    assert used == set(jax.local_devices())
    assert result.status[1:3].tolist() == ["not finite", "spreading or flowing without bound"]
    assert result.converged.sum() == 12
    np.testing.assert_array_equal(result.start_positions, positions)
    for member in result[3:]:
        assert peach_koehler.max_force(member.system) <= member.tol + 1e-12
    assert_same(dd.relax(start[:2]), result[:2])
    assert_same(dd.relax(start[6:]), result[6:])
    assert_same(dd.relax(start[0]), result[0])


@pytest.mark.parametrize("count", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_lanes_refill_and_spread_over_devices(count):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(count), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", "import test_devices; test_devices.check_lanes()"]
    subprocess.run(command, env=environment, cwd=Path(__file__).parent, check=True)


@pytest.mark.parametrize(
    ("method", "n", "degrees"),
    [
        (dd.PLBFGS(), 21, (0,)),
        (dd.BPG(d=0), 21, (0, 60)),
        (dd.RKF45(), 21, (0,)),
        (dd.FRCG(), 2100, (0,)),
    ],
    ids=str,
)
def test_lanes_lower_for_cuda(method, n, degrees, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    system = dd.random_system(n, slip_degrees=degrees)
    job, slip, task = RelaxJob(method, 8), slip_of(system), task_of(system)
    arguments = together(task, task), blank_state(job, slip, task, (2,))
    traced = devices.run_lanes.trace(job, slip, *arguments, np.ones(2, bool), np.ones(2, np.int32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "lapack" not in text
    assert "callback" not in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "least", "most"),
    [
        (dd.QuasiStatic(), -1e-7, 1e-7),
        # The ramp stops for good once the excess stress alone gives the pausing speed.
        (dd.Ramp(1e-4, pause_above=1e-3, until_stress=1), 0.9e-3, 1.1e-3),
        (dd.Steps(1e-3, until_stress=1), -1e-9, 1e-3 + 1e-9),
    ],
    ids=["quasi-static", "ramp", "steps"],
)
def test_loading_in_lanes(protocol, least, most, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(devices, "_MAX_LANES", 2)
    heights = np.array([3.0, 5.0, 7.0])
    dipoles = dd.System([[[h, h], [0, 0]] for h in heights], [[1, 0], [-1, 0]], core=1e-5)
    result = dd.deform(dipoles, protocol)
    excess = result.flow_stress - 1 / (4 * heights)
    assert np.all((least <= excess) & (excess <= most))


def test_lanes_are_sized_to_memory():
    system = random()
    lanes = partial(devices.count_lanes, RelaxJob(dd.PLBFGS(), 0), slip_of(system), task_of(system))
    assert lanes(1) == 1
    assert 1 < lanes(10**7) < lanes(10**8) < lanes(10**12) == 1024
    with_history = RelaxJob(dd.PLBFGS(), 10_000)
    assert devices.count_lanes(with_history, slip_of(system), task_of(system), 10**8) < 10

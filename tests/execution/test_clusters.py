"""Ensembles on real local Dask clusters."""

import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster
from processes import started, wait_until
from systems import BOX, SLOTS, assert_same, random

import jaxdd as dd
from jaxdd.io.netcdf import run_folder

pytestmark = [
    pytest.mark.slow,
    pytest.mark.optimised,
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
    pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning"),
]


def local_cluster(workers):
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


@pytest.fixture
def cluster():
    with local_cluster(2) as local:
        yield local


def test_a_cluster_that_loses_a_worker_gives_the_same_numbers(cluster, tmp_path):
    from distributed import Client

    with Client(cluster) as client:
        workers = client.run(os.getpid)
        line = f"relax --random 16 --members 1000 --scheduler {cluster.scheduler_address}"
        with started(line, tmp_path) as process:
            wait_until(lambda: len(run_folder.finished_members(tmp_path)) >= 200, process)
            os.kill(next(iter(workers.values())), signal.SIGKILL)
            assert len(run_folder.finished_members(tmp_path)) < 1000
            output = process.communicate()[0]
        assert process.returncode == 0, output
        assert_same(dd.read_result(tmp_path), dd.relax(dd.random_ensemble(1000, SLOTS, BOX)))

        def trap(system):
            return 0.5 * ((system.positions[:, 0] - np.array([5.0])) ** 2).sum()

        lone = dd.System([[0.0, 0.0]], [[1.0, 0.0]])
        assert_same(dd.relax(lone, mechanisms=trap, client=client), dd.relax(lone, mechanisms=trap))


def test_workers_with_devices_each_get_a_fair_share():
    def become_a_gpu():

        from jaxdd.execution import devices, slices

        jax.default_backend, devices._MAX_LANES = lambda: "gpu", 64
        devices.sizes, run = [], slices.run_on_devices
        slices.run_on_devices = lambda work: (devices.sizes.append(len(work.rows)), run(work))

    def sizes():
        from jaxdd.execution import devices

        return [size for size in devices.sizes if size]

    # One worker alone would like 256 of them.
    dipoles = dd.System([[[h + 1, h], [0, 0]] for h in np.linspace(1, 9, 300)], [[1, 0], [-1, 0]])
    with local_cluster(3) as local, Client(local) as client:
        client.run(become_a_gpu)
        result = dd.relax(dipoles, "frcg", client=client)
        shares = list(client.run(sizes).values())
    assert result.converged.all()
    assert sum(map(sum, shares)) == 300
    assert min(map(sum, shares)) >= 40, shares


WITHOUT_JAXDD = """
import sys
sys.modules["jaxdd"] = sys.modules["jax"] = None
from dask.__main__ import main
main()
"""


def test_the_scheduler_needs_no_jaxdd_and_a_worker_without_it_is_named(tmp_path):
    file = ["--scheduler-file", str(tmp_path / "address.json"), "--host", "127.0.0.1"]
    file += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", *file, "--nthreads", "1", "--no-nanny"]
    processes = []

    def start(*arguments):
        processes.append(subprocess.Popen([sys.executable, *arguments], stderr=subprocess.DEVNULL))

    try:
        start("-c", WITHOUT_JAXDD, "scheduler", *file, "--port", "0")
        start("-c", WITHOUT_JAXDD, *worker)
        with Client(scheduler_file=file[1], timeout=120) as client:
            with pytest.raises(ValueError, match="A worker lacks jaxdd"):
                dd.relax(random(), client=client)
            processes[1].kill()
            wait_until(lambda: not client.nthreads())
            start("-m", "dask", *worker)
            assert_same(dd.relax(random(), client=client), dd.relax(random()))
    finally:
        for process in processes:
            process.kill()
            process.wait()

"""The host's work for each member of a relaxation on a GPU, beside that relaxation on one core.

    scripts/run python scripts/gpu/host.py

The CPU stands in for the device. A first run records what each chunk returns, and later ones are
handed that at once, so all their processor time is the host's, in all of its threads. The
first run takes some minutes.
"""

import os
import statistics
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

if __name__ == "__main__":
    os.environ["JAX_PLATFORMS"] = "cpu"

import jax

import jaxdd as dd
from jaxdd.execution import devices
from jaxdd.execution.cores import one_blas_thread

_ON_A_CORE = 64  # members


def _seconds(run: Callable[[], Any]) -> float:
    began = time.process_time()
    jax.block_until_ready(run())
    return time.process_time() - began


def host_work(members: int = 1024, n: int = 100) -> dict[str, float]:
    """Return the processor's seconds for a member: on a core, and as the host of a GPU."""
    batch, run_lanes, chunks = dd.random_ensemble(members, n), devices.run_lanes, []
    some = batch[:_ON_A_CORE]
    on_a_core = min(_seconds(lambda: dd.relax(some)) for _ in range(3)) / _ON_A_CORE

    def recorded(*arguments: Any) -> Any:
        with one_blas_thread():
            chunks.append(jax.block_until_ready(run_lanes(*arguments)))
        return chunks[-1]

    def relaxed(run_chunk: Callable[..., Any]) -> dd.Relaxation:
        with (
            mock.patch.object(jax, "default_backend", return_value="gpu"),
            mock.patch.object(devices, "device_memory", return_value=30 * 2**30),
            mock.patch.object(devices, "_CHUNK_SECONDS", 10**6),  # no clock is to choose the chunks
            mock.patch.object(devices, "run_lanes", run_chunk),
        ):
            return dd.relax(batch)

    def replayed() -> dd.Relaxation:
        left = iter(chunks)
        return relaxed(lambda *arguments: next(left))

    if not (relaxed(recorded).energy == replayed().energy).all():
        raise RuntimeError("The replay has not given the result of the run.")
    host = statistics.median(_seconds(replayed) for _ in range(5)) / members
    return {"core": on_a_core, "host": host}


def report() -> None:
    core, host = host_work().values()
    print(
        f"A member of N = 100 takes {1e3 * core:.1f} ms on a core, and {1e6 * host:.0f} µs of a "
        f"GPU's host: 1/{core / host:.0f} of that."
    )


if __name__ == "__main__":
    report()

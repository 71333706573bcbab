"""The host's work for each member of a relaxation on a GPU, beside that relaxation on one core.

    scripts/run python scripts/gpu/host.py

A stand-in takes the device's place. Its reports have the real shapes, and each member ends after
as many cycles as one takes on a core. They are made beforehand, so all the processor's time in a
run is the host's, in all of its threads.
"""

import os
import statistics
import time
from collections.abc import Callable
from itertools import cycle
from typing import Any
from unittest import mock

if __name__ == "__main__":
    os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np

import jaxdd as dd
from jaxdd.execution import devices

_ON_A_CORE = 64  # members


def _seconds(run: Callable[[], Any]) -> float:
    began = time.process_time()
    jax.block_until_ready(run())
    return time.process_time() - began


class _StandIn:
    """Makes the reports of chunks without running them, for members that take so many steps."""

    def __init__(self, steps: np.ndarray) -> None:
        # Beside its cycles, a member takes an iteration to be checked for a saddle.
        self._iterations, self._run_lanes = (
            cycle(steps // dd.PLBFGS().memory + 2),
            devices.run_lanes,
        )
        self._left: Any = 0
        self.chunks: list[Any] = []

    def __call__(self, *arguments: Any) -> Any:
        _, _, states, is_fresh, budgets, _ = arguments
        _, shapes = self._run_lanes.eval_shape(*arguments)
        report = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
        self._left = self._left - budgets
        self._left[is_fresh] = [next(self._iterations) for _ in np.flatnonzero(is_fresh)]
        self._left[is_fresh] -= budgets[is_fresh]
        report.summary["status"][self._left > 0] = -1
        report.buffers["history"].used[(self._left <= 0) & (budgets > 0)] = 1
        self.chunks.append((states, jax.device_put(report)))
        return self.chunks[-1]


def host_work(members: int = 1024, n: int = 100) -> dict[str, float]:
    """Return the processor's seconds for a member: on a core, and as the host of a GPU."""
    batch = dd.random_ensemble(members, n)
    some = batch[:_ON_A_CORE]
    stand_in = _StandIn(np.asarray(dd.relax(some).steps))
    on_a_core = min(_seconds(lambda: dd.relax(some)) for _ in range(2)) / _ON_A_CORE

    def relaxed(run_chunk: Callable[..., Any]) -> dd.Relaxation:
        with (
            mock.patch.object(jax, "default_backend", return_value="gpu"),
            mock.patch.object(devices, "device_memory", return_value=30 * 2**30),
            mock.patch.object(devices, "_CHUNK_SECONDS", 10**6),  # no clock is to choose the chunks
            mock.patch.object(devices, "run_lanes", run_chunk),
        ):
            return dd.relax(batch)

    def replayed() -> dd.Relaxation:
        left = iter(stand_in.chunks)
        return relaxed(lambda *arguments: next(left))

    relaxed(stand_in)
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

"""Ensembles on a CPU: one member at a time on each core.

That beats `vmap`, under which all members wait for the slowest. Each member also runs the very
code it would run alone, so its result cannot depend on the others.
"""

import os
from functools import cache
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxdd.base.compiling import tuned_jit
from jaxdd.base.trees import take
from jaxdd.model.slip import Slip, slip_of
from jaxdd.runs.pool import Deliver, Queue, run_workers
from jaxdd.simulate.job import Job, blank_state, run_chunk

_run_chunk = tuned_jit(run_chunk, statics=2, one_thread=True)


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - JAX calls SciPy's LAPACK, which must be loaded to be found

    return ThreadpoolController()


def run_on_cores(job: Job, tasks: Any, deliver: Deliver) -> None:
    members, n = tasks.system.positions.shape[:2]
    queue = Queue(range(members))
    # Short enough that Ctrl-C is noticed within seconds.
    budget = np.int32(np.clip(10**7 // max(n, 1) ** 2, 1, 1000))

    @cache
    def blank(slip: Slip) -> Any:
        return jax.device_put(blank_state(job, slip, take(tasks, 0)))

    def work() -> None:
        while (member := queue.next()) is not None:
            task = take(tasks, member)
            slip = slip_of(task.system)
            state, fresh = blank(slip), True
            while not queue.stopped.is_set():
                state, ended, result = _run_chunk(job, slip, task, state, fresh, budget)
                fresh = False
                if ended:
                    deliver(member, jax.device_get(result))
                    break

    # LAPACK's own threads would fight ours, and its rounding depends on their number.
    with _blas().limit(limits=1, user_api="blas"):
        run_workers([work] * min(available_cores(), members), queue)

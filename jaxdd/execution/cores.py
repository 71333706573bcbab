"""Ensembles on a CPU: one member at a time on each core.

That beats `vmap`, under which all members wait for the slowest. Each member also runs the very
code it would run alone, so its result cannot depend on the others.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxdd.base.compiling import tuned_jit
from jaxdd.execution.ahead import Lookahead
from jaxdd.execution.pool import Queue, Work, next_budget, run_workers
from jaxdd.execution.progress import announced
from jaxdd.model.cell_arrays import shared_arrays
from jaxdd.simulate.chunks import blank_state, run_chunk
from jaxdd.simulate.run import Inputs, Program
from jaxdd.sums.pairs import outgrows_cache

_run_chunk = tuned_jit(
    announced(run_chunk),
    statics=1,
    one_thread=True,
    is_large=lambda _, inputs, *rest: outgrows_cache(inputs.system.positions),
)


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def run_on_cores(work: Work) -> None:
    workers = min(available_cores(), len(work.rows), work.most_at_once)
    worker = partial(_work, work, Queue(work, work.rows), workers < available_cores())
    with one_blas_thread():
        run_workers([worker] * workers, work.stopped)


def _compile(precomputed: Any, program: Program, inputs: Inputs) -> None:
    """Compile a program, by running it for no iteration."""
    state = blank_state(program, inputs)
    _run_chunk(program, inputs, state, np.bool_(False), np.int32(0), precomputed)


def _work(work: Work, queue: Queue, has_spare_core: bool) -> None:
    while (member := queue.next()) is not None:
        budget, stopping = min(max(5 * 10**6 // max(member.size, 1) ** 2, 2), 1000), False
        precomputed = shared_arrays(member.system)
        ahead = Lookahead(member, partial(_compile, precomputed))
        while not stopping:
            began, inputs, is_fresh = time.perf_counter(), member.inputs(), member.state is None
            state = blank_state(member.program, inputs) if is_fresh else member.state
            with work.store.progress.watching_compilation():
                member.state, report = _run_chunk(
                    member.program, inputs, state, np.bool_(is_fresh), np.int32(budget), precomputed
                )
            member.take_in(report := jax.tree.map(np.asarray, report))
            if member.has_ended:
                work.store.deliver(member.number, member.result())
                break
            work.store.progress.running(member.number, partial(member.position, report))
            budget = next_budget(budget, int(report.iterations), time.perf_counter() - began)
            if member.wanted_size != member.size:
                ahead.wait()
                member.resize()
                budget, ahead = 2, Lookahead(member, partial(_compile, precomputed))
            elif has_spare_core:
                ahead.watch(report)
            stopping = work.stopped.is_set()
            if work.store.wants_state(member.number, stopping):
                work.store.save_state(member.number, member.checkpoint())


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - JAX calls SciPy's LAPACK, which must be loaded to be found

    return ThreadpoolController()


_limits: list[Any] = []
_limits_lock = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit LAPACK to one thread: more would fight ours, and its rounding depends on the number.

    Runs may overlap, as on a cluster's worker; the last to end lifts the limit.
    """
    with _limits_lock:
        _limits.append(_limits[0] if _limits else _blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _limits_lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()

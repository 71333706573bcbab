"""Relaxing an ensemble on accelerators with no Python for each member.

A GPU can end members faster than the host could build a `Member` for each. Where all share one
program, and none is to be saved on the way, their inputs and results stay whole arrays instead.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdd.base.compiling import kept_program
from jaxdd.base.trees import take
from jaxdd.execution.devices import run_in_lanes
from jaxdd.execution.occupants import Occupants, on_host, put
from jaxdd.execution.pool import run_workers
from jaxdd.execution.progress import Progress
from jaxdd.mechanisms.roles import Roles
from jaxdd.simulate.chunks import Report
from jaxdd.simulate.jobs.job import Job
from jaxdd.simulate.jobs.relaxation import RelaxJob, finish_of, first_stage, is_rough
from jaxdd.simulate.protocols.stages import in_float64
from jaxdd.simulate.tables import Columns, fitted_to


def runs_as_arrays(job: Job, task: Any) -> bool:
    """Return whether a task is an ensemble whose slots, inputs and tables never change in size."""
    is_ensemble = task.system.members is not None
    return isinstance(job, RelaxJob) and is_ensemble and not Roles(task.mechanisms).reacting


def run_as_arrays(job: Job, task: Any, progress: Progress) -> Any:
    """Run all members on the devices, and return their result."""
    tasks, stopped, results = jax.device_get(task), threading.Event(), []

    def run() -> None:
        ensemble = _Ensemble(job, first_stage(job, tasks), {}, progress, stopped)
        ensemble.run(tasks.system)
        if is_rough(ensemble.tasks) and not stopped.is_set():
            finish, history = finish_of(tasks, ensemble.summary), in_float64(ensemble.history)
            ensemble = _Ensemble(job, finish, history, progress, stopped)
            ensemble.run(tasks.system)
        if not stopped.is_set():
            results.append(_results(job, tasks, ensemble.summary, ensemble.history))

    run_workers([run], stopped)
    return results[0]


@partial(jax.jit, static_argnums=(0, 1))
@kept_program
def _inputs(job: Job, size: int, tasks: Any) -> Any:
    return jax.vmap(lambda task: job.inputs(task, size, {}))(tasks)


@partial(jax.jit, static_argnums=0)
@kept_program
def _results(job: Job, tasks: Any, summary: dict[str, Any], history: Columns) -> Any:
    def result(task: Any, summary: dict[str, Any], history: Columns) -> Any:
        return job.result(task, summary, {"history": fitted_to(task.system, history)})

    return jax.vmap(result)(tasks, summary, history)


class _Ensemble:
    """All members in one stage of their run, with what they have reported. Devices share it."""

    def __init__(
        self, job: Job, tasks: Any, history: Columns, progress: Progress, stopped: threading.Event
    ) -> None:
        self.tasks, self.history, self.summary = tasks, history, dict[str, Any]()
        self._job, self._progress, self._stopped = job, progress, stopped
        self._members, self._begun, self._lock = tasks.system.members, 0, threading.Lock()
        self._size = job.next_size(tasks, None, None)
        self.inputs = jax.device_get(_inputs(job, self._size, tasks))

    def run(self, system: Any) -> None:
        key, occupants = (
            (self._job.program(self.tasks, self._size), self._size),
            partial(_Rows, self),
        )
        run_in_lanes(key, system, self._members, occupants, self._progress, self._stopped)

    def claim(self, most: int) -> np.ndarray:
        """Return the numbers of up to so many members that have not begun."""
        with self._lock:
            first, self._begun = self._begun, min(self._begun + most, self._members)
            return np.arange(first, self._begun)

    def take_in(self, report: Report, numbers: np.ndarray, was_busy: np.ndarray) -> None:
        """Store a chunk's report, given the number of the member that each lane held."""
        report = on_host(report)
        buffer, has_ended = report.buffers["history"], was_busy & (report.summary["status"] >= 0)
        self._allocate(report)
        is_used = np.arange(buffer.rows.shape[1]) < (buffer.used * was_busy)[:, None]
        lanes, entries = np.nonzero(is_used)
        # Of several entries for one place the last counts, as in NumPy's assignment.
        places = numbers[lanes], buffer.rows[lanes, entries]
        put(self.history, places, take(buffer.columns, (lanes, entries)))
        put(self.summary, numbers[has_ended], take(report.summary, has_ended))

        for number in () if is_rough(self.tasks) else numbers[has_ended].tolist():
            self._progress.ended(number)
        if len(running := np.flatnonzero(was_busy & ~has_ended)):
            lane = running[np.argmin(numbers[running])]
            self._progress.running(
                int(numbers[lane]),
                lambda: self._job.position(take(self.tasks, numbers[lane]), take(report, lane)),
            )

    def _allocate(self, report: Report) -> None:
        def zeros(like: np.ndarray, *rows: int) -> np.ndarray:
            return np.zeros((self._members, *rows, *like.shape[1 + len(rows) :]), like.dtype)

        with self._lock:
            if not self.summary:
                self.summary = jax.tree.map(zeros, report.summary)
            if not self.history:
                rows = self._job.table_lengths(self.tasks)["history"]
                columns = report.buffers["history"].columns
                self.history = {name: zeros(like, rows) for name, like in columns.items()}


class _Rows(Occupants):
    """Lanes that hold rows of an `_Ensemble`."""

    def __init__(self, ensemble: _Ensemble, lanes: int) -> None:
        super().__init__(lanes)
        self._ensemble, self._numbers = ensemble, np.zeros(lanes, int)

    def fill(self, share: int) -> tuple[np.ndarray, dict[int, Any]]:
        free, is_fresh = np.flatnonzero(~self.is_busy[:share]), np.zeros_like(self.is_busy)
        if len(new := self._ensemble.claim(len(free))):
            lanes = free[: len(new)]
            self._numbers[lanes], self.is_busy[lanes], is_fresh[lanes] = new, True, True
            self.inputs = take(self._ensemble.inputs, self._numbers)
        return is_fresh, {}

    def collect(self, report: Report, states: Any, stopping: bool) -> Callable[[], None]:
        rest = partial(self._ensemble.take_in, report, self._numbers.copy(), self.is_busy.copy())
        self.is_busy &= np.asarray(report.summary["status"]) < 0
        return rest

"""Ensembles on the workers of a dask.distributed cluster.

Workers get a few members at a time, run them for a slice of time, and send back results and
unfinished states. Only the caller writes files, so no shared disk is needed, and a worker that
dies costs one slice.
"""

import math
import pickle
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

import jax

import jaxdd
from jaxdd.execution.member import Checkpoint
from jaxdd.execution.pool import Work
from jaxdd.execution.slices import Report, Slice

_MOST_ON_A_CORE = 8
_MOST_FOR_A_LANE = 4
_MOST_DEATHS = 3  # times that Dask may give up on a slice with the same member


def run_on_cluster(work: Work, client: Any) -> None:
    """Run the work on a cluster, given as a Dask client or a scheduler's address."""
    with connected(client) as client, client.as_current():
        dispatcher = _Dispatcher(work, client)
        try:
            dispatcher.run()
        finally:
            for future in dispatcher.running:
                future.release()


class _Dispatcher:
    """The loop that shares out members among the current workers, according to their capacity."""

    def __init__(self, work: Work, client: Any) -> None:
        self._work, self._client, self._waiting = work, client, deque(work.rows)
        self.running: dict[Any, tuple[str | None, list[int]]] = {}  # future: (worker, rows)
        self._lanes: dict[str, int] = {}
        self._paused: dict[int, Checkpoint] = {}
        self._deaths, self._unfinished = Counter[int](), len(work.rows)

    def run(self) -> None:
        import distributed

        while self._unfinished:
            self._share_out()
            try:
                done = distributed.wait(list(self.running), 1, "FIRST_COMPLETED").done
            except TimeoutError:
                continue
            for future in done:
                self._collect(future)

    def _share_out(self) -> None:
        threads = self._client.nthreads()
        busy = Counter(worker for worker, _ in self.running.values())
        if not threads and not self.running:
            self._submit(None, 0)  # an adaptive cluster starts workers only for tasks
        for worker, count in threads.items():
            if worker not in self._lanes:
                if not busy[worker]:
                    self._submit(worker, 0)
                continue
            # Each CPU thread gets a second slice in reserve. A worker with accelerators gets only
            # one slice, since several would compete for its devices.
            for _ in range((1 if self._lanes[worker] else 2 * count) - busy[worker]):
                if self._waiting:
                    self._submit(worker, self._slice_size(worker, threads))

    def _slice_size(self, worker: str, threads: dict[str, int]) -> int:
        """Return how many members to send to this worker in one slice."""
        lanes = self._lanes[worker]
        if not lanes:
            return min(max(len(self._waiting) // (2 * sum(threads.values())), 1), _MOST_ON_A_CORE)
        # A worker that has not answered yet is taken to be like this one.
        everywhere = sum(self._lanes.get(other, lanes) or threads[other] for other in threads)
        return min(math.ceil(self._unfinished * lanes / everywhere), _MOST_FOR_A_LANE * lanes)

    def _submit(self, worker: str | None, size: int) -> None:
        import cloudpickle
        import dask

        rows = [self._waiting.popleft() for _ in range(min(size, len(self._waiting)))]
        states = {row: self._paused.get(row, self._work.store.saved_state(row)) for row in rows}
        piece = Slice(self._work, rows, {row: state for row, state in states.items() if state})
        place = {} if worker is None else {"workers": [worker], "allow_other_workers": True}
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": 2**62}):
            future = self._client.submit(
                _worker_task(), cloudpickle.dumps(piece), pure=False, **place
            )
        self.running[future] = worker, rows

    def _collect(self, future: Any) -> None:
        import distributed

        (worker, rows), store = self.running.pop(future), self._work.store
        try:
            report = pickle.loads(future.result())
        except distributed.KilledWorker as error:
            report, first = Report({}, {}, 0), (rows or self._work.rows)[0]
            self._deaths.update(rows or [first])
            if self._deaths[first] >= _MOST_DEATHS:
                raise ConnectionError(
                    f"Workers keep dying on member {first}; do they have enough memory?"
                ) from error
        else:
            if worker is not None:
                self._lanes[worker] = report.lanes
        for row, result in report.results.items():
            store.deliver(row, result)
            self._paused.pop(row, None)
        for row, state in report.states.items():
            self._paused[row] = state
            if store.wants_state(row, stopping=True):
                store.save_state(row, state)
        self._unfinished -= len(report.results)
        self._waiting.extendleft(row for row in reversed(rows) if row not in report.results)


def _worker_task() -> Callable[[bytes], bytes]:
    """Return the function with which a worker runs a pickled slice.

    The scheduler unpickles each task. A local function travels as code, and the slice as bytes,
    so the scheduler needs neither jaxdd nor JAX.
    """
    versions = f"jaxdd {jaxdd.__version__} and JAX {jax.__version__}"

    def jaxdd_slice(piece: bytes) -> bytes:
        from importlib import import_module

        try:
            ours, theirs = (import_module(name).__version__ for name in ("jaxdd", "jax"))
        except ImportError as error:
            raise ValueError(f"A worker lacks {error.name}; it needs {versions}.") from None
        if (there := f"jaxdd {ours} and JAX {theirs}") != versions:
            raise ValueError(f"A worker has {there}, but this process has {versions}.")
        return import_module("cloudpickle").dumps(pickle.loads(piece).run())

    return jaxdd_slice


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """Yield the user's Dask client, or a temporary client if an address was given."""
    try:
        import distributed
    except ImportError:
        raise ValueError("A cluster needs Dask; install jaxdd with its extra [cluster].") from None
    if not isinstance(client, str | distributed.Client):
        raise TypeError(f"client must be a Dask Client or an address, but is {client!r:.60}.")
    try:
        own = distributed.Client(client, set_as_default=False) if isinstance(client, str) else None
    except OSError as error:
        raise ConnectionError(f"No Dask scheduler answers at {client}.") from error
    try:
        yield own or client
    except (CancelledError, distributed.comm.CommClosedError) as error:
        raise ConnectionError("The connection to the Dask scheduler was lost.") from error
    finally:
        if own is not None:
            own.close()

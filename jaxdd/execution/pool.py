"""Worker threads that share out the members. Compiled code runs without the interpreter lock."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxdd.base.surroundings import current_contexts, run_within
from jaxdd.simulate.job import Job

Leaves = list[np.ndarray]

_CHUNK_SECONDS = 0.5
_SECONDS_TO_STOP = 3.0  # a worker that is compiling cannot be stopped, and is not waited for


class Store:
    """Where results go, and the states of members that are under way. This one keeps results."""

    checkpoint_seconds = 60.0

    def __init__(self) -> None:
        self.results: dict[int, Any] = {}
        self.report: Callable[[], None] = lambda: None

    def deliver(self, member: int, result: Any) -> None:
        self.results[member] = result
        self.report()

    def saved_state(self, member: int) -> Leaves | None:
        return None

    def wants_state(self, member: int, stopping: bool) -> bool:
        return False

    def save_state(self, member: int, leaves: Leaves) -> None:
        raise NotImplementedError


@dataclass
class Work:
    """Some rows of `tasks` are to be run. Each row stands for the member of that number."""

    job: Job
    tasks: Any
    rows: Sequence[int]
    store: Store
    numbers: Sequence[int] | None = None
    most_at_once: int = 2**30  # that fit in the host's memory
    stopped: threading.Event = field(default_factory=threading.Event)

    def member(self, row: int) -> int:
        return row if self.numbers is None else self.numbers[row]

    def restored(self, row: int, like: Any) -> Any:
        """The state that was saved for a row, if it has the shape that this code needs."""
        leaves, structure = jax.tree.flatten(like)
        saved = self.store.saved_state(self.member(row))
        if saved is None or _kinds(saved) != _kinds(leaves):
            return None
        return jax.tree.unflatten(structure, saved)

    def offer(self, row: int, state: Any, stopping: bool, lane: Any = ...) -> None:
        if self.store.wants_state(self.member(row), stopping):
            leaves = [np.array(np.asarray(leaf)[lane]) for leaf in jax.tree.leaves(state)]
            self.store.save_state(self.member(row), leaves)


def _kinds(leaves: Sequence[Any]) -> list[tuple[Any, Any]]:
    return [(leaf.shape, leaf.dtype) for leaf in leaves]


class Queue:
    """The rows that wait."""

    def __init__(self, work: Work, rows: Iterable[int]) -> None:
        self._waiting, self._stopped = deque(rows), work.stopped

    def next(self) -> int | None:
        try:
            return None if self._stopped.is_set() else self._waiting.popleft()
        except IndexError:
            return None


def next_budget(budget: int, seconds: float) -> int:
    """Steps for a chunk that is short enough for Ctrl-C, and long enough to cost nothing."""
    return int(np.clip(budget * _CHUNK_SECONDS / max(seconds, 1e-6), 1, min(4 * budget, 10**6)))


def run_workers(workers: Sequence[Callable[[], None]], stopped: threading.Event) -> None:
    """Run until all have returned. An error or Ctrl-C stops each after its current chunk.

    Even one worker gets a thread: there a caller's derivative does not reach it, and Ctrl-C is
    heard while it compiles.
    """
    pool = ThreadPoolExecutor(max(len(workers), 1), thread_name_prefix="jaxdd")
    futures, contexts = [], current_contexts()
    try:
        for worker in workers:
            futures.append(pool.submit(run_within, contexts, worker))
        while (ended := wait(futures, 0.5, FIRST_EXCEPTION)).not_done:
            for future in ended.done:
                future.result()
        for future in futures:
            future.result()
    except BaseException:
        stopped.set()
        wait(futures, _SECONDS_TO_STOP)
        raise
    finally:
        pool.shutdown(wait=False)

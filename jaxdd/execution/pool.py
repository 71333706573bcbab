"""Worker threads that share out the members. Compiled code runs without the interpreter lock."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any

from jaxdd.base.surroundings import current_contexts, run_within
from jaxdd.base.trees import take
from jaxdd.execution.member import Checkpoint, Member
from jaxdd.execution.progress import Progress
from jaxdd.simulate.jobs.job import Job

_CHUNK_SECONDS = 0.5
_SECONDS_TO_STOP = 3.0  # a worker that is compiling cannot be stopped, and is not waited for


class Store:
    """A destination for results and checkpoints. This base class keeps only results, in memory."""

    checkpoint_seconds = 60.0

    def __init__(self) -> None:
        self.results: dict[int, Any] = {}
        self.progress = Progress()

    def deliver(self, member: int, result: Any) -> None:
        self.results[member] = result
        self.progress.ended(member)

    def saved_state(self, member: int) -> Checkpoint | None:
        return None

    def wants_state(self, member: int, stopping: bool) -> bool:
        return False

    def save_state(self, member: int, state: Checkpoint) -> None:
        raise NotImplementedError


@dataclass
class Work:
    """The rows of `tasks` that are to be run, and the store for their results.

    A row's index is its member's number, unless `numbers` gives another.
    """

    job: Job
    tasks: Any
    rows: Sequence[int]
    store: Store
    numbers: Sequence[int] | None = None
    most_at_once: int = 2**30  # members that fit in the host's memory
    stopped: threading.Event = field(default_factory=threading.Event)

    def member(self, row: int) -> Member:
        """Build the member for a row, restored from its checkpoint if it has one."""
        number = row if self.numbers is None else self.numbers[row]
        member = Member(self.job, take(self.tasks, row), number)
        if saved := self.store.saved_state(number):
            member.restore(saved)
        return member


class Queue:
    """The members that wait for a worker: rows not yet started, and members under way."""

    def __init__(self, work: Work, waiting: Iterable[int | Member]) -> None:
        self._work, self._waiting = work, deque(waiting)

    def next(self) -> Member | None:
        try:
            found = None if self._work.stopped.is_set() else self._waiting.popleft()
        except IndexError:
            return None
        return self._work.member(found) if isinstance(found, int) else found

    def under_way(self) -> list[Member]:
        return [each for each in self._waiting if isinstance(each, Member)]


def next_budget(budget: int, iterations: int, seconds: float) -> int:
    """Return the next chunk's iterations: few enough for Ctrl-C, yet enough to hide the overhead.

    The last chunk was allowed `budget` iterations, and ran `iterations` of them in `seconds`.
    """
    return max(1, min(int(iterations * _CHUNK_SECONDS / max(seconds, 1e-6)), 4 * budget, 10**6))


def run_workers(workers: Sequence[Callable[[], None]], stopped: threading.Event) -> None:
    """Run the workers until all return. An error or Ctrl-C stops each after its current chunk.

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

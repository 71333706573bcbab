"""The host's side of one device's lanes: which member is in each, and where its results go."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdd.base.ladder import rounded_up
from jaxdd.base.trees import stack, take
from jaxdd.execution.member import Member
from jaxdd.execution.pool import Queue, Work
from jaxdd.simulate.chunks import Report
from jaxdd.simulate.run import Program

# Rows that have not begun, and members that are under way, by their program and its size.
Batches = dict[tuple[Program, int], list[int | Member]]


class Occupants(ABC):
    """The members in the lanes of one device.

    Attributes:
        inputs: those of all lanes, on the host, once any lane has been filled.
        is_busy: for each lane, whether it holds a member.
    """

    def __init__(self, lanes: int) -> None:
        self.inputs: Any = None
        self.is_busy = np.zeros(lanes, bool)

    @abstractmethod
    def fill(self, share: int) -> tuple[np.ndarray, dict[int, Any]]:
        """Give members to the free lanes among the first `share`.

        Returns a flag for each lane whose member is to begin, and the states of members that
        resume, by lane.
        """

    @abstractmethod
    def collect(self, report: Report, states: Any, stopping: bool) -> Callable[[], None]:
        """Free the lanes that are done, given a chunk's report and states on the device.

        Returns the rest of the work, which may run beside the next chunk.
        """


class OneByOne(Occupants):
    """A `Member` in each lane, which can be saved, resumed, and handed on to other `batches`."""

    def __init__(
        self, work: Work, queue: Queue, key: tuple[Program, int], batches: Batches, lanes: int
    ) -> None:
        super().__init__(lanes)
        self._work, self._queue, self._key, self._batches = work, queue, key, batches
        self._members: dict[int, Member] = {}

    def fill(self, share: int) -> tuple[np.ndarray, dict[int, Any]]:
        is_fresh, resumed = np.zeros_like(self.is_busy), {}
        free = [lane for lane in reversed(range(share)) if lane not in self._members]
        while free and (member := self._queue.next()) is not None:
            if (member.program, member.size) != self._key:
                self._hand_on(member)
                continue
            lane = free.pop()
            self._members[lane], self.is_busy[lane] = member, True
            self._load(lane)
            if member.state is None:
                is_fresh[lane] = True
            else:
                resumed[lane], member.state = member.state, None
        return is_fresh, resumed

    def collect(self, report: Report, states: Any, stopping: bool) -> Callable[[], None]:
        report, store, fetched, ended = on_host(report), self._work.store, None, []
        has_news = (report.summary["status"] >= 0) | (report.summary.get("resize", 0) != 0)
        has_news |= np.any([buffer.used for buffer in report.buffers.values()], axis=0)
        for lane, member in list(self._members.items()):
            moves = False
            if has_news[lane]:
                member.take_in(take(report, lane))
                if member.has_ended:
                    ended.append(self._freed(lane))
                    continue
                if member.program != self._key[0]:  # it begins its next stage
                    self._hand_on(self._freed(lane))
                    continue
                moves = member.wanted_size != member.size
                self._load(lane)
            if moves or store.wants_state(member.number, stopping):
                fetched = fetched or jax.device_get(states)
                member.state = jax.tree.map(np.array, take(fetched, lane))
                if moves:
                    self._freed(lane).resize()
                    self._hand_on(member)
                else:
                    store.save_state(member.number, member.checkpoint())
        self._tell_progress(report)
        return partial(self._deliver, ended)

    def _deliver(self, members: list[Member]) -> None:
        for member in members:
            self._work.store.deliver(member.number, member.result())

    def _freed(self, lane: int) -> Member:
        self.is_busy[lane] = False
        return self._members.pop(lane)

    def _hand_on(self, member: Member) -> None:
        self._batches[member.program, member.size].append(member)

    def _load(self, lane: int) -> None:
        inputs = self._members[lane].inputs()
        if self.inputs is None:
            self.inputs = stack([inputs] * len(self.is_busy))
        put(self.inputs, lane, inputs)

    def _tell_progress(self, report: Report) -> None:
        if self._members:
            lane, member = min(self._members.items(), key=lambda item: item[1].number)
            progress = self._work.store.progress
            progress.running(member.number, lambda: member.position(take(report, lane)))


def put(arrays: Any, rows: Any, values: Any) -> None:
    """Write a tree of values into some rows of a like tree of arrays."""
    for array, value in zip(jax.tree.leaves(arrays), jax.tree.leaves(values), strict=True):
        array[rows] = value


def on_host(report: Report) -> Report:
    """Fetch a report from the device, without most of the rows that no lane has used."""
    buffers = dict(report.buffers)
    for name, buffer in report.buffers.items():
        rows = rounded_up(int(np.asarray(buffer.used).max()) + 1, bits=0)
        if 2 * rows < buffer.rows.shape[1]:
            buffers[name] = type(buffer)(buffer.used, *take(buffer[1:], (slice(None), slice(rows))))
    return jax.device_get(report._replace(buffers=buffers))

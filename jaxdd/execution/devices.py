"""Ensembles on accelerators: vmapped lanes on every local device.

Between chunks of steps, lanes whose member has ended take the next one, so a hard member holds
up only its own lane. Members that need another program run in a batch of their own.
"""

import time
from collections import defaultdict
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdd.base.compiling import kept_program
from jaxdd.base.ladder import rounded_up
from jaxdd.base.surroundings import usable_devices
from jaxdd.base.trees import stack, take
from jaxdd.elasticity.cells.shared import shared_arrays
from jaxdd.execution.member import Member
from jaxdd.execution.pool import Queue, Work, run_workers
from jaxdd.execution.progress import announced
from jaxdd.simulate.chunks import Report, blank_state, buffer_rows, run_lane
from jaxdd.simulate.jobs.job import Job
from jaxdd.simulate.run import Program

_CHUNK_STEPS = 50  # the least
_CHUNK_SECONDS = 1.0
_MAX_LANES = 1024
_PAIRS_IN_FLIGHT = 2**23  # enough to fill a GPU; more lanes would only wait
_ASSUMED_MEMORY = 2**31  # for a device that does not report its own
_MATRICES = 32  # N×N temporaries of one member, generously
_PER_DISLOCATION = 4000  # without matrices
_PER_BUFFERED_SLOT = 24

# Rows that have not begun, and members that are under way, by their program and its size.
Batches = dict[tuple[Program, int], list[int | Member]]


def count_lanes(program: Program, size: int, itemsize: int, memory: int) -> int:
    """Return how many members fill the device and fit in half of `memory` bytes."""
    n = max(size, 1)
    numbers = _MATRICES * n * n if program.is_dense else _PER_DISLOCATION * n
    numbers += _PER_BUFFERED_SLOT * n * buffer_rows(size)
    return max(1, min(_MAX_LANES, _PAIRS_IN_FLIGHT // n**2, memory // 2 // (numbers * itemsize)))


def first_program(job: Job, task: Any) -> tuple[Program, int]:
    size = job.next_size(task, None, None)
    return job.program(task, size), size


@partial(jax.jit, static_argnums=0)
@kept_program
@announced
def run_lanes(
    program: Program,
    inputs: Any,
    states: Any,
    is_fresh: Array,
    budgets: Array,
    precomputed: Any = None,
) -> Any:
    """Run a chunk in every lane. The cell's `precomputed` arrays are shared, and not copied."""
    lane = partial(run_lane, program, precomputed=precomputed)
    return jax.vmap(lane)(inputs, states, is_fresh, budgets)


def device_memory() -> int:
    stats = (device.memory_stats() or {} for device in usable_devices())
    return min(known.get("bytes_limit", _ASSUMED_MEMORY) for known in stats)


def run_on_devices(work: Work) -> None:
    batches: Batches = defaultdict(list)
    for row in work.rows:
        batches[first_program(work.job, take(work.tasks, row))].append(row)
    try:
        _run_batches(work, batches)
    finally:
        _save(work, batches)


def _run_batches(work: Work, batches: Batches) -> None:
    while batches and not work.stopped.is_set():
        # The smallest first, since members that grow can then join the larger ones.
        key = min(batches, key=lambda key: key[1])
        batch, itemsize = batches.pop(key), work.tasks.system.positions.itemsize
        devices = usable_devices()[: len(batch)]
        most = count_lanes(*key, itemsize, device_memory())
        share = min(most, -(-len(batch) // len(devices)))
        # Each number of lanes is compiled anew.
        lanes = partial(_Lanes, work, key, batches, min(most, rounded_up(share, bits=2)))
        queue = Queue(work, batch)
        try:
            run_workers([partial(lanes(each).run, queue, share) for each in devices], work.stopped)
        finally:
            if left := queue.under_way():  # the work was stopped
                batches[key] += left


def _save(work: Work, batches: Batches) -> None:
    for left in batches.values():
        for member in left:
            if isinstance(member, Member) and work.store.wants_state(member.number, stopping=True):
                work.store.save_state(member.number, member.checkpoint())


class _Lanes:
    """The lanes of one device. A member that needs another program is handed on to `batches`."""

    def __init__(
        self, work: Work, key: tuple[Program, int], batches: Batches, count: int, device: Any
    ) -> None:
        self._work, self._key, self._batches, self._device = work, key, batches, device
        self._count, self._members = count, dict[int, Member]()
        self._inputs: Any = None  # on the host
        self._states: Any = None
        system = work.tasks.system
        self._precomputed = jax.device_put(shared_arrays(system.cell, system.members), device)

    def run(self, queue: Queue, share: int) -> None:
        """Keep up to `share` lanes busy until the queue is empty."""
        budget, stopping = _CHUNK_STEPS, False
        while not stopping:
            is_fresh = self._fill(queue, share)
            if not (busy := list(self._members)):
                return
            budgets, began = np.zeros(self._count, np.int32), time.perf_counter()
            budgets[busy] = budget
            inputs = jax.device_put(self._inputs, self._device)
            with self._work.store.progress.watching_compilation():
                self._states, report = run_lanes(
                    self._key[0], inputs, self._states, is_fresh, budgets, self._precomputed
                )
            report = _on_host(report)
            seconds, stopping = time.perf_counter() - began, self._work.stopped.is_set()
            self._collect(report, stopping)
            self._tell_progress(report)
            budget = _next_budget(budget, 1 - len(self._members) / len(busy), seconds)

    def _fill(self, queue: Queue, share: int) -> np.ndarray:
        is_fresh, resumed = np.zeros(self._count, bool), {}
        free = [lane for lane in reversed(range(share)) if lane not in self._members]
        while free and (member := queue.next()) is not None:
            if (member.program, member.size) != self._key:
                self._batches[member.program, member.size].append(member)
                continue
            lane = free.pop()
            self._members[lane], is_fresh[lane] = member, member.state is None
            self._load(lane)
            if member.state is not None:
                resumed[lane], member.state = member.state, None
        if resumed:
            states = jax.tree.map(np.array, self._states)
            for lane, state in resumed.items():
                _put(states, lane, state)
            self._states = jax.device_put(states, self._device)
        return is_fresh

    def _load(self, lane: int) -> None:
        inputs = self._members[lane].inputs()
        if self._inputs is None:
            self._inputs = stack([inputs] * self._count)
            blank = blank_state(self._key[0], inputs)
            self._states = jax.device_put(stack([blank] * self._count), self._device)
        _put(self._inputs, lane, inputs)

    def _tell_progress(self, report: Report) -> None:
        if self._members:
            lane, member = min(self._members.items(), key=lambda item: item[1].number)
            progress = self._work.store.progress
            progress.running(member.number, lambda: member.position(take(report, lane)))

    def _collect(self, report: Report, stopping: bool) -> None:
        store, summary, states = self._work.store, report.summary, None
        has_news = (summary["status"] >= 0) | (summary.get("resize", 0) != 0)
        has_news |= np.any([buffer.used for buffer in report.buffers.values()], axis=0)
        for lane, member in list(self._members.items()):
            moves = False
            if has_news[lane]:
                member.take_in(take(report, lane))
                if member.has_ended:
                    store.deliver(member.number, self._members.pop(lane).result())
                    continue
                moves = member.wanted_size != member.size
                self._load(lane)
            if moves or store.wants_state(member.number, stopping):
                states = states or jax.device_get(self._states)
                member.state = jax.tree.map(np.array, take(states, lane))
                if moves:
                    self._members.pop(lane).resize()
                    self._batches[member.program, member.size].append(member)
                else:
                    store.save_state(member.number, member.checkpoint())


def _put(lanes: Any, lane: int, values: Any) -> None:
    for array, value in zip(jax.tree.leaves(lanes), jax.tree.leaves(values), strict=True):
        array[lane] = value


def _on_host(report: Report) -> Report:
    """Fetch a report from the device, without most of the rows that no lane has used."""
    buffers = {}
    for name, buffer in report.buffers.items():
        rows = (slice(None), slice(rounded_up(int(np.asarray(buffer.used).max()) + 1, bits=0)))
        buffers[name] = type(buffer)(buffer.used, *take(buffer[1:], rows))
    return jax.device_get(report._replace(buffers=buffers))


def _next_budget(budget: int, ended: float, seconds: float) -> int:
    """Choose the next chunk's length, given the share of members that `ended` in the last.

    A pause costs the host's time, so chunks grow until a good share ends in each.
    """
    if ended > 1 / 4 or seconds > 2 * _CHUNK_SECONDS:
        return max(budget // 2, _CHUNK_STEPS)
    is_short = ended < 1 / 16 and seconds < _CHUNK_SECONDS / 2
    return min(2 * budget, 64 * _CHUNK_STEPS) if is_short else budget

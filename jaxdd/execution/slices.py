"""Pieces of an ensemble that travel to a cluster's worker and back."""

import threading
from typing import Any, NamedTuple

import numpy as np

from jaxdd.base.surroundings import current_contexts, on_cpu, run_within, usable_devices
from jaxdd.base.trees import take
from jaxdd.execution.cores import run_on_cores
from jaxdd.execution.devices import (
    count_lanes,
    device_memory,
    first_program,
    run_on_devices,
    totals_in,
)
from jaxdd.execution.limits import members_at_once
from jaxdd.execution.member import Checkpoint
from jaxdd.execution.pool import Store, Work
from jaxdd.execution.progress import Progress

# The caller's JAX settings that affect results. The worker chooses all others, such as the device.
_SENT_CONTEXTS = ("enable_x64", "threefry_partitionable")


class Report(NamedTuple):
    """What a worker sends back after running a slice."""

    results: dict[int, Any]
    states: dict[int, Checkpoint]  # of members that are under way
    lanes: int  # members that the worker's devices run side by side; 0 if it has only CPU cores


class Slice(Store):
    """Some rows of an ensemble, to be run on a worker for a limited time.

    A slice without rows only asks how many members the worker can run side by side.
    """

    def __init__(self, work: Work, rows: list[int], states: dict[int, Checkpoint]) -> None:
        self.job, self.rows = work.job, rows
        self.tasks = take(work.tasks, np.array(rows or work.rows[:1]))
        self.seconds, self.states = work.store.checkpoint_seconds, states
        self.results = {}
        self.contexts = {name: current_contexts()[name] for name in _SENT_CONTEXTS}

    def deliver(self, member: int, result: Any) -> None:
        self.results[member] = result
        self.states.pop(member, None)

    def saved_state(self, member: int) -> Checkpoint | None:
        # The clock starts with the first member, so that every slice makes progress.
        with self._starting:
            if self._timer.ident is None:
                self._timer.start()
        return self.states.get(member)

    def wants_state(self, member: int, stopping: bool) -> bool:
        return stopping

    def save_state(self, member: int, state: Checkpoint) -> None:
        self.states[member] = state

    def run(self) -> Report:
        return run_within(self.contexts, self._run)

    def _run(self) -> Report:
        first = take(self.tasks, 0)
        members_at_once(self.job, first)
        # Dask itself gives each of a worker's threads a slice.
        work = Work(self.job, self.tasks, range(len(self.rows)), self, self.rows, most_at_once=1)
        self._timer = threading.Timer(self.seconds, work.stopped.set)
        self._starting, self.progress = threading.Lock(), Progress()
        try:
            (run_on_cores if on_cpu() else run_on_devices)(work)
        finally:
            self._timer.cancel()
        if on_cpu():
            return Report(self.results, self.states, 0)
        itemsize, totals = first.system.positions.itemsize, totals_in(first.system)
        lanes = count_lanes(*first_program(self.job, first), itemsize, device_memory(), totals)
        return Report(self.results, self.states, lanes * len(usable_devices()))

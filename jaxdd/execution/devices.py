"""Ensembles on accelerators: vmapped lanes on every local device.

Between chunks of steps, lanes whose member has ended take the next one, so a hard member holds
up only its own lane. Members that need another program run in a batch of their own.
"""

import threading
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.compiling import kept_program
from jaxdd.base.ladder import rounded_up
from jaxdd.base.surroundings import current_contexts, run_within, usable_devices
from jaxdd.base.trees import take
from jaxdd.elasticity.cells.cell import state_of
from jaxdd.execution.member import Member
from jaxdd.execution.occupants import Batches, Occupants, OneByOne, put
from jaxdd.execution.pool import Queue, Work, run_workers
from jaxdd.execution.progress import Progress, announced
from jaxdd.model.cell_arrays import shared_arrays
from jaxdd.model.system import System
from jaxdd.simulate.chunks import blank_state, rows_in_chunks, run_lane
from jaxdd.simulate.jobs.job import Job
from jaxdd.simulate.jobs.relaxation import first_stage, has_stages
from jaxdd.simulate.run import Program
from jaxdd.simulate.steppers.minimiser import CycleMinimiser
from jaxdd.solvers.minimise.cycles import ITERATIONS_BETWEEN_SADDLES

_CHUNK_STEPS = 50  # the least, where an iteration takes one step
_CHUNK_SECONDS = 1.0
_MAX_LANES = 1024
# Either is enough to fill a GPU; more lanes would only wait. Large systems need the second, since a
# factorisation, a solve or a fast sum has only about N tasks that can run side by side.
_PAIRS_IN_FLIGHT, _DISLOCATIONS_IN_FLIGHT = 2**23, 2**16
_ASSUMED_MEMORY = 2**31  # for a device that does not report its own
_SHARE_OF_MEMORY = 0.75
_MATRICES = 40  # N×N arrays of one member, generously; docs/gpu.md has what XLA needs
_WALL_MATRICES = 12  # likewise, if each member has its own shape
_PER_DISLOCATION = 4000  # without matrices
_PER_BUFFERED_SLOT = 24
_MOST_BETWEEN_STAGES = 2**14  # members, which wait in memory and are not yet stored


def totals_in(system: System) -> int:
    """Count the numbers in one member's cell that a run changes: two for each element of a wall."""
    return sum(each.size for each in state_of(system.cell).values()) // (system.members or 1)


def lane_bytes(program: Program, size: int, itemsize: int, totals: int = 0) -> int:
    """Return a bound on the device's memory that one lane takes, with a wall of so many totals."""
    n = max(size, 1)
    numbers = _MATRICES * n * n if program.is_dense else _PER_DISLOCATION * n
    numbers += _WALL_MATRICES * totals * (totals + n)
    return itemsize * (numbers + _PER_BUFFERED_SLOT * n * rows_in_chunks(program, size))


def count_lanes(program: Program, size: int, itemsize: int, memory: int, totals: int = 0) -> int:
    """Return how many members fill the device and fit in three quarters of `memory` bytes."""
    n = max(size, 1)
    filling = max(_PAIRS_IN_FLIGHT // n**2, _DISLOCATIONS_IN_FLIGHT // n)
    fitting = int(_SHARE_OF_MEMORY * memory) // lane_bytes(program, size, itemsize, totals)
    return max(1, min(_MAX_LANES, filling, fitting))


def first_program(job: Job, task: Any) -> tuple[Program, int]:
    task = first_stage(job, task)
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
    """Run the members one by one, each in the programs that it needs."""
    most = _MOST_BETWEEN_STAGES if has_stages(work.job) else max(len(work.rows), 1)
    for first in range(0, len(work.rows), most):
        if work.stopped.is_set():
            return
        batches: Batches = defaultdict(list)
        for row in work.rows[first : first + most]:
            batches[first_program(work.job, take(work.tasks, row))].append(row)
        try:
            _run_batches(work, batches)
        finally:
            _save(work, batches)


def _run_batches(work: Work, batches: Batches) -> None:
    while batches and not work.stopped.is_set():
        # The smallest first, since members that grow can then join the larger ones.
        key = min(batches, key=lambda key: key[1])
        queue = Queue(work, batch := batches.pop(key))
        occupants, progress = partial(OneByOne, work, queue, key, batches), work.store.progress
        try:
            run_in_lanes(key, work.tasks.system, len(batch), occupants, progress, work.stopped)
        finally:
            if left := queue.under_way():  # the work was stopped
                batches[key] += left


def _save(work: Work, batches: Batches) -> None:
    for left in batches.values():
        for member in left:
            if isinstance(member, Member) and work.store.wants_state(member.number, stopping=True):
                work.store.save_state(member.number, member.checkpoint())


def run_in_lanes(
    key: tuple[Program, int],
    system: System,
    members: int,
    occupants_of: Callable[[int], Occupants],
    progress: Progress,
    stopped: threading.Event,
) -> None:
    """Run so many members of an ensemble, which share a program and its size, on all devices.

    `occupants_of` builds the host's side of one device, given its number of lanes.
    """
    devices = usable_devices()[:members]
    most = count_lanes(*key, system.positions.itemsize, device_memory(), totals_in(system))
    share = min(most, -(-members // len(devices)))
    lanes = min(most, rounded_up(share, bits=2))  # each number of lanes is compiled anew
    arrays = shared_arrays(system)

    def work_on(device: Any) -> None:
        on_device = _Lanes(key[0], occupants_of(lanes), device, jax.device_put(arrays, device))
        with progress.watching_compilation():
            on_device.run(share, stopped)

    run_workers([partial(work_on, device) for device in devices], stopped)


class _Lanes:
    """The lanes of one device, with their states, which stay there from chunk to chunk."""

    def __init__(self, program: Program, occupants: Occupants, device: Any, arrays: Any) -> None:
        self._program, self._occupants, self._device = program, occupants, device
        self._precomputed, self._states = arrays, None
        self._at_once = len(occupants.is_busy)  # lanes

    def run(self, share: int, stopped: threading.Event) -> None:
        """Keep up to `share` lanes busy until no member is left."""
        takes_cycles = isinstance(self._program.stepper, CycleMinimiser)
        budget = least = ITERATIONS_BETWEEN_SADDLES if takes_cycles else _CHUNK_STEPS
        occupants, contexts, stopping = self._occupants, current_contexts(), False
        # A chunk keeps this thread, which reads the flag of each loop and branch. So it takes
        # another to deal with the results of one chunk while the device runs the next.
        with ThreadPoolExecutor(1, thread_name_prefix="jaxdd") as beside:
            rest = beside.submit(lambda: None)
            while not stopping:
                is_fresh, resumed = occupants.fill(share)
                if not (busy := np.count_nonzero(occupants.is_busy)):
                    break
                began = time.perf_counter()
                report = self._chunk(is_fresh, resumed, np.int32(budget) * occupants.is_busy)
                seconds, stopping = time.perf_counter() - began, stopped.is_set()
                rest.result()
                left_to_do = occupants.collect(report, self._states, stopping)
                rest = beside.submit(run_within, contexts, left_to_do)
                ended = 1 - np.count_nonzero(occupants.is_busy) / busy
                budget = _next_budget(budget, least, ended, seconds)
            rest.result()

    def _chunk(self, is_fresh: np.ndarray, resumed: dict[int, Any], budgets: np.ndarray) -> Any:
        inputs, device = self._occupants.inputs, self._device
        if self._states is None:
            blank = jax.device_put(blank_state(self._program, take(inputs, 0)), device)
            self._states = _in_every_lane(blank, len(budgets))
        if resumed:
            states = jax.tree.map(np.array, self._states)
            for lane, state in resumed.items():
                put(states, lane, state)
            self._states = jax.device_put(states, device)
        arguments = jax.device_put(inputs, device), self._states, is_fresh, budgets
        while True:
            try:
                self._states, report = jax.block_until_ready(self._launch(arguments, len(budgets)))
                return report
            except jax.errors.JaxRuntimeError as error:
                # `lane_bytes` cannot know what a user's energy needs, or who else uses the device.
                if "RESOURCE_EXHAUSTED" not in str(error) or self._at_once == 1:
                    raise
                self._at_once = -(-self._at_once // 2)

    def _launch(self, arguments: Any, lanes: int) -> Any:
        """Run a chunk in all lanes, in turns if they do not fit in memory together."""
        if self._at_once == lanes:
            return run_lanes(self._program, *arguments, self._precomputed)
        # The last turn repeats a lane, so that all share one program.
        rows = np.minimum(np.arange(lanes + -lanes % self._at_once), lanes - 1)
        turns = [
            run_lanes(self._program, *take(arguments, some), self._precomputed)
            for some in rows.reshape(-1, self._at_once)
        ]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:lanes], *turns)


@partial(jax.jit, static_argnums=1)
def _in_every_lane(state: Any, lanes: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (lanes, *leaf.shape)), state)


def _next_budget(budget: int, least: int, ended: float, seconds: float) -> int:
    """Choose the next chunk's length, given the share of members that `ended` in the last.

    A pause costs the host's time, so chunks grow until a good share ends in each.
    """
    if ended > 1 / 4 or seconds > 2 * _CHUNK_SECONDS:
        return max(budget // 2, least)
    is_short = ended < 1 / 16 and seconds < _CHUNK_SECONDS / 2
    return min(2 * budget, 64 * least) if is_short else budget

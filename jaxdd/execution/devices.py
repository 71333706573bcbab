"""Ensembles on accelerators: vmapped lanes on every local device.

Between chunks of steps, lanes whose member has ended take the next one, so a hard member holds
up only its own lane.
"""

import time
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdd.base.surroundings import usable_devices
from jaxdd.base.trees import stack, take
from jaxdd.elasticity.slip import Slip
from jaxdd.execution.pool import Queue, Work, run_workers
from jaxdd.simulate.glide import keeps_matrices
from jaxdd.simulate.job import Job, blank_state, run_lane, slip_of_task, state_shapes

_CHUNK_STEPS = 50  # the least
_CHUNK_SECONDS = 1.0
_MAX_LANES = 1024
_PAIRS_IN_FLIGHT = 2**23  # enough to fill a GPU; more lanes would only wait
_ASSUMED_MEMORY = 2**31  # for a device that does not report its own
_MATRICES = 32  # N×N temporaries of one member, generously
_PER_DISLOCATION = 4000  # without matrices


def count_lanes(job: Job, slip: Slip, task: Any, memory: int) -> int:
    """As many members as fill the device and fit in half of `memory` bytes."""
    positions = task.system.positions
    pairs = max(len(positions), 1) ** 2
    state = state_shapes(job, slip, task)
    state_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    dense = keeps_matrices(task.system, job.solver, task.mechanisms)
    numbers = _MATRICES * pairs if dense else _PER_DISLOCATION * len(positions)
    member_bytes = 4 * state_bytes + numbers * positions.dtype.itemsize
    return max(1, min(_MAX_LANES, _PAIRS_IN_FLIGHT // pairs, memory // 2 // member_bytes))


@partial(jax.jit, static_argnums=(0, 1))
def run_lanes(job: Job, slip: Slip, tasks: Any, states: Any, fresh: Array, budgets: Array) -> Any:
    return jax.vmap(partial(run_lane, job, slip))(tasks, states, fresh, budgets)


def device_memory() -> int:
    stats = (device.memory_stats() or {} for device in usable_devices())
    return min(known.get("bytes_limit", _ASSUMED_MEMORY) for known in stats)


def run_on_devices(work: Work) -> None:
    slips = {row: slip_of_task(take(work.tasks, row)) for row in work.rows}
    for slip in dict.fromkeys(slips.values()):
        rows = [row for row, kind in slips.items() if kind is slip]
        devices = usable_devices()[: len(rows)]
        most = count_lanes(work.job, slip, take(work.tasks, rows[0]), device_memory())
        share = min(most, -(-len(rows) // len(devices)))
        worker = partial(_work, work, slip, Queue(work, rows), min(most, _rounded(share)), share)
        run_workers([partial(worker, device) for device in devices], work.stopped)


def _rounded(lanes: int) -> int:
    """Up to 1, 2, 3, 4, 6, 8, 12 and so on, since each number of lanes is compiled anew."""
    step = 2 ** max(lanes.bit_length() - 2, 0)
    return -(-lanes // step) * step


def _work(work: Work, slip: Slip, queue: Queue, lanes: int, share: int, device: Any) -> None:
    """Keep up to `share` of a device's lanes busy until the queue is empty."""
    rows, busy = np.zeros(lanes, int), np.zeros(lanes, bool)
    blank = blank_state(work.job, slip, take(work.tasks, 0))
    states = jax.device_put(stack([blank] * lanes), device)
    budget, stopping = _CHUNK_STEPS, False
    while not stopping:
        fresh, changed = np.zeros(lanes, bool), False
        for lane in np.flatnonzero(~busy).tolist():
            if busy.sum() < share and (row := queue.next()) is not None:
                saved = work.restored(row, blank)
                if saved is not None:
                    states = jax.tree.map(partial(_put, lane), states, saved)
                rows[lane], fresh[lane], busy[lane], changed = row, saved is None, True, True
        if not busy.any():
            return
        if changed:
            loaded = jax.device_put(take(work.tasks, rows), device)
        budgets, began = np.where(busy, budget, 0).astype(np.int32), time.perf_counter()
        states, ended, results = run_lanes(work.job, slip, loaded, states, fresh, budgets)
        done = np.flatnonzero(busy & np.asarray(ended)).tolist()
        budget = _next_budget(budget, len(done) / busy.sum(), time.perf_counter() - began)
        results = jax.device_get(results) if len(done) else None
        for lane in done:
            member = work.member(int(rows[lane]))
            work.store.deliver(member, jax.tree.map(np.array, take(results, lane)))
        busy[done], stopping = False, work.stopped.is_set()
        for lane in np.flatnonzero(busy).tolist():
            work.offer(int(rows[lane]), states, stopping, lane)


def _next_budget(budget: int, ended: float, seconds: float) -> int:
    """One lane's result costs as much as all, so chunks grow until a good part has `ended`."""
    if ended > 1 / 4 or seconds > 2 * _CHUNK_SECONDS:
        return max(budget // 2, _CHUNK_STEPS)
    return 2 * budget if ended < 1 / 16 and seconds < _CHUNK_SECONDS / 2 else budget


def _put(lane: int, lanes: Array, value: Any) -> Array:
    return lanes.at[lane].set(value)

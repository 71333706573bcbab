"""Ensembles on accelerators: vmapped lanes on every local device.

Between chunks of steps, lanes whose member has ended take the next one, so a hard member holds
up only its own lane. Neither the number of lanes nor a member's lane depends on the size of the
ensemble, so a member always meets the same rounding.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdd.base.trees import take
from jaxdd.model.slip import Slip, slip_of
from jaxdd.runs.pool import Deliver, Queue, run_workers
from jaxdd.simulate.job import Job, blank_state, run_chunk, state_shapes

_CHUNK_STEPS = 50
_MAX_LANES = 1024
_PAIRS_IN_FLIGHT = 2**23  # enough to fill a GPU; more lanes would only wait
_ASSUMED_MEMORY = 2**31  # for a device that does not report its own
_MATRICES = 32  # N×N temporaries of one member, generously


def count_lanes(job: Job, slip: Slip, task: Any, memory: int) -> int:
    """As many members as fill the device and fit in half of `memory` bytes."""
    positions = task.system.positions
    pairs = max(len(positions), 1) ** 2
    state = state_shapes(job, slip, task)
    state_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    member_bytes = 4 * state_bytes + _MATRICES * pairs * positions.dtype.itemsize
    return max(1, min(_MAX_LANES, _PAIRS_IN_FLIGHT // pairs, memory // 2 // member_bytes))


@partial(jax.jit, static_argnums=(0, 1))
def run_lanes(job: Job, slip: Slip, tasks: Any, states: Any, fresh: Array, budgets: Array) -> Any:
    return jax.vmap(partial(run_chunk, job, slip))(tasks, states, fresh, budgets)


def run_on_devices(job: Job, tasks: Any, deliver: Deliver) -> None:
    devices = jax.local_devices()
    memory = min((d.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY) for d in devices)
    slips = [slip_of(system) for system in tasks.system]
    for slip in dict.fromkeys(slips):
        members = [member for member, kind in enumerate(slips) if kind is slip]
        lanes = count_lanes(job, slip, take(tasks, members[0]), memory)
        share = min(lanes, -(-len(members) // len(devices)))
        queue = Queue(members, lanes)
        work = partial(_work, job, slip, tasks, queue, deliver, lanes, share)
        run_workers([partial(work, device) for device in devices], queue)


def _work(
    job: Job,
    slip: Slip,
    tasks: Any,
    queue: Queue,
    deliver: Deliver,
    lanes: int,
    share: int,
    device: Any,
) -> None:
    """Keep up to `share` of a device's lanes busy until the queue is empty."""
    members, busy = np.zeros(lanes, int), np.zeros(lanes, bool)
    states = jax.device_put(blank_state(job, slip, take(tasks, 0), (lanes,)), device)
    while not queue.stopped.is_set():
        fresh = np.zeros(lanes, bool)
        for lane in np.flatnonzero(~busy).tolist():
            if busy.sum() < share and (member := queue.next(lane)) is not None:
                members[lane], fresh[lane], busy[lane] = member, True, True
        if not busy.any():
            return
        if fresh.any():
            loaded = jax.device_put(take(tasks, members), device)
        budgets = np.where(busy, _CHUNK_STEPS, 0).astype(np.int32)
        states, ended, results = run_lanes(job, slip, loaded, states, fresh, budgets)
        done = np.flatnonzero(busy & np.asarray(ended)).tolist()
        results = jax.device_get(results) if len(done) else None
        for lane in done:
            deliver(int(members[lane]), jax.tree.map(np.array, take(results, lane)))
        busy[done] = False

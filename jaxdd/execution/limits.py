"""How much memory a job needs, estimated before it starts."""

import math
from typing import Any

import numpy as np

from jaxdd.base.memory import available_memory, in_words, require_memory
from jaxdd.base.surroundings import on_cpu
from jaxdd.execution.devices import device_memory
from jaxdd.mechanisms.roles import Roles
from jaxdd.simulate.jobs.job import Job
from jaxdd.simulate.landscape import keeps_matrices

_COMPILER = 5e8
_MATRICES, _PER_DISLOCATION = 12, 2000  # working arrays, generously
_SMALL = 2e7  # not worth asking the system about


def working_memory(job: Job, task: Any, n: int | None = None) -> float:
    """Estimate the bytes that one running member needs, or would need if it had `n` slots."""
    positions = task.system.positions
    n = positions.shape[-2] if n is None else n
    matrices = _MATRICES * (2 if Roles(task.mechanisms).climb_laws else 1) ** 2
    matrices *= keeps_matrices(n, job.expects_fast_sum, task.mechanisms, job.stepper.method)
    system = task.system._with(positions=np.broadcast_to(0, (n, 2)))
    tables = 6 * job.numbers_kept(task._replace(system=system))
    return positions.dtype.itemsize * (n * (matrices * n + _PER_DISLOCATION) + tables)


def members_at_once(job: Job, task: Any) -> int:
    """Return how many members fit in memory side by side. Raise MemoryError if none does."""
    need = working_memory(job, task)
    if need < _SMALL:
        return 2**30
    free = available_memory() - _COMPILER if on_cpu() else device_memory()
    if need > free:
        fits = n = task.system.positions.shape[-2]
        while fits and working_memory(job, task, fits) > free:
            fits = int(0.97 * fits)
        if working_memory(job, task, 1) > free / 2:
            raise MemoryError(
                f"The saved states and events of one system need about {in_words(need)} of memory, "
                f"but {in_words(free)} is free; a history or a log {need / free:,.0f} times "
                "shorter would fit."
            )
        raise MemoryError(
            f"One system of {n:,} dislocations needs about {in_words(need)} of memory with these "
            f"settings, but {in_words(free)} is free; about {fits:,} would fit. Newton's method, "
            "implicit BPG, Climb and long histories need the most."
        )
    return math.floor(free / need)


def require_room_for_results(job: Job, task: Any) -> None:
    members = task.system.members or 1
    # Each member's result, all of them stacked, and the copy on the device.
    size = 3 * members * (job.numbers_kept(task) * task.system.positions.dtype.itemsize + 2000)
    advice = " The command line, writing to a run folder, keeps them on the disk instead."
    require_memory(size, f"Holding the results of {members:,} members", members, "members", advice)

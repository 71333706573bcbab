"""Running a job on one system or on an ensemble, wherever that is fastest."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxdd.base.surroundings import on_cpu
from jaxdd.base.trees import stack
from jaxdd.execution.arrays import run_as_arrays, runs_as_arrays
from jaxdd.execution.cluster import run_on_cluster
from jaxdd.execution.cores import run_on_cores
from jaxdd.execution.devices import run_on_devices
from jaxdd.execution.limits import members_at_once, require_room_for_results
from jaxdd.execution.pool import Store, Work
from jaxdd.execution.progress import progress_of
from jaxdd.results.logs import stacked
from jaxdd.simulate.jobs.job import Job


def run_members(
    job: Job, task: Any, members: Sequence[int], store: Store, client: Any, progress: bool
) -> None:
    """Deliver these members to the store. One system counts as member 0."""
    tasks = jax.device_get(task)
    tasks = stack([tasks]) if task.system.members is None else tasks
    work, total = Work(job, tasks, members, store), task.system.members or 1
    with progress_of(total, total - len(members), task.system.material, progress) as store.progress:
        if client is not None:
            run_on_cluster(work, client)
        else:
            work.most_at_once = members_at_once(job, task)
            (run_on_cores if on_cpu() else run_on_devices)(work)


def run_in_memory(job: Job, task: Any, client: Any = None, progress: bool = False) -> Any:
    """Run all members, and return the result. For an ensemble, its leaves have a member axis."""
    require_room_for_results(job, task)
    if client is None and not on_cpu() and runs_as_arrays(job, task):
        members_at_once(job, task)
        with progress_of(task.system.members, 0, task.system.material, progress) as shown:
            return run_as_arrays(job, task, shown)
    store, members = Store(), range(task.system.members or 1)
    run_members(job, task, members, store, client, progress)
    results = [store.results.pop(member) for member in members]
    return jax.device_put(results[0] if task.system.members is None else stacked(results))

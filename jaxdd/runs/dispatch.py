"""Running a job on one system or on an ensemble, wherever that is fastest."""

from functools import partial
from typing import Any

import jax

from jaxdd.base import control
from jaxdd.base.compiling import is_tracing
from jaxdd.base.trees import stack
from jaxdd.model.slip import Slip, slip_of, with_known_slip
from jaxdd.runs.cores import run_on_cores
from jaxdd.runs.devices import run_on_devices
from jaxdd.runs.progress import progress_bar
from jaxdd.simulate.job import Job, run_to_end


def run(job: Job, task: Any, progress: bool) -> Any:
    """The result of `task`. For an ensemble, each of its leaves has a leading member axis."""
    if is_tracing(task):
        return _run_traced(job, slip_of(task.system), _undifferentiated(task))

    members = task.system.members
    tasks = jax.device_get(task)
    tasks = stack([tasks]) if members is None else tasks
    results: list[Any] = [None] * (members or 1)
    with progress_bar(len(results), progress) as report:

        def deliver(member: int, result: Any) -> None:
            results[member] = result
            report()

        (run_on_cores if control.on_cpu() else run_on_devices)(job, tasks, deliver)
    result = jax.device_put(results[0] if members is None else stack(results))
    return result._with(system=result.system._with(_origin=task.system._origin))


@jax.custom_jvp
def _undifferentiated(task: Any) -> Any:
    return task


@_undifferentiated.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    # Forward mode would run through the loops and give a plausible but wrong derivative.
    raise NotImplementedError("relax, evolve and deform cannot be differentiated.")


@partial(jax.jit, static_argnums=(0, 1))
def _run_traced(job: Job, slip: Slip, task: Any) -> Any:
    def one(task: Any) -> Any:
        return with_known_slip(slip, task.system, lambda slip: run_to_end(job, slip, task))

    return one(task) if task.system.members is None else control.map_members(one, task)

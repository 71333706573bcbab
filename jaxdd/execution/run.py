"""The ways to run a plan: inside a transformation, in memory, or into a folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax

from jaxdd.base.compiling import is_tracing
from jaxdd.base.trees import is_traced
from jaxdd.execution.dispatch import run_in_memory
from jaxdd.execution.limits import members_at_once, require_room_for_results
from jaxdd.execution.plan import Plan
from jaxdd.execution.traced import run_traced
from jaxdd.model.system import with_units_of
from jaxdd.results.outcome import with_trimmed_logs

_collected: ContextVar[list[Any] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_results() -> Iterator[list[Any]]:
    """Gather the results of the runs that are made meanwhile, outside any transformation."""
    results: list[Any] = []
    token = _collected.set(results)
    try:
        yield results
    finally:
        _collected.reset(token)


def run(plan: Plan, folder: Any, client: Any, progress: bool) -> Any:
    """Run a plan, and return its result."""
    result = _result_of(plan, folder, client, progress)
    if (results := _collected.get()) is not None and not is_traced(result):
        results.append(result)
    return result


def _result_of(plan: Plan, folder: Any, client: Any, progress: bool) -> Any:
    if is_tracing(plan.task):
        if folder is not None or client is not None:
            raise ValueError("folder and client cannot be used under jit, vmap or a derivative.")
        result = run_traced(plan.job, plan.task)
        return result._with(system=with_units_of(plan.task.system, result.system))
    if folder is None:
        result = run_in_memory(plan.job, plan.task, client, progress)
        return with_trimmed_logs(plan.labelled(result))

    from jaxdd.execution.campaign import Campaign
    from jaxdd.io.custom import with_classes
    from jaxdd.io.files import read_result

    require_room_for_results(plan.job, plan.task)
    if client is None:
        members_at_once(plan.job, plan.task)
    with Campaign(Path(folder), plan) as campaign:
        campaign.run_members(plan, client, progress)
        campaign.join()
    result = with_classes(read_result(folder), plan.task.system, plan.job.mechanisms(plan.task))
    # A file is read into the host's memory, but a run's result belongs where the run was.
    placed = jax.device_put(jax.device_get(result))
    return placed._with(system=placed.system._with(_origin=result.system._origin))

"""The ways to run a plan: inside a transformation, in memory, or into a folder."""

from pathlib import Path
from typing import Any

from jaxdd.base.compiling import is_tracing
from jaxdd.execution.dispatch import run_in_memory
from jaxdd.execution.limits import members_at_once, require_room_for_results
from jaxdd.execution.plan import Plan
from jaxdd.execution.traced import run_traced
from jaxdd.simulate.results import with_trimmed_logs


def run(plan: Plan, folder: Any, client: Any, progress: bool) -> Any:
    if is_tracing(plan.task):
        if folder is not None or client is not None:
            raise ValueError("folder and client cannot be used under jit, vmap or a derivative.")
        return run_traced(plan.job, plan.task)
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
    return with_classes(read_result(folder), plan.task.system, plan.task.mechanisms)

"""A checked job with its task, and the ways to run it."""

from pathlib import Path
from typing import Any, NamedTuple

from jaxdd.base.compiling import is_tracing
from jaxdd.elasticity.ewald.oblong import with_shape, without_shape
from jaxdd.execution.dispatch import run_in_memory
from jaxdd.execution.limits import members_at_once, require_room_for_results
from jaxdd.execution.traced import run_traced
from jaxdd.simulate.job import Job


class Plan(NamedTuple):
    job: Job
    task: Any
    labels: dict[str, str]  # fields of the result that compiled code does not know

    @property
    def shaped_task(self) -> Any:
        """The task as compiled code takes it."""
        return self.task._replace(system=with_shape(self.task.system))

    def labelled(self, result: Any) -> Any:
        system = without_shape(result.system)._with(_origin=self.task.system._origin)
        return result._with(system=system, **self.labels)


def run(plan: Plan, folder: Any, client: Any, progress: bool) -> Any:
    if is_tracing(plan.task):
        if folder is not None or client is not None:
            raise ValueError("folder and client cannot be used under jit, vmap or a derivative.")
        result = run_traced(plan.job, plan.shaped_task)
        return result._with(system=without_shape(result.system))
    if folder is None:
        return plan.labelled(run_in_memory(plan.job, plan.shaped_task, client, progress))._trimmed()

    from jaxdd.execution.campaign import Campaign
    from jaxdd.io.files import read_result

    require_room_for_results(plan.job, plan.task)
    if client is None:
        members_at_once(plan.job, plan.task)
    with Campaign(Path(folder), plan) as campaign:
        campaign.run_members(plan, client, progress)
        campaign.join()
    return read_result(folder)

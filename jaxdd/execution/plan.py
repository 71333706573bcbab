"""A checked job with its task."""

from typing import Any, NamedTuple

from jaxdd.simulate.job import Job


class Plan(NamedTuple):
    job: Job
    task: Any
    labels: dict[str, str]  # fields of the result that its members do not know
    # If the task's limit was worked out from its protocol, the default that it stands for. A run
    # folder records that one, so that it resumes however a release works the limit out.
    nominal_max_steps: int | None = None

    def labelled(self, result: Any) -> Any:
        return result._with(
            system=result.system._with(_origin=self.task.system._origin), **self.labels
        )

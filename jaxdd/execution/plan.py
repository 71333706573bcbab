"""A checked job with its task."""

from typing import Any, NamedTuple

from jaxdd.simulate.job import Job


class Plan(NamedTuple):
    job: Job
    task: Any
    labels: dict[str, str]  # fields of the result that its members do not know

    def labelled(self, result: Any) -> Any:
        return result._with(
            system=result.system._with(_origin=self.task.system._origin), **self.labels
        )

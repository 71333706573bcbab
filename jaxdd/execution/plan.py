"""A checked job with its task."""

from typing import Any, NamedTuple

from jaxdd.simulate.jobs.job import Job


class Plan(NamedTuple):
    """All that is needed to run the members of a call, whose arguments have been checked."""

    job: Job
    task: Any
    labels: dict[str, str]  # fields of the result that its members do not know
    # If the task's limit was worked out from its protocol, the default that it stands for. A run
    # folder records that one, so that it resumes however a release works the limit out.
    nominal_max_steps: int | None = None

    def labelled(self, result: Any) -> Any:
        """Give a finished result the origin and the labels that compiled code does not carry."""
        return result._with(
            _expects_fast_sum=result.sum_used != "direct",
            system=result.system._with(_origin=self.task.system._origin),
            **self.labels,
        )

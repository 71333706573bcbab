"""What all members of a run share, and how one member's task becomes a run and a result.

A *task* is a pytree of all that may differ between members, with a `system` and `mechanisms`. A
*job* holds the rest. `execution` calls a job's methods, and needs to know no more of a run.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
from jax import Array

from jaxdd.base.fingerprint import fingerprint
from jaxdd.base.ladder import padded_size
from jaxdd.base.trees import numpy_for, resized
from jaxdd.elasticity.cells.cell import in_state
from jaxdd.mechanisms.roles import Mechanisms, Roles
from jaxdd.model.system import System
from jaxdd.results.report import Position
from jaxdd.simulate.chunks import Report, run_to_end
from jaxdd.simulate.landscape import keeps_matrices
from jaxdd.simulate.run import Inputs, Program, Run, Stepper
from jaxdd.simulate.tables import Tables
from jaxdd.solvers.problem import Solver
from jaxdd.sums.choice import Summation, summation_for


@dataclass(frozen=True)
class Job(ABC):
    """The stepper and the options that all members of a run share. It is hashable.

    Attributes:
        code: tells steppers apart, and the versions of a user's classes.
        expects_fast_sum: whether a program that holds all slots avoids visiting every pair.
        history: the rows of the history; 0 for none.
        record_length: the rows of the record that a derivative needs; 0 if none is kept.
    """

    stepper: Stepper = field(compare=False)
    code: str
    expects_fast_sum: bool
    history: int
    record_length: int = 0

    @classmethod
    def of(cls, stepper: Stepper, task: Any, **options: Any) -> Self:
        method = stepper.method or Solver()
        for each in () if method._heeds_max_move else Roles(task.mechanisms).hard_stops:
            raise ValueError(
                f"The minimisers of jaxopt and optax would step over {type(each).__name__}; "
                "choose another method."
            )
        job = cls(stepper, "", False, **options)
        code = f"{stepper!r} {fingerprint(*job.parts(task))}"
        is_fast = job.summation(task, job.full_size(task)).is_fast
        return replace(job, code=code, expects_fast_sum=is_fast)

    def parts(self, task: Any) -> list[Any]:
        """Return the objects whose classes may be a user's own."""
        method = [] if self.stepper.method is None else [self.stepper.method]
        return [*method, task.system.cell, task.system.medium, *self.mechanisms(task)]

    def mechanisms(self, task: Any) -> Mechanisms:
        """Return the mechanisms in the order in which the result lists them."""
        return task.mechanisms

    # Programs and their sizes.

    def summation(self, task: Any, size: int | None = None) -> Summation:
        """Choose the sum for a program with so many slots, by default the system's."""
        roles = Roles(task.mechanisms)
        new_burgers = [each.new_burgers() for each in roles.adding]
        return summation_for(
            task.system, size, new_burgers=new_burgers, climbs=bool(roles.climb_laws)
        )

    def program(self, task: Any, size: int, summation: Summation | None = None) -> Program:
        summation = summation or self.summation(task, size)
        is_dense = keeps_matrices(size, summation.is_fast, task.mechanisms, self.stepper.method)
        return Program(self.stepper, self.code, summation, is_dense, bool(self.record_length))

    def full_size(self, task: Any) -> int:
        """Return the number of slots of a program that holds all of the system's, with padding."""
        slots = task.system.positions.shape[-2]
        return padded_size(slots) if Roles(task.mechanisms).ignore_empty_slots else slots

    def next_size(self, task: Any, size: int | None, summary: dict[str, Any] | None) -> int:
        """Return the slots for the next chunk, after one of `size`; that is None at the start."""
        return self.full_size(task)

    def larger_size(self, task: Any, size: int) -> int:
        """Return the slots that a run takes once `size` are full; `size` if it cannot grow."""
        return size

    # From a task to a run.

    def for_chunks(self, task: Any) -> Any:
        """Add to a member's task what `inputs` would otherwise work out again for every chunk."""
        return task

    @abstractmethod
    def inputs(self, task: Any, size: int, rows: dict[str, int] | None = None) -> Inputs:
        """Return the inputs of a chunk, after each table has got so many `rows`.

        Without `rows`, they are those of a whole run that cannot pause.
        """

    def whole_run(self, summation: Summation, task: Any) -> Run:
        """Build one member's run inside a user's transformation, where it cannot pad or pause."""
        slots = len(task.system.positions)
        return Run.of(self.program(task, slots, summation), self.inputs(task, slots))

    def run_to_end(self, summation: Summation, task: Any) -> Any:
        """Return one member's result inside a user's transformation."""
        run = self.whole_run(summation, task)
        return self.result(task, *run_to_end(run, self.table_lengths(task), self.keeps))

    # From a run to its result.

    @abstractmethod
    def table_lengths(self, task: Any) -> dict[str, int]:
        """Return the number of rows of each table that the run fills."""

    def keeps(self, column: str) -> bool:
        """Return whether the result needs a column of the tables."""
        return True

    @abstractmethod
    def result(self, task: Any, summary: dict[str, Any], found: Tables) -> Any:
        """Build the result. If the job keeps a record, return that too."""

    def _about_method(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Return the fields of a result that say how it was computed."""
        return {
            "method": self.stepper.name,
            "_used_fast_sum": summary["is_fast"],
            "_expects_fast_sum": self.expects_fast_sum,
        }

    @abstractmethod
    def position(self, task: Any, report: Report) -> Position:
        """Say how far a member has got, from its latest report on the host."""

    @abstractmethod
    def numbers_kept(self, task: Any) -> int:
        """Estimate how many numbers the result of one member has."""

    @abstractmethod
    def arguments(self, task: Any) -> dict[str, Any]:
        """Return the user's arguments by name, but for the system, the method and the mechanisms.

        A run folder stores these, so a change of a name needs a migration in `manifest.py`.
        """

    # Derivatives.

    @abstractmethod
    def for_derivative(self, task: Any) -> "Job | str":
        """Return the job whose result a derivative starts from, or why there is no derivative."""

    def for_replay(self, task: Any, found: Any) -> "Job":
        """Return the job that rebuilds a result, once `for_derivative`'s job has `found` it."""
        return self

    def replay_size(self, task: Any) -> int:
        """Return the slots with which `differentiable_result` works."""
        return task.system.positions.shape[-2]

    @abstractmethod
    def differentiable_result(
        self, summation: Summation, task: Any, found: Any
    ) -> tuple[Any, Array]:
        """Rebuild a result so that it has derivatives by the task, and give its `Failure`.

        `found` is what the job of `for_derivative` returned.
        """


def last_system(system: System, summary: dict[str, Any], positions: Array) -> System:
    """Return the start's system with the dislocations that a run has ended with."""
    slots = len(system.positions)
    last = system._with(positions=resized(positions, slots, system.positions))
    if "burgers" not in summary:
        return last
    burgers, xp = resized(summary["burgers"], slots, system.burgers), numpy_for(summary)

    def carried(rows: Any) -> Any:
        """Clear the empty slots, which would otherwise show the sizes that the run went through."""
        return xp.where(
            burgers.any(axis=1).reshape(-1, *[1] * (rows.ndim - 1)), resized(rows, slots), 0
        )

    glide, values = jax.tree.map(carried, (summary["glide"], summary["values"]))
    cell = in_state(system.cell, summary.get("cell"))
    return last._with(burgers=burgers, glide=glide, values=values, cell=cell)

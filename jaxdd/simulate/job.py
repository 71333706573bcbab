"""A run of one system in turns, which can pause so that cores and devices can share out many."""

from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.control import needed_if, when, while_loop
from jaxdd.base.fingerprint import fingerprint
from jaxdd.base.ladder import padded_size
from jaxdd.base.trees import is_traced, resized
from jaxdd.mechanisms.roles import adding_dislocations, having
from jaxdd.model.system import System
from jaxdd.results.report import Position
from jaxdd.simulate import tables
from jaxdd.simulate.glide import keeps_matrices
from jaxdd.simulate.tables import Buffer, Entry, Tables
from jaxdd.solvers.problem import Solver
from jaxdd.sums.choice import Summation, sum_used, summation_for
from jaxdd.sums.slip import Slip, slip_of

_PADDING_APART = 1000  # cores; at one point, empty slots could overflow float32


class Run:
    """A program applied to its inputs, inside compiled code. Its state has a `status`."""

    def __init__(self, program: "Program", inputs: Any) -> None:
        self.program, self.inputs, self.solver = program, inputs, program.solver

    def begin(self) -> Any:
        """The state before the first turn."""
        raise NotImplementedError

    def turn(self, state: Any, number: Array) -> Any:
        """At most one step or one event. `number` counts the turns of a chunk."""
        raise NotImplementedError

    def entries(self, before: Any, after: Any) -> dict[str, Entry]:
        """What a turn writes in each table."""
        raise NotImplementedError

    def summary(self, state: Any) -> dict[str, Any]:
        """What a result needs beside the tables."""
        raise NotImplementedError

    def wants_other_size(self, state: Any) -> Any:
        return False


@dataclass(frozen=True)
class Program:
    """All that shapes a run's compiled code, beside the form of its inputs."""

    run: type[Run]
    solver: Solver = field(compare=False)
    code: str  # tells solvers apart, and the versions of a user's classes
    summation: Summation
    is_dense: bool
    is_taped: bool


@dataclass(frozen=True)
class Job:
    """What all members of a run share. It makes a task's programs, their inputs and its result.

    A `task` is a pytree of all that may differ between members, with a `system` and `mechanisms`.
    """

    run: type[Run]
    solver: Solver = field(compare=False)
    code: str
    sum_used: str
    history: int
    tape: int = 0  # the room for what derivatives need to know of the way

    @classmethod
    def of(cls, run: type[Run], solver: Solver, task: Any, **settings: Any) -> Any:
        system = task.system
        for each in having(task.mechanisms, "_contact") * (not solver._heeds_max_move):
            raise ValueError(
                f"The minimisers of jaxopt and optax would step over {type(each).__name__}; "
                "choose another method."
            )
        code = fingerprint(solver, system.cell, system.medium, *task.mechanisms)
        job = cls(run, solver, f"{solver!r} {code}", "", **settings)
        leaves_planes = adding_dislocations(task.mechanisms) or having(
            task.mechanisms, "climb_mobility"
        )
        used = sum_used(system, job.full_size(task), on_planes=not leaves_planes)
        return replace(job, sum_used=used)

    def summation(self, task: Any, size: int | None = None) -> Summation:
        """It must also cover the dislocations that events bring in."""
        found, burgers = summation_for(task.system, size), task.system.burgers
        if having(task.mechanisms, "climb_mobility"):
            found = found.for_new_planes()
        for mechanism in adding_dislocations(task.mechanisms):
            new, found = mechanism.new_burgers(), found.for_new_planes()
            if new is None or found.slip is Slip.UNKNOWN or is_traced(new):
                return found.for_any_slip()
            new = np.asarray(new)
            new = np.broadcast_to(new, burgers.shape[:-2] + new.shape[-2:])
            burgers = np.concatenate([burgers, new], axis=-2)
            found = found._replace(slip=slip_of(task.system, burgers))
        return found

    def program(self, task: Any, size: int, summation: Summation | None = None) -> Program:
        summation = summation or self.summation(task, size)
        is_dense = keeps_matrices(size, summation.is_fast, task.mechanisms, self.solver)
        return Program(self.run, self.solver, self.code, summation, is_dense, bool(self.tape))

    def full_size(self, task: Any) -> int:
        """Of the program that holds all slots."""
        slots = task.system.positions.shape[-2]
        may_pad = all(each.ignores_empty_slots for each in task.mechanisms)
        return padded_size(slots) if may_pad else slots

    def for_chunks(self, task: Any) -> Any:
        """Add to a member's task what `inputs` would otherwise work out again for every chunk."""
        return task

    def next_size(self, task: Any, size: int | None, summary: dict[str, Any] | None) -> int:
        """For the start, if there is no size yet; or after a chunk."""
        return self.full_size(task)

    def inputs(self, task: Any, size: int, rows: dict[str, int] | None = None) -> Any:
        """For a chunk, after each table got so many `rows`; without them, for a whole run."""
        raise NotImplementedError

    def rooms(self, task: Any) -> dict[str, int]:
        """The length of each table."""
        raise NotImplementedError

    def keeps(self, column: str) -> bool:
        return True

    def result(self, task: Any, summary: dict[str, Any], found: Tables) -> Any:
        """With a tape, the result and that."""
        raise NotImplementedError

    def position(self, task: Any, report: "Report") -> Position:
        """After that chunk. `report` is on the host."""
        raise NotImplementedError

    def numbers_kept(self, task: Any) -> int:
        """About how many numbers the result of one member has."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """By the names of the user's arguments."""
        raise NotImplementedError

    def taped(self, task: Any) -> "Job | str":
        """The job whose result `adjoint` needs, or why there is no derivative."""
        raise NotImplementedError

    def adjoint(self, summation: Summation, task: Any, found: Any) -> tuple[Any, Array]:
        """A tree like the result that has its derivatives by the task, and whether they exist."""
        raise NotImplementedError

    def whole_run(self, summation: Summation, task: Any) -> Any:
        """For one member inside a user's transformation, where nothing can be padded or paused."""
        slots = len(task.system.positions)
        return self.run(self.program(task, slots, summation), self.inputs(task, slots))


def with_size(system: System, size: int, *, pinned: bool = True) -> System:
    """Without its last slots, or padded with empty ones. If those are `pinned`, they stay empty."""
    if size == len(system.positions):
        return system
    apart = np.arange(size)[:, None] * _PADDING_APART * system.core
    return system._with(
        positions=resized(system.positions, size, apart),
        burgers=resized(system.burgers, size),
        _pinned=resized(system._pinned, size, np.full(size, pinned)),
    )


def buffer_rows(size: int) -> int:
    return min(max(2**14 // max(size, 1), 16), 256)


class Report(NamedTuple):
    summary: dict[str, Any]
    buffers: dict[str, Buffer]
    turns: Array


def run_chunk(
    program: Program, inputs: Any, state: Any, is_fresh: Array, budget: Array
) -> tuple[Any, Report]:
    """Up to `budget` turns. Where the pauses fall has no effect on the result.

    A fresh run ignores the values in `state`. So one compiled function serves a whole run.
    """
    run, rows = program.run(program, inputs), buffer_rows(len(inputs.system.positions))
    state = when(is_fresh, run.begin, state)
    like = jax.eval_shape(run.entries, state, state)

    def goes_on(carry: tuple[Any, dict[str, Buffer], Array]) -> Array:
        state, buffers, turns = carry
        has_room = jnp.all(jnp.stack([buffer.used < rows for buffer in buffers.values()]))
        pauses = (turns >= budget) | ((turns > 0) & run.wants_other_size(state))
        return (state.status < 0) & has_room & ~pauses

    def turn(carry: tuple[Any, dict[str, Buffer], Array]) -> tuple[Any, dict[str, Buffer], Array]:
        before, buffers, turns = carry
        after = run.turn(before, turns)
        entries = run.entries(before, after)
        return after, {k: tables.appended(buffers[k], entries[k]) for k in buffers}, turns + 1

    empty = {name: tables.empty_buffer(entry, rows) for name, entry in like.items()}
    state, buffers, turns = while_loop(goes_on, turn, (state, empty, jnp.int32(0)))
    return state, Report(run.summary(state), buffers, turns)


def run_lane(
    program: Program, inputs: Any, state: Any, is_fresh: Array, budget: Array
) -> tuple[Any, Report]:
    """As `run_chunk`, for `vmap`. A lane with no budget is idle, and causes no work."""
    return needed_if(budget > 0, partial(run_chunk, program, inputs, state, is_fresh, budget))


def run_to_end(job: Job, summation: Summation, task: Any) -> Any:
    run = job.whole_run(summation, task)
    state = run.begin()
    like = jax.eval_shape(run.entries, state, state)

    def turn(carry: tuple[Any, Tables, Array]) -> tuple[Any, Tables, Array]:
        before, filled, turns = carry
        after = run.turn(before, turns)
        entries = run.entries(before, after)
        return after, {k: tables.placed(filled[k], entries[k]) for k in filled}, turns + 1

    def blank(name: str, room: int) -> tables.Columns:
        kept = {k: column for k, column in like[name].columns.items() if job.keeps(k)}
        return tables.blank_columns(kept, room + 1)

    empty = {name: blank(name, room) for name, room in job.rooms(task).items()}
    first = state, empty, jnp.int32(0)
    state, filled, _ = while_loop(lambda carry: carry[0].status < 0, turn, first)
    return job.result(task, run.summary(state), jax.tree.map(lambda column: column[:-1], filled))


def blank_state(program: Program, inputs: Any) -> Any:
    """Zeros, which are shared and must not be changed."""
    leaves, structure = jax.tree.flatten(inputs)
    kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return _blank_state(program, structure, kinds, jax.enable_x64.value)


@lru_cache(maxsize=64)
def _blank_state(program: Program, structure: Any, kinds: tuple[Any, ...], x64: bool) -> Any:
    inputs = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*kind) for kind in kinds])
    shapes = jax.eval_shape(lambda inputs: program.run(program, inputs).begin(), inputs)
    return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)

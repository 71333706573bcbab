"""A run of one system that can pause, so that cores and devices can share out many."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base import program_cache
from jaxdd.base.closures import shapes_of
from jaxdd.base.control import needed_if, when
from jaxdd.base.trees import is_traced
from jaxdd.elasticity.slip import Slip, slip_of
from jaxdd.mechanisms.mechanism import of_kind
from jaxdd.mechanisms.sources import Sources
from jaxdd.solvers.problem import Solver

_remembered_shapes: dict[str, Any] = {}


class Run:
    """A job applied to one task, inside compiled code."""

    def begin(self) -> Any:
        """The state before the first step."""
        raise NotImplementedError

    def advance(self, state: Any, budget: Array) -> tuple[Any, Array]:
        """The state after up to `budget` more steps, and whether the run has ended."""
        raise NotImplementedError

    def result(self, state: Any) -> Any:
        raise NotImplementedError


@dataclass(frozen=True)
class Job:
    """The settings that shape the compiled code.

    A `task` is a pytree of all that may differ between members, with a field `system`.
    """

    solver: Solver

    def apply(self, slip: Slip, task: Any) -> Run:
        raise NotImplementedError

    def numbers_kept(self, task: Any) -> int:
        """About how many numbers the result of one member has."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """By the names of the user's arguments."""
        raise NotImplementedError

    def leaving_a_trail(self, task: Any) -> "Job | str":
        """The job whose result `retrace` needs, or why there is no derivative."""
        raise NotImplementedError

    def without_trail(self, found: Any) -> Any:
        """This job's result, from that of `leaving_a_trail`."""
        return found

    def retrace(self, slip: Slip, task: Any, found: Any) -> tuple[Any, Array]:
        """A tree like the result that has its derivatives by the task, and whether they exist."""
        raise NotImplementedError


def run_to_end(job: Job, slip: Slip, task: Any) -> Any:
    run = job.apply(slip, task)
    return run.result(run.advance(run.begin(), jnp.int32(np.iinfo(np.int32).max))[0])


def run_chunk(
    job: Job, slip: Slip, task: Any, state: Any, fresh: Array, budget: Array
) -> tuple[Any, Array, Any]:
    """The state after up to `budget` steps, whether the run has ended, and its result if so.

    A `fresh` run ignores the values in `state`. So one compiled function serves a whole run.
    """
    run = job.apply(slip, task)
    state, ended = run.advance(when(fresh, run.begin, state), budget)
    return state, ended, run.result(state)


def run_lane(
    job: Job, slip: Slip, task: Any, state: Any, fresh: Array, budget: Array
) -> tuple[Any, Array, Any]:
    """As `run_chunk`, for `vmap`. A lane with no budget is idle, and causes no work."""
    return needed_if(budget > 0, lambda: run_chunk(job, slip, task, state, fresh, budget))


def slip_of_task(task: Any) -> Slip:
    """It must also cover the dislocations that sources will emit."""
    slip, system = slip_of(task.system), task.system
    for sources in of_kind(Sources, task.mechanisms):
        if slip is Slip.UNKNOWN or is_traced(sources.burgers):
            return Slip.ANY
        burgers = np.concatenate([system.burgers, sources.burgers], axis=-2)
        slip = slip_of(system._with(burgers=burgers))
    return slip


def state_shapes(job: Job, slip: Slip, task: Any) -> Any:
    key = program_cache.key_of(("state", job, slip), task)
    if key is None:
        return _begin(job, slip).eval_shape(task)
    if key not in _remembered_shapes:
        _remembered_shapes[key] = program_cache.remembered(
            key, lambda: shapes_of(_begin(job, slip).eval_shape(task))
        )
    return _remembered_shapes[key]


@lru_cache(maxsize=64)
def _begin(job: Job, slip: Slip) -> Any:
    return jax.jit(lambda task: job.apply(slip, task).begin())


def blank_state(job: Job, slip: Slip, task: Any, lanes: tuple[int, ...] = ()) -> Any:
    shapes = state_shapes(job, slip, task)
    return jax.tree.map(lambda like: np.zeros(lanes + like.shape, like.dtype), shapes)

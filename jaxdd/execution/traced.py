"""Runs inside a caller's `jit`, `vmap` or derivative."""

from functools import partial
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from jaxdd.base import control
from jaxdd.base.compiling import is_tracing, kept_program
from jaxdd.base.derivatives import varied_leaves
from jaxdd.execution.derivatives import tangent_of
from jaxdd.execution.dispatch import run_in_memory
from jaxdd.simulate.jobs.job import Job
from jaxdd.sums.choice import Summation, with_known_slip
from jaxdd.sums.slip import Slip


def run_traced(job: Job, task: Any) -> Any:
    return _run(job, job.for_derivative(task), job.summation(task), task)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _run(job: Job, recording: Job | str, summation: Summation, task: Any) -> Any:
    """Run a job. `recording` is the job that a derivative runs instead, or why there is none."""
    # Under a derivative alone the values are at hand, and take the same path as without it.
    return _as_one_program(job, summation, task) if is_tracing(task) else run_in_memory(job, task)


@partial(jax.jit, static_argnums=(0, 1))
@kept_program
def _as_one_program(job: Job, summation: Summation, task: Any) -> Any:
    def one(task: Any) -> Any:
        return with_known_slip(summation, task.system, lambda known: job.run_to_end(known, task))

    return one(task) if task.system.members is None else control.map_members(one, task)


@partial(_run.defjvp, symbolic_zeros=True)
def _run_jvp(
    job: Job, recording: Job | str, summation: Summation, primals: Any, tangents: Any
) -> Any:
    if isinstance(recording, str):
        raise NotImplementedError(recording)
    (task,), (change,) = primals, tangents
    found = _run(recording, recording.for_derivative(task), summation, task)
    replay = job.for_replay(task, found)
    if summation.slip is Slip.UNKNOWN or replay != job:
        summation = job.summation(task, replay.replay_size(task))
    if not isinstance(change.system.burgers, SymbolicZero):
        summation = summation.for_any_slip()
    result = found[0] if recording.record_length else found
    return result, tangent_of(replay, summation, task, found, result, varied_leaves(change))

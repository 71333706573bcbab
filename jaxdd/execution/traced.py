"""Runs inside a caller's `jit`, `vmap` or derivative."""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxdd.base import control
from jaxdd.base.compiling import is_tracing, kept_program, tuned_jit
from jaxdd.base.derivatives import sparse_jvp, varied_leaves
from jaxdd.base.trees import is_traced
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
    if summation.slip is Slip.UNKNOWN:
        summation = job.summation(task)
    if not isinstance(change.system.burgers, SymbolicZero):
        summation = summation.for_any_slip()
    tangent, valid = _tangent(job, summation, task, found, varied_leaves(change))
    if not is_traced(valid) and not np.asarray(valid).all():
        _warn(np.asarray(valid))
    return (found[0] if recording.record_length else found), tangent


@partial(tuned_jit, statics=2)
def _tangent(
    job: Job, summation: Summation, task: Any, found: Any, varied: dict[int, Array]
) -> Any:
    """Return the tangent of the result for the `varied` leaves of the task, and if it exists."""

    def of_one(task: Any, found: Any) -> Any:
        return with_known_slip(
            summation, task.system, lambda known: job.differentiable_result(known, task, found)
        )

    def rebuilt(task: Any) -> Any:
        # Keeping nothing for the way back bounds an ensemble's memory, and spares the dispatch of
        # hundreds of residuals outside jit.
        one, fixed = jax.checkpoint(of_one), lax.stop_gradient(found)
        return (
            one(task, fixed)
            if task.system.members is None
            else control.map_members(one, task, fixed)
        )

    return sparse_jvp(rebuilt, task, varied, has_aux=True)[1:]


def _warn(valid: np.ndarray) -> None:
    who = f"members {np.flatnonzero(~valid)[:10].tolist()}" if valid.ndim else "this run"
    warnings.warn(
        f"The derivatives of {who} are NaN. A run in time must reach its end, and a branch must "
        "end in a simple fold. A relaxation must converge, close to a minimum: try a lower tol.",
        RuntimeWarning,
        stacklevel=2,
    )

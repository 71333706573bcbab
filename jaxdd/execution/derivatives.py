"""Carrying tangents and cotangents through a run that has ended, member by member.

A *variation* maps the places of some leaves of a pytree to their tangents or cotangents.
"""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxdd.base.compiling import is_tracing, tuned_jit
from jaxdd.base.control import map_members
from jaxdd.base.derivatives import is_float, of_leaves, sparse_jvp
from jaxdd.base.linear import LinearMap
from jaxdd.base.surroundings import current_contexts, on_cpu, run_within
from jaxdd.base.trees import is_traced, stack, take
from jaxdd.execution.cores import available_cores, one_blas_thread
from jaxdd.simulate.derivatives.failures import REASONS, Failure
from jaxdd.simulate.jobs.job import Job
from jaxdd.sums.choice import Summation, with_known_slip

Variation = dict[int, Any]


def tangent_of(
    job: Job, summation: Summation, task: Any, found: Any, result: Any, varied: Variation
) -> Any:
    """Return the tangent of a result, given those of the task's leaves that are `varied`.

    `found` is what the job of `for_derivative` returned, and `result` is the result in that.
    """
    if is_tracing(task):
        tangents = _warned(*_traced_tangents(job, summation, task, found, varied))
    else:
        places = tuple(varied)

        def forward(inputs: Sequence[Array]) -> list[Array]:
            given = dict(zip(places, inputs, strict=True))
            return _by_member(partial(_tangents, job, summation), task, found, given)

        def backward(cotangents: Variation) -> list[Array]:
            return _by_member(partial(_cotangents, job, summation, places), task, found, cotangents)

        tangents = LinearMap(forward, backward, _floats(result))(list(varied.values()))
    in_order = iter(tangents)
    return jax.tree.map(
        lambda leaf: next(in_order) if is_float(leaf) else np.zeros(leaf.shape, jax.dtypes.float0),
        result,
    )


def _floats(tree: Any) -> list[Array]:
    return list(filter(is_float, jax.tree.leaves(tree)))


def _rebuilt(job: Job, summation: Summation, task: Any, found: Any) -> tuple[list[Array], Array]:
    """Return the real numbers of one member's result with derivatives, and its `Failure`."""
    result, failure = with_known_slip(
        summation, task.system, lambda known: job.differentiable_result(known, task, found)
    )
    return _floats(result), failure


@partial(tuned_jit, statics=2, one_thread=True)
def _tangents(job: Job, summation: Summation, task: Any, found: Any, varied: Variation) -> Any:
    rebuilt = partial(_rebuilt, job, summation)
    return sparse_jvp(lambda task: rebuilt(task, found), task, varied, has_aux=True)[1:]


@partial(tuned_jit, statics=3, one_thread=True)
def _cotangents(
    job: Job, summation: Summation, places: tuple[int, ...], task: Any, found: Any, given: Variation
) -> Any:
    def used(task: Any) -> tuple[Variation, Array]:
        numbers, failure = _rebuilt(job, summation, task, found)
        return {k: numbers[k] for k in given}, failure

    of_varied, values = of_leaves(used, task, places)
    _, pull_back, failure = jax.vjp(of_varied, values, has_aux=True)
    return pull_back(given)[0], failure


@partial(tuned_jit, statics=2)
def _traced_tangents(
    job: Job, summation: Summation, task: Any, found: Any, varied: Variation
) -> Any:
    """Return all members' tangents and failures, in code that JAX can transform further."""
    # Keeping nothing for the way back bounds an ensemble's memory.
    one, fixed = jax.checkpoint(partial(_rebuilt, job, summation)), lax.stop_gradient(found)
    each = one if task.system.members is None else partial(map_members, one)
    return sparse_jvp(lambda task: each(task, fixed), task, varied, has_aux=True)[1:]


def _by_member(carry: Callable[..., Any], task: Any, found: Any, given: Variation) -> list[Array]:
    """Apply `carry` to each member's task, findings and variation: on CPUs, one on each core."""
    members, arguments = task.system.members, (task, found, given)
    with one_blas_thread():
        if members is None:
            return _warned(*jax.block_until_ready(carry(*arguments)))
        if is_tracing(given) or not on_cpu():
            return _warned(*map_members(carry, *arguments))
        on_host, contexts = jax.device_get(arguments), current_contexts()

        def of_member(member: int) -> Any:
            return jax.device_get(run_within(contexts, partial(carry, *take(on_host, member))))

        threads = ThreadPoolExecutor(available_cores())
        try:
            # The first goes alone, so that the program is compiled once. It too needs a new thread:
            # in this one, JAX's backward pass has set a context that makes it another program.
            first = threads.submit(of_member, 0).result()
            others = list(threads.map(of_member, range(1, members)))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
    return _warned(*jax.device_put(stack([first, *others])))


def _warned(numbers: list[Array], failures: Any) -> list[Array]:
    """Say whose derivatives are NaN and why, if that is known by now; pass the numbers on."""
    failures = np.zeros(0) if is_traced(failures) else np.asarray(failures)
    for failure in np.unique(failures[failures != Failure.NONE]):
        members = np.flatnonzero(failures == failure)[:10].tolist()
        who = f"members {members}" if failures.ndim else "this run"
        message = f"The derivatives of {who} are NaN: {REASONS[Failure(failure)]}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return numbers

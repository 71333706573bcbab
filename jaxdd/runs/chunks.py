"""A chunk of steps: the unit between which runs report progress, stop and change members."""

from typing import Any

import numpy as np
from jax import Array

from jaxdd.model.slip import Slip
from jaxdd.simulate.job import Job


def chunk_steps(n: int) -> np.int32:
    """About a second of work or less on one core."""
    return np.int32(np.clip(10**7 // max(n, 1) ** 2, 1, 1000))


def begin(job: Job, slip: Slip, task: Any) -> Any:
    return job.begin(slip, task)


def run_chunk(job: Job, slip: Slip, task: Any, state: Any, budget: Array) -> tuple[Any, Array, Any]:
    """The next state, whether the run has ended, and its result if so."""
    state, ended = job.advance(slip, task, state, budget)
    return state, ended, job.result(slip, task, state)

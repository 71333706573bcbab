"""Why a solver stopped."""

from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jax import Array


class Stop(IntEnum):
    """Every status below zero is that of a run that goes on."""

    RUNNING = -1
    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    UNBOUNDED = 3
    NOT_FINITE = 4


def first_that_holds(*verdicts: tuple[Any, Any]) -> Array:
    """Return the status of the first (condition, status) that is true; else RUNNING."""
    status = jnp.int32(Stop.RUNNING)
    for holds, verdict in reversed(verdicts):
        status = jnp.where(holds, jnp.int32(verdict), status)
    return status

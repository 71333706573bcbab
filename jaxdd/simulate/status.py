"""Why a run ended."""

from enum import IntEnum
from typing import Any

import numpy as np

from jaxdd.solvers.status import Stop


class Status(IntEnum):
    """The numbers are stored in result files; never reuse one."""

    RUNNING = Stop.RUNNING
    CONVERGED = Stop.CONVERGED
    OUT_OF_STEPS = Stop.OUT_OF_STEPS
    STALLED = Stop.STALLED
    UNBOUNDED = Stop.UNBOUNDED
    NOT_FINITE = Stop.NOT_FINITE
    REACHED_TIME = 5
    REACHED_STRAIN = 6
    REACHED_STRESS = 7
    AT_REST = 8
    OUT_OF_EVENTS = 9
    OUT_OF_SLOTS = 10


FINISHED = (Status.REACHED_TIME, Status.REACHED_STRAIN, Status.REACHED_STRESS, Status.AT_REST)
WORDS = {
    Status.CONVERGED: "converged",
    Status.OUT_OF_STEPS: "out of steps",
    Status.STALLED: "stalled at rounding",
    Status.UNBOUNDED: "spreading or flowing without bound",
    Status.NOT_FINITE: "not finite",
    Status.REACHED_TIME: "reached the time",
    Status.REACHED_STRAIN: "reached the strain",
    Status.REACHED_STRESS: "reached the stress",
    Status.AT_REST: "came to rest",
    Status.OUT_OF_EVENTS: "out of room for events",
    Status.OUT_OF_SLOTS: "out of empty slots",
}


def in_words(codes: Any) -> Any:
    """A string, or an array of them."""
    codes = np.asarray(codes)
    words = [WORDS[Status(code)] for code in codes.flat]
    return np.array(words).reshape(codes.shape) if codes.ndim else words[0]

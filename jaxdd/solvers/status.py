"""Why a run ended."""

from enum import IntEnum


class Status(IntEnum):
    """The numbers are stored in result files; never reuse one."""

    RUNNING = -1
    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    UNBOUNDED = 3
    NOT_FINITE = 4


WORDS = {
    Status.CONVERGED: "converged",
    Status.OUT_OF_STEPS: "out of steps",
    Status.STALLED: "stalled at rounding",
    Status.UNBOUNDED: "spreading or flowing without bound",
    Status.NOT_FINITE: "not finite",
}

"""Why a run that has ended may have no derivative."""

from enum import IntEnum


class Failure(IntEnum):
    """The reason that the derivatives of a member are NaN."""

    NONE = 0
    NO_MINIMUM = 1
    NO_FOLD = 2
    NO_END = 3
    RECORD_IS_FULL = 4
    EVENT_HAS_NO_TIME = 5
    LOST_IN_ROUNDING = 6
    STRAYED = 7
    PAUSES = 8


REASONS = {
    Failure.NO_MINIMUM: "the relaxation did not converge close to a minimum; try a lower tol",
    Failure.NO_FOLD: "a branch of stable states did not end in a simple fold",
    Failure.NO_END: "the run did not reach an end that you gave; see its status",
    Failure.RECORD_IS_FULL: "its steps and events did not fit the record; raise max_steps",
    Failure.EVENT_HAS_NO_TIME: (
        "the time of an event has no derivative. Give each Event a time, or a condition that falls "
        "smoothly through zero, in place of is_due"
    ),
    Failure.LOST_IN_ROUNDING: (
        "a dislocation broke free from moves too small for the steps to resolve; lower step_error, "
        "load faster, or use float64"
    ),
    Failure.STRAYED: (
        "the same steps, taken again, went another way, since the motion magnifies rounding. If it "
        "is chaotic, shorten the run, or take differences over an ensemble; else load faster"
    ),
    Failure.PAUSES: "a ramp that pauses has no derivative",
}

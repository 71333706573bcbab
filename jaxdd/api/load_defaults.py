"""The defaults of `history` and `max_steps`, which grow with the test."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdd.base.trees import is_traced
from jaxdd.base.warning import warn_user
from jaxdd.loading.legs import RampTo
from jaxdd.loading.protocol import Protocol, longest_step_of
from jaxdd.loading.quasi_static import Steps
from jaxdd.loading.timed import Ramp


class DefaultInt(int):
    """A count that the user left alone, so that a long test may raise it."""


HISTORY, MAX_STEPS = DefaultInt(256), DefaultInt(100_000)
_POINTS_OF_A_LEG = 8  # in the history of a test with more legs than the default has points
_MOST_UNASKED = 10**8  # steps of one leg; more would take hours, and likely come of a wrong unit


def history_for(legs: int) -> int:
    """Return the default history of a test with so many legs. It holds the end of each."""
    return int(HISTORY) if legs < HISTORY else _POINTS_OF_A_LEG * legs + 1


def max_steps_for(
    legs: Sequence[Protocol], dt: float | None, saved_times: int, start: tuple[Any, Any]
) -> int:
    """Return the default limit: for each leg 100,000 steps, or twice those it is known to need.

    Args:
        legs: the protocols of the test.
        dt: the longest time step, if the method or the noise fixes one.
        saved_times: how many times the curves are saved at; each ends a step.
        start: the stress and the total strain that the first leg finds, of one member or of each.
    """
    if is_traced(legs, start):
        return min(MAX_STEPS * len(legs), np.iinfo(np.int32).max)
    (stress, strain), total = map(np.asarray, start), 0
    for leg in legs:
        needed = _steps_needed(leg, _duration(leg, stress, strain), dt)
        if needed > _MOST_UNASKED:
            warn_user(
                f"{type(leg).__name__} needs about {needed:.2g} steps, and will run out of the "
                "default. Check the units of its rate and of the time step, or give max_steps."
            )
            needed = 0
        total += max(MAX_STEPS, 2 * math.ceil(needed + saved_times / len(legs)))
        # Where a leg sets neither, the last known value serves as an estimate.
        stress = _target(leg, "stress" if isinstance(leg, RampTo) else "to_stress", stress)
        strain = _target(leg, "to_strain", strain)
    return min(total, np.iinfo(np.int32).max)


def _steps_needed(leg: Any, duration: Any, dt: float | None) -> float:
    """Return the fewest steps that bring all members to a leg's end; 0 if it may come any time."""
    if np.isfinite(leg.until_strain).any() or np.isfinite(leg.until_speed).any():
        return 0
    if isinstance(leg, Steps):
        return np.abs(leg.until_stress / leg.step).max()
    longest = np.minimum(dt or math.inf, longest_step_of(leg))
    return np.max(duration / longest) if np.isfinite(duration).all() else 0


def _duration(leg: Any, stress: np.ndarray, strain: np.ndarray) -> Any:
    """Return the time that a leg takes from this state; infinite if only the run can tell."""
    if isinstance(leg, RampTo):
        return np.abs(leg.stress - stress) / leg.rate
    if isinstance(leg, Ramp):
        return np.minimum(np.abs((leg.until_stress - stress) / leg.rate), leg.until_time)
    if hasattr(leg, "to_strain"):
        return np.abs(leg.to_strain - strain) / leg.rate
    return leg.until_time


def _target(leg: Any, name: str, otherwise: np.ndarray) -> np.ndarray:
    target = getattr(leg, name, math.inf)
    return np.asarray(target) if np.isfinite(target).all() else otherwise

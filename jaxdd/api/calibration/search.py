"""The search for the best parameters: by Gauss–Newton steps, or by an optimiser of optax."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdd.analysis.least_squares import Regression, Specimens
from jaxdd.api.calibration.simulations import DIFFERENCE_STEP, Simulations, UnusableValuesError

_LONGEST_STEP = np.log(1.6)
_SHORTER_STEPS = 1, 0.5, 0.25
_CLOSE_ENOUGH = 0.2  # of a parameter's error
_FINEST_STEP = 1e-3  # of a logarithm

# From a point and the regression there to the next point; None if there is no better one.
Advance = Callable[[np.ndarray, Regression], np.ndarray | None]


class Found(NamedTuple):
    point: np.ndarray
    regression: Regression
    converged: bool


def search(
    runs: Simulations,
    specimens: Sequence[Specimens],
    point: np.ndarray,
    advance: Advance,
    steps: int,
) -> Found:
    """Advance until the step that is left is small against the parameters' errors.

    Slopes cost two runs for each parameter, so they are renewed only after a long move, and before
    the search ends far from where they were taken.
    """
    slopes, taken_at, is_stuck = runs.slopes(point), point, False
    while True:
        here = Regression(runs.means(point), slopes, specimens)
        left = np.abs(here.step) / np.maximum(here.scatter_errors, _FINEST_STEP / _CLOSE_ENOUGH)
        ends = is_stuck or not steps or left.max() <= _CLOSE_ENOUGH
        moved = np.abs(point - taken_at).max()
        if moved > (DIFFERENCE_STEP if ends else 3 * DIFFERENCE_STEP):
            slopes, taken_at, is_stuck = runs.slopes(point), point, False
        elif ends:
            # The misfit is rough where events come and go, so a short step may gain nothing.
            return Found(point, here, bool(left.max() <= (1 if is_stuck else _CLOSE_ENOUGH)))
        else:
            following, steps = advance(point, here), steps - 1
            point, is_stuck = point if following is None else following, following is None


def _first_usable(
    runs: Simulations, point: np.ndarray, step: np.ndarray, most_misfit: float
) -> np.ndarray | None:
    for part in _SHORTER_STEPS:
        try:
            if runs.misfit(point + part * step) < most_misfit:
                return point + part * step
        except UnusableValuesError:
            continue
    return None


def gauss_newton(runs: Simulations) -> Advance:
    def advance(point: np.ndarray, here: Regression) -> np.ndarray | None:
        step = here.step * min(1, _LONGEST_STEP / np.abs(here.step).max())
        return _first_usable(runs, point, step, runs.misfit(point))

    return advance


def by_optax(runs: Simulations, optimiser: Any, first: np.ndarray) -> Advance:
    """Follow the gradient along the members' paths; where there is none, that by differences."""
    import optax

    if not isinstance(optimiser, optax.GradientTransformation):
        raise TypeError(f"optimiser must be one such as optax.adam(0.05), not {optimiser!r:.60}.")
    optimiser = optax.with_extra_args_support(optimiser)
    state = optimiser.init(first)
    try:
        optimiser.update(first, state, first, value=1.0)
    except TypeError as error:
        raise TypeError(
            f"optimiser may use the misfit and its gradient, but cannot search along lines: {error}"
        ) from None

    def advance(point: np.ndarray, here: Regression) -> np.ndarray | None:
        nonlocal state
        gradient = runs.gradient(point)
        if not np.isfinite(gradient).all():
            gradient = -2 * here.residuals @ runs.slopes(point).mean(axis=0) / len(here.residuals)
        gradient = np.where(here.is_free, gradient, 0)
        step, state = optimiser.update(gradient, state, point, value=runs.misfit(point))
        return _first_usable(runs, point, np.where(here.is_free, step, 0), np.inf)

    return advance

"""How the mean over an ensemble changes with a parameter, by two methods that check each other."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from jaxdd.analysis.estimates import Estimate, ensemble_mean
from jaxdd.base.checks import finite, positive
from jaxdd.base.types import Number, Numbers

_CONFIDENCE = 0.99  # of the interval for the mean gap between derivatives and differences
_CURVATURE = 0.02  # of the slope; a finite step may change it by so much
_MOST_SCATTER = 3  # times that of the differences, at which the paths say little


@dataclass(frozen=True)
class Sensitivity:
    """The result of `sensitivity`: the slope of an ensemble's mean by one parameter.

    Attributes:
        along_paths: the mean of the members' derivatives, with its error.
        by_differences: the mean of their central differences, with its error.
        doubt: why the first is not to be trusted; "" if the two agree.
    """

    along_paths: Estimate
    by_differences: Estimate
    doubt: str

    @property
    def agree(self) -> bool:
        """Whether the derivative along the paths can stand in for the differences."""
        return not self.doubt

    def __repr__(self) -> str:
        verdict = f"They disagree: {self.doubt}." if self.doubt else "They agree."
        return (
            f"Along the paths {self.along_paths}; by differences {self.by_differences}. {verdict}"
        )


def sensitivity(function: Callable[[Number], Numbers], at: Number, step: Number) -> Sensitivity:
    """Find the slope of an ensemble's mean by a parameter, along the paths and by differences.

    A derivative along a path misses the jumps where other events take place, and chaos makes it
    scatter. Differences over a wide step see the jumps, but cost two runs for each parameter.

    Args:
        function: from the parameter to a value for each member, (members,) or (members, K). It must
            use the same seeds every time, as `Crystal.replace` does.
        at: the value of the parameter.
        step: the differences are taken at this distance to each side. Some percent of `at` suits a
            crystal.

    Returns:
        Both slopes with their errors, and whether they `agree`.

    Examples:
        >>> strengths = np.array([0.9, 1.0, 1.2])
        >>> dd.sensitivity(lambda scale: scale**2 * strengths, at=1.0, step=0.05)
        Along the paths 2.067 ± 0.18; by differences 2.067 ± 0.18. They agree.
    """
    at, step = finite("at", at), positive("step", step)
    above, below = (np.asarray(function(at + each), float) for each in (step, -step))
    if above.ndim == 0 or len(above) < 2:
        raise ValueError(
            "function must return a value for each of two or more members, but returns the shape "
            f"{above.shape}. Leave the mean to sensitivity."
        )
    paths = np.asarray(jax.jvp(function, (at,), (1.0,))[1], float)
    differences = (above - below) / (2 * step)
    both = ensemble_mean(paths), ensemble_mean(differences)
    return Sensitivity(*both, _doubt(paths, differences))


def _doubt(paths: np.ndarray, differences: np.ndarray) -> str:
    """Compare the two slopes member by member, so that the scatter that they share cancels."""
    from scipy.stats import t

    if lacking := np.sum(~np.isfinite(paths - differences).reshape(len(paths), -1).all(axis=1)):
        return f"{lacking} of {len(paths)} members lack a slope"
    gap, wide = ensemble_mean(paths - differences), ensemble_mean(differences)
    margin = _CURVATURE * np.abs(wide.mean) + 1e-9 * np.abs(differences).max()
    if np.any(ensemble_mean(paths).error > _MOST_SCATTER * wide.error + margin):
        return "the derivatives scatter far more than the differences, as in chaos"
    errors = t.isf((1 - _CONFIDENCE) / 2 / np.size(gap.mean), len(paths) - 1)
    if np.any(np.abs(gap.mean) > errors * gap.error + margin):
        return "the derivatives miss jumps, where events come or go; or the step is too wide"
    return ""

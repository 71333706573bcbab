"""Means over the members of an ensemble, with their error bars."""

from dataclasses import dataclass

import numpy as np

from jaxdd.base.checks import real_array
from jaxdd.base.parts import describe
from jaxdd.base.trees import is_traced, numpy_for
from jaxdd.base.types import Floats, Numbers
from jaxdd.base.warning import warn_user


@dataclass(frozen=True)
class Estimate:
    """The result of `ensemble_mean`.

    Attributes:
        mean: over the members; a number, or an array such as a curve.
        error: its standard error, of the same shape; NaN with fewer than two members.
        members: how many went into each entry.
    """

    mean: Floats
    error: Floats
    members: Floats

    def __repr__(self) -> str:
        if np.ndim(self.mean) or is_traced(self.mean):
            return f"Estimate(mean={describe(self.mean, 4)}, error={describe(self.error, 2)})"
        return f"{self.mean:.4g} ± {self.error:.2g}"


def ensemble_mean(values: Numbers) -> Estimate:
    """Return the mean of anything that each member has, with its standard error.

    Members are taken as independent. A NaN, as of a member that did not yield, is left out with a
    warning, since that may bias the mean.

    Args:
        values: (members, ...), such as `run.yield_stress()` or `run.mean_stress(strains=...)`. The
            points of curves must be the same for all members, as they are with `times`.

    Returns:
        The `mean`, its `error`, and the number of `members` in it.

    Examples:
        >>> dd.ensemble_mean([48.0, 50.0, 55.0])
        51 ± 2.1
    """
    values = real_array("values", values)
    if values.ndim == 0 or len(values) == 0:
        raise ValueError(f"values must have a row for each member, but has shape {values.shape}.")
    xp = numpy_for(values)
    is_known = ~xp.isnan(values)
    if not is_traced(is_known) and not is_known.all():
        lacking = np.flatnonzero(~np.asarray(is_known).reshape(len(values), -1).all(axis=1))
        warn_user(
            f"{len(lacking)} of {len(values)} members have NaN, which the mean leaves out; the "
            f"first are {lacking[:10].tolist()}."
        )
    count = is_known.sum(axis=0)
    mean = xp.where(is_known, values, 0).sum(axis=0) / xp.where(count > 0, count, np.nan)
    squares = (xp.where(is_known, values - mean, 0) ** 2).sum(axis=0)
    return Estimate(
        mean, xp.sqrt(squares / xp.where(count > 1, count * (count - 1), np.nan)), count
    )

"""The distributions of the strengths of sources and obstacles."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxdd.base.trees import is_traced, numpy_for, values_of

DISTRIBUTIONS = ("normal", "lognormal", "uniform")
_CUT = 3  # standard deviations, at which the normal distribution ends


class Strengths(NamedTuple):
    """A distribution, whose mean and standard deviation may be traced."""

    kind: str
    distribution: str
    mean: Any
    spread: Any

    def at(self, chance: np.ndarray) -> Any:
        """Return the strengths below which these shares of all lie."""
        from scipy.special import ndtr, ndtri

        ratio = self.spread / self.mean
        if self.distribution == "lognormal":
            xp = numpy_for(ratio)
            variance = (xp if is_traced(ratio) else math).log1p(ratio**2)
            # At no spread, the root of the variance has the slope of the ratio.
            deviation = xp.where(ratio > 0, xp.sqrt(xp.where(ratio > 0, variance, 1)), ratio)
            return self.mean * xp.exp(deviation * ndtri(chance) - variance / 2)
        reach, known = _CUT if self.distribution == "normal" else math.sqrt(3), values_of(ratio)
        if chance.size and not is_traced(known) and reach * known >= 1:
            raise ValueError(
                f"With a {self.kind}_spread of {known:.0%} of the {self.kind}_strength, some would "
                'have no strength; lower it, or choose the distribution "lognormal".'
            )
        if self.distribution == "uniform":
            return self.mean + self.spread * reach * (2 * chance - 1)
        return self.mean + self.spread * ndtri(ndtr(-_CUT) + chance * (1 - 2 * ndtr(-_CUT)))

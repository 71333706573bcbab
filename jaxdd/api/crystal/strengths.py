"""The distributions of the strengths of sources and obstacles."""

import math
from typing import NamedTuple

import numpy as np

DISTRIBUTIONS = ("normal", "lognormal", "uniform")
_CUT = 3  # standard deviations, at which the normal distribution ends


class Strengths(NamedTuple):
    kind: str
    distribution: str
    mean: float
    spread: float

    def drawn(self, random: np.random.Generator, count: int) -> np.ndarray:
        from scipy.special import ndtr, ndtri

        chance, ratio = random.random(count), self.spread / self.mean
        if self.distribution == "lognormal":
            variance = math.log1p(ratio**2)
            return self.mean * np.exp(math.sqrt(variance) * ndtri(chance) - variance / 2)
        reach = _CUT if self.distribution == "normal" else math.sqrt(3)
        if count and reach * ratio >= 1:
            raise ValueError(
                f"With a {self.kind}_spread of {ratio:.0%} of the {self.kind}_strength, some would "
                'have no strength; lower it, or choose the distribution "lognormal".'
            )
        if self.distribution == "uniform":
            return self.mean + self.spread * reach * (2 * chance - 1)
        return self.mean + self.spread * ndtri(ndtr(-_CUT) + chance * (1 - 2 * ndtr(-_CUT)))

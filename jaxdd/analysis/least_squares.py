"""Least squares for a model that is the mean of an ensemble, with honest uncertainties.

All intervals weigh the same. Their residuals are far from independent, since a weak crystal is weak
throughout its test. So a parameter's error comes from applying the fit's own linear estimator to
each member and each specimen, and needs no inverse of a covariance that few of them would blur.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

LARGEST_ERROR = 0.5  # of a logarithm; a parameter with more counts as undetermined
_RANGE_OF_UNDETERMINED = np.log(2)  # by which such a parameter may be off
_CLEAR_SLOPE = 3  # standard errors; a smaller slope may be mere chaos
_CHANCE = 0.01  # below which a misfit is no longer taken for scatter


class Specimens(NamedTuple):
    """The measurements of one experiment.

    Attributes:
        means: (specimens, intervals).
        noise: (intervals,), the variance that the machine adds to one specimen's means.
        scatter_as_members: each is one draw from the simulated ensemble.
    """

    means: np.ndarray
    noise: np.ndarray
    scatter_as_members: bool


class Regression:
    """A fit, linearised about one point.

    Args:
        members: (N, K), each member's means over the intervals of all experiments.
        slopes: (N, K, P), their derivatives by the parameters.
        specimens: of each experiment.

    Attributes:
        is_free: (P,), the parameters that the data determine. The others are to be held.
        step: (P,), the Gauss–Newton step; zero for those that are held.
        covariance: (P, P), of the free parameters, which includes not knowing the others.
        excess: the misfit that the step would leave, over that which scatter explains; 1 unless
            that is beyond chance.
    """

    def __init__(
        self, members: np.ndarray, slopes: np.ndarray, specimens: Sequence[Specimens]
    ) -> None:
        self._slopes, self._jacobian = slopes, slopes.mean(axis=0)
        self._scatter = _covariance_of_residuals(members, specimens)
        self._members = len(members)
        measured = np.concatenate([each.means.mean(axis=0) for each in specimens])
        self.residuals = measured - members.mean(axis=0)
        self.is_free = np.ones(slopes.shape[-1], bool)
        while self.is_free.any() and (doubts := self._doubts()).max() > 1:
            self.is_free[np.flatnonzero(self.is_free)[np.argmax(doubts)]] = False
        estimator = self._estimator()
        self.step, self.excess = estimator @ self.residuals, self._excess(estimator)
        self.scatter_errors = np.sqrt(np.diag(estimator @ self._scatter @ estimator.T).clip(0))
        self.covariance = self.excess * estimator @ self._scatter @ estimator.T
        for held in np.flatnonzero(~self.is_free):
            self.covariance += _RANGE_OF_UNDETERMINED**2 * _square_of_mean(
                slopes[..., held] @ estimator.T
            )

    def _estimator(self) -> np.ndarray:
        """Return the (P, K) matrix that turns residuals into changes of the free parameters."""
        estimator = np.zeros(self._jacobian.shape[::-1])
        estimator[self.is_free] = np.linalg.pinv(self._jacobian[:, self.is_free])
        return estimator

    def _doubts(self) -> np.ndarray:
        """Return for each free parameter a number that is above 1 if the data do not fix it."""
        found, jacobian = [], self._jacobian
        for k in np.flatnonzero(self.is_free):
            others = jacobian[:, self.is_free & (np.arange(len(self.is_free)) != k)]
            # Only that part of its effect tells of it which the others cannot imitate.
            own = self._slopes[..., k] - self._slopes[..., k] @ others @ np.linalg.pinv(others)
            mean = own.mean(axis=0)
            if (square := mean @ mean) <= 1e-16 * np.sum(jacobian**2):
                found.append(np.inf)
                continue
            error = np.sqrt(max(mean @ self._scatter @ mean, 0)) / square
            blur = np.sqrt(own.var(axis=0, ddof=1).sum() / len(own) / square)
            found.append(max(error / LARGEST_ERROR, _CLEAR_SLOPE * blur))
        return np.array(found)

    def _excess(self, estimator: np.ndarray) -> float:
        """Compare what the step leaves of the misfit with its expectation, by an F test."""
        from scipy.stats import f

        leaves = np.eye(len(self.residuals)) - self._jacobian @ estimator
        left, scatter = leaves @ self.residuals, leaves @ self._scatter @ leaves.T
        expected = np.trace(scatter)
        if expected <= 1e-12 * np.trace(self._scatter):  # as many parameters as intervals
            return 1.0
        freedom = expected**2 / np.sum(scatter**2)  # after Satterthwaite
        ratio = left @ left / expected
        return ratio if f.sf(ratio, freedom, freedom * (self._members - 1)) < _CHANCE else 1.0


def _covariance(rows: np.ndarray) -> np.ndarray:
    deviations = rows - rows.mean(axis=0)
    return deviations.T @ deviations / max(len(rows) - 1, 1)


def _covariance_of_residuals(members: np.ndarray, specimens: Sequence[Specimens]) -> np.ndarray:
    """Return the (K, K) covariance of the mean over the specimens less that over the members."""
    of_members, first = _covariance(members), 0
    total = of_members / len(members)
    for means, noise, scatter_as_members in specimens:
        own = slice(first, first := first + len(noise))
        expected = np.diag(noise) + scatter_as_members * of_members[own, own]
        # Specimens that scatter more than expected count as they are.
        seen = _covariance(means)
        total[own, own] += max(expected, seen, key=np.trace) / len(means)
    return total


def _square_of_mean(rows: np.ndarray) -> np.ndarray:
    """Return the outer square of the rows' mean, less what their scatter adds to it."""
    mean = rows.mean(axis=0)
    values, vectors = np.linalg.eigh(np.outer(mean, mean) - _covariance(rows) / len(rows))
    return vectors * values.clip(0) @ vectors.T

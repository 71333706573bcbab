"""A power law with a cut-off, fitted by maximum likelihood."""

from dataclasses import dataclass

import numpy as np

from jaxdd.base.checks import positive, real_array
from jaxdd.base.types import Numbers

_FEWEST = 10
_FARTHEST_CUTOFF = 1e6  # times the largest value


@dataclass(frozen=True)
class PowerLawFit:
    """The result of `fit_power_law`: p(s) ∝ s^−exponent·exp(−(s/cutoff)^sharpness).

    Attributes:
        exponent: the fitted exponent.
        exponent_error: the standard error of the exponent.
        cutoff: the fitted cut-off, in the unit of the values.
        cutoff_error: the standard error of the cut-off.
        minimum: the value from which the law holds.
        sharpness: the exponent in the cut-off, as given.
        count: the number of values included in the fit.
    """

    exponent: float
    exponent_error: float
    cutoff: float
    cutoff_error: float
    minimum: float
    sharpness: float
    count: int

    def density(self, values: Numbers) -> np.ndarray:
        """Return the fitted probability density, normalised above the minimum.

        Args:
            values: where to evaluate the density; an array of any shape.

        Returns:
            The density, in the shape of `values`; zero below the minimum.
        """
        u, u_cutoff = np.log(np.asarray(values) / self.minimum), np.log(self.cutoff / self.minimum)
        log_norm = _moments(self.exponent, u_cutoff, self.sharpness)[0]
        logarithm = -self.exponent * u - np.exp(self.sharpness * (u - u_cutoff)) - log_norm
        return np.where(u >= 0, np.exp(logarithm) / self.minimum, 0)

    def __repr__(self) -> str:
        return (
            f"PowerLawFit(exponent={self.exponent:.3f} ± {self.exponent_error:.3f}, "
            f"cutoff={self.cutoff:.3g} ± {self.cutoff_error:.2g}, from {self.count} values ≥ "
            f"{self.minimum:.3g})"
        )


def fit_power_law(
    values: Numbers, minimum: float, *, sharpness: float = 1.0, groups: Numbers | None = None
) -> PowerLawFit:
    """Fit p(s) ∝ s^−exponent·exp(−(s/cutoff)^sharpness), by maximum likelihood.

    Args:
        values: the sample, of any shape and in any unit.
        minimum: the smallest value included in the fit.
        sharpness: the exponent in the cut-off; it is not fitted.
        groups: a label for each value, such as its member. The errors then also allow for
            correlation within each group, and the larger estimate is given. Without it, the values
            count as independent.

    Returns:
        The `exponent` and the `cutoff`, with their errors.

    Examples:
        >>> sizes = np.random.default_rng(0).gamma(0.5, 100, 100_000)
        >>> fit = dd.fit_power_law(sizes, minimum=0.1)
        >>> print(f"{fit.exponent:.1f}, {fit.cutoff:.0e}")
        0.5, 1e+02
    """
    from scipy.optimize import minimize

    values, minimum = real_array("values", values).ravel(), positive("minimum", minimum)
    sharpness = positive("sharpness", sharpness)
    if not np.isfinite(values).all():
        raise ValueError("values must be finite, but holds NaN or infinity.")
    groups = None if groups is None else np.asarray(groups).ravel()
    if groups is not None and len(groups) != len(values):
        raise ValueError(f"groups must have one label for each of the {len(values)} values.")
    u = np.log(values[values >= minimum] / minimum)
    if len(np.unique(u)) < _FEWEST:
        raise ValueError(
            f"A fit needs {_FEWEST} different values of at least {minimum:g}, but has "
            f"{len(np.unique(u))}."
        )

    def cost(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        exponent, u_cutoff = parameters
        log_norm, mean, _ = _moments(exponent, u_cutoff, sharpness)
        found = _statistics(u, u_cutoff, sharpness).mean(axis=1)
        return exponent * found[0] + found[1] + log_norm, (found - mean) * [1, -sharpness]

    bounds = [(-20, 20), (-5, u.max() + np.log(_FARTHEST_CUTOFF))]
    options = {"ftol": 1e-15, "gtol": 1e-8}
    best = minimize(cost, [1.0, u.max()], jac=True, bounds=bounds, options=options)
    exponent, u_cutoff = best.x
    if abs(best.jac[0]) > 1e-4 or abs(exponent) >= 20:
        raise ValueError("The fit did not converge: these values do not follow such a law.")

    # The law is an exponential family, so its information is the covariance of its statistics.
    _, mean, covariance = _moments(exponent, u_cutoff, sharpness)
    inverse = np.linalg.inv(len(u) * covariance)
    variances = np.diagonal(inverse)
    if groups is not None:
        labels = np.unique(groups[values >= minimum], return_inverse=True)[1]
        scores = [
            np.bincount(labels, row) for row in _statistics(u, u_cutoff, sharpness) - mean[:, None]
        ]
        variances = np.maximum(variances, np.sum((inverse @ scores) ** 2, axis=1))
    errors, cutoff = np.sqrt(variances), minimum * np.exp(u_cutoff)
    spread = float(cutoff * errors[1] / sharpness)
    return PowerLawFit(
        float(exponent), float(errors[0]), float(cutoff), spread, minimum, sharpness, len(u)
    )


def _statistics(u: np.ndarray, u_cutoff: float, sharpness: float) -> np.ndarray:
    """Return the two sufficient statistics at u = ln(s/minimum); `u_cutoff` is the cut-off's u."""
    return np.stack([u, np.exp(sharpness * (u - u_cutoff))])


def _moments(
    exponent: float, u_cutoff: float, sharpness: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the log of the normalising constant, and the mean and covariance of `_statistics`."""
    from scipy.special import logsumexp

    end = np.logaddexp(0, u_cutoff + np.log(100 + 100 / sharpness) / sharpness)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    width = end / 200
    u = width * (np.arange(200)[:, None] + (nodes + 1) / 2).ravel()
    statistics = _statistics(u, u_cutoff, sharpness)
    terms = (1 - exponent) * u - statistics[1] + np.log(np.tile(weights, 200) * width / 2)
    log_norm = logsumexp(terms)
    chances = np.exp(terms - log_norm)
    return log_norm, statistics @ chances, np.cov(statistics, aweights=chances, ddof=0)

"""A stress–strain curve from the laboratory."""

from dataclasses import dataclass

import numpy as np

from jaxdd.base.checks import real_array
from jaxdd.base.types import Floats, Numbers

_ELASTIC_PART = 0.1, 0.4  # of the highest stress: above the toe, and below the yield
_FEWEST_ELASTIC_POINTS = 4


@dataclass(frozen=True, eq=False, init=False)
class MeasuredCurve:
    """The stress–strain curve of one specimen, for `calibrate`. `read_curves` gives these.

    Args:
        strain: (P,), the total strain as a pure number, in the order in which it was recorded.
        stress: (P,), in MPa.
        name: of the specimen, for figures and messages.

    Examples:
        >>> dd.MeasuredCurve([0, 0.002, 0.004], [0, 50, 54], "first")
        MeasuredCurve('first', 3 points, to a strain of 0.004 and 54 MPa)
    """

    strain: np.ndarray
    stress: np.ndarray
    name: str

    def __init__(self, strain: Numbers, stress: Numbers, name: str = "") -> None:
        x, y = (
            np.array(real_array(*each), float) for each in (("strain", strain), ("stress", stress))
        )
        whose = f"The curve {name!r:.60}" if name else "A curve"
        if x.ndim != 1 or x.shape != y.shape or len(x) < 2:
            raise ValueError(
                f"{whose} needs a strain and a stress for each of two or more points, but they "
                f"have the shapes {x.shape} and {y.shape}."
            )
        if not np.isfinite([x, y]).all():
            point = np.flatnonzero(~np.isfinite(x + y))[0]
            raise ValueError(f"{whose} must be finite, but its point {point} is not.")
        if not np.ptp(x):
            raise ValueError(f"{whose} has the same strain at every point.")
        vars(self).update(strain=x, stress=y, name=str(name))

    def mean_stress(self, *, strains: Numbers) -> Floats:
        """The means of the stress over intervals of strain, as `Evolution.mean_stress` takes them.

        Args:
            strains: the K + 1 edges of the intervals, where the curve first passes each.

        Returns:
            (K,), in MPa; NaN for an interval that the curve does not cover.

        Examples:
            >>> curve = dd.MeasuredCurve([0, 0.002, 0.004], [0, 50, 54])
            >>> print(curve.mean_stress(strains=[0, 0.002, 0.004]))
            [25. 52.]
        """
        edges, x, y = np.array(real_array("strains", strains), float), self.strain, self.stress
        if edges.ndim != 1 or len(edges) < 2 or not np.diff(edges).all():
            raise ValueError("strains must be two or more edges, each unlike the one before.")
        work = np.append(0, np.cumsum(np.diff(x) * (y[1:] + y[:-1]) / 2))
        low, high = np.minimum(x[:-1], x[1:]), np.maximum(x[:-1], x[1:])

        def work_until(edge: float) -> float:
            slack = 1e-9 * abs(edge)
            for k in np.flatnonzero((low - slack <= edge) & (edge <= high + slack) & (low < high)):
                stress = y[k] + (y[k + 1] - y[k]) * (edge - x[k]) / (x[k + 1] - x[k])
                return work[k] + (edge - x[k]) * (y[k] + stress) / 2
            return np.nan

        return np.diff([work_until(edge) for edge in edges]) / np.diff(edges)

    def __repr__(self) -> str:
        name = f"{self.name!r}, " if self.name else ""
        return (
            f"MeasuredCurve({name}{len(self.strain)} points, to a strain of "
            f"{extreme(self.strain):.3g} and {extreme(self.stress):.3g} MPa)"
        )


def extreme(values: np.ndarray) -> float:
    """Return the value that lies farthest from zero."""
    return float(values[np.argmax(np.abs(values))])


def headed(curve: MeasuredCurve, sign: float) -> MeasuredCurve:
    """Give a curve's strain and stress this sign, since machines count compression either way."""
    x, y = (sign * np.sign(extreme(each) or 1) * each for each in (curve.strain, curve.stress))
    return MeasuredCurve(x, y, curve.name)


def variance_of_means(curve: MeasuredCurve, edges: np.ndarray) -> np.ndarray:
    """Estimate the variance that white noise gives to the mean stress between rising edges.

    The noise is read from second differences, by their median, which ignores load drops.
    """
    if len(curve.stress) < 3:
        return np.zeros(len(edges) - 1)
    deviation = np.median(np.abs(np.diff(curve.stress, 2))) / (0.6745 * 6**0.5)
    return deviation**2 / np.maximum(np.histogram(curve.strain, edges)[0], 1)


def first_slope(curve: MeasuredCurve) -> tuple[float, float]:
    """Return the elastic slope of a rising curve and its error, in MPa; NaN if it shows none."""
    from scipy.stats import linregress

    low, high = np.multiply(_ELASTIC_PART, curve.stress.max())
    part = slice(np.argmax(curve.stress >= low), np.argmax(curve.stress > high))
    if len(np.unique(curve.strain[part])) < _FEWEST_ELASTIC_POINTS:
        return np.nan, np.nan
    line = linregress(curve.strain[part], curve.stress[part])
    return line.slope, line.stderr

"""The avalanches of a run or an ensemble, and their distributions."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxdd.analysis.power_law import PowerLawFit, fit_power_law
from jaxdd.base.checks import one_of, positive, whole_number
from jaxdd.base.quantities import plain
from jaxdd.base.types import Index, Quantity
from jaxdd.results.evolution import Evolution


@dataclass(frozen=True)
class Avalanches:
    """Arrays with one entry for each avalanche. `found[found.stress < 0.02]` selects some.

    Attributes:
        member: the ensemble member in which the avalanche occurred.
        stress: the applied stress at its start, in D.
        size: the slipped area times b, which is its |strain| times the system's area; in b².
        energy: the energy it dissipated, in Db²; None if it was found by a speed threshold.
        duration: its time above the threshold, in B/D; None in a quasi-static run, which has no
            time.
    """

    member: np.ndarray
    stress: np.ndarray
    size: np.ndarray
    energy: np.ndarray | None
    duration: np.ndarray | None

    def __len__(self) -> int:
        return len(self.size)

    def __getitem__(self, index: Index) -> Self:
        columns = (a if a is None else np.atleast_1d(a[index]) for a in vars(self).values())
        return type(self)(*columns)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        sizes = f", size={self.size.min():.3g} to {self.size.max():.3g}" if len(self) else ""
        return f"Avalanches({len(self)} in {len(np.unique(self.member))} members{sizes})"

    def distribution(self, quantity: str = "size", per_decade: int = 4) -> tuple[np.ndarray, ...]:
        """Return the histogram of a quantity, in logarithmic bins.

        Args:
            quantity: "size", "duration" or "energy".
            per_decade: the number of bins per decade.

        Returns:
            The centres of the bins that are not empty, the probability density in each, and its
            error.
        """
        values = self._values(quantity)
        per_decade = whole_number("per_decade", per_decade, 1, 1000)
        bins = np.floor(per_decade * np.log10(values[values > 0])).astype(int)
        bins, counts = np.unique(bins, return_counts=True)
        low, high = 10 ** (bins / per_decade), 10 ** ((bins + 1) / per_decade)
        normalisation = len(values) * (high - low)
        return np.sqrt(low * high), counts / normalisation, np.sqrt(counts) / normalisation

    def fit(self, minimum: float, quantity: str = "size", *, sharpness: float = 1.0) -> PowerLawFit:
        """Fit a power law with a cut-off; the errors allow for correlation within a member.

        Args:
            minimum: the smallest value included in the fit, in the unit of the quantity.
            quantity: "size", "duration" or "energy".
            sharpness: the exponent in the cut-off, as in `fit_power_law`; it is not fitted.

        Returns:
            The `exponent` and the `cutoff`, with their errors.
        """
        values = self._values(quantity)
        return fit_power_law(values, minimum, sharpness=sharpness, groups=self.member)

    def _values(self, quantity: str) -> np.ndarray:
        values = getattr(self, one_of("quantity", quantity, ("size", "duration", "energy")))
        if values is None:
            source = "a run in time" if quantity == "duration" else "a quasi-static run"
            raise ValueError(f"Only the avalanches of {source} have a {quantity}.")
        if len(values) == 0:
            raise ValueError("There are no avalanches.")
        return values


def avalanches(result: Evolution, threshold: Quantity | None = None) -> Avalanches:
    """Return the avalanches of a quasi-static run or of a run in time.

    A quasi-static run lists its own events. In a run in time, an avalanche is an interval in which
    the mean speed exceeds `threshold`. These are found on the saved curves, so give that run a
    `history` as long as its steps. An avalanche under way at the start or at the end is left out.

    Args:
        result: the result of `deform` or `evolve`, for a system or an ensemble.
        threshold: for a run in time, the mean speed that an avalanche exceeds, in Db/B.

    Returns:
        The avalanches of all members, with `member`, `stress`, `size`, and `energy` or `duration`.
        Their `fit` and `distribution` give the statistics.

    Examples:
        >>> run = dd.deform(dd.random_ensemble(4, 8), dd.QuasiStatic())
        >>> len(dd.avalanches(run)) == int(run.events.count.sum())
        True
    """
    if not isinstance(result, Evolution):
        raise TypeError(f"result must come from deform or evolve, but is {result!r:.60}.")
    area = np.atleast_1d(result.area)
    if result.events is not None:
        if threshold is not None:
            raise ValueError("A quasi-static run lists its avalanches itself; give no threshold.")
        events = result.events
        stress, strain, energy = np.atleast_2d(events.stress, events.strain, events.energy)
        real = np.arange(stress.shape[1]) < np.atleast_1d(events.count)[:, None]
        member = np.nonzero(real)[0]
        return Avalanches(
            member, stress[real], np.abs(strain[real]) * area[member], energy[real], None
        )
    if not np.any(result.end_time):
        raise ValueError("Avalanches need a quasi-static run, or a run in time.")
    if threshold is None:
        raise ValueError("A run in time needs the threshold, a mean speed, to find avalanches.")
    threshold = plain("threshold", threshold, "D b/B", result.system.material)
    return _above_threshold(result, positive("threshold", threshold), area)


def _above_threshold(result: Evolution, threshold: float, area: np.ndarray) -> Avalanches:
    curves = np.stack(
        np.atleast_2d(result.time, result.stress, result.strain, result.mean_speed), 1
    )
    rows = []
    samples: list[int] = []
    for member, (time, stress, strain, speed) in enumerate(curves):
        fast = speed > threshold
        edges = np.flatnonzero(np.diff(fast) & np.isfinite(speed[1:]))[int(fast[0]) :]
        edges = edges[: len(edges) // 2 * 2]
        crossings = edges + (threshold - speed[edges]) / (speed[edges + 1] - speed[edges])
        t, tau, gamma = (
            np.interp(crossings, np.arange(len(time)), c) for c in (time, stress, strain)
        )
        size = np.abs(gamma[1::2] - gamma[::2]) * area[member]
        rows.append([np.full(len(size), member), tau[::2], size, t[1::2] - t[::2]])
        samples.extend(edges[1::2] - edges[::2])
    if samples and np.median(samples) < 3 and np.max(result.steps) > curves.shape[-1]:
        warnings.warn(
            "The curves are too coarse for these avalanches: most have one or two saved points. "
            "Run again with a longer history.",
            stacklevel=3,
        )
    members, stress, size, duration = (np.concatenate(column) for column in zip(*rows, strict=True))
    return Avalanches(members, stress, size, None, duration)

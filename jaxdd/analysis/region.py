"""The rectangle that maps and pictures of a system cover."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from jaxdd.base.checks import whole_number
from jaxdd.base.rounding import without_last_bits
from jaxdd.base.trees import values_of
from jaxdd.elasticity.cells.cell import periodic_axes
from jaxdd.mechanisms.mechanism import has_sites
from jaxdd.model.system import System, check_system
from jaxdd.results.outcome import Outcome


@dataclass(frozen=True)
class Region:
    """A rectangle from the corner `low` to `high`, with a flag for each axis that is periodic."""

    low: np.ndarray
    high: np.ndarray
    periodic: np.ndarray
    covered: np.ndarray  # the two corners of the dislocations' bounding box

    @classmethod
    def around(cls, system: System, margin: float = 0.0) -> Self:
        """Return the rectangle that covers a system.

        A periodic axis spans [0, L), or [−L/2, L/2) if that holds more dislocations. An open axis
        spans all dislocations, plus the relative `margin`, but ends at the surfaces of a body.
        """
        positions = present_dislocations(system)[0]
        periodic = np.array(periodic_axes(system.cell))
        periods = np.zeros(2)
        for axis in np.flatnonzero(periodic):
            lengths = np.unique(np.asarray(system.cell.periods()[axis]))
            if len(lengths) > 1:
                raise ValueError("The members have cells of different sizes; pick equal ones.")
            periods[axis] = lengths[0]

        def inside(start: float) -> int:
            return np.sum(np.floor(positions[:, periodic] / periods[periodic] - start) == 0)

        start = max((0.0, -0.5), key=inside) if system.cell._landmarks() is None else 0.0
        landmarks = system.cell._landmarks()
        covered = (
            positions
            if landmarks is None
            else np.vstack([positions, np.reshape(landmarks, (-1, 2))])
        )
        covered = covered if len(covered) else np.zeros((1, 2))
        low, high = covered.min(axis=0), covered.max(axis=0)
        size = np.where(periodic, periods, high - low).max() or 10 * np.max(system.core)
        # Dislocations on one line would leave no area.
        padding = margin * size + np.maximum(size / 4 - (high - low), 0) / 2
        low = np.where(periodic, start * periods, low - padding)
        high = np.where(periodic, (start + 1) * periods, high + padding)
        for k, (lowest, highest) in enumerate(system.cell._bounds()):
            high[k] = high[k] if highest is None else np.max(highest)
            low[k] = low[k] if lowest is None else np.min(lowest)
        return cls(low, high, periodic, np.stack([covered.min(axis=0), covered.max(axis=0)]))

    @classmethod
    def of_run(cls, system: System, runs: Sequence[Outcome], margin: float) -> Self:
        """Return the rectangle that also covers where runs began, had events, and have sites."""
        system = jax.device_get(values_of(system))
        places = [system.positions[system.burgers.any(axis=-1)]]
        for run in jax.device_get(values_of(runs)):
            first = run.system.burgers if run.start_burgers is None else run.start_burgers
            places += [
                each[first.any(axis=-1)] for each in (run.start_positions, run.system.positions)
            ]
            if (log := run.reactions) is not None:
                places.append(log.position[log.mechanism >= 0])
            places += [each.positions.reshape(-1, 2) for each in run.mechanisms if has_sites(each)]
        points = np.concatenate(places)
        if runs:  # the fields of a member that has failed show that by themselves
            points = points[np.isfinite(points).all(axis=1)]
        return cls.around(system._with(positions=points, burgers=np.ones_like(points)), margin)

    def pixel_centres(self, pixels: Any) -> np.ndarray:
        """Return a (ny, nx, 2) grid with so many nearly square pixels along the longer side."""
        counts = whole_number("pixels", pixels, 2, 4096) * self.sides / self.sides.max()
        counts = np.maximum(np.ceil(without_last_bits(counts)), 2)
        x, y = (
            low + side * (np.arange(n) + 0.5) / n
            for low, side, n in zip(self.low, self.sides, counts, strict=True)
        )
        return np.stack(np.meshgrid(x, y), axis=-1)

    @property
    def sides(self) -> np.ndarray:
        return self.high - self.low

    def wrapped(self, positions: np.ndarray) -> np.ndarray:
        return np.where(self.periodic, self.low + (positions - self.low) % self.sides, positions)


def present_dislocations(system: System) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions and Burgers vectors of all members together, without empty slots."""
    burgers = np.asarray(check_system(system).burgers, float)
    present = burgers.any(axis=-1)
    positions = np.asarray(system.positions, float)[present]
    if not np.isfinite(positions).all():
        raise ValueError(
            "Some positions are not finite; leave those members out: result[result.converged]."
        )
    return positions, burgers[present]


def bin_counts(bins: Any) -> list[int]:
    if np.shape(bins) not in ((), (2,)):
        raise ValueError(f"bins must be a number or (nx, ny), but is {bins!r:.60}.")
    return [whole_number("bins", count, 1, 4096) for count in np.broadcast_to(bins, 2).tolist()]

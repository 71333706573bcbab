"""An estimate, made on the host, of whether multipoles would pay for given positions."""

from typing import Any

import numpy as np

from jaxdd.base.derivatives import uneven

_SAMPLES = 2048  # pairs
# A close pair costs more than in the direct sum, and leaves that are close reach beyond the gap.
_MOST_CLOSE = 0.1


def is_crowded(positions: Any, burgers: Any, least_gap: float) -> bool:
    """Return whether so many pairs are within `least_gap` that the direct sum is faster."""
    present = positions[burgers.any(axis=1)]
    if len(present) < 2:
        return False
    picks = (uneven(2 * _SAMPLES, float) * 2**30).astype(int).reshape(2, -1) % len(present)
    with np.errstate(all="ignore"):  # a member whose positions are not finite fails by itself
        distances = np.hypot(*(present[picks[0]] - present[picks[1]]).T)
    return bool(np.mean((distances < least_gap) & (picks[0] != picks[1])) > _MOST_CLOSE)

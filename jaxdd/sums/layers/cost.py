"""Estimates, made on the host, of what the layer sum would cost for given heights.

Costs are in the units of `Layering.cost`.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxdd.sums.layers.stack import PAIR_COST, Layering, layering_for, stacked

_MESH_COST = 580


def cost_of_other_sums(n: int, is_lattice: bool, on_planes: bool) -> float:
    """Return the measured cost of the cheapest other method: the direct sum, or Ewald's.

    `on_planes` means single slip along the rows of images.
    """
    direct = PAIR_COST * 0.4 * n
    if not is_lattice:
        return direct
    return min(direct, _MESH_COST) if on_planes else min(3 * direct, 1.65 * _MESH_COST)


def best_layering(
    arrays: Any, members: Iterable[Any], size: int, accuracy: float, on_planes: bool
) -> tuple[float, Layering]:
    """Return the cost and the best layering of the costliest of these members.

    `arrays` holds the positions, Burgers vectors, core radii and periods.
    """
    positions, burgers, cores, periods = arrays
    worst = []
    for k in members:
        lx, ly = (p if p is None or np.ndim(p) == 0 else p[k] for p in periods)
        swaps = ly is not None and (lx is None or ly < lx)
        length, height = (ly, lx) if swaps else (lx, ly)
        y, present = positions[k][:size, int(not swaps)] / length, burgers[k][:size].any(axis=1)
        core, period = cores[k] / length, height and height / length
        if not (np.isfinite([*y, core, period or 0]).all() and present.any()):
            y, present, core, period = np.zeros(1), np.ones(1, bool), 0, period and 1
        thickness = period or 2 * np.ptp(np.percentile(y[present], [25, 75]))
        # The thickness is rounded coarsely, so that similar systems share their compiled code.
        thickness = 2 ** (round(2 * math.log2(max(thickness, 1 / 16))) / 2)
        found = layering_for(size, accuracy, thickness, float(core), on_planes)
        gap, y = found.least_gap(core, np), y % period if period else y
        y, present = (np.pad(each, (0, size - len(each))) for each in (y, present))
        reach = int(stacked(y, present, period, gap, found.layer, np).reach)
        worst.append((found.cost(reach), found))
    cost, found = max(worst)
    # No reach makes up for a core that is too wide for the cell's own images.
    is_lattice = all(period is not None for period in periods)
    if is_lattice and not np.all(found.least_gap(cores / np.minimum(*periods), np) < 1):
        return math.inf, found
    return cost, found

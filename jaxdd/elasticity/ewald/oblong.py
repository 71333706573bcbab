"""The shape of a long cell, made known to the compiler so that the mesh can have it too.

A cell's sides are values, which cannot shape an array. Users' cells never carry the shape, or
systems with different sides could not be stacked.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxdd.base.trees import is_traced
from jaxdd.elasticity.cells import PeriodicXY
from jaxdd.elasticity.ewald.split import Resolution, resolution_for
from jaxdd.elasticity.system import System, sum_for

MOST_IMAGES = 256  # of a dislocation along the short side that may lie within the cut-off
_FINEST_IN_FLOAT32 = 1e-5


class _Oblong(PeriodicXY):
    aspect: float  # at most the long side over the short one
    sum_used: str
    is_unknown: bool  # the sides are traced, so only the compiled code can tell if the mesh fits
    _static = (*PeriodicXY._static, "aspect", "sum_used", "is_unknown")

    def _sum_for(self, n: int) -> str:
        return self.sum_used


def resolution_of(system: System) -> Resolution:
    accuracy = vars(system.cell)["accuracy"]
    if system.core.dtype != np.float64:
        accuracy = max(accuracy, _FINEST_IN_FLOAT32)
    aspect = system.cell.aspect if isinstance(system.cell, _Oblong) else 1.0
    return resolution_for(system.positions.shape[-2], accuracy, aspect)


def with_shape(system: System) -> System:
    """The same system, for compiled code. An ensemble gets the mesh of its squarest member."""
    if sum_for(system) != "ewald":
        return system
    # Under a derivative alone, this gives the values.
    sides = [lax.stop_gradient(s) if is_traced(s) else s for s in system.cell._sides()]
    if is_traced(sides):
        return _shaped(system, 1.0, "ewald", is_unknown=True)
    lx, ly = jax.device_get(sides)
    aspects = np.maximum(lx / ly, ly / lx)
    if not math.sqrt(2) <= aspects.max() < math.inf:
        return system
    # In coarse steps, so that similar cells share their compiled code.
    aspect = 2 ** (math.floor(2 * math.log2(aspects.min())) / 2)
    meshed = _shaped(system, aspect, "ewald")
    resolution = resolution_of(meshed)
    is_too_thin = aspects.max() * resolution.cutoff >= MOST_IMAGES
    is_narrower_than_a_spacing = aspects.max() > system.positions.shape[-2]
    is_unfit = is_too_thin or is_narrower_than_a_spacing or outgrows(resolution, aspects.max())
    if vars(system.cell)["summation"] == "auto" and is_unfit:
        return _shaped(system, 1.0, "direct")
    if is_too_thin:
        raise ValueError(
            f"A cell {aspects.max():.0f} times as long as it is wide is too thin for the Ewald "
            'sum; use summation="direct".'
        )
    return meshed


def without_shape(system: System) -> System:
    is_oblong = isinstance(system.cell, _Oblong)
    return system._with(cell=PeriodicXY._of(**_fields(system))) if is_oblong else system


def outgrows(resolution: Resolution, aspect: Any) -> Any:
    """Whether a cell is so much longer than its mesh that the close pairs outnumber all pairs."""
    return aspect * resolution.cutoff**2 > 0.5


def has_unknown_shape(system: System) -> bool:
    return isinstance(system.cell, _Oblong) and system.cell.is_unknown


def _shaped(system: System, aspect: float, sum_used: str, is_unknown: bool = False) -> System:
    shape = {"aspect": aspect, "sum_used": sum_used, "is_unknown": is_unknown}
    return system._with(cell=_Oblong._of(**_fields(system), **shape))


def _fields(system: System) -> dict[str, object]:
    return {name: getattr(system.cell, name) for name in PeriodicXY._leaves + PeriodicXY._static}

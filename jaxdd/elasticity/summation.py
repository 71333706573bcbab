"""Which sum serves a system. That shapes the compiled code, so it is chosen beforehand."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxdd.base.fingerprint import is_built_in
from jaxdd.base.trees import Tree, is_traced
from jaxdd.elasticity.cells import PeriodicXY, periodic_axes
from jaxdd.elasticity.ewald.split import MOST_IMAGES, Resolution, resolution_for
from jaxdd.elasticity.media import Isotropic
from jaxdd.elasticity.slip import Slip, has_slip_across_rows, slip_of
from jaxdd.elasticity.system import System, check_elasticity

_MOST_SUMMED_DIRECTLY = 300
_FINEST_IN_FLOAT32 = 1e-5


class Summation(NamedTuple):
    slip: Slip
    mesh: Resolution | None = None  # of the Ewald sum; None for the direct sum
    checks_mesh: bool = False  # the sides are traced, so only the compiled code knows if it fits

    def for_any_slip(self) -> "Summation":
        return self._replace(slip=Slip.ANY)

    def without_branches(self) -> "Summation":
        return self.for_any_slip() if self.slip is Slip.UNKNOWN else self


def summation_for(system: System, size: int | None = None) -> Summation:
    """For all members at once. The compiled code may have another `size` than the system."""
    known = vars(system).setdefault("_summations", {})  # this costs as much as its forces
    if size not in known or not (is_built_in(system.cell) and is_built_in(system.medium)):
        check_elasticity(system)
        known[size] = Summation(slip_of(system, system.burgers), *_mesh(system, size, np.max))
    return known[size]


def sum_used(system: System) -> str:
    """ "ewald" if any member takes that, else "direct"."""
    return "direct" if _mesh(system, None, np.min)[0] is None else "ewald"


def accuracy_of(system: System) -> float:
    """Of the Ewald sum."""
    cell = system.cell if isinstance(system.cell, PeriodicXY) else PeriodicXY
    is_double = system.core.dtype == np.float64
    return cell.accuracy if is_double else max(cell.accuracy, _FINEST_IN_FLOAT32)


def _mesh(system: System, size: int | None, worst: Any) -> tuple[Resolution | None, bool]:
    """An ensemble gets the mesh of its squarest member, if that suits the `worst`."""
    slots = system.positions.shape[-2]
    size = slots if size is None else size
    n = min(slots, size)
    choice = system.cell.summation if isinstance(system.cell, PeriodicXY) else "auto"
    is_possible = type(system.medium) is Isotropic and all(periodic_axes(system.cell))
    if choice == "ewald" and not is_possible:
        raise ValueError(
            f'{type(system.medium).__name__} has no Ewald sum; use summation="direct".'
        )
    if not is_possible or choice == "direct" or n <= _MOST_SUMMED_DIRECTLY * (choice == "auto"):
        return None, False
    # Under a derivative alone, this gives the values.
    sides = [lax.stop_gradient(s) if is_traced(s) else s for s in system.cell.periods()]
    if is_traced(sides):
        return resolution_for(size, accuracy_of(system)), True
    lx, ly = jax.device_get(sides)
    aspects = np.maximum(lx / ly, ly / lx)
    aspects = np.where(np.isfinite(aspects), aspects, 1)  # such a member fails by itself
    # In coarse steps, so that similar cells share their compiled code.
    shape = 2 ** (math.floor(2 * math.log2(aspects.min())) / 2)
    mesh, aspect = resolution_for(size, accuracy_of(system), shape), worst(aspects)
    is_too_thin = aspect * mesh.cutoff >= MOST_IMAGES
    is_narrower_than_a_spacing = aspect > n
    if choice == "auto" and (is_too_thin or is_narrower_than_a_spacing or mesh.is_unfit(aspect)):
        return None, False
    if is_too_thin:
        raise ValueError(
            f"A cell {aspect:.0f} times as long as it is wide is too thin for the Ewald sum; use "
            'summation="direct".'
        )
    return mesh, False


def with_known_slip(
    summation: Summation, system: System, compute: Callable[[Summation], Tree]
) -> Tree:
    if summation.slip is not Slip.UNKNOWN:
        return compute(summation)
    return lax.cond(
        has_slip_across_rows(system),
        lambda: compute(summation.for_any_slip()),
        lambda: compute(summation._replace(slip=Slip.ALONG_ROWS)),
    )

"""Which sum serves a system. That shapes the compiled code, so it is chosen beforehand."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxdd.base.fingerprint import is_built_in
from jaxdd.base.trees import Tree, is_traced, take, values_of
from jaxdd.elasticity.cells.cell import periodic_axes
from jaxdd.elasticity.cells.periodic import Periodic
from jaxdd.elasticity.media.ewald_split import MOST_IMAGES, Resolution, resolution_for
from jaxdd.elasticity.media.isotropic import Isotropic
from jaxdd.model.system import System, check_elasticity
from jaxdd.sums.layers.cost import best_layering, cost_of_other_sums
from jaxdd.sums.layers.stack import Layering, layering_for
from jaxdd.sums.slip import Slip, has_slip_across_rows, slip_of

_MOST_SUMMED_DIRECTLY = 300
_MOST_SUMMED_IN_ROWS = 64  # in an anisotropic crystal, whose direct sum is slower
_MOST_WITHOUT_LAYERS = 200
_MEMBERS_LOOKED_AT = 8
_FINEST_IN_FLOAT32 = 1e-5


class Summation(NamedTuple):
    slip: Slip
    mesh: Resolution | None = None  # of the Ewald sum; None for the direct sum
    checks_mesh: bool = False  # the sides are traced, so only the compiled code knows if it fits
    layering: Layering | None = None  # of the sum in layers, which goes before the others

    @property
    def is_fast(self) -> bool:
        return bool(self.mesh or self.layering)

    def for_any_slip(self) -> "Summation":
        return self._replace(slip=Slip.ANY)

    def for_new_planes(self) -> "Summation":
        """Sources and climb can crowd a few planes, which layers do not suit."""
        return self._replace(layering=None) if self.layering and self.layering.has_rival else self

    def without_branches(self) -> "Summation":
        return self.for_any_slip() if self.slip is Slip.UNKNOWN else self


def summation_for(system: System, size: int | None = None) -> Summation:
    """For all members at once. The compiled code may have another `size` than the system."""
    known = vars(system).setdefault("_summations", {})  # this costs as much as its forces
    if size not in known or not (is_built_in(system.cell) and is_built_in(system.medium)):
        check_elasticity(system)
        slip = slip_of(system, system.burgers)
        known[size] = Summation(slip, *_mesh(system, size, np.max), _layering(system, size, slip))
    return known[size]


def sum_used(system: System, size: int | None = None, *, on_planes: bool = True) -> str:
    """ "ewald" if any member takes a fast sum, on a mesh or in layers; else "direct".

    `on_planes` says whether the run keeps to the slip planes that it begins with.
    """
    if _mesh(system, size, np.min)[0]:
        return "ewald"
    slots = system.positions.shape[-2]
    if _choice(system) == "direct" or (_choice(system) == "auto" and slots <= _MOST_WITHOUT_LAYERS):
        return "direct"
    members: Any = [system]
    if system.members is not None and not is_traced(system):
        on_host = jax.device_get(system)
        members = (take(on_host, k) for k in range(system.members))
    layerings = (summation_for(member, size).layering for member in members)
    is_fast = any(each and (on_planes or not each.has_rival) for each in layerings)
    return "ewald" if is_fast else "direct"


def accuracy_of(system: System) -> float:
    """Of the fast sums."""
    cell = system.cell if isinstance(system.cell, Periodic) else Periodic
    is_double = system.core.dtype == np.float64
    return cell.accuracy if is_double else max(cell.accuracy, _FINEST_IN_FLOAT32)


def _choice(system: System) -> str:
    choice = system.cell.summation if isinstance(system.cell, Periodic) else "auto"
    if system.medium._ewald_stretch():
        return choice if any(periodic_axes(system.cell)) else "direct"
    if choice == "ewald":
        raise ValueError(
            f'{type(system.medium).__name__} has no Ewald sum; use summation="direct".'
        )
    return "direct"


def _layering(system: System, size: int | None, slip: Slip) -> Layering | None:
    """If that is the fastest sum, judging by the heights at the start."""
    slots, choice = system.positions.shape[-2], _choice(system)
    size, is_lattice = slots if size is None else size, all(periodic_axes(system.cell))
    on_planes, is_asked_for = slip is Slip.ALONG_ROWS, choice == "ewald" and not is_lattice
    fewest = _MOST_WITHOUT_LAYERS if is_lattice else 2 * _MOST_SUMMED_DIRECTLY
    is_allowed = choice == "auto" and min(slots, size) > fewest
    if type(system.medium) is not Isotropic and is_asked_for:
        raise ValueError(
            f'{type(system.medium).__name__} has an Ewald sum only in PeriodicXY; use "direct".'
        )
    if type(system.medium) is not Isotropic or not (is_allowed or (is_asked_for and size)):
        return None
    given = values_of((system.positions, system.burgers, system.core, system.cell.periods()))
    if is_traced(given):
        return None if is_lattice else layering_for(size, accuracy_of(system), 1, 0, on_planes)

    members = range(min(system.members, _MEMBERS_LOOKED_AT)) if system.members else [()]
    cost, found = best_layering(
        jax.device_get(given), members, size, accuracy_of(system), on_planes
    )
    is_faster = cost < cost_of_other_sums(size, is_lattice, on_planes)
    is_taken = is_faster or (is_asked_for and math.isfinite(cost))
    return found._replace(has_rival=is_lattice) if is_taken else None


def _mesh(system: System, size: int | None, worst: Any) -> tuple[Resolution | None, bool]:
    """An ensemble gets the mesh of its squarest member, if that suits the `worst`."""
    slots = system.positions.shape[-2]
    size = slots if size is None else size
    n = min(slots, size)
    choice, is_possible = _choice(system), all(periodic_axes(system.cell))
    fewest = _MOST_SUMMED_DIRECTLY if type(system.medium) is Isotropic else _MOST_SUMMED_IN_ROWS
    if not is_possible or choice == "direct" or n <= fewest * (choice == "auto"):
        return None, False
    sides = values_of(system.cell.periods())
    resolution = partial(
        resolution_for, size, accuracy_of(system), stretch=system.medium._ewald_stretch()
    )
    if is_traced(sides):
        return resolution(), True
    lx, ly = jax.device_get(sides)
    aspects = np.maximum(lx / ly, ly / lx)
    aspects = np.where(np.isfinite(aspects), aspects, 1)  # such a member fails by itself
    # In coarse steps, so that similar cells share their compiled code.
    shape = 2 ** (math.floor(2 * math.log2(aspects.min())) / 2)
    mesh, aspect = resolution(shape), worst(aspects)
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

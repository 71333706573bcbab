"""The automatic forces against two witnesses: analytic forces, and differences of the energy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdd.analysis import peach_koehler
from jaxdd.analysis.fields.stress import stress_field
from jaxdd.analysis.fields.walls import has_wall, wall_in
from jaxdd.analysis.region import Region
from jaxdd.base.types import Stress
from jaxdd.elasticity.cells.cell import Infinite
from jaxdd.elasticity.cells.specimen.near_surface import REACH
from jaxdd.elasticity.cells.specimen.sampling import smooth_elements
from jaxdd.elasticity.cells.specimen.wall import crowded_points
from jaxdd.elasticity.cells.surface import depth_of, has_surface
from jaxdd.loading.uniform import stress_tensor
from jaxdd.mechanisms.binding import bind_terms, listed
from jaxdd.mechanisms.mechanism import MechanismList
from jaxdd.mechanisms.stress_field import stress_in
from jaxdd.model.scales import scales_of
from jaxdd.model.system import System, check_system, glide_directions
from jaxdd.simulate.energy import energy, for_each_member, forces, glide_forces
from jaxdd.sums.choice import Summation, accuracy_of, summation_for
from jaxdd.sums.stress import bulk_stress, image_stress

_ANALYTIC_ROWS, _DIFFERENCE_ROWS, _SURFACE_POINTS = 256, 8, 128
_PAIRS_AT_ONCE = 2**18
_OF_A_WALL = 1e-5  # the error of three points in place of an element, four elements away


@dataclass(frozen=True)
class ForceCheck:
    """The result of `check_forces`.

    Each error is the largest over the dislocations that were checked, relative to the force on each
    plus that which its nearest neighbour could exert.

    Attributes:
        analytic_error: from the hand-written Peach–Koehler forces. Mechanisms are left out. In a
            body or an anisotropic crystal, both are taken at a vanishing core. It is None for a
            cell or a medium of your own. In a `Specimen`, this and the traction leave out the
            dislocations within four elements of the surface.
        difference_error: from central differences of the energy, mechanisms included.
        analytic_limit: what rounding and the cell's sum can explain of the first.
        difference_limit: likewise of the second.
        traction_error: in a body, the largest traction on its surface, over the largest that the
            dislocations would cause there without their images; else None.
        traction_limit: what the body's energy allows of that.
    """

    analytic_error: float | None
    difference_error: float
    analytic_limit: float
    difference_limit: float
    traction_error: float | None = None
    traction_limit: float = 0.0

    @property
    def passed(self) -> bool:
        """Whether each error is within its limit."""
        analytic = self.analytic_error is None or self.analytic_error <= self.analytic_limit
        is_free = self.traction_error is None or self.traction_error <= self.traction_limit
        return analytic and is_free and self.difference_error <= self.difference_limit

    def __repr__(self) -> str:
        analytic = "none known" if self.analytic_error is None else f"{self.analytic_error:.1e}"
        traction = ""
        if self.traction_error is not None:
            traction = f"\n  traction on the surface     {self.traction_error:.1e}"
            traction += f"  (limit {self.traction_limit:.0e})"
            if self.traction_error > self.traction_limit:
                traction += "\nIf the cell is a Specimen, give it more elements."
        return (
            f"Force check {'passed' if self.passed else 'FAILED'}; largest relative errors:\n"
            f"  against analytic forces     {analytic}"
            f"  (limit {self.analytic_limit:.0e})\n"
            f"  against finite differences  {self.difference_error:.1e}"
            f"  (limit {self.difference_limit:.0e}){traction}"
        )


def check_forces(
    system: System, stress: Stress = 0.0, *, mechanisms: MechanismList = ()
) -> ForceCheck:
    """Compare the automatic forces of one system with analytic ones and with finite differences.

    Up to 256 evenly chosen dislocations are compared with the first, and 8 with the second.

    Args:
        system: one system.
        stress: the applied σxy, a tensor, or components by name, in D.
        mechanisms: energy terms. They take part in the differences only.

    Returns:
        The largest relative errors, `analytic_error` and `difference_error`, and whether it
        `passed`.

    Examples:
        >>> dd.check_forces(dd.random_system(8), stress=0.01).passed
        True
    """
    if check_system(system).members is not None:
        raise ValueError("check_forces takes one system; pick a member, such as ensemble[0].")
    present = np.flatnonzero(np.any(system.burgers, axis=1))
    if len(present) == 0:
        raise ValueError("system has no dislocations, so there are no forces to check.")
    tensor, mechanisms = np.asarray(stress_tensor(stress, system)), listed(mechanisms, system)
    resolved = np.intersect1d(present, np.flatnonzero(_are_resolved(system)))
    eps = float(np.finfo(system.positions.dtype).eps)

    def error(system: System, automatic: Any, expected: Any, row: int) -> float:
        scale = np.sum(system.burgers[row] ** 2) / _gap(system, row) + np.hypot(*automatic[row])
        return np.hypot(*(automatic[row] - expected)) / scale

    def analytic_error(system: System) -> float:
        rows = _some(resolved, _ANALYTIC_ROWS)
        if not peach_koehler.has_core(system):
            bare = system.replace(core=eps * system.core)
            system = system.replace(core=eps**0.4 * min(_gap(bare, row) for row in rows))
        elastic = np.asarray(forces(system, tensor))
        count = min(len(rows), 1 + len(rows) * len(elastic) // _PAIRS_AT_ONCE)
        analytic = (
            _with_wall(system, tensor)
            if has_wall(system)
            else partial(peach_koehler.forces, system, tensor)
        )
        batches = [analytic(each) for each in np.array_split(rows, count)]
        found = [elastic]
        if summation_for(system).layering:  # glide forces, and so runs, may take another sum
            along = np.asarray(glide_directions(system))
            gap = np.asarray(glide_forces(system, tensor)) - np.sum(elastic * along, axis=1)
            found.append(elastic + gap[:, None] * along)
        pairs = list(zip(np.concatenate(batches), rows, strict=True))
        return float(
            np.max([error(system, each, force, row) for each in found for force, row in pairs])
        )

    whole = np.asarray(forces(system, tensor, mechanisms=mechanisms))
    by_differences = [
        # The best step depends on how narrow the mechanisms are, and on the rounding.
        np.min(
            [error(system, whole, force, row) for force in _slopes(system, tensor, mechanisms, row)]
        )
        for row in _some(present, _DIFFERENCE_ROWS)
    ]
    accuracy = accuracy_of(system) if summation_for(system).is_fast else 0
    return ForceCheck(
        analytic_error(system) if peach_koehler.is_known_for(system) and len(resolved) else None,
        float(np.max(by_differences)),
        analytic_limit=max(_OF_A_WALL if has_wall(system) else 1e-8, 1e3 * eps, 10 * accuracy),
        difference_limit=max(1e-6, 100 * eps**0.6),
        traction_error=(_traction_on_wall if has_wall(system) else _traction_error)(system),
        traction_limit=max(1e-8, 1e3 * eps, float(system.cell._traction_left(system.core))),
    )


def _are_resolved(system: System) -> np.ndarray:
    """Mark the dislocations that are so deep that any elements hold their whole image."""
    if not has_wall(system):
        return np.ones(len(system.positions), bool)
    depth, _, size = jax.jit(type(system.cell)._nearest_elements)(system.cell, system.positions)
    return np.asarray(depth > REACH * size)


def _with_wall(system: System, stress: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Return the analytic forces on some rows, with the wall as ordinary dislocations."""
    wall, background = for_each_member(_wall, system, bind_terms((), system, stress)[1])
    both = {
        n: np.vstack([getattr(each, n) for each in (system, wall)])
        for n in ("positions", "burgers")
    }
    tensors = stress + np.asarray(stress_in(background, system.positions))

    def on(rows: np.ndarray) -> np.ndarray:
        tractions = np.einsum("nij,nj->ni", tensors[rows], np.asarray(system.burgers)[rows])
        return peach_koehler.forces(wall._with(**both), 0.0, rows) + tractions[:, ::-1] * (1, -1)

    return on


def _wall(_: Summation, system: System, loads: Any) -> Any:
    return wall_in(system, loads)[1:]


def _traction_error(system: System) -> float | None:
    """Return the traction on the free surface over that without images; None if there is none."""
    if not has_surface(system.cell):
        return None
    region = Region.around(system)
    x = region.low[0] + np.linspace(0, 1, _SURFACE_POINTS) * region.sides[0]
    if (surface := system.cell._surface_points(x)) is None:
        return None
    points, normals = surface
    left, without_images = (
        np.abs(np.einsum("pij,pj->pi", stress_field(each, points)[..., :2], normals)).max()
        for each in (system, system.replace(cell=Infinite()))
    )
    return float(left / without_images)


def _traction_on_wall(system: System) -> float | None:
    """Return the same for the mean traction on each element. Along one, it ripples."""
    starts, ends = smooth_elements(system.cell)
    burgers = np.asarray(system.burgers) * _are_resolved(system)[:, None]
    if not (burgers.any() and len(starts)):
        return None
    nodes, weights = crowded_points()
    points = ((starts + ends) / 2 + nodes[:, None, None] * (ends - starts)).reshape(-1, 2)
    normals = (ends - starts)[:, ::-1] * (1, -1) / np.hypot(*(ends - starts).T)[:, None]
    both = for_each_member(_stresses, system._with(burgers=burgers), points.astype(burgers.dtype))
    stresses = np.reshape(both, (2, len(nodes), -1, 2, 2))
    own, images = np.einsum("g,kgpij,pj->kpi", weights, stresses, normals)
    return float(np.abs(own + images).max() / np.abs(own).max())


def _stresses(_: Summation, system: System, points: Any) -> Any:
    """Return the stress of the dislocations, and that of their images just as the wall has it."""
    return bulk_stress(system, points), image_stress(system, points)


def _some(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def _gap(system: System, row: int) -> float:
    """Return the distance over which the force on a dislocation can change altogether."""
    positions, cell = np.asarray(system.positions, float), system.cell
    others = np.any(np.asarray(system.burgers), axis=1) & (np.arange(len(positions)) != row)
    separations = positions[others] - positions[row]
    for axis, side in enumerate(cell.sides()):
        if side is not None and cell._bounds()[axis][0] is None:
            separations[:, axis] -= float(side) * np.round(separations[:, axis] / float(side))
    nearest = np.hypot(*separations.T).min(initial=np.inf)
    if has_surface(cell):
        nearest = min(nearest, float(depth_of(cell, positions)[row]))
    nearest = np.hypot(nearest, float(system.core))
    return float(nearest if np.isfinite(nearest) else scales_of(system).spacing)


def _slopes(system: System, stress: Any, mechanisms: Any, row: int) -> list[np.ndarray]:
    """Return one dislocation's force by fourth-order central differences, for several steps."""

    def energy_at(axis: int, move: float) -> float:
        positions = np.array(system.positions)
        positions[row, axis] += move
        return float(
            energy(system._with(positions=jnp.asarray(positions)), stress, mechanisms=mechanisms)
        )

    def force(axis: int, step: float) -> float:
        near, far = (energy_at(axis, k * step) - energy_at(axis, -k * step) for k in (1, 2))
        return -(8 * near - far) / (12 * step)

    # Powers of two are added to a position without rounding.
    steps = 2.0 ** (
        np.round(np.log2(_gap(system, row))) - np.arange(4, 20 if mechanisms else 14, 3)
    )
    return [np.array([force(axis, step) for axis in (0, 1)]) for step in steps]

"""The fields of a specimen's wall: up to its surface, and as those of ordinary dislocations."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.control import in_any_member
from jaxdd.elasticity.cells.cell import Cell, Infinite
from jaxdd.elasticity.cells.periodic import PeriodicX, PeriodicXY
from jaxdd.elasticity.cells.specimen.boundary import Boundary
from jaxdd.elasticity.cells.specimen.cell import Specimen
from jaxdd.elasticity.cells.specimen.layout import AT_TIPS
from jaxdd.elasticity.cells.specimen.wall import BENDING, UNIFORM
from jaxdd.mechanisms.boundary_load import images_under
from jaxdd.mechanisms.stress_field import StressField
from jaxdd.model.slots import with_dislocations
from jaxdd.model.system import System
from jaxdd.sums.images import ImageEnergy

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)  # the dislocations of an element
_SHALLOW = 1.0  # in elements
_DEPTHS = np.array([0.5, 1.0, 1.5])  # likewise; from there, shallow points are extrapolated
_ROOM = 0.75  # in elements: how far the samples keep from the other face of a corner
_BLOCK = 128


def has_wall(system: System) -> bool:
    return isinstance(system.cell, Specimen)


def up_to_surface(system: System, points: Array, compute: Callable[[Array], Array]) -> Array:
    """Return a field of the cell's images at (P, 2) points, without the ripple of any elements.

    Close to them, it is extrapolated from three depths. At each, two points half an element apart
    cancel the ripple's first harmonic.
    """
    found, nearest = compute(points), system.cell._nearest_elements(points)
    if nearest is None:
        return found
    is_shallow = nearest[0] < _SHALLOW * nearest[2]

    def extrapolated(places: Array, depth: Array, normal: Array, size: Array) -> Array:
        levels, sides = (each.astype(size.dtype) for each in (_DEPTHS, np.array([-0.25, 0.25])))
        # In a corner, the samples keep clear of the other face.
        beneath = places + (size - depth)[:, None] * normal
        room, away, _ = cast(Specimen, system.cell)._nearest_elements(beneath)
        places += jnp.maximum(_ROOM * size - room, 0)[:, None] * away
        inward = (levels[:, None] * size[None] - depth[None])[..., None] * normal[None]
        span = size[:, None] * jnp.stack([normal[:, 1], -normal[:, 0]], axis=1)
        samples = places[None, None] + inward[None] + sides[:, None, None, None] * span[None, None]
        values = compute(samples.reshape(-1, 2)).reshape(2, len(levels), len(places), -1).mean(0)
        powers = jnp.stack([(depth / size) ** k for k in range(len(levels))])
        weights = np.linalg.inv(np.vander(levels, increasing=True)).T @ powers
        return jnp.sum(weights[..., None] * values, axis=0).reshape(-1, *found.shape[1:])

    @jax.checkpoint
    def of_block(rows: Array) -> Array:
        block = [each[rows] for each in (points, *nearest)]
        return lax.cond(
            in_any_member(is_shallow[rows].any()), extrapolated, lambda *_: found[rows], *block
        )

    # The shallow points come first, so that most blocks have none.
    order, size = jnp.argsort(~is_shallow), min(_BLOCK, len(points))
    values = lax.map(of_block, jnp.resize(order, (-(-len(order) // size), size)))
    values = values.reshape(-1, *found.shape[1:])[jnp.argsort(order)]
    return jnp.where(is_shallow.reshape(-1, *[1] * (found.ndim - 1)), values, found)


def without_wall(system: System) -> System:
    """Return a specimen's dislocations in the infinite or the periodic cell that it is cut from."""
    lx, ly = system.cell.periods()
    options = {"summation": "direct", "accuracy": 1e-8}
    cell: Cell = Infinite() if lx is None else PeriodicX._of(lx=lx, **options)
    return system._with(cell=cell if ly is None else PeriodicXY._of(lx=lx, ly=ly, **options))


class Background(StressField):
    """A wall's field besides that of its elements: a uniform stress, and a layer's bending."""

    stress: Array  # xx, xy and yy, at the height `centre`
    gradient: Array  # of σxx along y
    centre: Array

    def airy(self, x: Array, y: Array) -> Array:
        xx, xy, yy = self.stress
        uniform = (xx * y * y + yy * x * x) / 2 - xy * x * y
        return uniform + self.gradient * (y - self.centre) ** 3 / 6


class WallState(NamedTuple):
    """A wall as ordinary dislocations, a few in each element, and the stress besides theirs."""

    boundary: Boundary
    dislocations: System  # in the cell of `without_wall`
    background: Background


def wall_in(system: System, loads: Sequence[Any], dislocations: System | None = None) -> WallState:
    """Return the wall of one member under its loads.

    Given other `dislocations`, it answers those in place of the system's own.
    """
    images = images_under(loads, system)
    field = (whole := ImageEnergy(system, images)).field
    if dislocations is not None:
        unloaded = cast(Any, images_under((), system))
        field -= unloaded.separable.field(whole.totals, system.cell)
        field += unloaded.separable.coupled(ImageEnergy(dislocations, unloaded).totals)
    wall = cast(Specimen, system.cell)._wall(system.medium)
    boundary = wall.boundary
    nodes, weights = (each.astype(field.dtype)[None, :, None] / 2 for each in (_NODES, _WEIGHTS))
    places = boundary.middles[:, None] + nodes * boundary.spans[:, None]
    burgers = field[: 2 * len(boundary)].reshape(2, -1).T[:, None] * weights
    centre, gradient = wall.bending_stress()
    return WallState(
        boundary,
        with_dislocations(without_wall(system), places.reshape(-1, 2), burgers.reshape(-1, 2), {}),
        Background(field[UNIFORM], field[BENDING] * gradient, centre),
    )


def turn_of_layer(system: System, wall: WallState, uniform: Array) -> Array:
    """Return the rigid turn that keeps a sheared layer along x; 0 for any other specimen."""
    xx, xy, yy = wall.background.stress
    stress = uniform + jnp.array([[xx, xy], [xy, yy]])
    strain = system.medium._hooke(stress[None], system.poisson_ratio)[0][0]
    return -strain[0, 1] * (wall.boundary.layout.periodic == "x")


def cuts_of(wall: WallState) -> tuple[tuple[Array, Array], Array, Array]:
    """Lay the cuts of a wall's dislocations along its boundaries, where they cross no material.

    Returns:
        The starts and the ends of paths that would put them in place, and the Burgers vectors
        that take those. Also the slope along x of the displacement that the net Burgers vectors of
        a layer's faces leave.
    """
    boundary = wall.boundary
    places, burgers = wall.dislocations.positions, wall.dislocations.burgers
    layout, chain_of = boundary.layout, np.repeat(boundary.elements.chain, len(_NODES))
    parts = np.repeat(boundary.elements.part, len(_NODES))
    carried, slope = jnp.zeros_like(burgers), jnp.zeros_like(burgers[0])
    # Cracks come last among the chains, and pass their net Burgers vector on to their hosts.
    for number, chain in reversed(list(enumerate(layout.chains))):
        rows = np.flatnonzero(chain_of == number)
        net, root = burgers[rows].sum(axis=0), jnp.asarray(len(rows) - 1)
        if chain.host != chain.part:
            root = root * (chain.sides[0].start_power == AT_TIPS)
            gaps = jnp.sum((places - places[rows][root][None]) ** 2, axis=1)
            burgers = burgers.at[jnp.argmin(jnp.where(parts == chain.host, gaps, jnp.inf))].add(net)
        elif chain.part == 0 and layout.periodic == "x":
            side = 1 if number else -1  # the cut of a row runs along x, so it must be outermost
            root = jnp.argmax(side * places[rows, 1])
            slope += side * net / (2 * boundary.periods[0])
        passed = jnp.where((jnp.arange(len(rows)) >= root)[:, None], net[None], 0)
        carried = carried.at[rows].set(passed - jnp.cumsum(burgers[rows], axis=0))
    return (places[:-1], places[1:]), carried[:-1], slope

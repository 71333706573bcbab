"""The internal stress, as the force on a test dislocation: a derivative of the pair energy."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import fenced, map_blocks, map_rows
from jaxdd.base.trees import take
from jaxdd.elasticity.cells.cell import Infinite, has_boundaries
from jaxdd.elasticity.cells.images import Images, Lines, slope
from jaxdd.elasticity.cells.surface import has_surface
from jaxdd.elasticity.media.kernels import Kernel
from jaxdd.model.system import System, unit_vectors
from jaxdd.sums.images import AXES, ImageEnergy
from jaxdd.sums.pair_terms import PairTerms
from jaxdd.sums.pairs import Tile
from jaxdd.sums.slip import Slip, to_kernel_frame


def image_stress(system: System, points: Array, images: Images | None = None) -> Array:
    """Return the (P, 2, 2) stress at (P, 2) points that the cell's boundaries add.

    `images` are the cell's, if they are at hand.
    """
    if not (has_boundaries(system.cell) and len(system.positions)):
        return jnp.zeros((len(points), 2, 2), points.dtype)
    boundaries, (x, y) = ImageEnergy(system, images), points.T
    one, zero = jnp.ones_like(x), jnp.zeros_like(x)
    along_x = boundaries.slopes_at(Lines(x, y, one, zero), AXES)
    along_y = boundaries.slopes_at(Lines(x, y, zero, one), AXES[:1])
    return stress_from_slopes(jnp.hstack([along_x, along_y]))


def resolved_image_stress(system: System, points: Array, units: Array, images: Images) -> Array:
    """Return the (P,) shear stress along unit directions that the cell's boundaries add."""
    probes, (ux, uy) = Lines(*points.T, *units.T), units.T
    return -ImageEnergy(system, images).slopes_at(probes, ((ux, uy),))[:, 0]


def bulk_stress(system: System, points: Array, kernel: Kernel | None = None) -> Array:
    """Return the (P, 2, 2) stress of the dislocations at (P, 2) points, without the boundaries."""
    kernel = kernel or system.cell._kernel(system.medium, system.core)
    (xs, ys), (bx, by) = (to_kernel_frame(system, v).T for v in (system.positions, system.burgers))

    def test_energies(point: Array) -> Array:
        """Return the energies of test dislocations with unit Burgers vectors along x and y."""
        x, y = to_kernel_frame(system, point)
        w = kernel(y - ys)(x - xs)
        energies = jnp.stack([jnp.sum(w.xx * bx + w.xy * by), jnp.sum(w.xy * bx + w.yy * by)])
        return to_kernel_frame(system, energies)

    def slopes(point: Array) -> Array:
        slopes = jax.jacfwd(test_energies)(point)
        return jnp.append(slopes[0], slopes[1, 0])

    return stress_from_slopes(map_rows(slopes, points, len(xs)))


def stress_from_slopes(slopes: Array) -> Array:
    """Build (P, 2, 2) stresses from (P, 3) slopes of the energy of unit test dislocations.

    The slopes are ∂/∂x and ∂/∂y for b along x, which feels the force (σxy, −σxx), and ∂/∂x for b
    along y, which feels σyy.
    """
    xy, xx, yy = -slopes[:, 0], slopes[:, 1], -slopes[:, 2]
    return jnp.stack([xx, xy, xy, yy], axis=1).reshape(-1, 2, 2)


def _resolved_stress_of_images(images: Images, probes: Lines, sources: Lines) -> Array:
    """Return the image stress on (P,) unit probes, each from its own (P, K) dislocations."""

    def energy(p: Lines) -> Array:
        total = images.pair(take(p, (..., None)), sources).sum(axis=1) if images.pair else 0 * p.x
        if separable := images.separable:
            each = separable.features(jax.tree.map(jnp.ravel, sources))
            field = separable.coupled(each.reshape(*sources.x.shape, -1).sum(axis=1))
            total += jnp.sum(separable.features(p) * field, axis=1)
        return total

    return -slope(energy, probes, probes.bx, probes.by)


def resolved(stress: Array, burgers: Array) -> Array:
    """Resolve (..., 2, 2) stresses on the slip systems of (P, 2) Burgers vectors."""
    (bx, by), normal = burgers.T, stress[..., 1, 1] - stress[..., 0, 0]
    return ((bx * bx - by * by) * stress[..., 0, 1] + bx * by * normal) / (bx * bx + by * by)


def resolved_bulk_stress(terms: PairTerms, system: System, points: Array, units: Array) -> Array:
    """Return `bulk_stress` resolved along (P, 2) unit directions, which the terms' slip covers."""
    along = to_kernel_frame(system, units)
    probes = terms.fields(to_kernel_frame(system, points), along)
    others = terms.fields(*(to_kernel_frame(system, v) for v in (system.positions, system.burgers)))
    slip = terms.slip
    weights = jnp.ones_like(others[0]) if slip is Slip.ANY else others[2 + slip.value]

    def slopes(tiles: list[Tile]) -> Array:
        """Differentiate the energy of each probe with each dislocation by the probe's glide."""
        x, y, bx, by = tiles[:4]
        energy = terms.pair_energy(tiles)

        def after_glide(distance: Array) -> Array:
            return energy(
                x.difference if slip is Slip.ACROSS_ROWS else x.difference + distance * bx.first,
                y.difference if slip is Slip.ALONG_ROWS else y.difference + distance * by.first,
            )

        return jax.jvp(after_glide, (jnp.zeros_like(bx.first),), (jnp.ones_like(bx.first),))[1]

    def of_block(probes: list[Array]) -> Array:
        tiles = [Tile(a[:, None], b[None]) for a, b in zip(probes, others, strict=True)]
        force = -jnp.dot(fenced(slopes, tiles), weights, precision="highest")
        return force if slip is Slip.ANY else force * probes[2 + slip.value]

    return map_blocks(of_block, probes, len(weights))


def resolved_stress_of_some(
    system: System,
    points: Array,
    burgers: Array,
    slots: Array,
    kernel: Kernel | None = None,
    images: Images | None = None,
) -> Array:
    """Return the shear stress at each of P points from the dislocations in its (P, K) slots.

    A negative slot counts for nothing. Only the nearest periodic image of each dislocation is
    taken; but in a body all images are, since they cancel much of the stress.
    """
    images = (images or system.cell._images(system.core)) if has_surface(system.cell) else None
    is_real = slots[..., None] >= 0
    positions = jnp.where(is_real, system.positions[slots], points[:, None])
    vectors = jnp.where(is_real, system.burgers[slots], 0)
    cell, kernel = (system.cell, kernel) if images else (Infinite(), None)

    def at_point(point: Array, positions: Array, vectors: Array) -> Array:
        offsets = jnp.stack(system.cell.nearest(*(positions - point[None]).T), 1)
        few = system._with(positions=offsets, burgers=vectors, cell=cell)
        return bulk_stress(few, jnp.zeros_like(offsets[:1]), kernel)[0]

    stress = resolved(jax.vmap(at_point)(points, positions, vectors), burgers)
    if not images:
        return stress
    probes = Lines(*points.T, *unit_vectors(burgers).T)
    lines = Lines(*jnp.unstack(positions, axis=2), *jnp.unstack(vectors, axis=2))
    return stress + _resolved_stress_of_images(images, probes, lines)

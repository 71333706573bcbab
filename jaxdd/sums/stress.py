"""The internal stress, as the force on a test dislocation: a derivative of the pair energy.

Stresses are (P, 2, 2), or (P, 3, 3) in a system with screws. No dislocation feels σzz, which is
left at zero here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.control import fenced, map_blocks, map_needed_blocks, map_rows
from jaxdd.base.trees import take
from jaxdd.elasticity.cells.cell import Infinite, has_boundaries
from jaxdd.elasticity.cells.images import Images, Lines, Separable, slope
from jaxdd.elasticity.cells.surface import has_surface
from jaxdd.elasticity.media.kernels import Kernel
from jaxdd.model.burgers import glide_of, unit_vectors, with_components
from jaxdd.model.system import System, is_present
from jaxdd.sums.images import AXES, ImageEnergy, images_of, lines_of
from jaxdd.sums.pair_terms import PairTerms, cell_kernel
from jaxdd.sums.pairs import Tile
from jaxdd.sums.slip import Slip, to_kernel_frame

_FEWEST_TO_SKIP = 256  # probes and slots


class Probes(NamedTuple):
    """Test dislocations. The force along its glide direction is the shear stress on each."""

    points: Array  # (P, 2)
    directions: Array  # (P, 2), of unit length
    burgers: Array  # of unit length, with as many components as the system's

    @classmethod
    def of(cls, system: System, points: Any, burgers: Any, glide: Any = None) -> "Probes":
        burgers = with_components(jnp.asarray(burgers), system.burgers.shape[-1])
        return cls(points, glide_of(burgers, glide), unit_vectors(burgers))

    def resolve(self, stress: Array) -> Array:
        """Return b·σ·n, with the normal n of each slip plane, for one stress or one for each."""
        traction = stress[..., 1] * self.directions[:, :1] - stress[..., 0] * self.directions[:, 1:]
        return jnp.sum(traction * self.burgers, axis=1)


def image_stress(system: System, points: Array, images: Images | None = None) -> Array:
    """Return the stress at (P, 2) points that the cell's boundaries add.

    `images` are the cell's, if they are at hand.
    """
    size = system.burgers.shape[-1]
    if not has_boundaries(system.cell):
        return jnp.zeros((len(points), size, size), points.dtype)
    boundaries, slopes = ImageEnergy(system, images), []
    for k, unit in enumerate(np.eye(size, dtype=points.dtype)):
        probes = lines_of(system, points, jnp.broadcast_to(unit, (len(points), size)))
        slopes.append(boundaries.slopes_at(probes, AXES[:1] if k == 1 else AXES))
    return stress_from_slopes(slopes)


def resolved_image_stress(system: System, probes: Probes, images: Images) -> Array:
    """Return the (P,) shear stress on probes that the cell's boundaries add."""
    lines, (ux, uy) = lines_of(system, probes.points, probes.burgers), probes.directions.T
    return -ImageEnergy(system, images).slopes_at(lines, ((ux, uy),))[:, 0]


def stress_per_field(system: System, probes: Probes, separable: Separable) -> Array:
    """Return the (P, K) matrix from a field of separable images to the shear stress on probes."""
    lines = lines_of(system, probes.points, probes.burgers)
    return -slope(separable.features, lines, *probes.directions.T)


def bulk_stress(system: System, points: Array, kernel: Kernel | None = None) -> Array:
    """Return the stress of the dislocations at (P, 2) points, without the boundaries."""
    kernel = kernel or cell_kernel(system)
    (xs, ys), burgers = (to_kernel_frame(system, v).T for v in (system.positions, system.burgers))

    def test_energies(point: Array) -> Array:
        """Return the energies of test dislocations with unit Burgers vectors along the axes."""
        x, y = to_kernel_frame(system, point)
        energies = kernel(y - ys)(x - xs).times(list(burgers))
        return to_kernel_frame(system, jnp.stack([each.sum() for each in energies]))

    def slopes(point: Array) -> list[Array]:
        along_x, along_y, *along_z = jax.jacfwd(test_energies)(point)
        return [along_x, along_y[:1], *along_z]

    return stress_from_slopes(map_rows(slopes, points, len(xs)))


def stress_from_slopes(slopes: Any) -> Array:
    """Build stresses from the (P, 2) gradients of the energy of unit test dislocations.

    There is one for each component j of b, which feels the force (σyj, −σxj). That for b along y
    may lack its ∂/∂y.
    """
    xy, xx, yy = -slopes[0][:, 0], slopes[0][:, 1], -slopes[1][:, 0]
    if len(slopes) == 2:
        return jnp.stack([xx, xy, xy, yy], axis=1).reshape(-1, 2, 2)
    yz, xz = -slopes[2][:, 0], slopes[2][:, 1]
    return jnp.stack([xx, xy, xz, xy, yy, yz, xz, yz, 0 * xx], axis=1).reshape(-1, 3, 3)


def _energy_with_own(images: Images, sources: Lines, probes: Lines) -> Array:
    """Return the image energy of (P,) probes, each with its own (P, K) dislocations."""
    total = 0 * probes.x
    if images.pair:
        total += images.pair(take(probes, (..., None)), sources).sum(axis=1)
    if separable := images.separable:
        each = separable.features(jax.tree.map(jnp.ravel, sources))
        field = separable.coupled(each.reshape(*sources.x.shape, -1).sum(axis=1))
        total += jnp.sum(separable.features(probes) * field, axis=1)
    return total


def resolved_bulk_stress(terms: PairTerms, system: System, probes: Probes) -> Array:
    """Return `bulk_stress` resolved on probes, which the terms' slip must cover."""
    points, directions, burgers = (to_kernel_frame(system, each) for each in probes)
    others = terms.fields(*(to_kernel_frame(system, v) for v in (system.positions, system.burgers)))
    slip = terms.slip
    weights = jnp.ones_like(others[0]) if slip is Slip.ANY else others[2 + slip.value]

    def slopes(operands: tuple[list[Tile], list[Array]]) -> Array:
        """Differentiate the energy of each probe with each dislocation by the probe's glide."""
        tiles, (ux, uy) = operands
        (x, y), energy = tiles[:2], terms.pair_energy(tiles)

        def after_glide(distance: Array) -> Array:
            return energy(
                x.difference if slip is Slip.ACROSS_ROWS else x.difference + distance * ux,
                y.difference if slip is Slip.ALONG_ROWS else y.difference + distance * uy,
            )

        return jax.jvp(after_glide, (jnp.zeros_like(ux),), (jnp.ones_like(ux),))[1]

    def of_block(rows: tuple[list[Array], list[Array]]) -> Array:
        tiles = [Tile(a[:, None], b[None]) for a, b in zip(rows[0], others, strict=True)]
        found = fenced(slopes, (tiles, [u[:, None] for u in rows[1]]))
        force = -jnp.dot(found, weights, precision="highest")
        return force if slip is Slip.ANY else force * rows[0][2 + slip.value]

    own = terms.fields(points, burgers)
    if min(len(points), len(weights)) < _FEWEST_TO_SKIP:
        return map_blocks(of_block, (own, list(directions.T)), len(weights))

    def from_block(block: tuple[list[Array], Array]) -> Array:
        some, is_real = block
        tiles = [Tile(a[None], b[:, None]) for a, b in zip(own, some, strict=True)]
        found = fenced(slopes, (tiles, list(directions.T[:, None])))
        factors = is_real.astype(found.dtype) * (1 if slip is Slip.ANY else some[2 + slip.value])
        return -jnp.dot(factors, found, precision="highest")

    # A crystal begins with most of its slots empty, and blocks of those are skipped.
    force = map_needed_blocks(from_block, others, is_present(system), len(points)).sum(axis=0)
    return force if slip is Slip.ANY else force * own[2 + slip.value]


def resolved_stress_of_some(
    system: System,
    probes: Probes,
    slots: Array,
    kernel: Kernel | None = None,
    images: Images | None = None,
) -> Array:
    """Return the shear stress on each of P probes from the dislocations in its (P, K) slots.

    A negative slot counts for nothing. Only the nearest periodic image of each dislocation is
    taken; but in a body all images are, since they cancel much of the stress. A wall of many
    elements is left out, as it would cost more than all the rest of a step.
    """
    images = (images or images_of(system)) if has_surface(system.cell) else None
    images = None if images and images.separable and images.separable.product_with else images
    is_real, points = slots[..., None] >= 0, probes.points
    positions = jnp.where(is_real, system.positions[slots], points[:, None])
    vectors = jnp.where(is_real, system.burgers[slots], 0)
    cell, kernel = (system.cell, kernel) if images else (Infinite(), None)

    def at_point(point: Array, positions: Array, vectors: Array) -> Array:
        offsets = jnp.stack(system.cell.nearest(*(positions - point[None]).T), 1)
        few = system._with(positions=offsets, burgers=vectors, cell=cell)
        return bulk_stress(few, jnp.zeros_like(offsets[:1]), kernel)[0]

    stress = probes.resolve(jax.vmap(at_point)(points, positions, vectors))
    if not images:
        return stress
    sources, lines = lines_of(system, positions, vectors), lines_of(system, points, probes.burgers)
    return stress - slope(
        lambda p: _energy_with_own(images, sources, p), lines, *probes.directions.T
    )

"""The internal stress, as the force on a test dislocation: a derivative of the pair energy."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import fenced, map_blocks, map_rows
from jaxdd.base.trees import take
from jaxdd.elasticity.cells.cell import has_boundaries
from jaxdd.elasticity.cells.images import Images, Lines, slope
from jaxdd.elasticity.media.kernels import Kernel
from jaxdd.model.system import System
from jaxdd.sums.direct import Interaction
from jaxdd.sums.images import AXES, Boundaries
from jaxdd.sums.pairs import Tile
from jaxdd.sums.slip import Slip, to_kernel_frame


def internal_stress(system: System, points: Array, kernel: Kernel | None = None) -> Array:
    """The (P, 2, 2) stress of one system at (P, 2) points. `kernel` is the cell's, if at hand."""
    stress = bulk_stress(system, points, kernel)
    if not (has_boundaries(system.cell) and len(system.positions)):
        return stress
    boundaries, (x, y) = Boundaries(system), points.T
    one, zero = jnp.ones_like(x), jnp.zeros_like(x)
    along_x = boundaries.slopes_at(Lines(x, y, one, zero), AXES)
    along_y = boundaries.slopes_at(Lines(x, y, zero, one), AXES[:1])
    return stress + _tensors(jnp.hstack([along_x, along_y]))


def bulk_stress(system: System, points: Array, kernel: Kernel | None = None) -> Array:
    """The same without the images in the cell's boundaries."""
    kernel = kernel or system.cell._kernel(system.medium, system.core)
    (xs, ys), (bx, by) = (to_kernel_frame(system, v).T for v in (system.positions, system.burgers))

    def test_energies(point: Array) -> Array:
        """Of a unit Burgers vector along x, and of one along y."""
        x, y = to_kernel_frame(system, point)
        w = kernel(y - ys)(x - xs)
        energies = jnp.stack([jnp.sum(w.xx * bx + w.xy * by), jnp.sum(w.xy * bx + w.yy * by)])
        return to_kernel_frame(system, energies)

    def slopes(point: Array) -> Array:
        slopes = jax.jacfwd(test_energies)(point)
        return jnp.append(slopes[0], slopes[1, 0])

    return _tensors(map_rows(slopes, points, len(xs)))


def _tensors(slopes: Array) -> Array:
    """From the slopes of the energy: b along x feels (σxy, −σxx), and b along y first σyy."""
    xy, xx, yy = -slopes[:, 0], slopes[:, 1], -slopes[:, 2]
    return jnp.stack([xx, xy, xy, yy], axis=1).reshape(-1, 2, 2)


def resolved_stress_of_images(images: Images, probes: Lines, sources: Lines) -> Array:
    """On (P,) probes with unit Burgers vectors, each from its own (P, K) dislocations."""

    def energy(p: Lines) -> Array:
        total = images.pair(take(p, (..., None)), sources).sum(axis=1) if images.pair else 0 * p.x
        if separable := images.separable:
            each = separable.features(jax.tree.map(jnp.ravel, sources))
            field = separable.coupled(each.reshape(*sources.x.shape, -1).sum(axis=1))
            total += jnp.sum(separable.features(p) * field, axis=1)
        return total

    return -slope(energy, probes, probes.bx, probes.by)


def resolved(stress: Array, burgers: Array) -> Array:
    """The shear of (..., 2, 2) stresses on the planes of (P, 2) Burgers vectors, along those."""
    (bx, by), normal = burgers.T, stress[..., 1, 1] - stress[..., 0, 0]
    return ((bx * bx - by * by) * stress[..., 0, 1] + bx * by * normal) / (bx * bx + by * by)


def resolved_internal_stress(
    interaction: Interaction, images: Images | None, system: System, points: Array, burgers: Array
) -> Array:
    """As `resolved` of `internal_stress`, for Burgers vectors of the interaction's kind of slip."""
    units = burgers / jnp.linalg.norm(burgers, axis=1, keepdims=True)
    along = to_kernel_frame(system, units)
    probes = interaction.fields(to_kernel_frame(system, points), along)
    others = interaction.fields(
        *(to_kernel_frame(system, v) for v in (system.positions, system.burgers))
    )
    slip = interaction.slip
    weights = jnp.ones_like(others[0]) if slip is Slip.ANY else others[2 + slip.value]

    def slopes(tiles: list[Tile]) -> Array:
        """Of the energy of each probe with each dislocation, as the probe glides."""
        x, y, bx, by = tiles[:4]
        energy = interaction.pair_energy(tiles)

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

    stress = map_blocks(of_block, probes, len(weights))
    if images:
        ux, uy = units.T
        stress -= Boundaries(system, images).slopes_at(Lines(*points.T, *units.T), ((ux, uy),))[
            :, 0
        ]
    return stress

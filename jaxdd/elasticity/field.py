"""The internal stress, as the force on a test dislocation: a derivative of the pair energy."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import fenced, map_rows
from jaxdd.base.surroundings import on_cpu
from jaxdd.elasticity.boundaries import Boundaries
from jaxdd.elasticity.cells import has_boundaries
from jaxdd.elasticity.interaction import Interaction
from jaxdd.elasticity.kernels import Kernel
from jaxdd.elasticity.pairs import Tile
from jaxdd.elasticity.slip import Slip, to_kernel_frame
from jaxdd.elasticity.system import System

_PAIRS_AT_ONCE = 2**14


def internal_stress(system: System, points: Array, kernel: Kernel | None = None) -> Array:
    """The (P, 2, 2) stress of one system at (P, 2) points. `kernel` is the cell's, if at hand."""
    kernel = kernel or system.cell._kernel(system.medium, system.core)
    (xs, ys), (bx, by) = (to_kernel_frame(system, v).T for v in (system.positions, system.burgers))

    def test_energies(point: Array) -> Array:
        """Of a unit Burgers vector along x, and of one along y."""
        x, y = to_kernel_frame(system, point)
        w = kernel(y - ys)(x - xs)
        energies = jnp.stack([jnp.sum(w.xx * bx + w.xy * by), jnp.sum(w.xy * bx + w.yy * by)])
        energies = to_kernel_frame(system, energies)
        if has_boundaries(system.cell):
            units = jnp.eye(2, dtype=point.dtype)
            energies += jax.vmap(Boundaries(system).energy_with, (None, 0))(point, units)
        return energies

    def stress(point: Array) -> Array:
        # b along x feels (σxy, −σxx), and b along y feels (σyy, −σxy).
        force = -jax.jacfwd(test_energies)(point)
        xx, xy, yy = -force[0, 1], force[0, 0], force[1, 0]
        return jnp.array([[xx, xy], [xy, yy]])

    return map_rows(stress, points, len(xs))


def resolved(stress: Array, burgers: Array) -> Array:
    """The shear of (..., 2, 2) stresses on the planes of (P, 2) Burgers vectors, along those."""
    (bx, by), normal = burgers.T, stress[..., 1, 1] - stress[..., 0, 0]
    return ((bx * bx - by * by) * stress[..., 0, 1] + bx * by * normal) / (bx * bx + by * by)


def resolved_internal_stress(
    interaction: Interaction, system: System, points: Array, burgers: Array
) -> Array:
    """As `resolved` of `internal_stress`, for Burgers vectors of the interaction's kind of slip."""
    if has_boundaries(system.cell):
        return resolved(internal_stress(system, points, interaction.kernel), burgers)
    along = to_kernel_frame(system, burgers / jnp.linalg.norm(burgers, axis=1, keepdims=True))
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

    blocks = -(-len(points) * len(weights) // _PAIRS_AT_ONCE) if on_cpu() else 1
    if blocks <= 1:
        return of_block(probes)
    rows = -(-len(points) // blocks)
    padded = [jnp.resize(field, (-(-len(points) // rows), rows)) for field in probes]
    return lax.map(of_block, padded).ravel()[: len(points)]

"""The points at which a field is wanted, and sums over all dislocations at each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.checks import conformed, real_array
from jaxdd.base.control import fenced, map_rows
from jaxdd.base.quantities import plain
from jaxdd.base.surroundings import on_cpu
from jaxdd.base.trees import is_traced, values_of
from jaxdd.elasticity.cells.cell import swaps_axes
from jaxdd.elasticity.cells.surface import has_surface, is_outside
from jaxdd.elasticity.media.elementary import phase_of
from jaxdd.elasticity.media.kernels import Kernel, Profile, wrap
from jaxdd.elasticity.media.medium import Kernels
from jaxdd.elasticity.media.tensor import Tensor
from jaxdd.model.system import System
from jaxdd.sums.meshless import ewald_stretch
from jaxdd.sums.pairs import Tile, phase_between
from jaxdd.sums.slip import periods_in_kernel_frame, to_kernel_frame

_FEWEST_IN_A_ROW = 8  # of a grid; shorter rows share too little
_TILE = 2**14  # pairs of a point and a dislocation that fit the cache
_COLLIDING = 128  # arrays of a multiple of so many evict each other from the cache: 4× as slow
_DECAY = 28  # e-foldings by which a row's first omitted wave has faded, half a period away

# From a kernel's values at many separations and the Burgers vectors there, to some potentials.
Potentials = Callable[[Tensor, list[Array]], list[Array]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Points:
    """Points in rows. On a grid, those of a row share their height in the kernel's frame.

    All that depends on the height alone is then computed once for a row.
    """

    rows: Array  # (rows, points in each, 2)
    is_transposed: bool = field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, system: System, points: Any) -> tuple[Self, tuple[int, ...]]:
        """Check a user's (..., 2) points. Return them for each member, and the shape of a field."""
        points = real_array("points", plain("points", points, "b", system.material))
        if points.shape[-1:] != (2,) or points.size == 0:
            raise ValueError(f"points must have shape (..., 2), but has {points.shape}.")
        if not is_traced(points) and not np.isfinite(points).all():
            raise ValueError("points must be finite, but holds NaN or infinity.")
        members, (rows, is_transposed) = system.positions.shape[:-2], _in_rows(system, points)
        rows = conformed(rows, system.positions.dtype, members + rows.shape)
        return cls(rows, is_transposed), members + points.shape[:-1]

    @property
    def flat(self) -> Array:
        """(P, 2), in the user's order."""
        return self.in_order(self.rows)

    def in_order(self, values: Array) -> Array:
        """Flatten values that lie in these rows, in the user's order."""
        values = values.swapaxes(0, 1) if self.is_transposed else values
        return values.reshape(-1, *values.shape[2:])


def _in_rows(system: System, points: Any) -> tuple[Any, bool]:
    swaps = swaps_axes(values_of(system.cell))
    if points.ndim == 3 and not is_traced(points, swaps) and np.ptp(np.asarray(swaps, int)) == 0:
        for rows in points, points.swapaxes(0, 1):
            heights = rows[..., 0 if np.asarray(swaps).any() else 1]
            if rows.shape[1] >= _FEWEST_IN_A_ROW and np.all(heights == heights[:, :1]):
                return rows, rows is not points
    return points.reshape(-1, 1, 2), False


def inside_only(system: System, points: Points, compute: Callable[[Points, Array], Array]) -> Array:
    """Return a field that is zero outside a body.

    `compute` takes the points, and the same as (P, 2) with any outside moved into the body.
    """
    if not has_surface(system.cell):
        return compute(points, points.flat)
    outside = is_outside(system.cell, points.flat, system.core, system.cell._roughness())
    found = compute(points, jnp.where(outside[:, None], 0, points.flat))
    return jnp.where(outside.reshape(-1, *[1] * (found.ndim - 1)), 0, found)


def summed(system: System, kernel: Kernel, points: Points, potentials: Potentials) -> list[Array]:
    """Sum potentials over all dislocations, in the kernel's frame. Each sum is (P,)."""
    rows = to_kernel_frame(system, points.rows)
    found = _at_rows(system, kernel, potentials, rows[..., 0], rows[:, 0, 1])
    return list(map(points.in_order, found))


def gradients(
    system: System, medium: Kernels, points: Points, potentials: Potentials
) -> list[tuple[Array, Array]]:
    """Return ∂/∂x and ∂/∂y of the sums of `summed`, for a field of the medium in the system's cell.

    Only those that are used are computed.
    """
    rows, kernel = to_kernel_frame(system, points.rows), system.cell._kernel(medium, system.core)
    (x, y), (period, height) = (rows[..., 0], rows[:, 0, 1]), periods_in_kernel_frame(system)

    def of(kernel: Kernel, x: Array) -> list[list[Array]]:
        return [_at_rows(system, kernel, potentials, x, y, axis) for axis in (0, 1)]

    stretch = None if height is None else ewald_stretch(system)
    modes = stretch and math.ceil(_DECAY * (2 * stretch - 1) / math.pi)
    if not modes or x.shape[1] < 4 * modes:
        found = of(kernel, x)
    else:
        # All rows of images but the nearest are smooth along x, so a few points tell their sum.
        row = medium._row(system.core, swaps_axes(system.cell), period)

        def nearest(y: Array) -> Profile:
            return row(height * wrap(y / height))

        def others(y: Array) -> Profile:
            whole, part = kernel(y), nearest(y)
            return lambda *at: jax.tree.map(jnp.subtract, whole(*at), part(*at))

        nodes = (np.arange(2 * modes + 1) / (2 * modes + 1)).astype(x.dtype)
        smooth = of(others, jnp.broadcast_to(period * nodes, (len(y), len(nodes))))
        found = jax.tree.map(
            lambda near, far: near + _interpolated(far, x / period), of(nearest, x), smooth
        )
    return [(points.in_order(dx), points.in_order(dy)) for dx, dy in zip(*found, strict=True)]


def _interpolated(values: Array, places: Array) -> Array:
    """Evaluate the Fourier series through each row of even samples, at parts of its period."""
    series = jnp.fft.rfft(values) / values.shape[1]
    wave, total = jnp.exp(2j * np.pi * places), series[:, -1:]
    for n in reversed(range(1, series.shape[1] - 1)):
        total = total * wave + series[:, n, None]
    return series[:, :1].real + 2 * (total * wave).real


def _at_rows(
    system: System,
    kernel: Kernel,
    potentials: Potentials,
    x: Array,
    y: Array,
    axis: int | None = None,
) -> list[Array]:
    """Sum at points with (R, C) x and (R,) y; or with `axis`, take that derivative of the sums."""
    (xs, ys), burgers = (to_kernel_frame(system, v).T for v in (system.positions, system.burgers))
    if on_cpu() and len(xs) and len(xs) % _COLLIDING == 0:
        xs, ys = (jnp.pad(each, (0, 8), "edge") for each in (xs, ys))
        burgers = jnp.pad(burgers, [(0, 0), (0, 8)])
    period, count = periods_in_kernel_frame(system)[0], x.shape[1]
    takes_phases = system.medium._takes_phases and period is not None and x.dtype == jnp.float64
    size = min(max(_TILE // max(len(xs), 1), 4), -(-count // 2)) if on_cpu() else count

    def fields(x: Array) -> list[Array]:
        return [x, *phase_of(wrap(x / period))] if takes_phases else [x]

    sources, ones = fields(xs), jnp.ones_like(xs)

    def of_row(x: Array, y: Array) -> list[Array]:
        profile = kernel(y - ys[None])

        def of_pairs(tiles: list[Tile]) -> list[Array]:
            phase = [phase_between(*tiles[1:])] if takes_phases else []
            return potentials(profile(tiles[0].difference, *phase), list(burgers[:, None]))

        def of_block(x: Array) -> list[Array]:
            tiles = [Tile(a[:, None], b[None]) for a, b in zip(fields(x), sources, strict=True)]
            return [jnp.dot(each, ones, precision="highest") for each in fenced(of_pairs, tiles)]

        if size == count:
            return of_block(x)
        # The loop keeps the terms of the height from being fused into those of the pairs.
        found = lax.map(of_block, jnp.resize(x, (-(-count // size), size)))
        return [each.ravel()[:count] for each in found]

    def derived(row: tuple[Array, Array]) -> list[Array]:
        x, y = row
        if axis is None:
            return of_row(x, y)
        moved = (lambda x: of_row(x, y)) if axis == 0 else (lambda y: of_row(x, y))
        return jax.jvp(moved, (row[axis],), (jnp.ones_like(row[axis]),))[1]

    return map_rows(derived, (x, y), 8 * count * len(xs))

"""The geometry of a body's surface: how deep a point lies, and how far it is from leaving."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.parts import overrides
from jaxdd.base.trees import is_traced
from jaxdd.elasticity.cells.cell import Cell


def has_surface(cell: Cell) -> bool:
    return overrides(cell, Cell, "depth_at")


def depth_of(cell: Cell, positions: Any) -> Any:
    """Return the depth of (..., N, 2) positions, whose leading axis may be that of the members."""
    return cell.depth_at(positions[..., 0].T, positions[..., 1].T).T


def is_outside(cell: Cell, positions: Any, core: Any, margin: Any = 0) -> Any:
    """Return which positions lie outside the body by more than rounding and a `margin`."""
    size = core[..., None] + abs(positions).sum(axis=-1)
    rounding = 64 * np.finfo(core.dtype).eps * size
    return depth_of(cell, positions) < -rounding - margin


def check_inside(cell: Cell, core: Any, what: str, positions: Any, counts: Any = True) -> None:
    """Raise if any of the (..., N, 2) positions that `counts` marks lies outside the body."""
    if not has_surface(cell) or is_traced(cell, core, positions, counts):
        return
    cell, core = jax.device_get((cell, core))
    positions = np.broadcast_to(positions, core.shape + np.shape(positions)[-2:])
    with jax.ensure_compile_time_eval():
        outside = np.asarray(is_outside(cell, positions, core)) & np.asarray(counts)
    if outside.any():
        *member, row = first = tuple(np.argwhere(outside)[0].tolist())
        more = f", and so do {outside.sum() - 1} more" if outside.sum() > 1 else ""
        raise ValueError(
            f"Row {row} of {what}{f' of member {member[0]}' if member else ''}, at "
            f"{positions[first].tolist()}, lies outside the body {cell}{more}.{cell._whereabouts}"
        )


def depth_along(cell: Cell, positions: Array, directions: Array) -> tuple[Array, Array, Array]:
    """Return the depth, and its first and second derivative along (N, 2) directions."""

    def with_slope(positions: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda r: depth_of(cell, r), (positions,), (directions,))

    (depth, slope), (_, bend) = jax.jvp(with_slope, (positions,), (directions,))
    return depth, slope, bend


def distance_to_surface(cell: Cell, positions: Array, directions: Array) -> Array:
    """Return the distance to the surface along each direction; infinite if that misses it.

    From just outside it is negative.
    """
    found = cell._distance_along(positions, directions)
    return distance_nearby(cell, positions, directions) if found is None else found


def distance_nearby(cell: Cell, positions: Array, directions: Array) -> Array:
    """Return `distance_to_surface` for a depth that is quadratic along each line."""
    depth, slope, bend = depth_along(cell, positions, directions)
    square = slope * slope - 2 * bend * depth
    closing = jnp.sqrt(jnp.where(square > 0, square, 1)) - slope
    arrives = (square > 0) & (closing > jnp.finfo(depth.dtype).eps ** 0.5)
    return jnp.where(arrives, 2 * depth / jnp.where(arrives, closing, 1), jnp.inf)

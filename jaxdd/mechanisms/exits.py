"""Dislocations that reach the surface of a body. Each run in such a cell has this mechanism."""

import jax.numpy as jnp
from jax import Array

from jaxdd.elasticity.cells.cell import Cell
from jaxdd.elasticity.cells.surface import (
    depth_along,
    depth_of,
    distance_nearby,
    distance_to_surface,
    has_surface,
)
from jaxdd.mechanisms.plane_ends import Outlet
from jaxdd.model.system import System, glide_directions, is_present

_PRECISION = 1e-4  # of the skin: how far a step may carry a dislocation into it
_GRAZING = 1e-3  # the sine of the angle below which one leaves across its slip plane


class Exits(Outlet, kind="exits"):
    """A free dislocation within a fraction of a core of the surface goes on to it, and leaves."""

    def clearance(self, system: System) -> tuple[Array, Array]:
        skin = system.cell._skin * system.core
        depth = depth_of(system.cell, system.positions) - skin
        rounding = 16 * jnp.finfo(depth.dtype).eps * jnp.abs(system.positions).sum(axis=1)
        can_leave = is_present(system) & ~system.pinned
        return jnp.where(can_leave, depth, jnp.inf), _PRECISION * skin + rounding

    def moves_out(self, system: System) -> Array:
        """Move each to the surface by glide, unless its slip plane runs along the surface."""
        cell, positions, along = system.cell, system.positions, glide_directions(system)
        across = jnp.stack([-along[:, 1], along[:, 0]], axis=1)
        outward = [
            -jnp.sign(depth_along(cell, positions, u)[1])[:, None] * u for u in (along, across)
        ]
        by_glide, by_climb = (distance_nearby(cell, positions, u) for u in outward)
        glides = (jnp.abs(by_glide) * _GRAZING <= jnp.abs(by_climb)) & jnp.isfinite(by_glide)
        distance = jnp.where(glides, by_glide, jnp.where(jnp.isfinite(by_climb), by_climb, 0))
        return distance[:, None] * jnp.where(glides[:, None], outward[0], outward[1])

    def _distances(self, system: System) -> Array:
        cell, positions, along = system.cell, system.positions, glide_directions(system)
        return jnp.stack([distance_to_surface(cell, positions, u) for u in (along, -along)])

    def longest_move(self, system: System, retries: bool) -> Array:
        return jnp.maximum(jnp.minimum(*self._distances(system)), system.core / 2)

    def allowed_moves(self, system: System, moves: Array, resolved: Array) -> Array:
        forward, backward = jnp.maximum(self._distances(system), 0)
        return jnp.clip(moves, -backward, forward)


def outlets_of(cell: Cell) -> list[Outlet]:
    """Return the mechanisms through which dislocations leave a cell."""
    return [Exits()] if has_surface(cell) else []

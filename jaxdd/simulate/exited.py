"""A run in a body as a function of all glide since its start, for its derivatives.

Who has left follows from the positions alone, since a dislocation stays where it went.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import in_any_member
from jaxdd.base.derivatives import variation
from jaxdd.elasticity.cells.surface import has_surface
from jaxdd.loading.uniform import swept_by
from jaxdd.mechanisms.exits import room_inside, to_surface
from jaxdd.simulate.coordinates import Coordinates
from jaxdd.simulate.loaded import Configuration, Loaded

Run = TypeVar("Run", bound=Loaded)


def has_left(start: Coordinates, x: Array) -> Array:
    if not has_surface(start.system.cell):
        return jnp.zeros_like(start.moving)
    return room_inside(start.at(x)) < 0


def crystal_at(start: Coordinates, x: Array) -> Configuration:
    """Those that have left are at the surface. The others are at the start, which x counts from."""
    system, gone = start.system, has_left(start, x)[:, None]
    moves = jnp.zeros_like(system.positions)
    if has_surface(system.cell):
        moves = jnp.where(gone, start.moves(x) + to_surface(start.at(x)), 0)
    burgers = jnp.where(gone, 0, system.burgers)
    return Configuration(system.positions + moves, burgers, swept_by(moves, system.burgers), ())


def without_exited(run: Run, x: Array) -> Run:
    if not has_surface(run.glide.system.cell):
        return run
    return run.on(crystal_at(run.glide, x))


def with_delay_of_exits(
    start: Coordinates, before: Array, x: Array, velocity: Callable[[Array, Array], Array]
) -> Array:
    """x after a step. Had its exit come later, the old velocities would have lasted longer.

    `velocity(present, x)` is that at x, of the dislocations that are inside at `present`.
    """
    if not has_surface(start.system.cell):
        return x
    leaves = has_left(start, x) & ~has_left(start, before)

    def change() -> Array:
        fixed = lax.stop_gradient((jnp.stack([before, x]), x))
        old, new = lax.stop_gradient(lax.map(lambda present: velocity(present, fixed[1]), fixed[0]))
        room, rate = jax.jvp(lambda x: room_inside(start.at(x))[jnp.argmax(leaves)], (x,), (old,))
        room, rate = jnp.where(leaves.any(), room, 0), lax.stop_gradient(rate)
        return (new - old) * variation(room) / jnp.where(rate < 0, rate, jnp.inf)

    return x + lax.cond(in_any_member(leaves.any()), change, lambda: jnp.zeros_like(x))

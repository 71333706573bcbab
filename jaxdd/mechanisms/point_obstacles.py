"""Obstacles that hold a dislocation by contact, as a grain boundary does."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdd.mechanisms.contact import NextStops
from jaxdd.mechanisms.hard_stop import REACH, HardStop, Stops
from jaxdd.mechanisms.obstacles import Nearby, Obstacles
from jaxdd.model.system import System


class PointObstacles(HardStop, Obstacles, kind="point-obstacles"):
    """Points that stop a dislocation until its resolved shear stress exceeds their strength.

    They are `Obstacles` without a length along the slip plane. Error control then has no narrow
    barrier to resolve.

    Args:
        positions: (M, 2), or (members, M, 2), in b.
        strength: a stress, in D; for all, or for each.
        width: in b; for all, or for each. An obstacle has its full strength on the planes within
            half of this, and none beyond all of it.

    Examples:
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> point = dd.PointObstacles([[20, 0]], strength=0.1)
        >>> run = dd.evolve(single, 1000, stress=0.05, mechanisms=[point])
        >>> print(f"{run.system.positions[0, 0]:.1f}")
        20.0
    """

    # Between two points close to its source, a dipole would fall back and be emitted without end.
    confines_dipoles = False

    def stops(self, system: System, directions: Array) -> Stops:
        def offsets(seen: Nearby) -> Array:
            return jnp.where(seen.strength_on_plane > 0, -seen.along * seen.width, jnp.inf)

        near = self._near(system)[0]
        strengths = self._for_each(system, near, lambda seen: seen.strength_on_plane)
        return Stops(self._for_each(system, near, offsets).T, strengths.T)

    def _next_stops(self, system: System) -> NextStops:
        # Beyond the obstacles that a dislocation has looked up, there may be others.
        stops, known = super()._next_stops(system), self._near(lax.stop_gradient(system))[1]
        return stops._replace(lookahead=jnp.minimum(stops.lookahead, known))

    def _stand_off(self, system: System, width: Array) -> Array:
        # Within the reach of a hard stop, a dislocation counts as held, and heat can free it.
        return jnp.minimum(super()._stand_off(system, width), REACH / 2 * system.core / width)

    def allowed_moves(self, system: System, moves: Array, resolved: Array) -> Array:
        return Obstacles.allowed_moves(self, system, moves, resolved)

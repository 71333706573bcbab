"""The private roles of mechanisms at which slip planes end."""

from collections.abc import Sequence
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.types import Numbers
from jaxdd.mechanisms.event import Event
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.snapshot import Snapshot
from jaxdd.model.system import System


class PlaneEnd(Mechanism):
    """The end of a slip plane: a hard stop, or a surface.

    Each of its built-in events takes out one dislocation, and follows from the positions alone. So
    those also suit a minimiser, whose path has no meaning.
    """

    ignores_empty_slots = True
    max_events = cast(Any, None)

    def _distances(self, system: System) -> Array:
        """Return (2, N): how far each dislocation can glide to it, forward and backward."""
        raise NotImplementedError

    def new_burgers(self) -> Numbers | None:
        return np.zeros((0, 2))


class Outlet(PlaneEnd):
    """An end through which every dislocation that reaches it leaves. It comes with the cell."""

    def clearance(self, system: System) -> tuple[Array, Array]:
        """Return for each dislocation the depth left until it leaves, and the tolerance of that."""
        raise NotImplementedError

    def moves_out(self, system: System) -> Array:
        """Return the (N, 2) last moves of dislocations that leave, to where they end."""
        raise NotImplementedError

    def next_event(self, now: Snapshot) -> Event:
        system, (clearance, tolerance) = now.system, self.clearance(now.system)
        first, moves = jnp.argmin(clearance), self.moves_out(system)
        leaves = (jnp.arange(len(clearance)) == first)[:, None]
        return Event(
            position=system.positions[first] + moves[first],
            condition=clearance,
            tolerance=tolerance,
            moves=jnp.where(leaves, moves, 0),
            burgers=jnp.where(leaves, 0, system.burgers),
        )


def distance_to_ends(plane_ends: Sequence[PlaneEnd], system: System, moves: Array) -> Array:
    """Return each dislocation's distance to the nearest end in the direction of its move."""
    forward, backward = jnp.min(jnp.stack([each._distances(system) for each in plane_ends]), axis=0)
    return jnp.where(moves >= 0, forward, backward)

"""Who is locked to whom, and how far apart the junctions are.

A junction has two members, each of which names the other's slot. Each member can hold one more
dislocation, its guest. A link counts only if both ends agree, so it ends by itself when one of them
annihilates or leaves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import while_loop
from jaxdd.model.slots import linked_slots
from jaxdd.model.system import System, glide_directions

NONE, UNKNOWN = -1, -2  # in place of a slot


class Links(NamedTuple):
    """The links that hold, as (N,) slots with NONE for no link."""

    partner: Array  # of a member of a junction
    guest: Array  # that a member holds
    is_guest: Array
    is_anchor: Array

    @classmethod
    def of(cls, system: System) -> "Links":
        partner = linked_slots(system, "junction_partner", "junction_partner")
        guest = linked_slots(system, "junction_guest", "junction_partner")
        host = linked_slots(system, "junction_partner", "junction_guest")
        is_member = partner >= 0
        return cls(
            partner,
            jnp.where(is_member, guest, NONE),
            (host >= 0) & is_member[host],
            is_member & (system.values["junction_anchor"] > 0),
        )

    @property
    def is_member(self) -> Array:
        return self.partner >= 0

    @property
    def is_held(self) -> Array:
        return self.is_member | self.is_guest

    @property
    def companions(self) -> Array:
        """(N, 3): the other dislocations at each member's junction."""
        of_partner = jnp.where(self.is_member, self.guest[self.partner], NONE)
        return jnp.stack([self.partner, self.guest, of_partner], axis=1)


def offsets_from(system: System, slot: Array) -> tuple[Array, Array, Array]:
    """Return how far all lie from one dislocation along its plane and across it.

    Also return which of them glide parallel to it.
    """
    directions = glide_directions(system)
    (ux, uy), (x, y) = (
        directions[slot],
        system.cell.nearest(*(system.positions - system.positions[slot][None]).T),
    )
    return ux * x + uy * y, ux * y - uy * x, ~are_crossing(ux, uy, *directions.T)


def are_crossing(ux: Array, uy: Array, vx: Array, vy: Array) -> Array:
    """Return whether slip planes along these unit vectors cross."""
    return jnp.abs(ux * vy - uy * vx) > 1e-3


def distances_to(system: System, slots: Array) -> Array:
    """Return each dislocation's distance to the one in its slot; infinity for no slot."""
    x, y = system.cell.nearest(*(system.positions[slots] - system.positions).T)
    return jnp.where(slots >= 0, jnp.sqrt(jnp.where(slots >= 0, x * x + y * y, 1)), jnp.inf)


def neighbours_in(system: System, links: Links, same_plane: Array) -> Array:
    """Return for each member the nearest member of another junction on its own plane.

    Members stand still, so only those are searched for whose junction is new, or whose neighbour
    has gone. Planes count as one up to the distance `same_plane`.
    """
    system, same_plane = lax.stop_gradient((system, same_plane))
    known = system.values["junction_neighbour"].astype(jnp.int32)
    is_gone = (known >= 0) & (~links.is_member[known] | (known[known] == UNKNOWN))
    known = jnp.where(links.is_member, jnp.where(is_gone, UNKNOWN, known), NONE)
    slots = jnp.arange(len(known), dtype=jnp.int32)

    def settle_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
        neighbours, distances = state
        own = jnp.argmax(neighbours == UNKNOWN).astype(jnp.int32)
        along, across, is_parallel = offsets_from(system, own)
        counts = links.is_member & is_parallel & (jnp.abs(across) < same_plane) & (slots != own)
        apart = jnp.where(counts, jnp.abs(along), jnp.inf)
        is_nearer = (apart < distances) & (neighbours != UNKNOWN)
        nearest = jnp.where(counts.any(), jnp.argmin(apart).astype(jnp.int32), NONE)
        neighbours = jnp.where(is_nearer, own, neighbours).at[own].set(nearest)
        return neighbours, jnp.where(is_nearer, apart, distances).at[own].set(apart.min())

    first = known, distances_to(system, known)
    return while_loop(lambda state: jnp.any(state[0] == UNKNOWN), settle_one, first)[0]

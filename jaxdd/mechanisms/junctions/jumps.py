"""What happens when a junction forms, breaks or emits a dipole."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.elasticity.cells.cell import shortest_period
from jaxdd.mechanisms.junctions.links import NONE, UNKNOWN, Links, offsets_from
from jaxdd.mechanisms.snapshot import Snapshot
from jaxdd.model.system import System, glide_directions, is_present


class Jump(NamedTuple):
    """Those arguments of an `Event`."""

    position: Array
    moves: Array
    added: tuple[Array, ...]
    values: dict[str, Array]

    @classmethod
    def none(cls, system: System, slot: Array) -> "Jump":
        """Return the jump that changes nothing, at a dislocation."""
        place, along = system.positions[slot], glide_directions(system)[slot]
        nothing = jnp.zeros((2, system.burgers.shape[1]), place.dtype)
        planes = () if system.glide is None else (jnp.stack([along, along]),)
        own = {name: each for name, each in system.values.items() if name.startswith("junction_")}
        moves = jnp.zeros_like(system.positions)
        return cls(place, moves, (jnp.stack([place, place]), nothing, *planes), own)

    def setting(self, where: Array, **values: object) -> "Jump":
        """Return it with new values for the marked dislocations; "junction_" begins each name."""
        new = {f"junction_{name}": jnp.asarray(value) for name, value in values.items()}
        changed = {name: jnp.where(where, each, self.values[name]) for name, each in new.items()}
        return self._replace(values=self.values | changed)


def locked(jump: Jump, system: System, links: Links, pair: Array, is_anchor: Array) -> Jump:
    """Two free dislocations form a junction; or a member takes a free one as its guest."""
    slots = jnp.arange(len(links.partner))
    is_one, other = jnp.isin(slots, pair), (pair.sum() - slots).astype(system.core.dtype)
    is_new = is_one & ~links.is_member
    gap = jnp.stack(system.cell.nearest(*(system.positions[pair[1]] - system.positions[pair[0]])))
    return (
        jump._replace(position=system.positions[pair[0]] + gap / 2)
        .setting(is_new, partner=other, guest=NONE, neighbour=UNKNOWN, anchor=is_anchor)
        .setting(is_new, stress=0, since=-1)
        .setting(is_new & is_anchor, tried_under=0)
        .setting(is_one & ~is_new, guest=other)
        .setting(is_one, next=NONE, margin=1)
    )


def broken(jump: Jump, now: Snapshot, links: Links, slot: Array, move: Array) -> Jump:
    """A member jumps along its plane by `move`, but at most halfway to what is next on it."""
    system, heading, slots = now.system, jnp.sign(move), jnp.arange(len(links.partner))
    is_one = (slots == slot) | (slots == links.partner[slot])
    jump = jump.setting(is_one, partner=NONE, guest=NONE, margin=1)
    freed = system._with(values=system.values | jump.values)
    to_stop = now.stops_ahead(jnp.full(len(slots), heading), freed).distance[slot]
    along, across, is_parallel = offsets_from(system, slot)
    is_on_plane = is_present(system) & is_parallel & (jnp.abs(across) < system.core)
    to_next = jnp.min(jnp.where(is_on_plane & (heading * along > 0), heading * along, jnp.inf))
    room = jnp.min(jnp.stack([to_stop, to_next, shortest_period(system.cell, move.dtype) / 2]))
    vector = heading * jnp.minimum(jnp.abs(move), room / 2) * glide_directions(system)[slot]
    return jump._replace(moves=jump.moves.at[slot].set(vector))


def emitted(jump: Jump, system: System, slot: Array, width: Array) -> Jump:
    """A dipole opens around a member of an anchor, on its plane. A like one leads by width/2."""
    most = shortest_period(system.cell, width.dtype) / 2
    half = jnp.clip(width, -most, most) / 2 * glide_directions(system)[slot]
    (origins, _, *planes), burgers = jump.added, system.burgers[slot]
    dipole = origins + jnp.stack([half, -half]), jnp.stack([burgers, -burgers])
    return jump._replace(added=(*dipole, *planes))

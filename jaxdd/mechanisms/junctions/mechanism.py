"""The "2.5D" junctions of Benzerga, Bréchet, Needleman and Van der Giessen (2004)."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.capacity import DefaultCapacity
from jaxdd.base.checks import positive
from jaxdd.base.control import when
from jaxdd.base.trees import is_traced, select
from jaxdd.base.types import Number, Numbers, Quantities
from jaxdd.elasticity.cells.cell import check_fits, shortest_period
from jaxdd.mechanisms.event import Event
from jaxdd.mechanisms.hard_stop import REACH, HardStop, Stops
from jaxdd.mechanisms.junctions import meeting
from jaxdd.mechanisms.junctions.links import (
    NONE,
    UNKNOWN,
    Links,
    distances_to,
    neighbours_in,
    offsets_from,
)
from jaxdd.mechanisms.mechanism import Mechanism, check_only_one
from jaxdd.mechanisms.seeds import Stream, checked_seed, key_of, member_numbers
from jaxdd.mechanisms.snapshot import Snapshot
from jaxdd.model.scales import check_shear_modulus, scales_of, shear_modulus
from jaxdd.model.system import System, burgers_lengths, glide_directions, is_present

_TOLERANCE = (
    1e-3  # relative: how far a step may carry a stress past a strength, or a time past its end
)
# One that gave way in vain, and is back within so many locking distances, needs this much more stress.
_BACK_WITHIN, _HARDER = 4, 1.1
_LOCK, _BREAK, _EMIT = range(3)


class _Loads(NamedTuple):
    """For each member of a junction: what acts on it, and what it bears."""

    stress: Array  # without that of the others at its junction
    strength: Array  # at which it breaks free, or an anchor starts to emit
    spacing: Array

    @property
    def excess(self) -> Array:
        return jnp.abs(self.stress) / self.strength - 1


class Junctions(HardStop, kind="junctions"):
    """Dislocations on crossing planes lock when they meet, and so harden the crystal.

    A junction stands still, and holds others that run into it. Its spacing S is the distance to the
    nearest other junction on either of its planes. It breaks when the shear stress on one of its
    two exceeds breaking·μb/S. Some are anchors instead, which never break but emit dipoles. Each
    number but the seed may be given for each member.

    Args:
        distance: within which two lock, in b.
        breaking: the factor in the stress that breaks a junction.
        anchors: the share of new junctions that are anchors, from 0 to 1.
        nucleation: an anchor emits while its stress τ exceeds nucleation·μb/S.
        delay: it takes the time delay·S/τb for each dipole; in B.
        longest: the most that S can be, in mean spacings of all dislocations.
        release: one that breaks free jumps ahead by release·Db/τ, beyond its partner's pull.
        dipole_width: an anchor's dipole begins dipole_width·Db/τ wide.
        seed: a whole number below 2³², which with the member's index picks the anchors.

    Attributes:
        formed, broken, emitted: in a result, how many junctions have formed and broken, and how
            many dipoles the anchors have emitted.

    Examples:
        >>> crossing = dd.System([[-40, 0], [0, 0]], [[1, 0], [0, 1]], material="copper")
        >>> run = dd.evolve(crossing, 1e4, stress=0.01, mechanisms=[dd.Junctions(anchors=0)])
        >>> print(run.mechanisms[0].formed, run.mechanisms[0].marked(run.system)["in a junction"][:2])
        1 [ True  True]
    """

    distance: Array
    breaking: Array
    anchors: Array
    nucleation: Array
    delay: Array
    longest: Array
    release: Array
    dipole_width: Array
    seed: Array
    _member: Array
    formed: Any = None
    broken: Any = None
    emitted: Any = None

    _filled_in = ("formed", "broken", "emitted")
    integers: ClassVar = ("seed", "_member", *_filled_in)
    units: ClassVar = {
        **dict.fromkeys(("breaking", "anchors", "nucleation", "longest", "release"), "1"),
        **dict.fromkeys(("dipole_width", *integers), "1"),
        **{"distance": "b", "delay": "B"},
    }
    per_dislocation: ClassVar = {
        **dict.fromkeys(("junction_partner", "junction_guest"), NONE),
        "junction_anchor": 0.0,
        # As the last step left them: the slots of the nearest junction on its plane and of the one
        # that it is about to lock with; its stress; and since when that has let an anchor bow out.
        **dict.fromkeys(("junction_neighbour", "junction_next"), NONE),
        "junction_stress": 0.0,
        "junction_since": -1.0,
        # Where, and under which stress, it last gave way.
        **dict.fromkeys(("junction_tried_at", "junction_tried_under"), 0.0),
    }
    extra_slots = DefaultCapacity(16)
    label = "junction"

    def __init__(
        self,
        distance: Quantities = 6.0,
        breaking: Numbers = 1.0,
        anchors: Numbers = 0.05,
        nucleation: Numbers = 1.0,
        delay: Quantities = 1000.0,
        longest: Numbers = 1.0,
        release: Numbers = 2.0,
        dipole_width: Numbers = 8.0,
        seed: int | Array = 0,
    ) -> None:
        numbers = {k: v for k, v in locals().items() if k not in ("self", "seed", "__class__")}
        vars(self).update(
            {
                k: positive(k, v, or_zero=k == "anchors", per_member=True)
                for k, v in numbers.items()
            },
            seed=checked_seed(seed),
            _member=np.uint32(0),
        )
        if not is_traced(self.anchors) and np.any(self.anchors > 1):
            raise ValueError(f"anchors is a share, from 0 to 1, but is {anchors!r:.60}.")

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others)
        check_fits(system.cell, "distance of Junctions", self.distance)
        check_shear_modulus(system, "Junctions")
        counts = {name: 0 for name in self._filled_in if getattr(self, name) is None}
        return self.updated(_member=member_numbers(system, self._member), **counts)

    def begin(self, now: Snapshot) -> Self:
        return self.updated(**dict.fromkeys(self._filled_in, jnp.int32(0)))

    def marked(self, system: System) -> dict[str, Array]:
        if "junction_partner" not in system.values:
            return {}
        links = Links.of(system)
        return {"in a junction": links.is_held & ~links.is_anchor, "in an anchor": links.is_anchor}

    # Holding.

    def stops(self, system: System, directions: Array) -> Stops:
        """One that is held touches a stop on each side."""
        room = jnp.where(Links.of(system).is_held, REACH / 2 * system.core, jnp.inf)
        return Stops(jnp.stack([room, -room]))

    def energy(self, system: System) -> Array:
        """Its rules have no energy, and no barrier stands for them."""
        return jnp.zeros_like(system.core)

    def allowed_moves(self, system: System, moves: Array, resolved: Array) -> Array:
        links = Links.of(system)
        moves = jnp.where(links.is_held, 0, moves)
        return meeting.moves_until_meeting(system, links, moves, self.distance)

    # The stress on a junction.

    def _stresses(self, now: Snapshot, links: Links) -> Array:
        system = now.system
        sites = system.positions, system.burgers, system.glide
        stress = now.resolved_stress - now.resolved_stress_from(links.companions, *sites)
        return jnp.where(links.is_member & ~system.pinned, stress, 0)

    def _loads(self, now: Snapshot, links: Links, stress: Array, neighbours: Array) -> _Loads:
        system, values = now.system, now.system.values
        apart = distances_to(system, neighbours.astype(jnp.int32))
        longest = self.longest * scales_of(system).spacing
        spacing = jnp.maximum(
            jnp.minimum(jnp.minimum(apart, apart[links.partner]), longest), self.distance
        )
        lengths = jnp.where(links.is_member, burgers_lengths(system), 1)
        factor = jnp.where(links.is_anchor, self.nucleation, self.breaking)
        strength = factor * shear_modulus(system) * lengths / spacing
        # Else a dislocation that falls back would give way again and again, without end.
        moved = jnp.abs(self._progress(now, links) - values["junction_tried_at"])
        tried = jnp.where(stress >= 0, 1, -1) * values["junction_tried_under"]
        least = jnp.where(moved < _BACK_WITHIN * self.distance, _HARDER * tried, 0)
        return _Loads(stress, jnp.maximum(strength, least), spacing)

    def _progress(self, now: Snapshot, links: Links) -> Array:
        """Return a length that shows if giving way has led anywhere: its place, or the slip."""
        place = jnp.sum(now.system.positions * glide_directions(now.system), axis=1)
        return jnp.where(links.is_anchor, now.slipped_area, place)

    def _known_loads(self, now: Snapshot, links: Links) -> _Loads:
        values = now.system.values
        stress = jnp.where(links.is_member, values["junction_stress"], 0)
        return self._loads(now, links, stress, values["junction_neighbour"])

    def update_values(self, before: Snapshot, now: Snapshot) -> dict[str, Array]:
        links, values = Links.of(now.system), now.system.values
        neighbours = neighbours_in(now.system, links, self.distance)
        loads = self._loads(now, links, self._stresses(now, links), neighbours)
        earlier = jnp.sign(loads.stress) * values["junction_stress"] / loads.strength - 1
        is_over = links.is_anchor & (loads.excess >= 0)
        starts = is_over & (earlier < 0)
        below, above = jnp.where(starts, earlier, -1), jnp.where(starts, loads.excess, 0)
        crossing = before.time + (now.time - before.time) * below / (below - above)
        is_running = ~starts & (values["junction_since"] >= 0)
        since = jnp.where(is_running, jnp.minimum(values["junction_since"], now.time), crossing)
        return {
            "junction_neighbour": neighbours,
            "junction_next": meeting.partners_within(now, links, self.distance),
            "junction_stress": loads.stress,
            "junction_since": jnp.where(is_over, since, -1),
        }

    def allowed_part(self, along: Callable[[Number], Snapshot]) -> Array:
        """End the step where two meet, or where the stress on a junction passes its strength."""
        start, end = along(0), along(1)
        links = Links.of(start.system)
        first = self._known_loads(start, links)
        last = self._known_loads(end, links)._replace(stress=self._stresses(end, links))
        is_crossed = (first.excess < 0) & (last.excess > _TOLERANCE)
        parts = (_TOLERANCE / 2 - first.excess) / (last.excess - first.excess)
        # A strength can also jump, and no step is then short enough.
        is_crossed &= jnp.abs(last.stress - first.stress) > _TOLERANCE / 2 * last.strength
        loaded = jnp.min(jnp.clip(parts, 1e-3, 0.999), where=is_crossed, initial=1)
        meets = meeting.part_until_first_meeting(start, end.system, links, self.distance)
        return jnp.minimum(loaded, meets)

    # Events.

    def next_event(self, now: Snapshot) -> Event:
        """Two lock; or else a junction breaks; or else an anchor emits."""
        system, links = now.system, Links.of(now.system)
        loads, values = self._known_loads(now, links), system.values
        others, openness = values["junction_next"].astype(jnp.int32), meeting.openness(links)
        can_lock = (
            is_present(system) & is_present(system)[others] & (openness + openness[others] >= 3)
        )
        gaps = distances_to(system, jnp.where(can_lock, others, NONE)) / self.distance - 1

        is_bowing = links.is_anchor & (values["junction_since"] >= 0) & (loads.excess >= 0)
        force = jnp.where(is_bowing, jnp.abs(loads.stress) * burgers_lengths(system), 1)
        duration = self.delay * loads.spacing / force
        ends = jnp.where(is_bowing, values["junction_since"] + duration, jnp.inf)
        left = jnp.where(is_bowing, 1 - (now.time - values["junction_since"]) / duration, jnp.inf)

        can_break = links.is_member & ~links.is_anchor
        conditions = jnp.stack([gaps, jnp.where(can_break, -loads.excess, jnp.inf), left])
        is_due = conditions.min(axis=1) < 0
        kind = jnp.where(is_due.any(), jnp.argmax(is_due), _EMIT)
        slot = jnp.where(is_due.any(), jnp.argmin(conditions[kind]), jnp.argmin(ends))
        time = ends[slot] + _TOLERANCE * duration[slot]
        nothing = self._no_jump(system, slot)
        # Working out a jump costs more than all the above, and few iterations have one.
        jump = when(
            is_due.any() | (time <= now.time),
            lambda: self._jump(now, links, loads, kind, slot),
            nothing,
        )
        return Event(**jump, condition=conditions[kind, slot], time=time)

    def _no_jump(self, system: System, slot: Array) -> dict[str, Any]:
        origins = jnp.stack([system.positions[slot]] * 2)
        planes = () if system.glide is None else (jnp.stack([glide_directions(system)[slot]] * 2),)
        return {
            "position": system.positions[slot],
            "moves": jnp.zeros_like(system.positions),
            "added": (origins, jnp.zeros((2, system.burgers.shape[1]), origins.dtype), *planes),
            "values": {name: system.values[name] for name in self.per_dislocation},
            "mechanism": self,
        }

    def _jump(
        self, now: Snapshot, links: Links, loads: _Loads, kind: Array, slot: Array
    ) -> dict[str, Any]:
        system, nothing = now.system, self._no_jump(now.system, slot)
        tried = {
            "junction_tried_at": self._progress(now, links)[slot],
            "junction_tried_under": loads.stress[slot],
            "junction_since": -1,
        }
        values = nothing["values"] | {k: system.values[k].at[slot].set(v) for k, v in tried.items()}
        gives_way = nothing | {"values": values}
        stress = jnp.where(kind == _LOCK, 1, loads.stress[slot])
        balance = scales_of(system).energy / burgers_lengths(system)[slot] / stress
        locked = nothing | self._locking(system, links, slot)
        broken = gives_way | self._breaking(now, values, slot, self.release * balance)
        emitted = gives_way | self._emitting(
            system, nothing["added"], slot, self.dipole_width * balance
        )
        return select(kind == _LOCK, locked, select(kind == _BREAK, broken, emitted))

    def _locking(self, system: System, links: Links, slot: Array) -> dict[str, Any]:
        """Two free dislocations form a junction; or a member takes a free one as its guest."""
        values = {name: system.values[name] for name in self.per_dislocation}
        other, slots = (
            values["junction_next"][slot].astype(slot.dtype),
            jnp.arange(len(links.partner)),
        )
        is_one = (slots == slot) | (slots == other)
        opposite = (slot + other - slots).astype(system.core.dtype)
        is_new, forms = is_one & ~links.is_member, ~jnp.any(is_one & links.is_member)
        key = jax.random.fold_in(key_of(self.seed, Stream.ANCHORS, self._member), self.formed)
        is_anchor = forms & (jax.random.uniform(key, dtype=jnp.float32) < self.anchors)
        fresh = {
            "junction_partner": opposite,
            "junction_guest": NONE,
            "junction_anchor": is_anchor,
            "junction_neighbour": UNKNOWN,
            "junction_stress": 0,
            "junction_since": -1,
            "junction_tried_under": jnp.where(is_anchor, 0, values["junction_tried_under"]),
        }
        values |= {name: jnp.where(is_new, new, values[name]) for name, new in fresh.items()}
        values["junction_guest"] = jnp.where(is_one & ~is_new, opposite, values["junction_guest"])
        gap = jnp.stack(system.cell.nearest(*(system.positions[other] - system.positions[slot])))
        return {
            "position": system.positions[slot] + gap / 2,
            "values": values,
            "mechanism": self.updated(formed=self.formed + forms),
        }

    def _breaking(
        self, now: Snapshot, values: dict[str, Array], slot: Array, move: Array
    ) -> dict[str, Any]:
        """A member jumps by `move`, but at most halfway to what is next on its plane."""
        system, heading = now.system, jnp.sign(move)
        partners = values["junction_partner"]
        both = jnp.stack([slot, partners[slot].astype(slot.dtype)])
        values = values | {
            name: values[name].at[both].set(NONE) for name in ("junction_partner", "junction_guest")
        }
        freed = system._with(values=system.values | values)
        to_stop = now.stops_ahead(jnp.full_like(partners, heading), freed).distance[slot]
        along, across, is_parallel = offsets_from(system, slot)
        is_ahead = is_present(system) & is_parallel & (jnp.abs(across) < system.core)
        to_next = jnp.min(jnp.where(is_ahead & (heading * along > 0), heading * along, jnp.inf))
        room = jnp.minimum(
            jnp.minimum(to_stop, to_next), shortest_period(system.cell, move.dtype) / 2
        )
        jump = heading * jnp.minimum(jnp.abs(move), room / 2) * glide_directions(system)[slot]
        return {
            "moves": jnp.zeros_like(system.positions).at[slot].set(jump),
            "values": values,
            "mechanism": self.updated(broken=self.broken + 1),
        }

    def _emitting(
        self, system: System, none: tuple[Array, ...], slot: Array, width: Array
    ) -> dict[str, Any]:
        """A dipole opens around a member of an anchor, on that member's plane."""
        most = shortest_period(system.cell, width.dtype) / 2
        half = jnp.clip(width, -most, most) / 2 * glide_directions(system)[slot]
        (origins, _, *planes), burgers = none, system.burgers[slot]
        return {
            "added": (origins + jnp.stack([half, -half]), jnp.stack([burgers, -burgers]), *planes),
            "mechanism": self.updated(emitted=self.emitted + 1),
        }

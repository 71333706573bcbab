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
from jaxdd.elasticity.cells.cell import check_fits
from jaxdd.mechanisms.event import Event
from jaxdd.mechanisms.hard_stop import REACH, HardStop, Stops
from jaxdd.mechanisms.junctions import meeting
from jaxdd.mechanisms.junctions.jumps import Jump, broken, emitted, locked
from jaxdd.mechanisms.junctions.links import (
    NONE,
    Links,
    distances_to,
    neighbours_in,
)
from jaxdd.mechanisms.mechanism import Mechanism, check_only_one
from jaxdd.mechanisms.seeds import Seeded, Stream, checked_seed
from jaxdd.mechanisms.snapshot import Snapshot
from jaxdd.model.scales import check_shear_modulus, scales_of, shear_modulus
from jaxdd.model.system import System, burgers_lengths, glide_directions, is_present

# Relative: how far a step may carry a stress past a strength, or a time past its end.
_TOLERANCE = 1e-3
# One that gave way, and is back within so many locking distances, needs this much more stress.
_BACK_WITHIN, _HARDER = 4, 1.1
_FAR = 1.0  # the margin of one that has no event ahead


class _Loads(NamedTuple):
    """For each member of a junction: what acts on it, and what it bears."""

    stress: Array  # without that of the others at its junction
    strength: Array  # at which it breaks free, or an anchor starts to emit
    spacing: Array

    @property
    def excess(self) -> Array:
        return jnp.abs(self.stress) / self.strength - 1


class Junctions(HardStop, Seeded, kind="junctions"):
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
        >>> pair = dd.System([[-9, 3], [0, 0]], [[1, 0], [0, 1]], pinned=[0, 1], material="iron")
        >>> run = dd.evolve(pair, 1e4, mechanisms=[dd.Junctions(anchors=0)])
        >>> print(run.mechanisms[0].formed, run.mechanisms[0].broken)
        1 0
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
        # As the last step left them: the slots of the nearest junction on its plane, and of the one
        # that it is about to lock with; its stress; when an anchor began to bow out, and when it
        # will emit; and how far it is from its next event, as a part of what that takes.
        **dict.fromkeys(("junction_neighbour", "junction_next"), NONE),
        "junction_stress": 0.0,
        **dict.fromkeys(("junction_since", "junction_due"), -1.0),
        "junction_margin": _FAR,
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
        )
        if not is_traced(self.anchors) and np.any(self.anchors > 1):
            raise ValueError(f"anchors is a share, from 0 to 1, but is {anchors!r:.60}.")

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others)
        check_fits(system.cell, "distance of Junctions", self.distance)
        check_shear_modulus(system, "Junctions")
        counts = {name: 0 for name in self._filled_in if getattr(self, name) is None}
        return self._with_members_of(system).updated(**counts)

    def begin(self, now: Snapshot) -> Self:
        return self.updated(**dict.fromkeys(self._filled_in, jnp.int32(0)))

    def marked(self, system: System) -> dict[str, Array]:
        if "junction_partner" not in system.values:
            return {}
        if system.members is not None:
            return jax.vmap(self.marked)(system)
        links = Links.of(system)
        return {"in a junction": links.is_held & ~links.is_anchor, "in an anchor": links.is_anchor}

    # Holding.

    def stops(self, system: System, directions: Array) -> Stops:
        # One that is held touches a stop on each side.
        room = jnp.where(Links.of(system).is_held, REACH / 2 * system.core, jnp.inf)
        return Stops(jnp.stack([room, -room]))

    def energy(self, system: System) -> Array:
        return jnp.zeros_like(system.core)  # no barrier stands for its stops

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
        slip = now.slipped_area(now.system.burgers, now.system.glide)
        return jnp.where(links.is_anchor, slip, place)

    def _known_loads(self, now: Snapshot, links: Links) -> _Loads:
        values = now.system.values
        stress = jnp.where(links.is_member, values["junction_stress"], 0)
        return self._loads(now, links, stress, values["junction_neighbour"])

    def _time_to_emit(self, system: System, links: Links, loads: _Loads) -> Array:
        force = jnp.abs(loads.stress) * burgers_lengths(system)
        return self.delay * loads.spacing / jnp.where(links.is_anchor & (force > 0), force, 1)

    # Steps.

    def update_values(self, before: Snapshot, now: Snapshot) -> dict[str, Array]:
        system, links = now.system, Links.of(now.system)
        neighbours = neighbours_in(system, links, self.distance)
        loads = self._loads(now, links, self._stresses(now, links), neighbours)
        since = _bowing_since(before, now, links, loads)
        is_bowing, duration = since >= 0, self._time_to_emit(system, links, loads)
        of_anchor = jnp.where(is_bowing, 1 - (now.time - since) / duration, _FAR)
        margin = jnp.where(
            links.is_anchor, of_anchor, jnp.where(links.is_member, -loads.excess, _FAR)
        )
        others = meeting.partners_within(now, links, self.distance)
        gaps = distances_to(system, others) / self.distance - 1
        return {
            "junction_neighbour": neighbours,
            "junction_next": others,
            "junction_stress": loads.stress,
            "junction_since": since,
            "junction_due": jnp.where(is_bowing, since + (1 + _TOLERANCE) * duration, -1),
            "junction_margin": jnp.where(others >= 0, gaps, margin),
        }

    def allowed_part(self, along: Callable[[Number], Snapshot]) -> Array:
        """End the step where two meet, a stress passes a strength, or an anchor's time is over."""
        start, end = along(0), along(1)
        links, since = Links.of(start.system), start.system.values["junction_since"]
        first = self._known_loads(start, links)
        last = self._known_loads(end, links)._replace(stress=self._stresses(end, links))
        # A strength can also jump, and no step is then short enough.
        has_changed = jnp.abs(last.stress - first.stress) > _TOLERANCE / 2 * last.strength
        loaded = _part_until_zero(first.excess, last.excess, has_changed)
        # A rising stress brings forward the time that was known when the step began.
        early, late = (
            (now.time - since) / self._time_to_emit(now.system, links, loads) - 1 - _TOLERANCE
            for now, loads in ((start, first), (end, last))
        )
        emits = _part_until_zero(early, late, has_changed & links.is_anchor & (since >= 0))
        meets = meeting.part_until_first_meeting(start, end.system, links, self.distance)
        return jnp.min(jnp.stack([loaded, emits, meets]))

    # Events.

    def next_event(self, now: Snapshot) -> Event:
        """The dislocation with the least margin locks, breaks free, or emits a dipole."""
        system, values, present = now.system, now.system.values, is_present(now.system)
        margins = jnp.where(present, values["junction_margin"], _FAR)
        times = jnp.where(present & (values["junction_due"] >= 0), values["junction_due"], jnp.inf)
        slot = jnp.where(margins.min() < 0, jnp.argmin(margins), jnp.argmin(times))
        nothing = jnp.bool_(False), (Jump.none(system, slot), self)
        is_due = (margins[slot] < 0) | (times[slot] <= now.time)
        # Working out a jump costs more than all the above, and few iterations have one.
        is_real, (jump, after) = when(is_due, lambda: self._jump(now, slot), nothing)
        is_void = is_due & ~is_real
        return Event(
            **jump._asdict(),
            mechanism=after,
            condition=jnp.where(is_void, _FAR, margins[slot]),
            time=jnp.where(is_void, jnp.inf, times[slot]),
        )

    def _jump(self, now: Snapshot, slot: Array) -> tuple[Array, tuple[Jump, Self]]:
        """Work out the event of one dislocation, and whether it can still take place.

        Under `FixedStep`, other events may have come since the last update.
        """
        system, links, none = now.system, Links.of(now.system), Jump.none(now.system, slot)
        pair = jnp.stack([slot, system.values["junction_next"][slot].astype(slot.dtype)])
        locks, emits = pair[1] >= 0, links.is_anchor[slot]
        can_lock = meeting.openness(links)[pair].sum() >= 3
        can_lock &= is_present(system)[pair[1]] & meeting.are_within(system, pair, self.distance)
        forms = ~links.is_member[pair].any()
        key = jax.random.fold_in(self._key(Stream.ANCHORS), self.formed)
        is_anchor = forms & (jax.random.uniform(key, dtype=jnp.float32) < self.anchors)
        locking = (
            locked(none, system, links, pair, is_anchor),
            self.updated(formed=self.formed + forms),
        )

        stress = jnp.where(
            locks | ~links.is_member[slot], 1, system.values["junction_stress"][slot]
        )
        tried = none.setting(
            jnp.arange(len(links.partner)) == slot,
            tried_at=self._progress(now, links),
            tried_under=stress,
            since=-1,
            due=-1,
            margin=_FAR,
        )
        # The distance at which one dislocation's pull on another balances that stress.
        balance = scales_of(system).energy / burgers_lengths(system)[slot] / stress
        breaking = broken(tried, now, links, slot, self.release * balance)
        emitting = emitted(tried, system, slot, self.dipole_width * balance)
        giving_way = select(
            emits,
            (emitting, self.updated(emitted=self.emitted + 1)),
            (breaking, self.updated(broken=self.broken + 1)),
        )
        return jnp.where(locks, can_lock, links.is_member[slot]), select(locks, locking, giving_way)


def _part_until_zero(first: Array, last: Array, counts: Array) -> Array:
    """Return the part of a step after which the first of these has just risen past zero; else 1."""
    parts = jnp.clip((_TOLERANCE / 2 - first) / (last - first), 1e-3, 0.999)
    return jnp.min(parts, where=counts & (first < 0) & (last > _TOLERANCE), initial=1)


def _bowing_since(before: Snapshot, now: Snapshot, links: Links, loads: _Loads) -> Array:
    """Return since when the stress on each anchor has been above its strength; else −1."""
    values = now.system.values
    earlier = jnp.sign(loads.stress) * values["junction_stress"] / loads.strength - 1
    is_over = links.is_anchor & (loads.excess >= 0)
    starts = is_over & (earlier < 0)
    below, above = jnp.where(starts, earlier, -1), jnp.where(starts, loads.excess, 0)
    crossing = before.time + (now.time - before.time) * below / (below - above)
    is_running = ~starts & (values["junction_since"] >= 0)
    since = jnp.where(is_running, jnp.minimum(values["junction_since"], now.time), crossing)
    return jnp.where(is_over, since, -1)

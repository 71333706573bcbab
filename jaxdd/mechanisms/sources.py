"""Frank–Read sources, after van der Giessen and Needleman (1995)."""

import re
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.capacity import DefaultCapacity, length_of
from jaxdd.base.checks import one_of
from jaxdd.base.control import when
from jaxdd.base.trees import is_traced, numpy_for
from jaxdd.base.types import Number, Numbers, Quantities
from jaxdd.elasticity.cells.cell import check_fits
from jaxdd.elasticity.cells.surface import check_inside
from jaxdd.mechanisms.event import Event
from jaxdd.mechanisms.mechanism import Mechanism, check_only_one
from jaxdd.mechanisms.sites import checked_sites, clearance, warn_if_ambiguous
from jaxdd.mechanisms.snapshot import Snapshot
from jaxdd.mechanisms.vain_firing import Firings
from jaxdd.model.burgers import glide_of, slip_vectors, with_components
from jaxdd.model.slots import first_empty_slots
from jaxdd.model.system import System, has_screws, is_present

_SLOTS_PER_SOURCE = 8
_NUCLEATIONS = DefaultCapacity(1000)
_RULES = ("holds", "reverses", "ignored")


class Sources(Mechanism, kind="sources"):
    """Each emits a dipole when its resolved shear stress has stayed above its strength for a time.

    The dipole has the sign that this stress drives apart. Each number may be given for all sources,
    or for each.

    Args:
        positions: (M, 2), or (members, M, 2), in b.
        strength: a stress, in D.
        time: the nucleation time, in B/D.
        width: of a new dipole, in b; by default b/strength, at which the strength just balances the
            pull of two edges.
        slip_degrees: the angle of the slip plane from the x axis.
        character_degrees: the angle between line and Burgers vector: 0 for screws, and 90 for
            edges. With it, the system's Burgers vectors must have three components.
        b: the length of the Burgers vector.
        extra_slots: the most empty slots that the run adds to the system. By default it adds 8 for
            each source, and outside `jit` more as they are needed.
        max_nucleations: the run stops rather than have more. The default counts only inside `jit`.
        own_dipole: what the back stress of a source's last dipole does to it. It "holds" the source
            back, but never fires it; it also "reverses" it, as in most codes; or it is "ignored".

    Attributes:
        since: (M,); in a result, when the stress of each passed its strength; infinity if it is
            below.
        last_dipole: (M, 2); in a result, the slots of each one's last dipole; −1 for none.

    Examples:
        >>> empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)))
        >>> source = dd.Sources([[0, 0]], strength=0.05, time=10)
        >>> print(dd.evolve(empty, 20, stress=0.1, mechanisms=[source]).reactions.time.round(2))
        [10.]
    """

    positions: Array
    burgers: Array
    strength: Array
    time: Array
    width: Array
    extra_slots: int
    max_nucleations: int
    own_dipole: str = "holds"
    since: Any = None
    last_dipole: Any = None
    glide: Any = None  # the directions of the slip planes, if there may be screws
    _resolved: Any = None  # the stress at each source, after the last step; NaN before the first
    _may_rest: Any = None  # True in a run with long waits
    _firings: Any = None  # None unless those that fire in vain are to rest
    _needed: Any = None  # the stress that each needs in the next step

    axes: ClassVar = {
        **dict.fromkeys(("positions", "burgers", "glide"), ("site", "axis")),
        **dict.fromkeys(("strength", "time", "width", "since"), ("site",)),
        "last_dipole": ("site", "partner"),
    }
    units: ClassVar = {
        **dict.fromkeys(("positions", "burgers", "width", "b"), "b"),
        "strength": "D",
        **dict.fromkeys(("time", "since"), "B/D"),
        **dict.fromkeys(("last_dipole", "glide"), "1"),
    }
    integers = ("last_dipole",)
    _sizing = ("extra_slots", "max_nucleations")
    options = (*_sizing, "own_dipole")
    _filled_in = ("since", "last_dipole", "_may_rest")
    ignores_empty_slots = True
    label, marker = "source", "D"

    def __init__(
        self,
        positions: Quantities,
        strength: Quantities,
        time: Quantities,
        width: Quantities | None = None,
        *,
        slip_degrees: Numbers = 0.0,
        character_degrees: Numbers | None = None,
        b: Quantities = 1.0,
        extra_slots: int | None = None,
        max_nucleations: int = _NUCLEATIONS,
        own_dipole: str = "holds",
    ) -> None:
        numbers = {"strength": (strength, True), "time": (time, True), "b": (b, True)}
        numbers |= {
            "slip_degrees": (slip_degrees, False),
            "width": (1 if width is None else width, True),
        }
        if character_degrees is not None:
            numbers["character_degrees"] = character_degrees, False
        fields = checked_sites("Sources", positions, **numbers)
        characters = fields.pop("character_degrees", None)
        length, degrees = fields.pop("b"), fields.pop("slip_degrees")
        if width is None:
            fields["width"] = length / fields["strength"]
        xp, (units, along) = (
            numpy_for(length, degrees, characters),
            slip_vectors(degrees, characters),
        )
        burgers = xp.multiply(*xp.broadcast_arrays(length[..., None], units))
        slots = (
            DefaultCapacity(_SLOTS_PER_SOURCE * length.shape[-1])
            if extra_slots is None
            else extra_slots
        )
        vars(self).update(
            fields,
            burgers=burgers,
            glide=None if characters is None else along,
            extra_slots=length_of("extra_slots", slots, least=0),
            max_nucleations=length_of("max_nucleations", max_nucleations, least=1),
            own_dipole=one_of("own_dipole", own_dipole, _RULES),
        )

    def __repr__(self) -> str:
        return re.sub(r", (own_dipole=holds|glide=[^,)]*)", "", super().__repr__())

    @property
    def max_events(self) -> int:
        return self.max_nucleations

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others, "; one Sources takes any number of positions")
        check_fits(system.cell, "width of a source's dipole (by default b/strength)", self.width)
        if self.positions.shape[:-2] in ((), system.core.shape):
            check_inside(system.cell, system.core, "the positions of Sources", self.positions)
        if self.glide is not None and not has_screws(system):
            raise ValueError(
                "Sources with a character_degrees need a system whose Burgers vectors have three "
                "components. An empty one has burgers=np.zeros((0, 3))."
            )
        if not is_traced(self.burgers):
            what = "The slip_degrees or b of Sources"
            warn_if_ambiguous(what, np.asarray(self.burgers)[..., :2] @ (1, 1j), "site", system)
        ready = self.updated(
            burgers=with_components(self.burgers, system.burgers.shape[-1]),
            _may_rest=any(each.has_long_waits for each in others) or None,
        )
        return ready if self.since is not None else ready._at_rest()

    def _at_rest(self) -> Self:
        sites = self.time.shape[-1]
        return self.updated(since=np.full(sites, np.inf), last_dipole=np.full((sites, 2), -1))

    def new_burgers(self) -> Array:
        return self.burgers

    def begin(self, now: Snapshot) -> Self:
        at_rest = self._at_rest()
        unknown, none = jnp.full_like(self.time, jnp.nan), jnp.int32(at_rest.last_dipole)
        # Without retries no step is long.
        never = Firings.none(unknown) if self._may_rest is not None and now.retries else None
        return at_rest.updated(
            _resolved=unknown, last_dipole=none, _firings=never, _needed=self.strength
        )

    def update(self, before: Snapshot, now: Snapshot) -> Self:
        is_there = is_present(now.system).at[self.last_dipole].get(mode="fill", fill_value=False)
        later = self.updated(last_dipole=jnp.where(is_there, self.last_dipole, -1))
        stress = later._driving_stress(now)
        later = later.updated(since=self._clocks((before.time, now.time), stress), _resolved=stress)
        if self._firings is None:
            return later
        # A slot that was just emptied still shows where its dislocation ended.
        moves = lax.stop_gradient(now.system.positions[self.last_dipole] - self.positions[:, None])
        reach = jnp.max(
            jnp.linalg.norm(moves, axis=2), axis=1, where=self.last_dipole >= 0, initial=0
        )
        firings = self._firings.after_reaching(reach / self.width)
        needed = firings.strengths(self.strength, stress, self._slip(now))
        return later.updated(_firings=firings, _needed=needed)

    def _slip(self, now: Snapshot) -> Array:
        """Return the crystal's slip on each source's system, over the area of its dipole."""
        area = self.width * jnp.linalg.norm(self.burgers, axis=1)
        return now.slipped_area(self.burgers, self.glide) / area

    def _after_firing(self, now: Snapshot, source: Array) -> Firings | None:
        if self._firings is None:
            return None
        numbers = self.strength, self._resolved, self._slip(now)
        return self._firings.after(source, *(each[source] for each in numbers))

    def next_event(self, now: Snapshot) -> Event:
        times = self.since + self.time
        first = jnp.argmin(times)
        place, burgers = self.positions[first], self.burgers[first]
        along = glide_of(burgers, None if self.glide is None else self.glide[first])
        half = jnp.sign(self._resolved[first]) * self.width[first] / 2 * along
        dipole = jnp.stack([place + half, place - half]), jnp.stack([burgers, -burgers])
        slots = first_empty_slots(now.system, 2)
        # Under FixedStep, a slot can be emptied and filled between two updates.
        is_reused = (self.last_dipole == slots[0]) | (self.last_dipole == slots[1])
        return Event(
            position=place,
            time=times[first],
            added=dipole if self.glide is None else (*dipole, jnp.stack([along, along])),
            mechanism=self.updated(
                since=self.since.at[first].set(jnp.inf),
                last_dipole=jnp.where(is_reused, -1, self.last_dipole).at[first].set(slots),
                _firings=self._after_firing(now, first),
            ),
            source=first,
        )

    def longest_move(self, system: System, retries: bool) -> Array:
        # `allowed_part` samples the stress only at the start, the middle and the end of a step, so
        # a dislocation must pass a source in several steps.
        return clearance(system, self.positions, self.width / 2)

    def longest_step(self, now: Snapshot) -> Array:
        return jnp.asarray(jnp.inf) if now.retries else self.time.min() / 4

    def _driving_stress(self, now: Snapshot) -> Array:
        """Return the resolved shear stress at each source, by the rule for its own dipole."""
        sites = self.positions, self.burgers, self.glide
        whole = now.resolved_stress_at(*sites)
        if self.own_dipole == "reverses":
            return whole

        others = whole - now.resolved_stress_from(self.last_dipole, *sites)
        if self.own_dipole == "ignored":
            return others
        return jnp.sign(whole) * jnp.clip(jnp.sign(whole) * others, 0, jnp.abs(whole))

    def allowed_part(self, along: Callable[[Number], Snapshot]) -> Array:
        """Shorten a step in which a clock starts, or which hides a peak or a dip of the stress."""
        t, end = along(0).time, along(1).time
        is_long = end - t > self.time.min() / 4
        return when(is_long, lambda: self._part_of_long_step(along), jnp.ones_like(t))

    def _part_of_long_step(self, along: Callable[[Number], Snapshot]) -> Array:
        t, end, since, first = along(0).time, along(1).time, self.since, self._resolved
        parts = jnp.array([0.5, 1], t.dtype)
        middle, last = jax.lax.map(lambda part: self._driving_stress(along(part)), parts)
        begun, dt = self._clocks((t, end), last), end - t
        starts = jnp.isfinite(begun) & (begun != since) & (dt > self.time / 4)
        shorter = jnp.maximum(begun - t - self.time / 16, self.time / 5) / dt
        # The parabola through all three.
        slope, bend = 4 * middle - 3 * first - last, 2 * (first + last - 2 * middle)
        turn = -slope / (2 * bend)
        above = jnp.abs(jnp.stack([first, first + slope * turn / 2, last])) >= self._needed[None]
        hidden = (above[1] != above[0]) & (above[1] != above[2]) & (dt > self.time / 4)
        hidden &= (turn > 0) & (turn < 1)
        return jnp.where(hidden, jnp.clip(turn, 0.01, 0.99), jnp.where(starts, shorter, 1)).min()

    def _clocks(self, times: tuple[Array, Array], stresses: Array) -> Array:
        """Return `since` after a step between these times that ends at these stresses."""
        (t0, t1), sign = times, jnp.sign(stresses)
        before, after = (sign * stress - self._needed for stress in (self._resolved, stresses))
        # Clocks that do not start stay out of the quotient, whose derivative could be NaN.
        starts = (before < 0) & (after >= 0)
        below, above = jnp.where(starts, before, -1), jnp.where(starts, after, 0)
        crossing = t0 + (t1 - t0) * below / (below - above)
        begun = jnp.where(starts, crossing, jnp.where(self.since <= t0, self.since, t0))
        return jnp.where(after >= 0, begun, jnp.inf)

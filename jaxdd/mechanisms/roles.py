"""The mechanisms of a run, sorted by what they do. No other code asks that of a mechanism."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.fingerprint import is_built_in
from jaxdd.mechanisms.hard_stop import HardStop
from jaxdd.mechanisms.mechanism import Mechanism, has_sites
from jaxdd.mechanisms.plane_ends import Outlet, PlaneEnd
from jaxdd.mechanisms.stress_field import StressField, changes_with_time
from jaxdd.model.scales import Sites
from jaxdd.model.system import System

Mechanisms = tuple[Mechanism, ...]


class Roles:
    """Each property picks the mechanisms that have one role, in their given order.

    A mechanism has a role by overriding that role's method of `Mechanism`, or by its base class.
    """

    def __init__(self, mechanisms: Iterable[Mechanism]) -> None:
        self.all: Mechanisms = tuple(mechanisms)

    def _overriding(self, *methods: Callable[..., Any]) -> Mechanisms:
        return tuple(each for each in self.all if any(_overrides(each, m) for m in methods))

    # Forces.

    @property
    def energies(self) -> Mechanisms:
        return self._overriding(Mechanism.energy)

    @property
    def stresses(self) -> Mechanisms:
        """The energies that count as a stress at sources and in maps."""
        return tuple(each for each in self.energies if each.drives_sources)

    @property
    def fields_in_time(self) -> Mechanisms:
        """The stress fields that change with the time of a run."""
        return tuple(m for m in self.all if isinstance(m, StressField) and changes_with_time(m))

    # Motion.

    @property
    def glide_laws(self) -> Mechanisms:
        """The laws of glide, in the order in which they apply."""
        laws = self._overriding(Mechanism.effective_stress, Mechanism.local_effective_stress)
        return tuple(sorted(laws, key=lambda m: m.rank))

    @property
    def local_glide_laws(self) -> Mechanisms:
        """The laws of glide that see more than the resolved stress."""
        return self._overriding(Mechanism.local_effective_stress)

    @property
    def climb_laws(self) -> Mechanisms:
        return self._overriding(Mechanism.climb_mobility)

    @property
    def noises(self) -> Mechanisms:
        return self._overriding(Mechanism.thermal_noise)

    @property
    def plane_ends(self) -> tuple[PlaneEnd, ...]:
        """The hard stops and the outlets."""
        return tuple(each for each in self.all if isinstance(each, PlaneEnd))

    @property
    def hard_stops(self) -> tuple[HardStop, ...]:
        return tuple(each for each in self.all if isinstance(each, HardStop))

    @property
    def separating(self) -> tuple[HardStop, ...]:
        """The hard stops that can keep two dislocations from reacting."""
        return tuple(each for each in self.hard_stops if _overrides(each, HardStop.separates))

    @property
    def outlets(self) -> tuple[Outlet, ...]:
        return tuple(each for each in self.all if isinstance(each, Outlet))

    # Limits on a step.

    @property
    def narrow_features(self) -> Mechanisms:
        """The mechanisms that limit how far a dislocation may move in a step."""
        return self._overriding(Mechanism.longest_move)

    @property
    def fixed_step_rules(self) -> Mechanisms:
        """The mechanisms that shorten the moves of a fixed step, in place of having an energy."""
        return self._overriding(Mechanism.allowed_moves)

    @property
    def time_step_limits(self) -> Mechanisms:
        return self._overriding(Mechanism.longest_step)

    @property
    def step_judges(self) -> Mechanisms:
        """The mechanisms that may refuse a step after it was tried."""
        return self._overriding(Mechanism.allowed_part)

    # State and events.

    @property
    def updating(self) -> Mechanisms:
        """The mechanisms whose own state changes with each step."""
        return self._overriding(Mechanism.update)

    @property
    def updating_values(self) -> Mechanisms:
        """The mechanisms whose values for each dislocation change with each step."""
        return tuple(m for m in self._overriding(Mechanism.update_values) if m.per_dislocation)

    @property
    def with_events(self) -> Mechanisms:
        return tuple(m for m in self._overriding(Mechanism.next_event) if not _only_holds(m))

    @property
    def event_numbers(self) -> list[int]:
        """The places among all mechanisms of those that have events."""
        return [k for k, each in enumerate(self.all) if is_among(each, self.with_events)]

    @property
    def with_state(self) -> Mechanisms:
        """The mechanisms whose fields a step or an event may change."""
        changing = self._overriding(Mechanism.begin, Mechanism.update)
        return tuple(
            each
            for each in self.all
            if is_among(each, changing) or type(each).next_event not in _EVENTS_WITHOUT_STATE
        )

    @property
    def reacting(self) -> Mechanisms:
        """The mechanisms that a run consults after each step: with a state, values or events."""
        found = self.with_state + self.updating_values + self.with_events
        return tuple(each for each in self.all if is_among(each, found))

    @property
    def adding(self) -> Mechanisms:
        """The mechanisms whose events can add dislocations, or change their Burgers vectors."""
        return tuple(
            each
            for each in self.with_events
            if (burgers := each.new_burgers()) is None or np.size(cast(Any, burgers))
        )

    @property
    def fixed_sources(self) -> Sites | None:
        """The sites that emit dipoles, if they are known to stay where they are."""
        return next(iter(Roles(filter(is_built_in, self.adding)).sites), None)

    # What they need.

    @property
    def needing_path(self) -> Mechanisms:
        """The mechanisms that depend on the dislocations' path, and not only on where they end."""
        return self.with_state + self.updating_values + self.step_judges

    @property
    def needing_time(self) -> list[tuple[Mechanism, str]]:
        """The mechanisms that a run without time cannot have, each with the reason."""
        reasons = (
            (self.noises, "a minimiser has no temperature"),
            (self.glide_laws + self.climb_laws, "it is a mobility"),
            (self.time_step_limits, "it depends on time"),
            (self.fields_in_time, "it depends on time; freeze it with its method at(time)"),
        )
        return [(each, reason) for found, reason in reasons for each in found]

    @property
    def ignore_empty_slots(self) -> bool:
        """Whether all the mechanisms give the same results with any number of empty slots."""
        return all(each.ignores_empty_slots for each in self.all)

    @property
    def values_at_birth(self) -> dict[str, float]:
        """The numbers that the mechanisms keep for each dislocation, as a new one has them."""
        return {name: first for each in self.all for name, first in each.per_dislocation.items()}

    @property
    def sites(self) -> list[Sites]:
        """The mechanisms' fixed places, which count towards the size of an open cell."""
        return [
            Sites(
                vars(each)["positions"],
                vars(each).get("width") if "width" in each._leaves else None,
                cast(Any, each.new_burgers()) if is_among(each, self.adding) else None,
                vars(each).get("glide") if is_built_in(each) else None,
            )
            for each in self.all
            if has_sites(each)
        ]


_EVENTS_WITHOUT_STATE = Mechanism.next_event, HardStop.next_event, Outlet.next_event


def is_among(mechanism: Mechanism, mechanisms: Iterable[Mechanism]) -> bool:
    """Test by identity. `in` would compare the numbers of mechanisms, which may be traced."""
    return any(mechanism is each for each in mechanisms)


def without(mechanisms: Iterable[Mechanism], left_out: Sequence[Mechanism]) -> Mechanisms:
    return tuple(each for each in mechanisms if not is_among(each, left_out))


def at_time(mechanisms: Iterable[Mechanism], time: Any) -> Mechanisms:
    """Freeze the stress fields that change with time, and pass the other mechanisms on."""
    return tuple(
        each.at(time) if isinstance(each, StressField) and changes_with_time(each) else each
        for each in mechanisms
    )


def energy_of(terms: Iterable[Mechanism], system: System) -> Array:
    """Add up the energies of mechanisms that all have one."""
    total = jnp.zeros_like(system.core)
    for each in terms:
        energy = jnp.asarray(each.energy(system), total.dtype)
        if energy.shape:
            raise ValueError(
                f"The energy of {type(each).__name__} must be one number, but has shape "
                f"{energy.shape}."
            )
        total += energy
    return total


def _overrides(mechanism: Mechanism, method: Callable[..., Any]) -> bool:
    return getattr(type(mechanism), method.__name__) is not method


def _only_holds(mechanism: Mechanism) -> bool:
    """Return whether it is a hard stop that absorbs nothing, and so has no events."""
    is_usual = type(mechanism).next_event is HardStop.next_event
    return isinstance(mechanism, HardStop) and is_usual and not mechanism.absorbs

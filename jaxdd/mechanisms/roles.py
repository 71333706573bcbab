"""What the mechanisms of a run add, as told by the methods that they override."""

from collections.abc import Sequence
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.parts import bound, overrides
from jaxdd.base.quantities import built
from jaxdd.base.room import grows
from jaxdd.elasticity.cells.surface import has_surface
from jaxdd.mechanisms.exits import Exits
from jaxdd.mechanisms.function import EnergyFunction, FunctionName
from jaxdd.mechanisms.mechanism import Mechanism, has_sites
from jaxdd.mechanisms.sites import warn_if_ambiguous
from jaxdd.model.scales import Sites
from jaxdd.model.system import System, check_elasticity

Mechanisms = tuple[Mechanism, ...]

STATE = ("begin", "update", "next_event")
# Why a run without time cannot have each.
_IN_TIME = {
    "thermal_noise": "a minimiser has no temperature",
    "effective_stress": "it is a mobility",
    "climb_mobility": "it is a mobility",
    "longest_step": "it depends on time",
}
_ON_THE_WAY = (*STATE, "allowed_part")
_ROLES = ("energy", "longest_move", "allowed_moves", *_IN_TIME, *_ON_THE_WAY)


def having(mechanisms: Sequence[Mechanism], *methods: str) -> Mechanisms:
    """Those that override any of these methods."""
    return tuple(
        each
        for each in mechanisms
        if any(overrides(each, Mechanism, n) and not each._does_without(n) for n in methods)
    )


def without_exits(mechanisms: Sequence[Any]) -> list[Any]:
    """They come with the cell, and not with an earlier result."""
    return [each for each in mechanisms if not isinstance(each, Exits)]


def listed(mechanisms: Any, system: System) -> list[Any]:
    """A user's `mechanisms`, checked to be mechanisms and functions."""
    given = [] if mechanisms is None else mechanisms
    given = list(given) if isinstance(given, list | tuple) else [given]
    given = [built(item, system.material) for item in without_exits(given)]
    for item in given:
        if isinstance(item, type) or not (isinstance(item, Mechanism) or callable(item)):
            raise TypeError(
                "mechanisms must hold objects such as Annihilation(2.0), or functions from a "
                f"system to an energy, but holds {item!r:.60}."
            )
    return given


def bind(mechanisms: Any, system: System, *, together: bool = True) -> Mechanisms:
    """A user's `mechanisms`, ready to go with the system into compiled code."""
    check_elasticity(system)
    given = [
        item if isinstance(item, Mechanism) else EnergyFunction(item, system)
        for item in listed(mechanisms, system)
    ]
    given += [Exits()] if has_surface(system.cell) else []

    def ready(k: int, mechanism: Mechanism) -> Mechanism:
        for name, values in mechanism._given_numbers().items():
            if len(axes := mechanism.axes.get(name, ())) == 1 and axes != ("axis",):
                what = f"The {name} of {type(mechanism).__name__}"
                if warn_if_ambiguous(what, values, axes[0], system):
                    break  # the others may only follow from this one
        mechanism = mechanism.prepared(system, (given[:k] + given[k + 1 :]) * together)
        if not having([mechanism], *_ROLES):
            raise TypeError(
                f"{type(mechanism).__name__} would do nothing: it has none of {', '.join(_ROLES)}."
            )
        if isinstance(mechanism, EnergyFunction):
            return mechanism
        return bound(mechanism, system.positions.shape[:-2], system.positions.dtype)

    return tuple(ready(k, mechanism) for k, mechanism in enumerate(given))


def bind_terms(mechanisms: Any, system: System) -> Mechanisms:
    """Those among a user's `mechanisms` that have an energy; the others change no force."""
    return having(bind(mechanisms, system, together=False), "energy")


def are_timeless(mechanisms: Sequence[Mechanism]) -> Mechanisms:
    """Those that a minimiser can take."""
    return tuple(
        each for each in mechanisms if not (having([each], *_IN_TIME) or _needs_path(each))
    )


def _needs_path(mechanism: Mechanism) -> bool:
    return bool(having([mechanism], *_ON_THE_WAY)) and not mechanism._needs_no_path


def check_timeless(mechanisms: Sequence[Mechanism], run: str, *, flows: bool = False) -> None:
    """A run without time can have energies; and events, if it `flows` by the true motion."""
    for each in mechanisms:
        reasons = [reason for name, reason in _IN_TIME.items() if having([each], name)]
        if reasons or (_needs_path(each) and not flows):
            reason = "its events happen on the way, and a minimiser's way has no meaning"
            raise ValueError(
                f"{type(each).__name__} does not go with {run}: {(*reasons, reason)[0]}. Use "
                f"evolve, or deform with {'QuasiStatic or ' * (not reasons)}a protocol in time "
                "such as Ramp."
            )


def check_only_one(mechanism: Mechanism, others: Sequence[Mechanism], hint: str = "") -> None:
    if any(type(other) is type(mechanism) for other in others):
        raise ValueError(f"mechanisms holds {type(mechanism).__name__} twice{hint}.")


def adding_dislocations(mechanisms: Sequence[Mechanism]) -> Mechanisms:
    return tuple(
        each
        for each in having(mechanisms, "next_event")
        if (burgers := each.new_burgers()) is None or np.size(cast(Any, burgers))
    )


def event_limits(mechanisms: Sequence[Mechanism], slots: int) -> list[int]:
    """For each that has events, how many it may have."""
    eventful = having(mechanisms, "next_event")
    most = slots + 2 * sum(each.max_events or 0 for each in eventful)
    return [
        most // each._removed_by_event + 1 if each.max_events is None else each.max_events
        for each in eventful
    ]


def growing_logs(mechanisms: Sequence[Mechanism]) -> list[bool]:
    """For each that has events, whether nothing but the room in an array limits them."""
    return [grows(each.max_events) for each in having(mechanisms, "next_event")]


def may_add_slots(mechanisms: Sequence[Mechanism]) -> bool:
    adding = adding_dislocations(mechanisms)
    is_free = all(each.ignores_empty_slots for each in mechanisms)
    return is_free and bool(adding) and all(grows(each.extra_slots) for each in adding)


def sites_of(mechanisms: Sequence[Mechanism]) -> list[Sites]:
    return [
        Sites(
            vars(each)["positions"],
            vars(each).get("width") if "width" in each._leaves else None,
            cast(Any, each.new_burgers()) if adding_dislocations([each]) else None,
        )
        for each in mechanisms
        if has_sites(each)
    ]


def room_within(mechanisms: Sequence[Mechanism], system: System, moves: Array) -> Array:
    """The way of each dislocation to the next surface or boundary, in the direction of its move."""
    ways = jnp.min(jnp.stack([each._room(system) for each in having(mechanisms, "_room")]), axis=0)
    return jnp.where(moves >= 0, ways[0], ways[1])


def energy_of(mechanisms: Sequence[Mechanism], system: System) -> Array:
    total = jnp.zeros_like(system.core)
    for each in having(mechanisms, "energy"):
        energy = jnp.asarray(each.energy(system), total.dtype)
        if energy.shape:
            raise ValueError(
                f"The energy of {type(each).__name__} must be one number, but has shape "
                f"{energy.shape}."
            )
        total += energy
    return total


def without_sizes(mechanism: Mechanism) -> Mechanism:
    """As compiled code takes it, so that more room compiles nothing again."""
    return mechanism._with(**{name: 0 for name in mechanism._sizing if name in mechanism._static})


def as_given(mechanism: Mechanism) -> Mechanism:
    return mechanism._with(**dict.fromkeys(mechanism._filled_in))


def kept_fields(mechanism: Mechanism) -> list[str]:
    """Those that a result keeps of its state."""
    return [
        name
        for name in mechanism._leaves
        if name[0] != "_" or not (getattr(mechanism, name) is None or name in mechanism._filled_in)
    ]


def recorded(mechanism: Mechanism, last: Mechanism | None = None) -> Mechanism:
    """What a result keeps of it, given its `last` state."""
    if isinstance(mechanism, EnergyFunction):
        return FunctionName(mechanism.function.name)
    kept = {name: getattr(last or mechanism, name) for name in kept_fields(mechanism)}
    return mechanism._with(**dict.fromkeys(mechanism._leaves) | kept)

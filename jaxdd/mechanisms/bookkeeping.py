"""How much space a run keeps for its mechanisms, and what a result keeps of them."""

from collections.abc import Iterable
from typing import Any

from jaxdd.base.capacity import grows
from jaxdd.mechanisms.function import EnergyFunction, FunctionName
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.plane_ends import PlaneEnd
from jaxdd.mechanisms.roles import Roles


def event_limits(mechanisms: Iterable[Mechanism], slots: int) -> list[int]:
    """Return how many events each mechanism that has events may have."""
    with_events = Roles(mechanisms).with_events
    dislocations = slots + 2 * sum(each.max_events or 0 for each in with_events)

    def limit(mechanism: Mechanism) -> int:
        if mechanism.max_events is not None:
            return mechanism.max_events
        return dislocations // (1 if isinstance(mechanism, PlaneEnd) else 2) + 1

    return list(map(limit, with_events))


def growing_logs(mechanisms: Iterable[Mechanism]) -> list[bool]:
    """Return for each mechanism that has events whether the user left them unlimited."""
    return [grows(each.max_events) for each in Roles(mechanisms).with_events]


def may_add_slots(mechanisms: Iterable[Mechanism]) -> bool:
    """Return whether a run may give the system more slots when its events have filled them."""
    roles = Roles(mechanisms)
    is_unlimited = all(grows(each.extra_slots) for each in roles.adding)
    return roles.ignore_empty_slots and bool(roles.adding) and is_unlimited


def without_capacities(mechanism: Mechanism) -> Mechanism:
    """Zero the options that only size arrays, so that changing them compiles nothing again."""
    return mechanism._with(**{name: 0 for name in mechanism._sizing if name in mechanism._static})


def as_given(mechanism: Mechanism) -> Mechanism:
    """Clear the fields that a run fills in."""
    return mechanism._with(**dict.fromkeys(mechanism._filled_in))


def kept_fields(mechanism: Mechanism) -> list[str]:
    """Return the names of the fields that a result keeps."""
    return [
        name
        for name in mechanism._leaves
        if name[0] != "_" or not (getattr(mechanism, name) is None or name in mechanism._filled_in)
    ]


def recorded(mechanism: Mechanism, last: Mechanism | None = None) -> Mechanism:
    """Return what a result keeps of a mechanism, whose `last` state is given if it has one."""
    if isinstance(mechanism, EnergyFunction):
        return FunctionName(mechanism.function.name)
    kept = {name: getattr(last or mechanism, name) for name in kept_fields(mechanism)}
    return mechanism._with(**dict.fromkeys(mechanism._leaves) | kept)


def name_of_mechanism(mechanism: Mechanism) -> str:
    """Return the name of a mechanism's class; for a function, its name and a digest of its code."""
    return repr(mechanism) if isinstance(mechanism, EnergyFunction) else type(mechanism).__name__


def options_given(mechanism: Mechanism) -> dict[str, Any]:
    """Return the options that a user can give to a mechanism, by name."""
    if isinstance(mechanism, EnergyFunction):
        return {} if mechanism.drives_sources else {"drives_sources": False}
    return {name: getattr(mechanism, name) for name in mechanism._static if name[0] != "_"}

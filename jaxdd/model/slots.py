"""Changing the number of slots of a system, with all that each dislocation carries."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.ladder import growing_size
from jaxdd.base.trees import is_traced, numpy_for, resized
from jaxdd.model.system import System, is_present

_MOST_KEPT = 0.75  # of the slots; a smaller cut is not worth a copy
_PADDING_APART = 1000  # cores; if all lay at one point, empty slots could overflow float32


def with_empty_slots(system: System, extra: int) -> System:
    """Append empty slots, which events may fill, to a system or to each member of an ensemble."""
    if extra == 0:
        return system
    xp, axis = numpy_for(system), system.positions.ndim - 2

    def padded(array: Any) -> Any:
        return xp.pad(array, [(0, extra if k == axis else 0) for k in range(array.ndim)])

    return system._with(**jax.tree.map(padded, _per_slot(system)), _origin=system._origin)


def with_size(system: System, size: int, *, pinned: bool = True) -> System:
    """Drop the last slots of one system, or pad it with empty ones, to have `size` slots.

    Padding that is `pinned` is never filled by an event.
    """
    if size == len(system.positions):
        return system
    fields = jax.tree.map(lambda array: resized(array, size), _per_slot(system))
    apart = np.arange(size)[:, None] * _PADDING_APART * system.core
    fields["positions"] = resized(system.positions, size, apart)
    fields["_pinned"] = resized(system._pinned, size, np.full(size, pinned))
    return system._with(**fields)


def without_spare_slots(system: System) -> System:
    """Drop most of the empty slots after the last dislocation, of which a result may have many."""
    if is_traced(system.burgers):
        return system
    if "_without_spare_slots" in vars(system):
        return vars(system)["_without_spare_slots"] or system
    slots, axis = system.positions.shape[-2], system.positions.ndim - 2
    size, found = growing_size(slots_in_use(np.asarray(system.burgers))), None
    if size <= _MOST_KEPT * slots:
        arrays = jax.tree.map(lambda a: a if is_traced(a) else np.asarray(a), _per_slot(system))
        found = system._with(**jax.tree.map(lambda a: resized(a, size, axis=axis), arrays))
    if not is_traced(system):
        vars(system)["_without_spare_slots"] = found
    return found or system


def slots_in_use(burgers: Any) -> int:
    """Count the slots up to the last that any member fills; at least 1."""
    is_filled = np.any(burgers, axis=(*range(np.ndim(burgers) - 2), -1))
    return int(np.flatnonzero(is_filled).max(initial=0)) + 1


def with_dislocations(
    system: System,
    positions: Array,
    burgers: Array,
    values: Mapping[str, float],
    glide: Array | None = None,
) -> System:
    """Return a system with the same cell and medium, but only these new, free dislocations.

    They carry these `values`, and 0 for any others that the system has.
    """
    zero = jnp.zeros_like(positions[:, 0])
    carried = {name: zero + values.get(name, 0) for name in system.values}
    if burgers.shape[-1] == 3 and glide is None:
        glide = jnp.zeros_like(positions)
    return system._with(
        positions=positions, burgers=burgers, _pinned=zero, glide=glide, values=carried
    )


def first_empty_slots(system: System, count: int) -> Array:
    """Return the slots that new dislocations take. If there are too few, the rest are N."""
    is_empty = ~is_present(system) & ~system.pinned
    return jnp.flatnonzero(is_empty, size=count, fill_value=len(is_empty)).astype(jnp.int32)


def _per_slot(system: System) -> dict[str, Any]:
    names = "positions", "burgers", "_pinned", "glide", "values"
    return {name: getattr(system, name) for name in names}


def linked_slots(system: System, forth: str, back: str) -> Array:
    """Return the slot that each dislocation names in its value `forth`, or −1.

    A link counts only while the other is there and names it in its value `back`. So it does not
    pass on to a new dislocation in the same slot.
    """
    named, present = system.values[forth].astype(jnp.int32), is_present(system)
    own, is_slot = jnp.arange(len(named)), (named >= 0) & (named < len(named))
    agrees = present[named] & (system.values[back][named] == own) & (named != own)
    return jnp.where(is_slot & present & agrees, named, -1)

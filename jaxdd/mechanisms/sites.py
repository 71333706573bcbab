"""What mechanisms with fixed places share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import real_array
from jaxdd.base.control import map_rows
from jaxdd.base.trees import is_traced
from jaxdd.base.warning import warn_user
from jaxdd.model.system import System


def checked_sites(kind: str, positions: Any, **numbers: tuple[Any, bool]) -> dict[str, Any]:
    """Check the positions of sites, and broadcast numbers to one for each site.

    Each of `numbers` is a pair: the value, and whether it must be positive.
    """
    positions = real_array("positions", positions)
    if positions.ndim not in (2, 3) or positions.shape[-1] != 2 or positions.size == 0:
        raise ValueError(
            f"The positions of {kind} must have shape (M, 2) or (members, M, 2), with M ≥ 1, but "
            f"have {positions.shape}."
        )
    fields = {"positions": positions}
    for name, (value, _) in numbers.items():
        value = real_array(name, value)
        if value.ndim > 2 or value.shape[-1:] not in ((), (1,), positions.shape[-2:-1]):
            raise ValueError(
                f"The {name} of {kind} must be a number, one for each of its {positions.shape[-2]} "
                f"positions, or a row of those for each member, but has shape {value.shape}."
            )
        xp = jnp if is_traced(value) else np
        fields[name] = xp.broadcast_to(value, (*value.shape[:-1], positions.shape[-2]))
    for name, value in fields.items():
        is_positive = name in numbers and numbers[name][1]
        if not is_traced(value) and not np.all(
            np.isfinite(value) & ((value > 0) | (not is_positive))
        ):
            wanted = "positive and finite" if is_positive else "finite"
            raise ValueError(f"The {name} of {kind} must be {wanted}.")
    return fields


def separations(system: System, position: Array, sites: Array) -> tuple[Array, Array]:
    """Return x and y from the nearest image of each site to a position."""
    return system.cell.nearest(position[0] - sites[:, 0], position[1] - sites[:, 1])


def clearance(system: System, sites: Array, widths: Array) -> Array:
    """Return half of each dislocation's distance to the nearest site, and at least half a width."""

    def of_dislocation(position: Array) -> Array:
        x, y = separations(system, position, sites)
        return jnp.maximum(x * x + y * y, widths**2).min()

    return jnp.sqrt(map_rows(of_dislocation, system.positions, len(widths))) / 2


def warn_if_ambiguous(what: str, values: Any, each: str, system: System) -> bool:
    """Warn of a row of numbers that could be meant for the members; return whether it could."""
    count = system.members
    if count is None or is_traced(values) or np.shape(values) != (count,):
        return False
    if is_ambiguous := bool(np.any(np.asarray(values) != np.asarray(values)[0])):
        warn_user(
            f"{what} has {count} values, and there are {count} members too. They are taken as one "
            f"for each {each}. To say which you mean, give the shape ({count}, {count}), with a "
            "row for each member."
        )
    return is_ambiguous

"""The boundaries of a crystal: those between its grains, and the interface of a coating."""

from typing import Any

import numpy as np

from jaxdd.api.crystal.shape import Shape
from jaxdd.base.checks import real_array
from jaxdd.base.trees import is_traced, numpy_for
from jaxdd.base.warning import warn_user
from jaxdd.elasticity.cells.coating import Coating
from jaxdd.mechanisms.grain_boundaries import GrainBoundaries
from jaxdd.model.system import System


def boundaries_of(
    shape: Shape, segments: np.ndarray, strength: Any, absorbs: bool
) -> GrainBoundaries | None:
    """Build the mechanism for grain boundaries and interfaces; None without either."""
    strength = real_array("boundary_strength", strength)
    if strength.ndim or not (is_traced(strength) or strength > 0):
        raise ValueError(f"boundary_strength must be one positive stress, but is {strength}.")
    xp = numpy_for(strength, segments, shape.sides)
    strengths = xp.where(np.arange(segments.shape[-3]) < len(shape.interfaces), np.inf, strength)
    if shape.body == "coating":
        interface = shape.corner + shape.sides * np.array([[(0, 0), (1, 0)]])
        interface = xp.broadcast_to(interface, (*segments.shape[:-3], 1, 2, 2))
        segments, strengths = (
            xp.concatenate([interface, segments], -3),
            xp.append(np.inf, strengths),
        )
    return GrainBoundaries(segments, strengths, absorbs=absorbs) if len(strengths) else None


def in_place_of(own: Any, given: Any, system: System) -> Any:
    """Return the mechanism to use when the user gives one of the same class as a crystal's own.

    That is the given one. But the interface belongs to a coating, and not to its grains, so it
    stays unless the given boundaries have a segment along it.
    """
    if not (isinstance(own, GrainBoundaries) and isinstance(given, GrainBoundaries)):
        return given
    members = system.positions.shape[:-2]
    if not {given.segments.shape[:-3], given.strength.shape[:-1]} <= {(), members}:
        return given  # binding it to the system names the fault
    xp = numpy_for(own, given, system.cell)
    (old, old_strength), (new, new_strength) = (
        (
            xp.broadcast_to(each.segments, members + each.segments.shape[-3:]),
            xp.broadcast_to(each.strength, members + each.strength.shape[-1:]),
        )
        for each in (own, given)
    )
    is_interface = _along_interface(old, system)
    stays = is_interface & ~_along_interface(new, system).any(axis=-1, keepdims=True)
    if xp is np:
        _warn_of_lost_boundaries(old[~is_interface], new.reshape(-1, 2, 2))
        if not stays.any():
            return given
        needed = stays.reshape(-1, stays.shape[-1]).any(axis=0)
        old, old_strength = old[..., needed, :, :], old_strength[..., needed]
        stays = stays[..., needed]
    elif not isinstance(system.cell, Coating):
        return given
    # A segment without length stops nothing.
    segments = xp.concatenate([xp.where(stays[..., None, None], old, 0), new], axis=-3)
    strength = xp.concatenate([old_strength, new_strength], axis=-1)
    return given._with(segments=segments, strength=strength)


def _along_interface(segments: Any, system: System) -> Any:
    """Mark the segments that lie on the interface of a coating; none in any other cell."""
    if not isinstance(system.cell, Coating):
        return np.zeros(segments.shape[:-2], bool)
    thickness: Any = system.cell.thickness
    thickness = (thickness if is_traced(thickness) else np.asarray(thickness))[..., None, None]
    return (abs(segments[..., 1] + thickness) <= 1e-6 * thickness).all(axis=-1)


def _warn_of_lost_boundaries(old: np.ndarray, new: np.ndarray) -> None:
    """Warn if the user's boundaries have none of the crystal's, as when meant to be added."""
    old = old[(old[:, 0] != old[:, 1]).any(axis=1)]
    if len(old) and not np.isclose(new, old[0]).all(axis=(1, 2)).any():
        warn_user(
            "Your GrainBoundaries replaces the grain boundaries that were there. To keep them, "
            "join their segments to yours; they are in the mechanisms of the crystal or result."
        )

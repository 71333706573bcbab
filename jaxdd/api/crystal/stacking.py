"""Joining crystals into one ensemble, although they have different numbers of sites."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdd.base.checks import on_device
from jaxdd.base.parts import bound
from jaxdd.base.trees import numpy_for, resized, take
from jaxdd.elasticity.cells.names import arguments_of
from jaxdd.elasticity.cells.specimen.cell import Specimen, with_one_division
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.obstacles import Obstacles
from jaxdd.mechanisms.point_obstacles import PointObstacles
from jaxdd.mechanisms.sources import Sources
from jaxdd.model.slots import with_empty_slots
from jaxdd.model.system import System, has_screws

# The strength with which a site that only fills a row does nothing.
_IDLE = {Sources: np.inf, Obstacles: 0.0, PointObstacles: 0.0}


class Parts(NamedTuple):
    """What a crystal is made of."""

    system: System
    mechanisms: tuple[Mechanism, ...]


def members_of(parts: Parts) -> list[Parts]:
    """Split an ensemble into its members; one crystal stays as it is."""
    system, mechanisms = parts
    if system.members is None:
        return [parts]
    return [Parts(system[k], take(mechanisms, k)) for k in range(system.members)]


def stacked(members: Sequence[Parts]) -> Parts:
    """Join single crystals. Each gets as many slots and sites as the fullest, which stay idle."""
    system = _stacked_systems([each.system for each in members])
    kinds = [[type(each) for each in member.mechanisms] for member in members]
    fullest = max(kinds, key=len)
    if all(any(kind in own for own in kinds) for kind in (Obstacles, PointObstacles)):
        raise ValueError("Crystals in one ensemble need the same option point_obstacles.")
    for own in kinds:
        for kind in (set(own) ^ set(fullest)) - {Obstacles, PointObstacles}:
            raise ValueError(f"Of crystals in one ensemble, all or none must have {kind.__name__}.")
    found = [{type(each): each for each in member.mechanisms} for member in members]
    return Parts(system, tuple(_stacked_kind([each.get(k) for each in found]) for k in fullest))


def _joined(*leaves: Any) -> Any:
    return numpy_for(leaves).stack(leaves)


def _stacked_systems(systems: Sequence[System]) -> System:
    first, slots = systems[0], max(len(each.positions) for each in systems)
    for each in systems:
        if each.material is not first.material and each.material != first.material:
            raise ValueError("Crystals in one ensemble need one material, which sets their units.")
        if type(each.cell) is not type(first.cell) or type(each.medium) is not type(first.medium):
            raise ValueError("Crystals in one ensemble need one kind of body and of medium.")
        if has_screws(each) != has_screws(first):
            raise ValueError(
                "Of crystals in one ensemble, all or none must have character_degrees."
            )
    bare = [with_empty_slots(each, slots - len(each.positions)) for each in systems]
    system = jax.tree.map(_joined, *(each._with(cell=None, medium=None) for each in bare))
    parts = {
        name: bound(
            _stacked_part([getattr(each, name) for each in systems]), (len(bare),), first.core.dtype
        )
        for name in ("cell", "medium")
    }
    return on_device(system._with(**parts))._with(_origin=first._origin)


def _stacked_part(parts: Sequence[Any]) -> Any:
    """Join cells or media. Options that follow from their numbers are worked out again."""
    parts = with_one_division(parts) if isinstance(parts[0], Specimen) else parts
    first = parts[0]
    if len({jax.tree.structure(each) for each in parts}) == 1:
        return jax.tree.map(_joined, *parts)
    return type(first)(**jax.tree.map(_joined, *map(arguments_of, parts)))


def _stacked_kind(mechanisms: Sequence[Any]) -> Mechanism:
    """Join the mechanisms of one class; None stands for a member without it."""
    given = [each for each in mechanisms if each is not None]
    fullest = max(given, key=lambda each: np.size(jax.tree.leaves(each)[0]))
    for name in fullest.options:
        is_choice = isinstance(chosen := getattr(fullest, name), str | bool)  # and not a capacity
        if is_choice and any(getattr(each, name) != chosen for each in given):
            raise ValueError(f"Crystals in one ensemble need the same option {name}.")

    def filled(mechanism: Any, name: str) -> Any:
        like = getattr(fullest, name)
        if np.ndim(like) == 0:
            return getattr(mechanism, name)
        rows = like[:0] if mechanism is None else getattr(mechanism, name)
        # An idle site repeats the first, and a segment without length stops nothing.
        filler = (rows if len(rows) else like)[:1] * (name != "segments")
        if name == "strength":
            filler = _IDLE.get(type(fullest), filler)
        return resized(rows, len(like), numpy_for(filler).broadcast_to(filler, like.shape))

    names = [name for name in fullest._leaves if getattr(fullest, name) is not None]
    return fullest._with(**{n: _joined(*(filled(each, n) for each in mechanisms)) for n in names})

"""Checking a user's `mechanisms`, and making them ready to go into compiled code with a system."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxdd.base.checks import on_device
from jaxdd.base.parts import bound, overrides
from jaxdd.base.quantities import built
from jaxdd.mechanisms.boundary_load import BoundaryLoad, check_one_boundary_load
from jaxdd.mechanisms.concentration import check_fields, concentration_of, is_concentration
from jaxdd.mechanisms.exits import outlets_of
from jaxdd.mechanisms.face_loads import with_tools_joined
from jaxdd.mechanisms.function import EnergyFunction
from jaxdd.mechanisms.hard_stop import HardStop
from jaxdd.mechanisms.k_field import as_load
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.mobility import Noise
from jaxdd.mechanisms.plane_ends import Outlet
from jaxdd.mechanisms.roles import Mechanisms, Roles, without
from jaxdd.mechanisms.sites import warn_if_ambiguous
from jaxdd.mechanisms.stress_field import unmarked
from jaxdd.model.arguments import named_numbers
from jaxdd.model.system import System, check_elasticity


def listed(mechanisms: Any, system: System) -> list[Any]:
    """Return a user's `mechanisms` as a list of mechanisms and functions, in the model's units."""
    given = [] if mechanisms is None else mechanisms
    given = list(given) if isinstance(given, list | tuple) else [given]
    given = [unmarked(built(item, system.material)) for item in without_outlets(given)]
    given = with_tools_joined([as_load(each) for each in given])
    for item in given:
        if isinstance(item, type) or not (isinstance(item, Mechanism) or callable(item)):
            raise TypeError(
                "mechanisms must hold objects such as Annihilation(2.0), or functions from a "
                f"system to an energy, but holds {item!r:.60}."
            )
    return given


def without_outlets(mechanisms: Iterable[Any]) -> list[Any]:
    """Leave out an earlier run's outlets and stress concentrations, which come with the cell."""
    return [m for m in mechanisms if not (isinstance(m, Outlet) or is_concentration(m))]


def bind(
    mechanisms: Any, system: System, stress: Any = None, *, together: bool = True
) -> tuple[System, Mechanisms]:
    """Check and prepare mechanisms, and give their numbers the system's precision and members.

    The system is returned too, with the values for each dislocation that they keep. Unless they
    are to run `together`, they need not suit each other. Give the tensor of any uniform `stress`,
    which holes and cracks concentrate.
    """
    check_elasticity(system)
    given = listed(mechanisms, system)
    system = _with_values(system, [each for each in given if isinstance(each, Mechanism)])
    given = [
        each if isinstance(each, Mechanism) else EnergyFunction(each, system) for each in given
    ]
    check_fields(system, given)
    check_one_boundary_load(given)
    given += outlets_of(system.cell)
    given += [] if stress is None else concentration_of(system, stress, given)
    if together:
        _check_together(Roles(given))
    others = [given[:k] + given[k + 1 :] if together else [] for k in range(len(given))]
    return system, tuple(
        _ready(each, system, rest) for each, rest in zip(given, others, strict=True)
    )


def bind_terms(mechanisms: Any, system: System, stress: Any = None) -> tuple[System, Mechanisms]:
    """Check and prepare the energy terms among a user's mechanisms, for forces at one instant.

    The system is returned too, with the values for each dislocation that they keep.
    """
    are_none = mechanisms is None or (isinstance(mechanisms, tuple | list) and not mechanisms)
    if are_none and not system.cell._concentrates:
        check_elasticity(system)
        return system, ()
    system, ready = bind(mechanisms, system, stress, together=False)
    for each in Roles(ready).fields_in_time:
        raise ValueError(f"{type(each).__name__} depends on time; pass its .at(time).")
    return system, Roles(ready).energies


def timeless(mechanisms: Iterable[Mechanism]) -> Mechanisms:
    """Pick the mechanisms that a minimiser can take."""
    roles = Roles(mechanisms)
    return without(roles.all, [*roles.needing_path, *(each for each, _ in roles.needing_time)])


def check_timeless(mechanisms: Iterable[Mechanism], run: str, *, flows: bool = False) -> None:
    """Raise if a run without time cannot have a mechanism. One that `flows` can have events."""
    for each in mechanisms:
        roles = Roles([each])
        reasons = [reason for _, reason in roles.needing_time]
        if reasons or (roles.needing_path and not flows):
            on_the_way = "its events happen on the way, and a minimiser's way has no meaning"
            raise ValueError(
                f"{type(each).__name__} does not go with {run}: {(*reasons, on_the_way)[0]}. Use "
                f"evolve, or deform with {'' if reasons else 'QuasiStatic or '}a protocol in time "
                "such as Ramp."
            )


def _ready(mechanism: Mechanism, system: System, others: Sequence[Mechanism]) -> Mechanism:
    name = type(mechanism).__name__
    for key, values in mechanism._given_numbers().items():
        is_row = len(axes := mechanism.axes.get(key, ())) == 1 and axes != ("axis",)
        is_row = is_row and not isinstance(mechanism, BoundaryLoad)  # its tools say which is which
        if is_row and warn_if_ambiguous(f"The {key} of {name}", values, axes[0], system):
            break  # the other fields may only follow from this one
    mechanism = mechanism.prepared(system, others)
    if isinstance(mechanism, HardStop) and not overrides(mechanism, HardStop, "stops"):
        raise TypeError(f"{name} is no hard stop, since it has no method stops.")
    roles = Roles([mechanism])
    acts = roles.energies or roles.narrow_features or roles.fixed_step_rules
    if not (acts or roles.needing_time or roles.needing_path or mechanism.per_dislocation):
        raise TypeError(
            f"{name} would do nothing: it has none of the methods of a Mechanism, such as energy, "
            "effective_stress, update or next_event."
        )
    if isinstance(mechanism, EnergyFunction):
        return mechanism
    return bound(mechanism, system.positions.shape[:-2], system.positions.dtype)


def _check_together(roles: Roles) -> None:
    def name(mechanisms: Sequence[Mechanism]) -> str:
        return type(mechanisms[0]).__name__

    if roles.hard_stops and roles.climb_laws:
        raise ValueError(
            f"Hard stops such as {name(roles.hard_stops)} do not go with {name(roles.climb_laws)}: "
            "they stop only glide."
        )
    if roles.glide_laws and any(isinstance(each, Noise) for each in roles.noises):
        raise ValueError(
            f"{name(roles.noises)} does not go with {name(roles.glide_laws)}: the size of the "
            "noise follows from a linear mobility."
        )


def _with_values(system: System, mechanisms: Sequence[Mechanism]) -> System:
    """Give each dislocation the values that the mechanisms keep, unless it has them already."""
    wanted = Roles(mechanisms).values_at_birth
    for each in mechanisms:
        for name, first in each.per_dislocation.items():
            if first != wanted[name]:
                raise ValueError(
                    f"Two mechanisms keep a value named {name!r}, but begin it with {first} and "
                    f"{wanted[name]}; rename one."
                )
    if wanted.keys() <= system.values.keys():
        return system
    shape, dtype = system.positions.shape[:-1], system.positions.dtype
    firsts = {name: np.full(shape, first, dtype) for name, first in named_numbers(wanted).items()}
    return system._with(values=on_device(firsts) | system.values, _origin=system._origin)

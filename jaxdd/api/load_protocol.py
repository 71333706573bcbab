"""The protocol of `deform`, with the direction and the elastic modulus that go with it."""

from typing import Any, cast

import numpy as np

from jaxdd.api.beginning import Beginning, is_field
from jaxdd.api.boundary_loads import Attached
from jaxdd.api.field_modulus import modulus_under
from jaxdd.base.quantities import built
from jaxdd.base.trees import is_traced
from jaxdd.elasticity.material import Material, elastic_modulus, plane_strain_modulus
from jaxdd.loading.legs import Leg, Legs, legs_of
from jaxdd.loading.protocol import Protocol
from jaxdd.loading.timed import Spring, StressFunction, TimedProtocol
from jaxdd.loading.uniform import stress_tensor
from jaxdd.mechanisms.stress_field import StressField
from jaxdd.model.system import System


class DefaultFloat(float):
    """A default that yields to the value of a leg, or of the result that a run goes on from."""


_ROUNDINGS = 50  # the error of a direction that `evolve` has divided by the size of a stress
DEFAULT_ONE, NO_STRESS = DefaultFloat(1.0), DefaultFloat(0.0)


def checked_protocol(
    given: Any, material: Material | None, *, continues: bool, by_fixed_step: bool
) -> Protocol:
    """Check a protocol or a list of them, and convert their units.

    The result is `Legs` for a list or a `Leg`, and for any run that `continues` a result or goes
    `by_fixed_step`. Other protocols stay as they are.
    """
    is_list = isinstance(given, list | tuple)
    given = given if is_list else [given]
    # A list of cycles repeats a few objects, and reading their units is slow.
    distinct = {key: built(leg, material) for key, leg in {id(leg): leg for leg in given}.items()}
    legs = [distinct[id(leg)] for leg in given]
    if not legs:
        raise ValueError("protocol is an empty list.")
    for leg in legs:
        if not isinstance(leg, Protocol):
            raise TypeError(f"protocol must be one such as Ramp(...), but is {leg!r:.60}.")
    if not (continues or by_fixed_step or is_list or isinstance(legs[0], Leg)):
        return legs[0]
    for leg in legs:
        name = type(leg).__name__
        if not isinstance(leg, TimedProtocol):
            cannot = "go with FixedStep" if by_fixed_step else "be one of several legs"
            cannot = "go on from a result; pass its .system" if continues else cannot
            raise ValueError(
                f"{name} has no time and begins at zero stress, so it cannot {cannot}."
            )
        if isinstance(leg, StressFunction) and len(legs) > 1:
            raise ValueError(f"{name} cannot be in a list; go on with it from a result instead.")
    return Legs(legs)


def _is_field_or_default(direction: Any) -> bool:
    return isinstance(direction, DefaultFloat) or is_field(direction)


def direction_of(protocol: Protocol, given: Any, beginning: Beginning) -> Any:
    """Return the direction tensor of a test; zero if the direction is a stress field.

    The legs, the result and the argument must agree, since stress and strain are measured along it.
    """
    if beginning.field is not None and _is_field_or_default(given):
        given = np.zeros((2, 2))
    claims = {
        type(leg).__name__: leg.direction
        for leg in legs_of(protocol)
        if isinstance(leg, Leg) and leg.direction
    }
    if claims and beginning.field is not None:
        raise ValueError(
            f"A test keeps one direction of stress, and {next(iter(claims))} has its own. Under "
            f"{beginning.field}, load with Strain, RampTo, Spring or the like."
        )
    if beginning.result is not None:
        claims["the result"] = beginning.result.direction
    if not (claims and isinstance(given, DefaultFloat)):
        claims["direction"] = float(given) if isinstance(given, DefaultFloat) else given
    (name, first), *others = (
        (name, stress_tensor(claim, beginning.system, "direction"))
        for name, claim in claims.items()
    )
    rounding = _ROUNDINGS * np.finfo(first.dtype).eps
    for other, tensor in others:
        if not is_traced(first, tensor) and not np.allclose(first, tensor, 0, rounding):
            raise ValueError(
                f"A test keeps one direction of stress, but those of {name} and {other} differ. "
                "For a new test on the same dislocations, pass a result's system and mechanisms."
            )
    return first


def modulus_of(
    protocol: Protocol,
    direction: Any,
    field: StressField | None,
    beginning: Beginning,
    on_boundary: Attached | None,
) -> Any:
    """Return τ over the elastic strain, from a spring, the result or the elasticity; or None."""
    system, result, legs = beginning.system, beginning.result, legs_of(protocol)
    controlling = [leg for leg in legs if isinstance(leg, Leg) and leg.is_strain_controlled]
    if on_boundary is not None:
        is_unknown = is_traced(system._poisson_ratio) and not controlling
        elastic = None if is_unknown else on_boundary.modulus
    elif beginning.field is None:
        elastic = _elastic_modulus(system, direction, is_needed=bool(controlling))
    else:
        elastic = modulus_under(cast(StressField, field), system, is_needed=bool(controlling))
    springs = [leg.stiffness for leg in reversed(legs) if isinstance(leg, Spring)]
    known = [*(springs if isinstance(protocol, Legs) else ()), result and result.modulus, elastic]
    if any(isinstance(leg, Leg) and leg.direction for leg in legs):
        known.insert(0, elastic)
    modulus = next((each for each in known if each is not None), None)
    if modulus is None and controlling:
        raise ValueError(
            f"{type(controlling[0]).__name__} controls the total strain, which needs an elastic "
            'modulus. Give the system a material, as in system.replace(material="aluminium").'
        )
    return modulus


def _elastic_modulus(system: System, direction: Any, *, is_needed: bool) -> Any:
    if (modulus := system.medium._modulus(direction)) is not None:
        return modulus
    if system.material is not None:
        return elastic_modulus(system.material, direction)
    ratio = system.poisson_ratio
    # Inside jit, a ratio that is not known is NaN. A run that can do without must not report that.
    if ratio is None or (is_traced(ratio) and not is_needed):
        return None
    return plane_strain_modulus(ratio if is_traced(ratio) else np.asarray(ratio), direction)

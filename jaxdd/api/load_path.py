"""The protocol of `deform`, with the direction and the elastic modulus that go with it."""

from typing import Any

import numpy as np

from jaxdd.api.beginning import Beginning
from jaxdd.base.quantities import built
from jaxdd.base.trees import is_traced
from jaxdd.elasticity.material import Material, elastic_modulus
from jaxdd.loading.legs import Leg, Legs
from jaxdd.loading.protocols import Protocol, Spring, StressFunction, TimedProtocol
from jaxdd.loading.uniform import stress_tensor


class Usual(float):
    """A default that yields to the value of a leg, or of the result that a run goes on from."""


USUAL, NO_STRESS = Usual(1.0), Usual(0.0)


def checked_protocol(given: Any, material: Material | None, reason: str) -> Protocol:
    """As `Legs` if it needs that, or if there is a `reason`, in the words that follow "cannot"."""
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
    if not (reason or is_list or isinstance(legs[0], Leg)):
        return legs[0]
    for leg in legs:
        name = type(leg).__name__
        if not isinstance(leg, TimedProtocol):
            raise ValueError(
                f"{name} has no time and begins at zero stress, so it cannot "
                f"{reason or 'be one of several legs'}."
            )
        if isinstance(leg, StressFunction) and len(legs) > 1:
            raise ValueError(f"{name} cannot be in a list; go on with it from a result instead.")
    return Legs(legs)


def legs_of(protocol: Protocol) -> tuple[Protocol, ...]:
    return protocol.legs if isinstance(protocol, Legs) else (protocol,)


def direction_of(protocol: Protocol, given: Any, beginning: Beginning) -> Any:
    """All that have one must agree, since the stress and the strain are measured along it."""
    claims = {
        type(leg).__name__: leg.direction
        for leg in legs_of(protocol)
        if isinstance(leg, Leg) and leg.direction
    }
    if beginning.result is not None:
        claims["the result"] = beginning.result.direction
    if not (claims and isinstance(given, Usual)):
        claims["direction"] = float(given) if isinstance(given, Usual) else given
    (name, first), *others = (
        (name, stress_tensor(claim, beginning.system, "direction"))
        for name, claim in claims.items()
    )
    for other, tensor in others:
        if not is_traced(first, tensor) and not np.array_equal(first, tensor):
            raise ValueError(
                f"A test keeps one direction of stress, but those of {name} and {other} differ. "
                "For a new test on the same dislocations, pass a result's system and mechanisms."
            )
    return first


def modulus_of(protocol: Protocol, direction: Any, beginning: Beginning) -> Any:
    """None if nothing tells it."""
    material, result, legs = beginning.system.material, beginning.result, legs_of(protocol)
    elastic = beginning.system.medium._modulus(direction)
    if elastic is None and material is not None:
        elastic = elastic_modulus(material, direction)
    known = [leg.stiffness for leg in reversed(legs) if isinstance(leg, Spring)]
    known = known * isinstance(protocol, Legs) + [result and result.modulus, elastic]
    if any(isinstance(leg, Leg) and leg.direction for leg in legs):
        known.insert(0, elastic)
    modulus = next((each for each in known if each is not None), None)
    for leg in legs:
        if modulus is None and isinstance(leg, Leg) and leg.is_strain_controlled:
            raise ValueError(
                f"{type(leg).__name__} controls the total strain, which needs an elastic modulus. "
                'Give the system a material, as in system.replace(material="aluminium").'
            )
    return modulus

"""The arguments of `Crystal` that give it junctions, line tension and a temperature."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdd.base.checks import positive
from jaxdd.base.parts import bound
from jaxdd.base.quantities import WithUnits, built
from jaxdd.base.trees import take
from jaxdd.elasticity.material import material_of
from jaxdd.mechanisms.activation import ThermalActivation
from jaxdd.mechanisms.junctions.mechanism import Junctions
from jaxdd.mechanisms.line_tension import LineTension
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.model.system import System

NUMBERS = ("line_tension", "temperature", "activation_energy")


def tension_factor(given: Mapping[str, Any]) -> Any:
    """Return the factor of the line tension, or None if there is none."""
    if given["line_tension"] is not None:
        return positive("line_tension", given["line_tension"], or_zero=True)
    return None if _junctions(given) is None else LineTension().factor


def pull_of_tension(given: Mapping[str, Any]) -> Any:
    """Return the line tension's force on a dipole times its width, in Db²."""
    factor, ratio = tension_factor(given), material_of(given["material"]).poisson_ratio
    return 0.0 if factor is None else factor * 2 * math.pi * (1 - ratio)


def mechanisms_of(
    given: Mapping[str, Any], system: System, seed: int, members: Any
) -> list[Mechanism]:
    """Build those mechanisms, with the random numbers of the members with these indices."""
    found: list[Mechanism] = []
    for name in filter(lambda name: isinstance(given[name], bool), NUMBERS):
        raise TypeError(f"{name} must be a number or None, but is {given[name]}.")
    indices = np.asarray(members, np.uint32)
    if (junctions := _junctions(given)) is not None:
        own = bound(junctions, () if given["members"] is None else (given["members"],), float)
        junctions = own if given["members"] is None else take(own, indices)
        found.append(junctions._with(seed=np.uint32(seed) ^ junctions.seed, _member=indices))
    if (factor := tension_factor(given)) is not None:
        found.append(LineTension(factor))
    if given["temperature"] is None and given["activation_energy"] is not None:
        raise ValueError("An activation_energy needs a temperature.")
    if given["temperature"] is not None:
        energy = {name: given[name] for name in NUMBERS[2:] if given[name] is not None}
        heat = ThermalActivation(given["temperature"], seed=seed, **energy)
        found.append(heat._with(_member=indices).prepared(system, ()))
    return found


def _junctions(given: Mapping[str, Any]) -> Junctions | None:
    wanted = given["junctions"]
    if isinstance(wanted, bool | np.bool_):
        return Junctions() if wanted else None
    if not issubclass(wanted.kind if isinstance(wanted, WithUnits) else type(wanted), Junctions):
        raise TypeError(f"junctions must be True, False or a Junctions, not {wanted!r:.60}.")
    return built(wanted, material_of(given["material"]))

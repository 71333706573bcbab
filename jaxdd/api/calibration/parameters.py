"""The numbers of a crystal that can be fitted, in the physical units in which they are shown."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdd.api.crystal.builder import Crystal
from jaxdd.api.crystal.recipe import COUNTING, UNITS
from jaxdd.base.checks import one_of
from jaxdd.base.quantities import SHOWN, check_plain_number, physical, plain
from jaxdd.elasticity.material import Material, material_of

_LABELS = UNITS | {"drag": "B"}


def unit_of(name: str) -> str:
    return SHOWN[_LABELS[name]].unit


def material_in(crystal: Crystal) -> Material:
    return material_of(crystal.system.material)


def first_values(crystal: Crystal, given: Any, *, by_gradient: bool) -> dict[str, float]:
    """Return the value from which each parameter starts: the one given, or else the crystal's."""
    given = [given] if isinstance(given, str) else given
    if not isinstance(given, Mapping | Sequence) or not given:
        raise TypeError(
            f'parameters must name one or more, as in ["source_strength"], but is {given!r:.60}.'
        )
    assert crystal._recipe is not None
    metal, found = material_in(crystal), {}
    for name in given:
        label = _LABELS[one_of("parameter to fit", name, _LABELS)]
        if by_gradient and name in COUNTING:
            raise ValueError(f"The {name} sets a count, which has no gradient; give no optimiser.")
        value = given[name] if isinstance(given, Mapping) else None
        if value is None:
            value = 1.0 if name == "drag" else crystal._recipe.arguments[name]
        elif name != "core":
            check_plain_number(name, value, label, metal)
        number = plain(name, value, label, metal)
        if number is None or np.ndim(number) or not 0 < number < np.inf:
            raise ValueError(
                f"A fit changes {name} by factors, so it cannot start from {value!r:.60}. Give it "
                f'one positive value, as in {{"{name}": "10 {unit_of(name)}"}}.'
            )
        found[name] = float(number * physical(label, metal)[0])
    return found


def with_values(crystal: Crystal, values: Mapping[str, Any]) -> tuple[Crystal, Any]:
    """Return the crystal and the mobility that these values give. They may be traced.

    The drag acts through the mobility, so that the unit of time stays as it is.
    """
    metal = material_in(crystal)
    numbers = {name: value / physical(_LABELS[name], metal)[0] for name, value in values.items()}
    mobility = 1 / numbers.pop("drag", 1.0)
    return crystal.replace(**numbers), mobility


def worded(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {value:.4g} {unit_of(name)}" for name, value in values.items())

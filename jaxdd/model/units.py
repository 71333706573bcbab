"""How a system keeps its material and physical units when it is copied or changed."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxdd.base.quantities import (
    ConvertedPart,
    si_number,
    size_in_si,
)
from jaxdd.base.warning import warn_user
from jaxdd.elasticity.material import Material

if TYPE_CHECKING:
    from jaxdd.model.system import System

WITH_UNITS = "given_with_units"  # in a system's origin: the arguments that were quantities


def with_units_of(source: "System", system: Any) -> Any:
    """Give `system` the units of `source`, but not its seed or file, which no longer fit."""
    origin = source._origin or {}
    units = {key: origin[key] for key in ("frame", "material", WITH_UNITS) if key in origin}
    return system._with(_origin=units) if units else system


def check_burgers_length(frame: Mapping[str, Any], material: Material) -> None:
    """Raise if the material's Burgers length differs from that of the system's file."""
    own = f"{frame.get('b', 1.0)} {frame.get('unit')}"
    if frame.get("is_guessed") or not own.endswith(("m", "Å")):
        return
    if abs(si_number("The file's b", own, "b") / material.burgers_length - 1) > 0.01:
        raise ValueError(
            f"The system's file has b = {own}, but the material has {material.burgers_length:g} m; "
            "give the material that burgers_length."
        )


def given_with_units(system: "System") -> list[str]:
    """Return the names of the arguments that the system was given as quantities."""
    names = (system._origin or {}).get(WITH_UNITS)
    return names if isinstance(names, list) and system.material is not None else []


def medium_as_given(system: "System") -> Any:
    """Return the medium for building another system, in physical units if it was given so."""
    if "medium" in given_with_units(system):
        return ConvertedPart(system.medium, system.material)
    return system.medium


def warn_of_rescaling(names: list[str], label: str, old: Any, new: Material | None) -> None:
    """Warn that arguments which had physical units keep their plain numbers in a new material."""
    ratio = 1 if new is None else size_in_si(label, new) / size_in_si(label, old)
    if abs(ratio - 1) > 1e-9:
        warn_user(
            f"The system was given its {' and '.join(names)} in physical units. Their numbers in "
            f"{label} stay, but the new material makes {label} {ratio:.4g} times as large. To keep "
            "the physical size, build the system with that material."
        )


def with_material(system: "System", material: Any, *, keep_numbers: bool = False) -> "System":
    """Give a system another material, and keep all of its origin.

    The system of a result must `keep_numbers`, or its medium would not fit the other arrays.
    """
    changed = system.replace(material=material)
    if keep_numbers and "medium" in given_with_units(system):
        warn_of_rescaling(["elastic constants"], "D", system.material, changed.material)
    origin = {**(system._origin or {}), **(changed._origin or {})}
    medium = system.medium if keep_numbers else changed.medium
    return system._with(medium=medium, _poisson_ratio=changed._poisson_ratio, _origin=origin)

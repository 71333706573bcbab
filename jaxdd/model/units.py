"""The physical units in a system's origin, and their checks when its material changes."""

from collections.abc import Mapping
from typing import Any

from jaxdd.base.quantities import (
    si_number,
    size_in_si,
)
from jaxdd.base.warning import warn_user
from jaxdd.elasticity.material import Material

WITH_UNITS = "given_with_units"  # in a system's origin: the arguments that were quantities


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


def units_in(origin: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the entries of a system's origin that give its units."""
    return {k: v for k, v in (origin or {}).items() if k in ("frame", "material", WITH_UNITS)}


def given_with_units(origin: Mapping[str, Any] | None) -> list[str]:
    """Return the names of the arguments that a system was given as quantities."""
    units = units_in(origin)
    names = units.get(WITH_UNITS)
    return names if isinstance(names, list) and units.get("material") is not None else []


def warn_of_rescaling(names: list[str], label: str, old: Any, new: Material | None) -> None:
    """Warn that arguments which had physical units keep their plain numbers in a new material."""
    ratio = 1 if new is None else size_in_si(label, new) / size_in_si(label, old)
    if abs(ratio - 1) > 1e-9:
        warn_user(
            f"The system was given its {' and '.join(names)} in physical units. Their numbers in "
            f"{label} stay, but the new material makes {label} {ratio:.4g} times as large. To keep "
            "the physical size, build the system with that material."
        )

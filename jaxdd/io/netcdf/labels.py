"""The `long_name` and `units` of the NetCDF variables. docs/model.md defines b, D and B."""

import re
from collections.abc import Mapping
from typing import Any

from jaxdd.base.quantities import SHOWN, physical
from jaxdd.elasticity.material import Material, stored_material
from jaxdd.io.nesting import from_json, json_attribute
from jaxdd.io.text import storable
from jaxdd.mechanisms.boundary_load import Conjugates
from jaxdd.mechanisms.kinds import STORED_KINDS

_LENGTH, _STRESS, _TIME, _NUMBER = "b", "D", "B/D", "1"
_FORCE, _ENERGY, _SPEED, _MOBILITY = "D b", "D b^2", "D b/B", "1/B"
_WORDS = ""  # text and flags have no unit
# UDUNITS, the parser that NetCDF tools use, knows no superscript minus, and its command takes a
# leading 1 for an amount.
_FOR_UDUNITS = {"µm⁻²": "µm^-2", "/s": "s^-1", "1/(Pa·s)": "Pa^-1·s^-1"}
_FOR_UDUNITS["MPa√m"] = "MPa·m^0.5"  # it has no roots at all; Pint reads this

_LABELS = {
    "member": ("number of the member", _WORDS),
    "axis": ("component", _WORDS),
    "component": ("component of a Burgers vector with a screw part", _WORDS),
    "positions": ("position", _LENGTH),
    "burgers": ("Burgers vector", _LENGTH),
    "glide": ("glide direction; zero for along the Burgers vector", _NUMBER),
    "poisson_ratio": ("Poisson's ratio", _NUMBER),
    "used_fast_sum": ("whether the pairs were summed by a fast sum", _NUMBER),
    "pinned": ("whether the dislocation is pinned", _NUMBER),
    "escaped": ("whether the dislocation escaped", _NUMBER),
    "escaped_count": ("number of dislocations that escaped", _NUMBER),
    "core": ("core width", _LENGTH),
    "lx": ("side of the cell along x", _LENGTH),
    "ly": ("side of the cell along y", _LENGTH),
    "thickness": ("thickness of the film or the coating", _LENGTH),
    "radius": ("radius of the disk", _LENGTH),
    "specimen_points": ("corners, centres of circles, and points of cracks", _LENGTH),
    "specimen_radii": ("radii of the circles", _LENGTH),
    "specimen_absorbed": ("net Burgers vector that each hole and crack has absorbed", _LENGTH),
    "specimen_departed": ("potentials of the dislocations that have gone", _WORDS),
    "stiffness": ("stiffness, in the order xx, yy, xy; or xx, yy, zz, yz, xz, xy", _STRESS),
    "whole_stiffness": ("stiffness, in the order xx, yy, zz, yz, xz, xy", _STRESS),
    "path_starts": ("position at which the last straight path began", _LENGTH),
    "saved_reactions": ("number of reactions so far", _NUMBER),
    "start_positions": ("position at the start", _LENGTH),
    "start_burgers": ("Burgers vector at the start", _LENGTH),
    "saved_positions": ("position along the run", _LENGTH),
    "saved_burgers": ("Burgers vector along the run", _LENGTH),
    "status": ("why the run ended", _WORDS),
    "status_code": ("why the run ended, as a number", _NUMBER),
    "yielded": ("whether the load made the motion endless", _NUMBER),
    "steps": ("steps taken", _NUMBER),
    "max_steps": ("most steps allowed", _NUMBER),
    "force_evaluations": ("force evaluations", _NUMBER),
    "energy": ("energy per length of line", _ENERGY),
    "max_force": ("largest glide force per length of line", _FORCE),
    "tol": ("tolerance of the glide force", _FORCE),
    "stress": ("applied stress", _STRESS),
    "time": ("time", _TIME),
    "strain": ("plastic strain", _NUMBER),
    "stress_integral": ("integral of the applied stress over time", "B"),
    "strain_integral": ("integral of the plastic strain over time", _TIME),
    "total_strain": ("elastic and plastic strain", _NUMBER),
    "density": ("dislocation density", "1/b^2"),
    "end_density": ("dislocation density at the end", "1/b^2"),
    "yield_stress": ("stress at a plastic strain of 0.2%", _STRESS),
    "modulus": ("stress over elastic strain", _STRESS),
    "mean_speed": ("mean speed", _SPEED),
    "start_strain": ("plastic strain at the start", _NUMBER),
    "end_time": ("time at the end", _TIME),
    "end_stress": ("applied stress at the end", _STRESS),
    "end_strain": ("plastic strain at the end", _NUMBER),
    "direction": ("direction of the applied stress", _NUMBER),
    "bias": ("constant part of the applied stress", _STRESS),
    "area": ("area that the strain is averaged over", "b^2"),
    "mobility": ("glide mobility", _MOBILITY),
    "events_count": ("number of avalanches", _NUMBER),
    "events_stress": ("stress of the avalanche", _STRESS),
    "events_strain_before": ("plastic strain before the avalanche", _NUMBER),
    "events_strain": ("plastic strain of the avalanche", _NUMBER),
    "events_energy": ("energy dissipated in the avalanche", _ENERGY),
    "leading_sources": ("fewest sources that made 90% of the dipoles", _NUMBER),
    "reactions_count": ("number of reactions", _NUMBER),
    "reactions_time": ("time of the reaction", _TIME),
    "reactions_stress": ("applied stress at the reaction", _STRESS),
    "reactions_position": ("position of the reaction", _LENGTH),
    "reactions_source": ("number of the source, or -1 for no nucleation", _NUMBER),
    "reactions_slots": ("first two slots that the reaction changed", _NUMBER),
    "reactions_slot_positions": ("unwrapped positions in those slots just after it", _LENGTH),
    "reactions_paths": ("paths that it ended: start, last position, end", _LENGTH),
    "reactions_path_slots": ("slots of those paths", _NUMBER),
    "reactions_path_burgers": ("Burgers vectors of those paths", _LENGTH),
    "reactions_path_glide": ("glide directions of those paths", _NUMBER),
    "reactions_touched": ("number of slots that the reaction changed", _NUMBER),
    "reactions_added": ("change in the number of dislocations", _NUMBER),
    "reactions_slip_step": ("net Burgers vector that the reaction took out", _LENGTH),
    "reactions_mechanism": ("number of the mechanism of the reaction", _NUMBER),
    "reactions_strain": ("jump of the plastic strain", _NUMBER),
    "reactions_energy": ("jump of the energy", _ENERGY),
}


def labels_of(name: str, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the labels of a variable, given the file's attributes; none if it is not ours."""
    if parts := re.fullmatch(r"(?:mechanism(\d+)|(cell|medium))_(\w+)", name):
        number, owner, field = parts.groups()
        try:
            described = from_json(attributes[f"{owner}_class" if owner else "mechanisms"])
            described = described if owner else described[int(number)]
            kind = str(described.get("class", described["kind"]))
            known = described["units"] if "class" in described else STORED_KINDS[kind].units
            units = str(known.get(field, known.get(f"_{field}", "")))
        except (LookupError, TypeError, ValueError, AttributeError):  # reading it reports that
            return {}
        long_name = f"{field} of {kind}"
    elif (curve := name.removeprefix("end_")) in Conjugates._fields[:2]:
        long_name, units = _conjugate(curve, attributes)
        long_name += " at the end" if long_name and curve != name else ""
    else:
        long_name, units = _LABELS.get(name.removeprefix("history_"), ("", ""))
        if long_name and name.startswith("history_"):
            long_name += " along the relaxation"
        if name.startswith("value_"):
            long_name = f"{name.removeprefix('value_')} of the dislocation"
    labels: dict[str, Any] = {"long_name": long_name, "units": units}
    if units in SHOWN and units != _NUMBER and (material := material_in(attributes)):
        factor, unit = physical(units, material)
        labels |= {"physical_factor": factor, "physical_units": for_udunits(unit)}
    return storable({key: value for key, value in labels.items() if value})


def _conjugate(name: str, attributes: Mapping[str, Any]) -> tuple[str, str]:
    """Return the name and the unit of the curve `force` or `displacement` under its load."""
    try:
        described = from_json(attributes["mechanisms"])[-1]
        kind: Any = STORED_KINDS[described["kind"]]
        return getattr(kind._of(**{n: described[n] for n in kind._static}).conjugates, name)
    except (LookupError, TypeError, ValueError, AttributeError):  # reading it reports that
        return "", ""


def for_udunits(unit: str) -> str:
    """Respell a physical unit that we show to people, so that UDUNITS parses it."""
    return _FOR_UDUNITS.get(unit, unit)


def material_in(attributes: Mapping[str, Any]) -> Material | None:
    constants = json_attribute("material", attributes.get("material"), dict)
    return None if constants is None else stored_material(constants)

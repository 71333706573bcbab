"""Temperatures and thermal energies, in the units in which users give them."""

from typing import Any

from jaxdd.base.checks import positive
from jaxdd.base.quantities import HasUnits, as_pint, in_unit, is_quantity, plain, size_in_si

BOLTZMANN = 1.380649e-23  # J/K
ELECTRONVOLT = 1.602176634e-19  # J
_AVOGADRO = 6.02214076e23


def thermal_energy(kT: Any, length: Any, material: HasUnits | None) -> Any:
    """Return kT per length of line, in Db². It may be a temperature, with the line's `length`."""
    if not _is_temperature(kT):
        if length is not None:
            raise ValueError('A length of line goes with a temperature, such as "300 K".')
        return plain("kT", kT, "D b^2", material)
    if length is None:
        raise ValueError(
            'A temperature needs the length of line that moves as one, as in length="10 nm": the '
            "model has only energies per length."
        )
    length = positive("length", plain("The length of line", length, "b", material), per_member=True)
    if material is None:
        raise ValueError(
            "A temperature needs a material. Give the system one, as in "
            'system.replace(material="aluminium"), or on the command line --material.'
        )
    return (
        BOLTZMANN * in_kelvin(kT) / material.to_si(length, "length") / size_in_si("D b^2", material)
    )


def in_kelvin(temperature: Any) -> Any:
    """Check a temperature, or one for each member. A plain number is in kelvin."""
    kelvin = in_unit("temperature", temperature, "K")
    return positive("A temperature in K", kelvin, or_zero=True, per_member=True)


def in_electronvolts(energy: Any) -> Any:
    """Convert an activation energy, which may be per mole. A plain number is in eV."""
    if isinstance(energy, list | tuple):
        return [in_electronvolts(each) for each in energy]
    if is_quantity(energy) and (found := as_pint("activation_energy", energy)).check("J/mol"):
        return found.m_as("J/mol") / (_AVOGADRO * ELECTRONVOLT)
    return in_unit("activation_energy", energy, "eV")


def _is_temperature(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_temperature, value))
    return is_quantity(value) and as_pint("kT", value).check("[temperature]")

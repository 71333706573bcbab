"""Numbers with physical units, such as "50 MPa", and the plain numbers that they stand for.

A plain number is in the units b, D and B of docs/model.md. A label such as "D b/B" names one.
"""

import inspect
import math
import re
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxdd.base.plausibility import AT_MOST_ONE, BY_LABEL, Plausible, warn_if_absurd
from jaxdd.base.trees import is_traced

_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.DOTALL)
# Pint would also calculate, and it drops commas: "2,5 µm" would be 25 µm.
_POWER = r"(?:(?:\^|\*\*)-?[1-4]|⁻?[¹²³⁴])?"
_FACTOR = rf"\(?(?:[^\W\d_¹²³⁴]{{1,20}}|%|°C){_POWER}\)?"
_UNIT = re.compile(rf"(?:1? ?/ ?)?{_FACTOR}(?:(?: ?[*/·] ?| ){_FACTOR}){{0,4}}")
_ROOT = re.compile(r"[ *·]?(?:√(\w{0,3}m)|(\b\w{0,3}m)\^0\.5)")  # of a length, as in MPa√m
_SI_OF_BASE = {"D": "Pa", "b": "m", "B": "Pa*s"}


_SI_NAMES = {
    "b": "m",
    "D": "Pa",
    "1/b^2": "/m²",
    "B/D": "s",
    "D/B": "/s",
    "D^2/B": "Pa/s",
    "D b/B": "m/s",
}


class Shown(NamedTuple):
    """The name and the unit with which a kind of quantity is displayed."""

    words: str
    unit: str
    size: float  # of the unit, in SI


SHOWN = {
    "1": Shown("a pure number", "", 1),
    "b": Shown("a length", "µm", 1e-6),
    "b^2": Shown("an area", "µm²", 1e-12),
    "1/b^2": Shown("a density", "µm⁻²", 1e12),
    "D": Shown("a stress", "MPa", 1e6),
    "B": Shown("a drag", "Pa·s", 1),
    "1/B": Shown("a mobility", "1/(Pa·s)", 1),
    "B/D": Shown("a time", "ns", 1e-9),
    "D/B": Shown("a strain rate", "/s", 1),
    "D^2/B": Shown("a rate of stress", "MPa/ns", 1e15),
    "D b/B": Shown("a speed", "m/s", 1),
    "D b": Shown("a force per length", "N/m", 1),
    "D b^0.5": Shown("a stress intensity", "MPa√m", 1e6),
    "D b^2": Shown("an energy per length", "nJ/m", 1e-9),
}


SECONDS_FROM = 1e-3  # s; a time that people read is in ns below this


class HasUnits(Protocol):
    """Anything that converts plain numbers to SI units, such as a `Material`."""

    def to_si(self, value: Any, quantity: str) -> Any: ...


def powers_of(label: str) -> dict[str, float] | None:
    """Return the exponents of D, b and B in a unit label, or None if it is not made of those."""
    if not re.fullmatch(r"(1|([DbB](\^\d(\.5)?)? ?)+)(/([DbB](\^\d)? ?)+)?", label):
        return None
    powers = dict.fromkeys(_SI_OF_BASE, 0.0)
    for sign, side in zip((1, -1), label.split("/"), strict=False):
        for base, power in re.findall(r"([DbB])(?:\^([\d.]+))?", side):
            powers[base] += sign * float(power or 1)
    return powers


def size_in_si(label: str, material: HasUnits) -> float:
    """Return the size, in SI units, of the model's unit that `label` names."""
    stress, length, time = (material.to_si(1.0, kind) for kind in ("stress", "length", "time"))
    sizes = {"D": stress, "b": length, "B": stress * time}
    return math.prod(sizes[base] ** power for base, power in (powers_of(label) or {}).items())


def physical(label: str, material: HasUnits, numbers: Any = 0.0) -> tuple[float, str]:
    """Return the factor that converts a plain number for display, and the unit that it then has.

    Given the `numbers` that are to be shown, long times get seconds.
    """
    size = size_in_si(label, material)
    if label == "B/D" and np.any(size * np.asarray(numbers) >= SECONDS_FROM):
        return size, "s"
    return size / SHOWN[label].size, SHOWN[label].unit


def is_quantity(value: Any) -> bool:
    """Return whether this is text starting with a number, a Pint quantity, or a list with one."""
    if isinstance(value, list | tuple):
        return any(map(is_quantity, value))
    if isinstance(value, str):
        return _NUMBER.fullmatch(value) is not None
    return hasattr(type(value), "m_as")


def plain(name: str, value: Any, label: str, material: HasUnits | None) -> Any:
    """Convert a quantity to the unit that `label` names. Any other value passes unchanged."""
    if not is_quantity(value):
        return value
    if isinstance(value, list | tuple):
        return [plain(name, each, label, material) for each in value]
    if isinstance(value, str):
        number, unit = split(value)
        if unit in ("", label):
            return number
    in_si = si_number(name, value, label)
    if label == "1":
        return in_si
    if material is None:
        raise ValueError(
            f"{name} is {value!s:.60}, but physical units need a material. Give the system one, "
            'as in system.replace(material="aluminium"), or on the command line --material.'
        )
    return in_si / size_in_si(label, material)


def size_of_unit(name: str, unit: Any, label: str, material: HasUnits | None) -> float:
    """Return the size of a unit such as "µm", in the model's unit that `label` names."""
    if not isinstance(unit, str) or is_quantity(unit) or not unit.strip():
        raise ValueError(f'{name} must be a unit such as "{SHOWN[label].unit}", not {unit!r:.60}.')
    return plain(name, f"1 {unit}", label, material)


def check_plain_number(
    name: str, value: Any, label: str, material: HasUnits | None, kind: Plausible | None = None
) -> None:
    """Warn if `value` has no unit, and is absurd in the unit that `label` names."""
    is_general, kind = kind is None, kind or BY_LABEL.get(label)
    if material is None or kind is None or is_quantity(value):
        return
    if is_traced(unit_in_si := size_in_si(label, material)):
        return
    if is_general and label in AT_MOST_ONE:
        kind = kind._replace(high=unit_in_si)
    warn_if_absurd(name, value, kind, label, _SI_NAMES[label], unit_in_si)


def split(text: str) -> tuple[float, str]:
    """Split text such as "50 MPa" into its number and its unit."""
    match = _NUMBER.fullmatch(text)
    assert match is not None
    return float(match[1]), match[2]


def si_number(name: str, quantity: Any, label: str) -> Any:
    """Return the SI value of one quantity, which must have the dimension of `label`."""
    import pint

    if isinstance(quantity, str) and split(quantity)[1] == label != "1":
        raise ValueError(f"{name} needs a physical unit, but is {quantity!r:.60}.")
    found = as_pint(name, quantity)
    try:
        value = found.m_as(si_unit(label))
    except pint.DimensionalityError:
        wanted = SHOWN.get(label, Shown(f"in units like {si_unit(label)}", "", 1))
        example = f', such as "2 {wanted.unit}"' if wanted.unit else ""
        kinds = [
            each.words for other, each in SHOWN.items() if found.is_compatible_with(si_unit(other))
        ]
        which = f", which is {kinds[0]}" if kinds else ""
        raise ValueError(
            f"{name} must be {wanted.words}{example}, but is {quantity!s:.60}{which}."
        ) from None
    return np.asarray(value, float) if np.ndim(value) else float(value)


def in_unit(name: str, value: Any, unit: str) -> Any:
    """Convert a quantity to a unit that the model does not have. Other values pass unchanged."""
    import pint

    if isinstance(value, list | tuple):
        return np.array([in_unit(name, each, unit) for each in value])
    try:
        return as_pint(name, value).m_as(unit) if is_quantity(value) else value
    except pint.DimensionalityError:
        wanted = unit.replace("delta_degC", "K")
        raise ValueError(f"{name} must be in a unit such as {wanted}, not {value!s:.60}.") from None


def as_pint(name: str, quantity: Any) -> Any:
    """Convert one quantity, which may be text, to a Pint quantity."""
    if not isinstance(quantity, str):
        return quantity
    number, unit = split(quantity)
    return _registry().Quantity(number, _parsed(name, quantity, unit))


def si_unit(label: str) -> str:
    """Return the SI unit with the dimension of `label`, as text for Pint."""
    powers = (powers_of(label) or {}).items()
    return "*".join(f"({_SI_OF_BASE[base]})**{k:g}" for base, k in powers if k) or "dimensionless"


def label_of(name: str, quantity: Any) -> str:
    """Return the label of the model's unit that has the same dimension as this quantity."""
    if isinstance(quantity, str):
        unit = split(quantity)[1]
        if unit in SHOWN:
            return unit
        quantity = _registry().Quantity(1, _parsed(name, quantity, unit))
    for label in SHOWN:
        if quantity.is_compatible_with(si_unit(label)):
            return label
    known = ", ".join(each.words for each in SHOWN.values())
    raise ValueError(f"{name} is in {quantity.units}, and so is none of: {known}.")


def _parsed(name: str, text: str, unit: str) -> Any:
    import pint

    try:
        if re.search(r"\b[bDB]\b", unit):  # Pint would take those for a barn, a debye and a byte
            if unit not in SHOWN:
                raise ValueError(unit)
            return _registry().parse_units(si_unit(unit))
        whole = _ROOT.sub(r" \1\2", unit)
        if unit and not (_UNIT.fullmatch(whole) and unit.count("(") == unit.count(")")):
            raise ValueError(unit)
        unit = _ROOT.sub(r"*\1\2**0.5", unit)
        return _registry().parse_units("1" + unit if unit.startswith("/") else unit)
    except pint.UndefinedUnitError as error:
        raise ValueError(f"{name} is {text!r:.60}, but {error}.") from None
    except (ValueError, TypeError, pint.PintError):
        raise ValueError(
            f'{name} must be one number with a decimal point and its unit, such as "2.5 µm", '
            f'"2000 /s" or "1e14 m^-2", but is {text!r:.60}.'
        ) from None


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


class WithUnits:
    """A deferred constructor call with physical units. A run builds it, knowing the material."""

    def __init__(self, kind: Any, arguments: dict[str, Any]) -> None:
        self.kind, self.arguments = kind, arguments
        self.built(_AnyMaterial())  # so that bad arguments are reported at once

    def built(self, material: HasUnits | None) -> Any:
        return self.kind(**self.kind._in_plain_numbers(self.arguments, material))

    def __getattr__(self, name: str) -> Any:
        if name[0] == "_" or name in ("kind", "arguments"):
            raise AttributeError(name)
        raise AttributeError(
            f"This {self.kind.__name__} has physical units, so it has no {name} until a System, a "
            "Crystal or a run has converted it with its material. Take it from there."
        )

    def __repr__(self) -> str:
        shown = (f"{name}={value!r:.40}" for name, value in self.arguments.items())
        return f"{self.kind.__name__}({', '.join(shown)})"


class ConvertedPart(WithUnits):
    """A medium given in the units of one material, which keeps its physical values in another."""

    def __init__(self, part: Any, material: Any) -> None:
        self.kind, self.arguments, self._part, self._material = type(part), {}, part, material

    def built(self, material: Any) -> Any:
        def converted(name: str, label: str) -> Any:
            ratio = size_in_si(label, self._material) / size_in_si(label, material)
            return None if (value := getattr(self._part, name)) is None else value * ratio

        if material == self._material:
            return self._part
        return self._part._with(**{n: converted(n, unit) for n, unit in self._part.units.items()})


class _AnyMaterial:
    """A stand-in with roughly the units of a metal. No constructor's check depends on them."""

    def to_si(self, value: Any, quantity: str) -> Any:
        return value * {"stress": 1e10, "length": 2.5e-10, "time": 1e-14}[quantity]


class _SignatureOfInit:
    """A descriptor that makes `inspect.signature` of a class give the arguments of `__init__`.

    For a class that inherits its `__init__`, Python 3.11.2 would give those of `__new__`.
    """

    def __get__(self, instance: Any, kind: Any) -> inspect.Signature:
        if instance is not None:
            raise AttributeError("__signature__")
        whole = inspect.signature(kind.__init__)
        return whole.replace(parameters=list(whole.parameters.values())[1:])


class TakesQuantities:
    """A base for classes whose arguments may have physical units.

    Given a quantity, the constructor returns a `WithUnits`, so that no code mistakes the quantity
    for a plain number.
    """

    __signature__ = _SignatureOfInit()

    @classmethod
    def _unit_of(cls, name: str) -> str | None:
        """Return an argument's unit in the model, such as "D b", or None if it has no unit."""
        return None

    @classmethod
    def _has_units(cls, arguments: dict[str, Any]) -> bool:
        return any(cls._unit_of(name) and is_quantity(value) for name, value in arguments.items())

    @classmethod
    def _in_plain_numbers(
        cls, arguments: dict[str, Any], material: HasUnits | None
    ) -> dict[str, Any]:
        """Return the constructor's arguments with their quantities converted to plain numbers."""

        def number(name: str, value: Any) -> Any:
            label = cls._unit_of(name)
            owned = f"The {name} of {cls.__name__}"
            return value if label is None else plain(owned, value, label, material)

        return {name: number(name, value) for name, value in arguments.items()}

    def _given_numbers(self) -> dict[str, Any]:
        """Return the fields that hold the constructor's arguments, by name."""
        return vars(self)

    @classmethod
    def _argument_names(cls) -> list[str]:
        return list(inspect.signature(cls.__init__).parameters)[1:]

    def __new__(cls, *values: Any, **named: Any) -> Any:
        if values or named:
            given = dict(zip(cls._argument_names(), values, strict=False))
            is_sound = len(given) == len(values) and not given.keys() & named.keys()
            if is_sound and cls._has_units(given | named):
                return WithUnits(cls, given | named)
        return super().__new__(cls)


def built(thing: Any, material: HasUnits | None) -> Any:
    """Convert the quantities of a protocol, mechanism or solver, and check its plain numbers."""
    if material is not None and isinstance(thing, WithUnits | TakesQuantities):
        kind: Any = thing.kind if isinstance(thing, WithUnits) else type(thing)
        numbers = thing.arguments if isinstance(thing, WithUnits) else thing._given_numbers()
        for name, value in numbers.items():
            # A stiffness has the unit of a stress, but no strength limits it.
            if name != "stiffness" and (label := kind._unit_of(name)):
                check_plain_number(f"The {name} of {kind.__name__}", value, label, material)
    return thing.built(material) if isinstance(thing, WithUnits) else thing

"""Conversion between the simulation's units and physical ones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jax import Array

from jaxdd.base import quantities
from jaxdd.base.checks import between, one_of, positive
from jaxdd.elasticity.metals import METALS, OTHER_NAMES

_LABELS = {"shear_modulus": "D", "poisson_ratio": "1", "burgers_length": "b", "drag": "B"}


@dataclass(frozen=True)
class Material:
    """An isotropic crystal. Its constants are in SI units, or are quantities such as "26 GPa".

    Args:
        shear_modulus: μ, in Pa.
        poisson_ratio: ν.
        burgers_length: b, in m.
        drag: B, in Pa·s; a dislocation under the stress τ glides at τb/B.
    """

    shear_modulus: float
    poisson_ratio: float
    burgers_length: float
    drag: float

    def __post_init__(self) -> None:
        for name, label in _LABELS.items():
            if quantities.is_quantity(value := getattr(self, name)):
                is_bare = isinstance(value, str) and not quantities.split(value)[1]
                in_si = quantities.si_number(name, value, "1" if is_bare else label)
                object.__setattr__(self, name, in_si)
        for name in ("shear_modulus", "burgers_length", "drag"):
            positive(name, getattr(self, name))
        between("poisson_ratio", self.poisson_ratio, -1, 0.5)

    @classmethod
    def named(cls, name: str, **changes: Any) -> Self:
        """Aluminium, copper, nickel, iron, tantalum or tungsten, with any constants changed."""
        word = name.strip().lower() if isinstance(name, str) else name
        return replace(
            cls(*METALS[one_of("metal", OTHER_NAMES.get(word, word), METALS)]), **changes
        )

    def number(self, quantity: Any) -> Any:
        """The plain number, in the simulation's units, of a quantity such as "50 MPa"."""
        if not quantities.is_quantity(quantity) or isinstance(quantity, list | tuple):
            raise TypeError(f'quantity must be one such as "50 MPa", but is {quantity!r:.60}.')
        label = quantities.label_of("quantity", quantity)
        return quantities.plain("quantity", quantity, label, self)

    def to(self, value: Any, unit: str) -> Any:
        """Plain numbers in a physical unit, such as "MPa", which also tells their kind."""
        return _numbers(value) / self.number(f"1 {unit}")

    def to_si(self, value: Any, quantity: str) -> Any:
        """`value` in SI units.

        `quantity` is one of length, area, density, stress, force and energy (both per length of
        line), time, speed, stress_rate and strain_rate.
        """
        return _numbers(value) * self._unit(quantity)

    def from_si(self, value: Any, quantity: str) -> Any:
        """The inverse of `to_si`."""
        return _numbers(value) / self._unit(quantity)

    def _unit(self, quantity: str) -> float:
        length = self.burgers_length
        stress = self.shear_modulus / (2 * math.pi * (1 - self.poisson_ratio))
        time = self.drag / stress
        units = {
            "length": length,
            "area": length**2,
            "density": length**-2,
            "stress": stress,
            "force": stress * length,
            "energy": stress * length**2,
            "time": time,
            "speed": length / time,
            "stress_rate": stress / time,
            "strain_rate": 1 / time,
        }
        return units[one_of("quantity", quantity, units)]


def material_of(given: Any) -> Material:
    """From one, from the name of a metal, or from a table of constants with or without a name."""
    if isinstance(given, Material):
        return given
    if isinstance(given, str):
        return Material.named(given)
    if not isinstance(given, Mapping):
        raise TypeError(f"material must be a Material or a metal's name, but is {given!r:.60}.")
    constants = {one_of("constant of a material", k, ["name", *_LABELS]): given[k] for k in given}
    if "name" in constants:
        return Material.named(**constants)
    if missing := [name for name in _LABELS if name not in constants]:
        raise ValueError(f"The material needs the name of a metal, or its {', '.join(missing)}.")
    return Material(**constants)


def elastic_modulus(material: Material, direction: Any) -> Any:
    """τ over the elastic strain that does work with it, under the stress τ·direction.

    It is in plane strain, and in D: μ for shear, and E/(1 − ν²) for tension.
    """
    nu, trace = material.poisson_ratio, direction[..., 0, 0] + direction[..., 1, 1]
    shear_modulus = 2 * math.pi * (1 - nu)
    return 2 * shear_modulus / ((direction**2).sum(axis=(-2, -1)) - nu * trace**2)


def _numbers(value: Any) -> Any:
    return value if isinstance(value, Array | float | int) else np.asarray(value, float)

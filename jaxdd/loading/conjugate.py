"""Legs in the terms of a load on a specimen: its force, its displacement, or the temperature.

Each stands for a leg in the nominal stress and strain, once the run knows the load.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jaxdd.base.checks import finite, positive
from jaxdd.base.quantities import in_unit, is_quantity, plain
from jaxdd.base.types import Quantities
from jaxdd.loading.legs import Leg, RampTo, Strain


class Nominal(NamedTuple):
    """How a load's force and displacement follow from the nominal stress and strain."""

    force: Any  # per stress
    displacement: Any  # per strain
    force_unit: str
    displacement_unit: str
    thermal_factor: Any  # the strain per thermal misfit; None unless a substrate stretches a face


class ConjugateLeg(ABC):
    @abstractmethod
    def _as_leg(self, nominal: Nominal, material: Any) -> Leg:
        """Return the same leg in stress and strain."""

    def _number(self, name: str, unit: str, material: Any) -> Any:
        told = f"The {name} of {type(self).__name__}"
        check = positive if name == "rate" else finite
        return check(told, plain(told, getattr(self, name), unit, material), per_member=True)


def _per_time(unit: str) -> str:
    """Return the model's unit for a rate of change of one such as "D b"."""
    return "D/B" if unit == "1" else f"D^2{unit[1:]}/B" if unit[0] == "D" else f"D {unit}/B"


@dataclass(frozen=True)
class Displace(ConjugateLeg):
    """Move the grips or platens of the `direction` at a constant rate.

    The displacement is that of one relative to the other. If they turn, it is the angle between
    them, and the force is the moment.

    Args:
        rate: in Db/B, or such as "0.01 m/s"; for a rotation in D/B, or such as "1000 rad/s". It is
            positive; the target sets the heading.
        to: end at this displacement, in b, or at this rotation, in radians; of either sign.
        to_force: or end at this force, in Db, or at this moment, in Db²; 0 unloads.

    Examples:
        >>> bar = dd.Specimen([(0, 0), (60, 0), (60, 120), (0, 120)], elements=96)
        >>> empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), bar, poisson_ratio=0.3)
        >>> platens = [dd.Platen("bottom"), dd.Platen("top", move=(0, -1))]
        >>> run = dd.deform(empty, dd.Displace(0.01, to=0.5), direction=platens)
        >>> print(f"{run.force[-1] / run.displacement[-1]:.1f}")  # E′ × width / height
        6.3
    """

    rate: Quantities
    to: Quantities | None = field(default=None, kw_only=True)
    to_force: Quantities | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if (self.to is None) == (self.to_force is None):
            raise ValueError("Displace needs either to or to_force.")

    def _as_leg(self, nominal: Nominal, material: Any) -> Leg:
        unit, per_strain = nominal.displacement_unit, nominal.displacement
        rate = self._number("rate", _per_time(unit), material) / per_strain
        if self.to is not None:
            return Strain(rate, to_strain=self._number("to", unit, material) / per_strain)
        force = self._number("to_force", nominal.force_unit, material)
        return Strain(rate, to_stress=force / nominal.force)


@dataclass(frozen=True)
class ForceTo(ConjugateLeg):
    """Take the force of the `direction` from where it is to another value, up or down.

    For grips that turn it is the moment, and for a `KField` the applied K.

    Args:
        force: the target, per length of line: in Db, or such as "100 N/m". A moment is in Db² or
            such as "1e-4 N", and K in D√b or such as "0.5 MPa√m".
        rate: of the force, per B/D, or such as "1e8 N/m/s". It is positive; the target sets the
            heading.

    Examples:
        >>> bar = dd.Specimen([(0, 0), (60, 0), (60, 120), (0, 120)], elements=96)
        >>> empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), bar, poisson_ratio=0.3)
        >>> platens = [dd.Platen("bottom"), dd.Platen("top", move=(0, -1))]
        >>> run = dd.deform(empty, dd.ForceTo(0.6, rate=0.01), direction=platens)
        >>> print(f"{run.end_stress:.3f} at t = {run.end_time:.0f}")
        0.010 at t = 60
    """

    force: Quantities
    rate: Quantities

    def _as_leg(self, nominal: Nominal, material: Any) -> Leg:
        unit = nominal.force_unit
        force = self._number("force", unit, material)
        rate = self._number("rate", _per_time(unit), material)
        return RampTo(force / nominal.force, rate / nominal.force)


@dataclass(frozen=True)
class ChangeTemperature(ConjugateLeg):
    """Heat or cool a film on a rigid substrate, which is a `Grip` with a `stretch`.

    The misfit acts along the lines too, so the total strain is (1 + ν)·mismatch·ΔT. The medium
    must be isotropic. No strength or drag changes with the temperature, and `ThermalActivation`
    keeps its own.

    Args:
        to: the change ΔT since the test began, in kelvin, or such as "-200 K".
        rate: in kelvin per B/D, or such as "4e7 K/s". It is positive; the target sets the heading.
        mismatch: the substrate's coefficient of thermal expansion less the film's, per kelvin, or
            such as "-19e-6 /K".

    Examples:
        >>> layer = dd.Specimen([(0, 0), (80, 0), (80, 40), (0, 40)], periodic="x", elements=32)
        >>> empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), layer, material="aluminium")
        >>> cooling = dd.ChangeTemperature("-50 K", "4e7 K/s", mismatch="-19e-6 /K")
        >>> run = dd.deform(empty, cooling, direction=dd.Grip("bottom", stretch=1))
        >>> print(f"{empty.material.to(run.end_stress, 'MPa'):.0f} MPa")
        102 MPa
    """

    to: Quantities
    rate: Quantities
    mismatch: Quantities

    def _as_leg(self, nominal: Nominal, material: Any) -> Leg:
        if nominal.thermal_factor is None:
            raise ValueError(
                "ChangeTemperature needs an isotropic film, and a direction such as "
                'Grip("bottom", stretch=1).'
            )
        told = "The {} of ChangeTemperature".format
        to = finite(told("to"), in_unit(told("to"), self.to, "delta_degC"), per_member=True)
        mismatch = finite(
            told("mismatch"), in_unit(told("mismatch"), self.mismatch, "1/K"), per_member=True
        )
        rate = in_unit(told("rate"), self.rate, "K/s")
        if is_quantity(self.rate):
            rate = rate * plain(told("rate"), "1 /s", "D/B", material)
        per_kelvin = nominal.thermal_factor * mismatch
        rate = positive(told("rate"), rate, per_member=True)
        return Strain(abs(per_kelvin) * rate, to_strain=per_kelvin * to)

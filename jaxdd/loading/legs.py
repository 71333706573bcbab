"""The legs of a mechanical test: protocols that go on from where the last one ended."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

from jaxdd.base.checks import finite, one_of, positive
from jaxdd.base.types import Quantities
from jaxdd.loading.protocol import Protocol
from jaxdd.loading.timed import TimedProtocol


class Leg(TimedProtocol):
    """A protocol that depends on the stress and the strain that it starts from."""

    direction: ClassVar[Any] = None  # of the stress, if it has one of its own
    is_strain_controlled: bool = False


class _AtStrainRate(Leg):
    rate: Any
    to_strain: Any
    to_stress: Any
    is_strain_controlled = True
    _numbers = ("rate", "to_strain", "to_stress")
    _own_units: ClassVar = {"rate": "D/B"}

    def __init__(
        self,
        rate: Quantities,
        *,
        to_strain: Quantities | None = None,
        to_stress: Quantities | None = None,
    ) -> None:
        if (to_strain is None) == (to_stress is None):
            raise ValueError(f"{type(self).__name__} needs either to_strain or to_stress.")
        self._set_without_ends(
            rate=positive("rate", rate, per_member=True),
            to_strain=math.inf
            if to_strain is None
            else finite("to_strain", to_strain, per_member=True),
            to_stress=math.inf
            if to_stress is None
            else finite("to_stress", to_stress, per_member=True),
        )

    def _scheduled(self) -> dict[str, Any]:
        return {"rate": self.rate}


class Strain(_AtStrainRate):
    """A constant total strain rate along any `direction` of `deform`, such as that of grips.

    Args:
        rate: of the total strain, elastic and plastic, in D/B. It is positive; the target sets the
            heading.
        to_strain: end at this total strain, of either sign.
        to_stress: or end at this stress, in D; 0 unloads.

    Examples:
        >>> crystal, test = dd.Crystal("aluminium", "0.4 µm"), dd.Strain("2000 /s", to_strain=0.002)
        >>> print(f"{dd.deform(crystal, test, direction=[[1, 1], [1, 0]]).total_strain[-1]:.4f}")
        0.0020
    """


class Shear(_AtStrainRate):
    """Shear σxy at a constant total strain rate, with the material's shear modulus.

    Args:
        rate: of the total strain, elastic and plastic, in D/B. It is positive; the target sets the
            heading.
        to_strain: end at this total shear strain γ = 2εxy, of either sign.
        to_stress: or end at this stress, in D; 0 unloads.

    Examples:
        >>> crystal = dd.Crystal("aluminium", "0.4 µm")
        >>> test = [dd.Shear("2000 /s", to_strain=0.004), dd.Shear("2000 /s", to_stress=0)]
        >>> run = dd.deform(crystal, test)
        >>> print(run.status, run.end_strain > 0)
        reached the stress True
    """

    direction = ((0.0, 1.0), (1.0, 0.0))


class AntiplaneShear(_AtStrainRate):
    """Shear σyz at a constant total strain rate, which drives screws along x.

    Args:
        rate: of the total strain, elastic and plastic, in D/B. It is positive; the target sets the
            heading.
        to_strain: end at this total shear strain γ = 2εyz, of either sign.
        to_stress: or end at this stress, in D; 0 unloads.

    Examples:
        >>> screw = dd.System([[0, 0]], [[0, 0, 1]], glide=(1, 0), material="iron")
        >>> run = dd.deform(screw, dd.AntiplaneShear("1e5 /s", to_strain=0.001), area=1e6)
        >>> print(f"{run.total_strain[-1]:.4f}")
        0.0010
    """

    direction: ClassVar = {"yz": 1.0}


class Tension(_AtStrainRate):
    """Tension σxx at a constant total strain rate, with the material's modulus in plane strain.

    A negative target compresses. Only oblique slip systems feel this load.

    Args:
        rate: of the total strain, elastic and plastic, in D/B. It is positive; the target sets the
            heading.
        to_strain: end at this total strain, of either sign.
        to_stress: or end at this stress, in D; 0 unloads.

    Examples:
        >>> crystal = dd.Crystal("aluminium", "0.4 µm", slip_degrees=(30, 150))
        >>> run = dd.deform(crystal, dd.Tension("2000 /s", to_strain=0.003))
        >>> print(f"{run.total_strain[-1]:.4f}")
        0.0030
    """

    direction = ((1.0, 0.0), (0.0, 0.0))


class RampTo(Leg):
    """From the stress that it finds to another, up or down.

    Args:
        stress: the target, in D.
        rate: of the stress, in D²/B. It is positive; the target sets the heading.

    Examples:
        >>> test = [dd.RampTo("20 MPa", "1 MPa/ns"), dd.RampTo(0, "2 MPa/ns")]
        >>> run = dd.deform(dd.Crystal("aluminium", "0.4 µm"), test)
        >>> print(f"{run.system.material.to(run.end_time, 'ns'):.0f} ns")
        30 ns
    """

    stress: Any
    rate: Any
    _numbers = ("stress", "rate")

    def __init__(self, stress: Quantities, rate: Quantities) -> None:
        self._set_without_ends(
            stress=finite("stress", stress, per_member=True),
            rate=positive("rate", rate, per_member=True),
        )

    def _scheduled(self) -> dict[str, Any]:
        return {"rate": self.rate}


class Hold(Leg):
    """Wait, between other legs of a test.

    Args:
        time: for how long, in B/D.
        keep: the total "strain", so that the stress relaxes; or the "stress", so that the crystal
            creeps.

    Examples:
        >>> test = [dd.Shear("2000 /s", to_strain=0.004), dd.Hold("100 ns")]
        >>> run = dd.deform(dd.Crystal("aluminium", "0.4 µm"), test)
        >>> print(f"{run.system.material.to(run.end_time, 'ns'):.0f} ns")
        2100 ns
    """

    keep: str
    _static = ("keep",)

    def __init__(self, time: Quantities, keep: str = "strain") -> None:
        keep = one_of("keep", keep, ("strain", "stress"))
        self._set({"until_time": positive("time", time, per_member=True)}, keep=keep)

    @property
    def is_strain_controlled(self) -> bool:  # type: ignore[override]
        return self.keep == "strain"

    def __repr__(self) -> str:
        return super().__repr__().replace("until_time", "time").replace("…", repr(self.keep))


class Legs(TimedProtocol):
    """Protocols in time, one after another."""

    legs: tuple[Protocol, ...]
    _arrays = ("legs",)

    def __init__(self, legs: Sequence[Protocol]) -> None:
        self._set_without_ends(legs=tuple(legs))

    def _bound_to(self, members: tuple[int, ...], dtype: Any) -> Self:
        distinct = {id(leg): leg for leg in self.legs}
        bound = {key: leg._bound_to(members, dtype) for key, leg in distinct.items()}
        legs = tuple(bound[id(leg)] for leg in self.legs)
        return super()._bound_to(members, dtype)._with(legs=legs)

    def __repr__(self) -> str:
        shown = {key: repr(leg) for key, leg in {id(leg): leg for leg in self.legs}.items()}
        return ", then ".join(shown[id(leg)] for leg in self.legs)


def legs_of(protocol: Protocol) -> tuple[Protocol, ...]:
    return protocol.legs if isinstance(protocol, Legs) else (protocol,)

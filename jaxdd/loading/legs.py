"""The legs of a mechanical test: protocols that go on from where the last one ended."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import conformed, finite, one_of, positive
from jaxdd.base.ladder import rounded_up
from jaxdd.base.trees import numpy_for
from jaxdd.base.types import Quantity
from jaxdd.loading.protocols import Protocol, Ramp, Spring, TimedProtocol, schedule_of
from jaxdd.loading.schedule import Schedule

_FEWEST_IN_A_PROGRAM = 8  # legs, so that most tests share their compiled code


class Leg(TimedProtocol):
    """One whose course depends on the state that it starts from."""

    direction: ClassVar[Any] = None  # of the stress, if it has one of its own
    is_strain_controlled: bool = False

    def _set_numbers(self, **numbers: Any) -> None:
        self._set({"until_time": 1.0}, **numbers)
        vars(self)["until_time"] = math.inf


class _AtStrainRate(Leg):
    rate: Any
    to_strain: Any
    to_stress: Any
    is_strain_controlled = True
    _numbers = ("rate", "to_strain", "to_stress")
    _own_labels: ClassVar = {"rate": "D/B"}

    def __init__(
        self,
        rate: Quantity,
        *,
        to_strain: Quantity | None = None,
        to_stress: Quantity | None = None,
    ) -> None:
        if (to_strain is None) == (to_stress is None):
            raise ValueError(f"{type(self).__name__} needs either to_strain or to_stress.")
        self._set_numbers(
            rate=positive("rate", rate),
            to_strain=math.inf if to_strain is None else finite("to_strain", to_strain),
            to_stress=math.inf if to_stress is None else finite("to_stress", to_stress),
        )

    def _scheduled(self) -> dict[str, Any]:
        return {"rate": self.rate}


class Shear(_AtStrainRate):
    """Shear σxy at a constant total strain rate, with the material's shear modulus.

    Args:
        rate: of the total strain, elastic and plastic, in D/B. It is positive; the target sets the
            heading.
        to_strain: end at this total strain, of either sign.
        to_stress: or end at this stress, in D; 0 unloads.

    Examples:
        >>> crystal = dd.Crystal("aluminium", "0.4 µm")
        >>> test = [dd.Shear("2000 /s", to_strain=0.004), dd.Shear("2000 /s", to_stress=0)]
        >>> run = dd.deform(crystal, test)
        >>> print(run.status, run.end_strain > 0)
        reached the stress True
    """

    direction = ((0.0, 1.0), (1.0, 0.0))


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

    def __init__(self, stress: Quantity, rate: Quantity) -> None:
        self._set_numbers(stress=finite("stress", stress), rate=positive("rate", rate))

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

    def __init__(self, time: Quantity, keep: str = "strain") -> None:
        keep = one_of("keep", keep, ("strain", "stress"))
        self._set({"until_time": positive("time", time)}, keep=keep)

    @property
    def is_strain_controlled(self) -> bool:  # type: ignore[override]
        return self.keep == "strain"

    def __repr__(self) -> str:
        return super().__repr__().replace("until_time", "time")


class Legs(TimedProtocol):
    """Protocols in time, one after another."""

    legs: tuple[Protocol, ...]
    _arrays = ("legs",)

    def __init__(self, legs: Sequence[Protocol]) -> None:
        self._set({"until_time": 1.0}, legs=tuple(legs))
        vars(self)["until_time"] = math.inf

    def _bound_to(self, members: tuple[int, ...], dtype: Any) -> Self:
        distinct = {id(leg): leg for leg in self.legs}
        bound = {key: leg._bound_to(members, dtype) for key, leg in distinct.items()}
        legs = tuple(bound[id(leg)] for leg in self.legs)
        return super()._bound_to(members, dtype)._with(legs=legs)

    def __repr__(self) -> str:
        shown = {key: repr(leg) for key, leg in {id(leg): leg for leg in self.legs}.items()}
        return ", then ".join(shown[id(leg)] for leg in self.legs)


class Start(NamedTuple):
    """Of a leg."""

    time: Array
    stress: Array
    strain: Array


class Course(NamedTuple):
    """A leg as compiled code takes it. A target that it does not have is infinite."""

    schedule: Schedule  # as if from rest
    keeps_stress: Any  # that it finds
    is_strain_controlled: Any  # through the elastic modulus of the run
    to_strain: Array
    to_stress: Array


def courses_of(protocol: Legs) -> Course:
    """Of a bound protocol for one member, along a leading axis."""
    courses = list(map(_course, protocol.legs))
    if courses[0].schedule.function is None:
        room = max(rounded_up(len(courses), bits=0), _FEWEST_IN_A_PROGRAM)
        courses += courses[-1:] * (room - len(courses))
    return jax.tree.map(lambda *rows: numpy_for(rows).stack(rows), *courses)


def _course(leg: Protocol) -> Course:
    def target(name: str) -> Array:
        return conformed(getattr(leg, name, math.inf), leg.until_time.dtype)

    return Course(
        schedule=schedule_of(leg),
        keeps_stress=np.bool_(isinstance(leg, Leg | Ramp | Spring)),
        is_strain_controlled=np.bool_(getattr(leg, "is_strain_controlled", False)),
        to_strain=target("to_strain"),
        to_stress=target("stress" if isinstance(leg, RampTo) else "to_stress"),
    )


def scheduled_from(course: Course, start: Start, modulus: Array) -> Schedule:
    """Its clock begins at 0, but its `until_time` is the run's."""
    schedule, is_controlled = course.schedule, course.is_strain_controlled
    has_strain, has_stress = jnp.isfinite(course.to_strain), jnp.isfinite(course.to_stress)
    strain_to_go = course.to_strain - start.strain - start.stress / modulus
    stress_to_go = course.to_stress - start.stress
    goes_down = (has_strain & (strain_to_go < 0)) | (has_stress & (stress_to_go < 0))
    rate = jnp.where(goes_down, -1, 1) * schedule.rate * jnp.where(is_controlled, modulus, 1)
    stiffness = jnp.where(is_controlled, modulus, schedule.stiffness)
    duration = jnp.where(has_strain, jnp.abs(strain_to_go) / schedule.rate, schedule.until_time)
    # A ramp that begins beyond its end is over at once.
    rise = jnp.where(
        has_stress & ~is_controlled, stress_to_go, schedule.until_stress - start.stress
    )
    is_over = jnp.isfinite(rise) & (rise * rate < 0)
    return schedule._with(
        mean=jnp.where(course.keeps_stress, start.stress, schedule.mean) + stiffness * start.strain,
        rate=rate,
        stiffness=stiffness,
        until_time=start.time + duration,
        until_stress=jnp.where(is_over, 0, rise),
    )

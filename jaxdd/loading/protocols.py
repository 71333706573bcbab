"""Loading protocols: how the stress goes, and when the run ends.

The stress of a protocol is a number τ; the applied tensor is τ times the direction of `deform`.
Each number of a protocol may also be given for each member of an ensemble.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.capacity import DefaultCapacity, length_of
from jaxdd.base.checks import finite, nonzero, per_member, positive
from jaxdd.base.closures import hoist
from jaxdd.base.parts import describe
from jaxdd.base.quantities import TakesQuantities
from jaxdd.base.trees import Frozen, is_traced
from jaxdd.base.types import Number, Numbers, Quantities
from jaxdd.loading.schedule import ENDS, Schedule, schedule_from

_UNITS = {
    **dict.fromkeys(("stress", "amplitude", "mean", "step", "stiffness"), "D"),
    **dict.fromkeys(("until_stress", "to_stress"), "D"),
    **dict.fromkeys(("time", "until_time", "period", "longest_step"), "B/D"),
    **dict.fromkeys(("until_speed", "pause_above"), "D b/B"),
    **dict.fromkeys(("until_strain", "to_strain"), "1"),
}
_EVENTS = DefaultCapacity(1000)


class Protocol(Frozen, TakesQuantities):
    """What all protocols share. An end that was not asked for is infinitely far off."""

    until_time: Any
    until_stress: Any
    until_strain: Any
    until_speed: Any
    _numbers: ClassVar[tuple[str, ...]] = ()
    _arrays: ClassVar[tuple[str, ...]] = ()
    _own_units: ClassVar[dict[str, str]] = {"rate": "D^2/B"}

    _is_users = True  # else its numbers were checked under the names of other arguments

    def __init_subclass__(cls) -> None:
        cls._leaves = cls._numbers + ENDS + cls._arrays
        super().__init_subclass__()

    @classmethod
    def _unit_of(cls, name: str) -> str | None:
        return (_UNITS | cls._own_units).get(name)

    def _given_numbers(self) -> dict[str, Any]:
        return vars(self) if self._is_users else {}

    def _set(self, ends: dict[str, Any], **settings: Any) -> None:
        """Store the settings and the ends that this protocol accepts; one end must be given."""
        if all(value is None for value in ends.values()):
            name, choices = type(self).__name__, " or ".join(ends)
            raise ValueError(f"This {name} can never stop; give it {choices}.")
        self._set_without_ends(**settings)
        for name, value in ends.items():
            if value is not None:
                check = nonzero if name == "until_stress" else partial(positive, per_member=True)
                vars(self)[name] = check(name, value)

    def _set_without_ends(self, **settings: Any) -> None:
        """Store the settings, and put every end infinitely far off."""
        vars(self).update(dict.fromkeys(ENDS, math.inf), until_speed=-math.inf, **settings)

    def _bound_to(self, members: tuple[int, ...], dtype: Any) -> Self:
        """Return a copy with this precision and member axis in every leaf."""
        numbers = {name: getattr(self, name) for name in self._numbers + ENDS}
        return self._with(
            **{
                n: per_member(f"The {n} of {type(self).__name__}", v, dtype, members)
                for n, v in numbers.items()
            }
        )

    def _scheduled(self) -> dict[str, Any]:
        """Return the fields of its schedule that differ from the defaults."""
        return {name: getattr(self, name) for name in self._numbers + self._static}

    def _check_heading(self, name: str) -> None:
        heading, end = getattr(self, name), self.until_stress
        _check_same_members(**{name: heading}, until_stress=end)
        if not is_traced(heading, end) and np.any(np.isfinite(end) & (heading * end < 0)):
            raise ValueError(f"A {name} of {heading} can never reach until_stress={end}.")

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in self._numbers + ENDS + self._static}
        shown = (
            f"{name}={getattr(value, '__name__', None) or describe(value, 15)}"
            for name, value in values.items()
            if not (isinstance(value, float) and math.isinf(value))
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class TimedProtocol(Protocol):
    """A protocol under which the dynamics is integrated in time."""

    pause_above: Any = math.inf


class Creep(TimedProtocol):
    """A constant stress, until the first of the ends that are given.

    Args:
        stress: τ, in D.
        until_time: end after this time, in B/D.
        until_strain: end at this plastic strain, of either sign.
        until_speed: end when the mean speed has fallen to this, in Db/B.

    Examples:
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> run = dd.deform(single, dd.Creep(0.02, until_time=100), area=1000)
        >>> print(f"{run.end_strain:.4f}")
        0.0020
    """

    stress: Any
    _numbers = ("stress",)

    def __init__(
        self,
        stress: Quantities,
        *,
        until_time: Quantities | None = None,
        until_strain: Quantities | None = None,
        until_speed: Quantities | None = None,
    ) -> None:
        ends = {"until_time": until_time, "until_strain": until_strain, "until_speed": until_speed}
        self._set(ends, stress=finite("stress", stress, per_member=True))

    def _scheduled(self) -> dict[str, Any]:
        return {"mean": self.stress, "is_constant": True}


class Ramp(TimedProtocol):
    """A stress that rises steadily, τ = rate·t, until the first of the ends that are given.

    Args:
        rate: of the stress, in D²/B; it may be negative.
        pause_above: stand still while the mean speed of the free dislocations is above this, in
            Db/B. That is Huang and Dai's ramp.
        until_stress: end at this τ, in D.
        until_strain: end at this plastic strain, of either sign.
        until_time: end after this time, in B/D.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> run = dd.deform(dipole, dd.Ramp(1e-4, until_stress=0.05))
        >>> print(run.status, f"at t = {run.end_time:.0f}")
        reached the stress at t = 500
    """

    rate: Any
    _numbers = ("rate", "pause_above")

    def __init__(
        self,
        rate: Quantities,
        *,
        pause_above: Quantities | None = None,
        until_stress: Quantities | None = None,
        until_strain: Quantities | None = None,
        until_time: Quantities | None = None,
    ) -> None:
        self._set(
            {"until_stress": until_stress, "until_strain": until_strain, "until_time": until_time},
            rate=nonzero("rate", rate),
            pause_above=math.inf
            if pause_above is None
            else positive("pause_above", pause_above, per_member=True),
        )
        self._check_heading("rate")


class Cyclic(TimedProtocol):
    """A stress that swings: τ = mean + amplitude·sin(2πt/period).

    Args:
        amplitude: in D.
        period: in B/D.
        cycles: end after so many; it need not be whole.
        mean: in D.
        until_strain: end at this plastic strain, of either sign.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> run = dd.deform(dipole, dd.Cyclic(0.05, period=200, cycles=3))
        >>> print(f"{run.end_time:.0f}, {run.stress.max():.2f}")
        600, 0.05
    """

    amplitude: Any
    period: Any
    mean: Any
    _numbers = ("amplitude", "period", "mean")

    def __init__(
        self,
        amplitude: Quantities,
        period: Quantities,
        cycles: Numbers = 1,
        *,
        mean: Quantities = 0.0,
        until_strain: Quantities | None = None,
    ) -> None:
        period = positive("period", period, per_member=True)
        _check_same_members(period=period, cycles=cycles)
        self._set(
            {
                "until_time": positive("cycles", cycles, per_member=True) * period,
                "until_strain": until_strain,
            },
            amplitude=finite("amplitude", amplitude, per_member=True),
            period=period,
            mean=finite("mean", mean, per_member=True),
        )

    def _scheduled(self) -> dict[str, Any]:
        wave = {"frequency": 2 * math.pi / self.period, "longest_step": self.period / 32}
        return {"mean": self.mean, "amplitude": self.amplitude, **wave}


class Spring(TimedProtocol):
    """Strain control: τ = stiffness·(rate·t − plastic strain); rate·t is the total strain.

    With a material, `Shear` and `Tension` do this with its modulus.

    Args:
        stiffness: of the machine and the crystal together, in D.
        rate: of the total strain, in D/B.
        until_strain: end at this plastic strain, of either sign.
        until_time: end after this time, in B/D.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> run = dd.deform(dipole, dd.Spring(4.0, 1e-5, until_time=1000), area=1000)
        >>> print(f"{run.total_strain[-1]:.3f}")
        0.010
    """

    stiffness: Any
    rate: Any
    _numbers = ("stiffness", "rate")
    _own_units: ClassVar = {"rate": "D/B"}

    def __init__(
        self,
        stiffness: Quantities,
        rate: Quantities,
        *,
        until_strain: Quantities | None = None,
        until_time: Quantities | None = None,
    ) -> None:
        self._set(
            {"until_strain": until_strain, "until_time": until_time},
            stiffness=positive("stiffness", stiffness, per_member=True),
            rate=nonzero("rate", rate),
        )

    def _scheduled(self) -> dict[str, Any]:
        return {"rate": self.stiffness * self.rate, "stiffness": self.stiffness}


class StressFunction(TimedProtocol):
    """Any stress in time: τ = function(t).

    Args:
        function: from a time in B/D to a stress in D, written with `jax.numpy`.
        until_time: end after this time, in B/D.
        until_strain: end at this plastic strain, of either sign.
        longest_step: in time, in B/D; by default a hundredth of the run. A pulse that is shorter
            could be missed.

    Examples:
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> fading = dd.StressFunction(lambda t: 0.1 * jnp.exp(-t / 10), until_time=200)
        >>> print(f"{dd.deform(single, fading).system.positions[0, 0]:.2f}")
        1.00
    """

    function: Any  # the user's; once bound to a run, as it was traced
    longest_step: Any
    _constants: list[Array]
    _arrays = ("_constants",)
    _numbers = ("longest_step",)
    _static = ("function",)

    def __init__(
        self,
        function: Callable[[Array], Number],
        until_time: Quantities,
        *,
        until_strain: Quantities | None = None,
        longest_step: Quantities | None = None,
    ) -> None:
        until_time = positive("until_time", until_time, per_member=True)
        longest_step = until_time / 100 if longest_step is None else longest_step
        try:
            shape = jax.eval_shape(lambda t: jnp.asarray(function(t)), 0.0).shape
        except TypeError as error:
            raise TypeError(
                "function must map a traced time to a stress; use jax.numpy, and jnp.where for if."
            ) from error
        if shape:
            raise ValueError(f"function must return one number, but returns shape {shape}.")
        self._set(
            {"until_time": until_time, "until_strain": until_strain},
            function=function,
            _constants=[],
            longest_step=positive("longest_step", longest_step, per_member=True),
        )

    def _bound_to(self, members: tuple[int, ...], dtype: Any) -> Self:
        function, constants = hoist(self.function, jax.ShapeDtypeStruct((), dtype), members)
        return super()._bound_to(members, dtype)._with(function=function, _constants=constants)

    def _scheduled(self) -> dict[str, Any]:
        return super()._scheduled() | {"constants": self._constants}


class Steps(Protocol):
    """Raise the stress by `step` and relax, again and again, with any method of `relax`.

    It first relaxes at zero stress, and measures the strain from there.

    Args:
        step: of the stress, in D; it may be negative.
        until_stress: end at this τ, in D.
        until_strain: end at the first stable state at or past this plastic strain.
        tol: that of `relax`, in Db.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> run = dd.deform(dipole, dd.Steps(0.01, until_stress=0.2))
        >>> print(f"{run.flow_stress:.2f}")  # the first step above 0.083
        0.09
    """

    step: Any
    tol: Any
    _numbers: ClassVar[tuple[str, ...]] = ("step", "tol")
    _own_units: ClassVar = {"tol": "D b"}

    def __init__(
        self,
        step: Quantities,
        *,
        until_stress: Quantities | None = None,
        until_strain: Quantities | None = None,
        tol: Quantities | None = None,
    ) -> None:
        self._set(
            {"until_stress": until_stress, "until_strain": until_strain},
            step=nonzero("step", step),
            tol=math.inf if tol is None else positive("tol", tol, per_member=True),
        )
        self._check_heading("step")


class HastySteps(Steps):
    """Huang and Dai's ramp for a minimiser: the next step comes once the mean speed is low."""

    pause_above: Any
    _numbers = ("step", "tol", "pause_above")

    def __init__(self, step: float, pause_above: float, until_strain: float) -> None:
        super().__init__(step, until_strain=until_strain)
        vars(self)["pause_above"] = positive("pause_above", pause_above, per_member=True)


class QuasiStatic(Protocol):
    """The limit of an infinitely slow ramp, up to the flow stress unless an end comes first.

    It follows the stable state to the stress where that ends, lets the avalanche run by the true
    dynamics, and goes on. It first relaxes at zero stress, and measures the strain from there.

    Args:
        until_stress: end at this τ, in D. A negative one loads the other way.
        until_strain: end at the first stable state at or past this plastic strain.
        tol: the relative precision of the stress at which a branch ends.
        max_events: stop rather than have more avalanches. The default counts only inside `jit` and
            under a derivative.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> print(f"{dd.deform(dipole, dd.QuasiStatic()).flow_stress:.3f}")
        0.083
    """

    tol: Any
    max_events: int
    _numbers = ("tol",)
    _static = ("max_events",)

    def __init__(
        self,
        *,
        until_stress: Quantities | None = None,
        until_strain: Quantities | None = None,
        tol: Numbers = 1e-6,
        max_events: int = _EVENTS,
    ) -> None:
        self._set(
            {"until_stress": until_stress, "until_strain": until_strain, "tol": tol},
            max_events=length_of("max_events", max_events, least=1),
        )
        if not is_traced(tol) and not np.all(
            (np.finfo(float).eps ** 0.7 < self.tol) & (self.tol < 1)
        ):
            raise ValueError(f"tol must lie between 1e-10 and 1, but is {tol}.")


def _check_same_members(**numbers: Any) -> None:
    counts = {name: np.size(value) for name, value in numbers.items() if np.ndim(value)}
    if len(set(counts.values())) > 1:
        told = " and ".join(f"{name} for {count}" for name, count in counts.items())
        raise ValueError(f"The numbers are given for different numbers of members: {told}.")


def constant_stress(stress: Any, until_time: Any, until_strain: Any, until_speed: Any) -> Creep:
    """Build the protocol of `evolve`, which may end at once and have a stress for each member."""
    creep = Creep(0.0, until_time=1.0, until_strain=until_strain, until_speed=until_speed)
    creep = creep._with(stress=stress, until_time=until_time)
    vars(creep)["_is_users"] = False
    return creep


def longest_step_of(protocol: Protocol) -> Any:
    """Return the longest time step that misses no feature of the protocol's stress."""
    return protocol._scheduled().get("longest_step", math.inf)


def bound_protocol(protocol: Protocol, members: tuple[int, ...], dtype: Any) -> Protocol:
    return protocol._bound_to(members, dtype)


def schedule_of(protocol: Protocol) -> Schedule:
    """Return the schedule of one member's protocol, after `bound_protocol`."""
    given = {name: getattr(protocol, name) for name in ENDS} | protocol._scheduled()
    return schedule_from(given, protocol.until_time.dtype)


def settings_of(protocol: Protocol) -> dict[str, Any]:
    """Return the numbers and the options of a bound protocol by name, less those left infinite."""
    numbers = {name: getattr(protocol, name) for name in protocol._numbers + ENDS}
    found = {name: value for name, value in numbers.items() if not np.isinf(value).all()}
    found |= {name: getattr(protocol, name) for name in protocol._static}
    if isinstance(protocol, StressFunction):
        found["function"] = repr(protocol.function)
        found |= {f"constants[{k}]": each for k, each in enumerate(protocol._constants)}
    return found

"""Loading protocols in time: creep, ramps, cycles, strain control, and any function."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.base.checks import finite, nonzero, positive
from jaxdd.base.closures import hoist
from jaxdd.base.types import Number, Numbers, Quantities
from jaxdd.loading.protocol import Protocol, check_same_members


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
        check_same_members(period=period, cycles=cycles)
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

    def _options(self) -> dict[str, Any]:
        constants = {f"constants[{k}]": each for k, each in enumerate(self._constants)}
        return {"function": repr(self.function)} | constants


def constant_stress(stress: Any, until_time: Any, until_strain: Any, until_speed: Any) -> Creep:
    """Build the protocol of `evolve`, which may end at once and have a stress for each member."""
    creep = Creep(0.0, until_time=1.0, until_strain=until_strain, until_speed=until_speed)
    creep = creep._with(stress=stress, until_time=until_time)
    vars(creep)["_is_users"] = False
    return creep

"""Loading protocols without time, which go from one stable state to the next."""

import math
from typing import Any, ClassVar

import numpy as np

from jaxdd.base.capacity import DefaultCapacity, length_of
from jaxdd.base.checks import nonzero, positive
from jaxdd.base.trees import is_traced
from jaxdd.base.types import Numbers, Quantities
from jaxdd.loading.protocol import Protocol

_EVENTS = DefaultCapacity(1000)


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

"""The settings of the field's usual scheme. `simulate/steppers/fixed_step.py` takes its steps."""

from dataclasses import dataclass

from jaxdd.base.checks import positive
from jaxdd.base.types import Quantity
from jaxdd.solvers.integrate.integrator import Integrator


@dataclass(frozen=True, init=False, repr=False)
class FixedStep(Integrator):
    """Forward Euler with a cap on the speed, point obstacles, and no overtaking on a plane.

    It has no error control, and serves to compare with published work. Events wait for the end of a
    step.

    Args:
        dt: the time step, in B/D.
        max_speed: the cap, in Db/B; none if left out.

    Examples:
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> run = dd.evolve(single, 100, dd.FixedStep(1.0, max_speed=0.01), stress=0.5)
        >>> print(f"{run.system.positions[0, 0]:.2f}")
        1.00
    """

    max_speed: float | None = None

    def __init__(self, dt: Quantity, max_speed: Quantity | None = None) -> None:
        self._set(
            dt=positive("dt", dt),
            max_speed=None if max_speed is None else positive("max_speed", max_speed),
        )

    def __repr__(self) -> str:
        return f"FixedStep(dt={self.dt!r}, max_speed={self.max_speed!r})"

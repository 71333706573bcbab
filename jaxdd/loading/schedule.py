"""The one form that every loading protocol takes in compiled code."""

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import conformed
from jaxdd.base.trees import Frozen

ENDS = ("until_time", "until_stress", "until_strain", "until_speed")
_USUAL = {
    **dict.fromkeys(("mean", "rate", "amplitude", "frequency", "stiffness", "step"), 0.0),
    **dict.fromkeys(("pause_above", "longest_step", "tol"), math.inf),
}


class Schedule(Frozen):
    """Any protocol as compiled code takes it, so that those of one kind share a program.

    A clock drives τ, less `stiffness` times the strain. It stands still while the mean speed is
    above `pause_above`. `longest_step` is so short that no feature of τ falls between two steps.
    """

    _leaves = (*ENDS, *_USUAL, "max_events", "is_constant", "constants")
    _static = ("function",)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def stress(self, clock: Array) -> Array:
        """Return τ at zero plastic strain."""
        if self.function is not None:
            return jnp.asarray(self.function(self.constants, clock), clock.dtype)
        return self.mean + self.rate * clock + self.amplitude * jnp.sin(self.frequency * clock)

    def clock_at_end(self) -> Array:
        """Return the reading of the clock at which `until_stress` is reached."""
        # An end that is never reached must not enter a quotient, whose derivative would be NaN.
        is_reached = jnp.isfinite(self.until_stress) & (self.rate != 0)
        rise, rate = (jnp.where(is_reached, each, 1) for each in (self.until_stress, self.rate))
        return jnp.where(is_reached, jnp.abs(rise / rate), jnp.inf)

    def mean_stress(self, first: Array, last: Array) -> Array:
        """Return the mean of `stress` between two close readings of the clock: Simpson's rule."""
        start, middle, end = jax.vmap(self.stress)(jnp.stack([first, (first + last) / 2, last]))
        return (start + 4 * middle + end) / 6


def schedule_from(given: dict[str, Any], dtype: Any) -> Schedule:
    """Build a schedule from its ends and from those of its fields that are not the default."""
    return Schedule._of(
        **{name: conformed((_USUAL | given)[name], dtype) for name in (*ENDS, *_USUAL)},
        max_events=np.int32(min(given.get("max_events", 0), np.iinfo(np.int32).max)),
        is_constant=np.bool_(given.get("is_constant", False)),
        constants=given.get("constants", []),
        function=given.get("function"),
    )

"""A speed that goes as a power of the stress."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import positive
from jaxdd.base.trees import is_traced
from jaxdd.mechanisms.mechanism import GlideLaw


class PowerLaw(GlideLaw):
    """The glide speed is mobility·b·stress·|τ/stress|^exponent, with τ the resolved shear stress.

    The exponent is 1 or more; 1 is the usual linear law. With a `GlideThreshold`, τ is the excess.
    """

    exponent: Array
    stress: Array
    _axes: ClassVar = {"exponent": (), "stress": ()}
    _rank = 1

    def __init__(self, exponent: Any, stress: Any) -> None:
        exponent = positive("exponent", exponent, per_member=True)
        if not is_traced(exponent) and np.any(exponent < 1):
            raise ValueError(f"exponent must be 1 or more, but is {np.min(exponent)}.")
        vars(self).update(exponent=exponent, stress=positive("stress", stress, per_member=True))

    def _driving(self, resolved: Array) -> Array:
        # The floor keeps every derivative finite at zero stress.
        ratio = jnp.maximum(jnp.abs(resolved) / self.stress, 1e-12)
        return resolved * ratio ** (self.exponent - 1)

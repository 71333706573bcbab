"""Lattice friction."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdd.base.checks import positive
from jaxdd.mechanisms.mechanism import GlideLaw


class GlideThreshold(GlideLaw):
    """Only what the resolved shear stress has beyond `stress` drives glide."""

    stress: Array
    _axes: ClassVar = {"stress": ()}
    _rank = 0

    def __init__(self, stress: Any) -> None:
        vars(self)["stress"] = positive("stress", stress, or_zero=True, per_member=True)

    def _driving(self, resolved: Array) -> Array:
        return jnp.where(
            jnp.abs(resolved) > self.stress, resolved - jnp.sign(resolved) * self.stress, 0
        )

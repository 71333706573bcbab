"""Lattice friction."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxdd.base.checks import positive
from jaxdd.elasticity.system import System
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.roles import check_only_one


class GlideThreshold(Mechanism, kind="glide-threshold"):
    """Only what the resolved shear stress has beyond `stress` drives glide."""

    stress: Array
    units: ClassVar = {"stress": "D"}
    ignores_empty_slots = True

    def __init__(self, stress: Any) -> None:
        self.stress = positive("stress", stress, or_zero=True, per_member=True)

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others)
        return self

    def effective_stress(self, resolved: Array) -> Array:
        return jnp.where(
            jnp.abs(resolved) > self.stress, resolved - jnp.sign(resolved) * self.stress, 0
        )

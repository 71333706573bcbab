"""Lattice friction."""

from collections.abc import Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxdd.base.checks import positive
from jaxdd.base.types import Quantities
from jaxdd.mechanisms.mechanism import Mechanism, check_only_one
from jaxdd.mechanisms.mobility import MobilityLaw
from jaxdd.model.system import System


class GlideThreshold(MobilityLaw, kind="glide-threshold"):
    """A friction: only what the resolved shear stress has beyond a threshold drives glide.

    Args:
        stress: the threshold, in D; also one for each member.

    Examples:
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> run = dd.evolve(single, 100, stress=0.03, mechanisms=[dd.GlideThreshold(0.02)])
        >>> print(f"{run.system.positions[0, 0]:.2f}")
        1.00
    """

    stress: Array
    units: ClassVar = {"stress": "D"}

    def __init__(self, stress: Quantities) -> None:
        self.stress = positive("stress", stress, or_zero=True, per_member=True)

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others)
        return self

    def effective_stress(self, resolved: Array) -> Array:
        return jnp.where(
            jnp.abs(resolved) > self.stress, resolved - jnp.sign(resolved) * self.stress, 0
        )

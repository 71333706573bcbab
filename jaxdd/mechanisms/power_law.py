"""A speed that goes as a power of the stress."""

from collections.abc import Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import positive
from jaxdd.base.trees import is_traced
from jaxdd.base.types import Numbers, Quantities
from jaxdd.mechanisms.mechanism import Mechanism, check_only_one
from jaxdd.mechanisms.mobility import MobilityLaw
from jaxdd.model.system import System


class PowerLaw(MobilityLaw, kind="power-law"):
    """The glide speed is mobility·b·stress·|τ/stress|^exponent, with τ the resolved shear stress.

    With a `GlideThreshold`, τ is the excess.

    Args:
        exponent: 1 or more; 1 is the usual linear law. Also one for each member.
        stress: at which the speed is that of the linear law, in D; also one for each member.

    Examples:
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> run = dd.evolve(single, 100, stress=0.02, mechanisms=[dd.PowerLaw(3, stress=0.01)])
        >>> print(f"{run.system.positions[0, 0]:.2f}")
        8.00
    """

    exponent: Array
    stress: Array
    units: ClassVar = {"exponent": "1", "stress": "D"}
    rank = 1

    def __init__(self, exponent: Numbers, stress: Quantities) -> None:
        exponent = positive("exponent", exponent, per_member=True)
        if not is_traced(exponent) and np.any(exponent < 1):
            raise ValueError(f"exponent must be 1 or more, but is {np.min(exponent)}.")
        self.exponent, self.stress = exponent, positive("stress", stress, per_member=True)

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others)
        return self

    def effective_stress(self, resolved: Array) -> Array:
        # The floor keeps every derivative finite at zero stress.
        ratio = jnp.maximum(jnp.abs(resolved) / self.stress, 1e-12)
        return resolved * ratio ** (self.exponent - 1)

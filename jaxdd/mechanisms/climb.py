"""Motion out of the slip plane."""

from collections.abc import Sequence
from typing import ClassVar, Self

from jax import Array

from jaxdd.base.checks import positive
from jaxdd.base.types import Quantities
from jaxdd.mechanisms.mechanism import Mechanism, check_only_one
from jaxdd.mechanisms.mobility import MobilityLaw
from jaxdd.model.system import System


class Climb(MobilityLaw, kind="climb"):
    """Dislocations also move across their slip planes.

    Args:
        mobility: that speed per climb force, in 1/B; also one for each member.

    Examples:
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> run = dd.evolve(single, 100, stress=[[-0.1, 0], [0, 0]], mechanisms=[dd.Climb(0.01)])
        >>> print(f"{run.system.positions[0, 1]:.2f}")
        0.10
    """

    mobility: Array
    units: ClassVar = {"mobility": "1/B"}

    def __init__(self, mobility: Quantities) -> None:
        self.mobility = positive("mobility", mobility, per_member=True)

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others)
        return self

    def climb_mobility(self) -> Array:
        return self.mobility

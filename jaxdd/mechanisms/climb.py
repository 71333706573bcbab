"""Motion out of the slip plane."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

from jax import Array

from jaxdd.base.checks import positive
from jaxdd.elasticity.system import System
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.roles import check_only_one


class Climb(Mechanism, kind="climb"):
    """Dislocations also move across their slip planes, at `mobility` times the climb force."""

    mobility: Array
    units: ClassVar = {"mobility": "1/B"}
    ignores_empty_slots = True

    def __init__(self, mobility: Any) -> None:
        self.mobility = positive("mobility", mobility, per_member=True)

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others)
        return self

    def climb_mobility(self) -> Array:
        return self.mobility

"""Motion out of the slip plane."""

from typing import Any, ClassVar

from jax import Array

from jaxdd.base.checks import positive
from jaxdd.mechanisms.mechanism import Mechanism


class Climb(Mechanism):
    """Dislocations also move across their slip planes, at `mobility` times the climb force."""

    mobility: Array
    _axes: ClassVar = {"mobility": ()}
    _needs_time = "it is a mobility"

    def __init__(self, mobility: Any) -> None:
        vars(self)["mobility"] = positive("mobility", mobility, per_member=True)

"""Pure bending."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

from jax import Array

from jaxdd.base.checks import finite, positive
from jaxdd.base.types import Quantities
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.stress_field import StressField
from jaxdd.model.system import System


class Bending(StressField, kind="bending"):
    """Pure bending about the z axis: σxx = stress·2(y − centre)/thickness.

    With the default `stress`, as the `direction` of `deform`, τ is the stress at the top face. The
    moment is then τ·thickness²/6, and the plastic curvature 6·strain/thickness.

    Args:
        stress: σxx at the top face, in D. A positive one stretches that face.
        thickness: of the beam, in b; by default that of the body.
        centre: the height of the neutral plane, in b; by default the middle of the body, or 0.

    Examples:
        >>> above = dd.System([[0, 5]], [[0.6, 0.8]])  # it glides down to the neutral plane
        >>> bending = dd.Bending(thickness=20)
        >>> run = dd.deform(above, dd.Creep(0.1, until_time=5000), direction=bending)
        >>> print(f"{abs(run.system.positions[0, 1]):.2f}")
        0.00
    """

    stress: Array
    thickness: Any
    centre: Any
    units: ClassVar = {
        "stress": "D",
        "thickness": "b",
        "centre": "b",
        "_load_factor": "1",
        "_is_direction": "1",
    }

    def __init__(
        self,
        stress: Quantities = 1.0,
        thickness: Quantities | None = None,
        centre: Quantities | None = None,
    ) -> None:
        self.stress = finite("stress", stress, per_member=True)
        self.thickness = (
            None if thickness is None else positive("thickness", thickness, per_member=True)
        )
        self.centre = None if centre is None else finite("centre", centre, per_member=True)

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        bottom, top = system.cell._bounds()[1]
        has_faces = bottom is not None and top is not None
        if self.thickness is None and not has_faces:
            raise ValueError(
                f"Bending needs its thickness, since the cell {system.cell} has no two faces."
            )
        middle = (top + bottom) / 2 if has_faces else 0.0
        placed = self.updated(
            thickness=top - bottom if self.thickness is None else self.thickness,
            centre=middle if self.centre is None else self.centre,
        )
        return StressField.prepared(placed, system, others)

    def airy(self, x: Array, y: Array) -> Array:
        return self.stress * (y - self.centre) ** 3 / (3 * self.thickness)

"""The half-space."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxdd.base.checks import positive
from jaxdd.base.parts import describe
from jaxdd.elasticity.bodies.body import OUTLINE, Body, below_top
from jaxdd.elasticity.bodies.mirror import mirrored
from jaxdd.elasticity.images import PairEnergy


class HalfSpace(Body):
    """The body y < 0, with a free surface. It is periodic along x if the period `lx` is given."""

    lx: Array | None = None
    _whereabouts = " It is y < 0."

    def __init__(self, lx: ArrayLike | None = None) -> None:
        self.lx = None if lx is None else positive("lx", lx, per_member=True)

    def periods(self) -> tuple[Any, Any]:
        return self.lx, None

    def depth_at(self, x: Array, y: Array) -> Array:
        return -y

    def free_shifts(self) -> tuple[bool, bool]:
        return True, False

    def draw(self, ax: Any) -> None:
        ax.axhline(0, **OUTLINE)

    def _pair(self, core: Array) -> PairEnergy:
        return mirrored(core, self.lx, [0])

    def _bounds(self) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        return (None, None), (None, 0.0)

    def _scattered(self, unit: Any, box: Any) -> Any:
        return below_top(unit, box)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.lx is None else f'lx={describe(self.lx)}'})"

"""The half-space."""

from typing import TYPE_CHECKING, Any

from jax import Array

from jaxdd.base.checks import positive
from jaxdd.base.parts import describe
from jaxdd.base.types import Lengths, Numbers
from jaxdd.elasticity.cells.body import OUTLINE, Body, below_top
from jaxdd.elasticity.cells.images import PairEnergy
from jaxdd.elasticity.cells.mirror import mirrored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class HalfSpace(Body):
    """The body y < 0, with a free surface.

    Args:
        lx: a period along x, in b; also one for each member. Without one, x is open.

    Examples:
        >>> buried = dd.System([[0, -10]], [[0, 1]], dd.HalfSpace())
        >>> print(dd.glide_forces(buried).round(3))  # the image force, b²/2d
        [0.05]
    """

    lx: Array | None = None
    _whereabouts = " It is y < 0."

    def __init__(self, lx: Numbers | None = None) -> None:
        self.lx = None if lx is None else positive("lx", lx, per_member=True)

    def periods(self) -> Lengths:
        return self.lx, None

    def depth_at(self, x: Array, y: Array) -> Array:
        return -y

    def free_shifts(self) -> tuple[bool, bool]:
        return True, False

    def draw(self, ax: "Axes") -> None:
        ax.axhline(0, **OUTLINE)

    def _pair(self, core: Array) -> PairEnergy:
        return mirrored(core, self.lx, [0])

    def _bounds(self) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        return (None, None), (None, 0.0)

    def _scattered(self, unit: Any, box: Any) -> Any:
        return below_top(unit, box)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.lx is None else f'lx={describe(self.lx)}'})"

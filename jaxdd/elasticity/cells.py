"""Cells: the boundary conditions, each of which is one pair energy."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdd.base.checks import between, one_of, positive, whole_number
from jaxdd.base.trees import Frozen, is_traced
from jaxdd.elasticity import kernels
from jaxdd.elasticity.kernels import Kernel
from jaxdd.elasticity.lattice import lattice

_MOST_SUMMED_DIRECTLY = 300
_MOST_IMAGES = 10_000  # 4·10⁸ cells, at which one force already takes minutes


class Cell(Frozen):
    """What all cells share. Their lengths may be traced, or one for each member."""

    # Whether the energy repeats exactly along x and along y.
    _periodic: ClassVar[tuple[bool, bool]] = (False, False)

    def _set_lengths(self, **lengths: ArrayLike) -> None:
        for name, length in lengths.items():
            vars(self)[name] = positive(name, length, per_member=True)

    def _sides(self) -> tuple[Any, Any]:
        """The lengths along x and y; None where the cell has none."""
        return getattr(self, "lx", None), getattr(self, "ly", None)

    def _periods(self) -> list[Any]:
        """The sides along which the energy repeats; None for the others."""
        return [
            side if repeats else None
            for side, repeats in zip(self._sides(), self._periodic, strict=True)
        ]

    def _nearest(self, x: Array, y: Array) -> tuple[Array, Array]:
        """A separation, taken to the nearest image."""
        x, y = (
            part if period is None else part - period * jnp.round(part * (1 / period))
            for part, period in zip((x, y), self._periods(), strict=True)
        )
        return x, y

    def _check_fits(self, name: str, length: Any) -> None:
        for period in self._periods():
            if period is not None and not is_traced(length, period):
                longest = np.max(np.asarray(length), axis=-1 if np.ndim(length) > 1 else None)
                if np.any(longest >= np.asarray(period) / 2):
                    raise ValueError(
                        f"The {name} must be less than half the period {describe(period)}, "
                        f"but is {describe(length)}."
                    )

    def _check_summable(self) -> None:
        """Raise if its energy cannot be computed."""

    def _swaps_axes(self) -> Any:
        """Whether the kernel wants x and y exchanged, so that its rows lie along x."""
        return False

    def _kernel(self, core: Array) -> Kernel:
        raise NotImplementedError

    def _shared_kernel(self, core: Array) -> Kernel:
        """The same, arranged for an energy and both its slopes in multiple slip."""
        return self._kernel(core)

    def _sum_for(self, n: int) -> str:
        return "direct"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.all(np.asarray(getattr(self, name)) == np.asarray(getattr(other, name)))
            for name in self._leaves + self._static
        )

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        fields = [f"{name}={describe(getattr(self, name))}" for name in self._leaves]
        # A class attribute is an option's default.
        options = {name: vars(self)[name] for name in self._static}
        fields += [f"{n}={v!r}" for n, v in options.items() if v != getattr(type(self), n, None)]
        return f"{type(self).__name__}({', '.join(fields)})"


def describe(values: Any, digits: int = 6) -> str:
    """A number, or the range of an ensemble's numbers, in a few characters."""
    try:
        low, high = np.min(np.asarray(values)), np.max(np.asarray(values))
        return f"{low:.{digits}g}" + f" to {high:.{digits}g}" * bool(low < high)
    except (TypeError, ValueError):
        return "…"


class Infinite(Cell):
    """An infinite medium."""

    def _kernel(self, core: Array) -> Kernel:
        return kernels.infinite(core)


class PeriodicX(Cell):
    """Periodic in x with period `lx`, and infinite in y."""

    lx: Array
    _leaves = ("lx",)
    _periodic = (True, False)

    def __init__(self, lx: ArrayLike) -> None:
        self._set_lengths(lx=lx)

    def _kernel(self, core: Array) -> Kernel:
        return kernels.row(core, self.lx)


class PeriodicY(Cell):
    """Periodic in y with period `ly`, and infinite in x."""

    ly: Array
    _leaves = ("ly",)
    _periodic = (False, True)

    def __init__(self, ly: ArrayLike) -> None:
        self._set_lengths(ly=ly)

    def _swaps_axes(self) -> bool:
        return True

    def _kernel(self, core: Array) -> Kernel:
        return kernels.row(core, self.ly)


class PeriodicXY(Cell):
    """Periodic in x and y, with zero mean internal stress; exact at any aspect ratio.

    Args:
        lx, ly: the periods.
        summation: "direct" visits every pair; "ewald" takes N log N; "auto" picks the faster.
        accuracy: of the Ewald sum: its root-mean-square force error is below this times
            b²√density. The default is a tenth of the tolerance of `relax`.
    """

    lx: Array
    ly: Array
    summation: str = "auto"
    accuracy: float = 1e-8
    _leaves = ("lx", "ly")
    _static: ClassVar[tuple[str, ...]] = ("summation", "accuracy")
    _periodic = (True, True)

    def __init__(
        self,
        lx: ArrayLike,
        ly: ArrayLike,
        *,
        summation: str = summation,
        accuracy: float = accuracy,
    ) -> None:
        self._set_lengths(lx=lx, ly=ly)
        vars(self).update(
            summation=one_of("summation", summation, ("auto", "direct", "ewald")),
            accuracy=between("accuracy", accuracy, 1e-11, 1e-2),
        )

    def _sum_for(self, n: int) -> str:
        if self.summation == "auto":
            return "ewald" if n > _MOST_SUMMED_DIRECTLY else "direct"
        return self.summation if n else "direct"

    def _swaps_axes(self) -> Array:
        return self.ly < self.lx

    def _kernel(self, core: Array, stores_heights: bool = False) -> Kernel:
        swap = self._swaps_axes()
        short, long = jnp.where(swap, self.ly, self.lx), jnp.where(swap, self.lx, self.ly)
        return lattice(core, short, long, stores_heights)

    def _shared_kernel(self, core: Array) -> Kernel:
        return self._kernel(core, stores_heights=True)


class ImageSum(Cell):
    """Huang and Dai's square scheme: `images` cells to each side of the central one.

    It does not tend to the periodic field as `images` grows; prefer `PeriodicXY`.
    """

    lx: Array
    ly: Array
    images: int
    _leaves = ("lx", "ly")
    _static = ("images",)

    def __init__(self, lx: ArrayLike, ly: ArrayLike, images: int = 1) -> None:
        self._set_lengths(lx=lx, ly=ly)
        vars(self)["images"] = whole_number("images", images, least=0)

    def _check_summable(self) -> None:
        whole_number("images", self.images, least=0, most=_MOST_IMAGES)

    def _kernel(self, core: Array) -> Kernel:
        self._check_summable()
        return kernels.image_sum(core, self.lx, self.ly, self.images)


# The names that files and the command line use.
CELLS: dict[str, type[Cell]] = {
    "infinite": Infinite,
    "periodic-x": PeriodicX,
    "periodic-y": PeriodicY,
    "periodic-xy": PeriodicXY,
    "image-sum": ImageSum,
}


def name_of_cell(cell: Cell) -> str:
    return next(name for name, kind in CELLS.items() if type(cell) is kind)


def check_cell(cell: object) -> Cell:
    if not isinstance(cell, Cell):
        raise TypeError(f"cell must be a cell such as PeriodicXY(100, 100), but is {cell!r:.60}.")
    return cell

"""The periodic cells."""

from typing import ClassVar

from jax import Array

from jaxdd.base.checks import between, one_of, positive
from jaxdd.base.types import Lengths, Numbers
from jaxdd.elasticity.cells.cell import Cell


class Periodic(Cell):
    """What the periodic cells share: the choice of their sum."""

    summation: str = "auto"
    accuracy: float = 1e-8
    options: ClassVar[tuple[str, ...]] = ("summation", "accuracy")

    def _sum_options(self) -> tuple[str, float]:
        return self.summation, self.accuracy

    def _choose(self, summation: str, accuracy: float) -> None:
        self.summation = one_of("summation", summation, ("auto", "direct", "ewald"))
        self.accuracy = between("accuracy", accuracy, 1e-11, 1e-2)


class PeriodicX(Periodic):
    """Exactly periodic in x, and infinite in y.

    Args:
        lx: the period, in b; also one for each member.
        summation: "direct" visits every pair; "ewald" visits the close ones, and takes the others
            by Fourier series; "auto" picks the faster.
        accuracy: of the Ewald sum: its root-mean-square force error is below this times b²√density.

    Examples:
        >>> dd.random_system(100, dd.PeriodicX(100)).cell
        PeriodicX(lx=100)
    """

    lx: Array
    accuracy: float = 1e-10

    def __init__(
        self,
        lx: Numbers,
        *,
        summation: str = Periodic.summation,
        accuracy: float = accuracy,
    ) -> None:
        self.lx = positive("lx", lx, per_member=True)
        self._choose(summation, accuracy)

    def periods(self) -> Lengths:
        return self.lx, None


class PeriodicY(Periodic):
    """Exactly periodic in y, and infinite in x.

    Args:
        ly: the period, in b; also one for each member.
        summation: "direct" visits every pair; "ewald" visits the close ones, and takes the others
            by Fourier series; "auto" picks the faster.
        accuracy: of the Ewald sum: its root-mean-square force error is below this times b²√density.

    Examples:
        >>> dd.random_system(100, dd.PeriodicY(100)).cell
        PeriodicY(ly=100)
    """

    ly: Array
    accuracy: float = 1e-10

    def __init__(
        self,
        ly: Numbers,
        *,
        summation: str = Periodic.summation,
        accuracy: float = accuracy,
    ) -> None:
        self.ly = positive("ly", ly, per_member=True)
        self._choose(summation, accuracy)

    def periods(self) -> Lengths:
        return None, self.ly


class PeriodicXY(Periodic):
    """Periodic in x and y, with zero mean internal stress; exact at any aspect ratio.

    Args:
        lx: the period along x, in b; also one for each member.
        ly: that along y.
        summation: "direct" visits every pair; "ewald" visits the close ones, and takes the others
            by Fourier series; "auto" picks the faster.
        accuracy: of the Ewald sum: its root-mean-square force error is below this times b²√density.
            The default is a tenth of the tolerance of `relax`.

    Examples:
        >>> dd.random_system(100, dd.PeriodicXY(200, 50)).cell
        PeriodicXY(lx=200, ly=50)
    """

    lx: Array
    ly: Array

    def __init__(
        self,
        lx: Numbers,
        ly: Numbers,
        *,
        summation: str = Periodic.summation,
        accuracy: float = Periodic.accuracy,
    ) -> None:
        self.lx, self.ly = positive("lx", lx, per_member=True), positive("ly", ly, per_member=True)
        self._choose(summation, accuracy)

    def periods(self) -> Lengths:
        return self.lx, self.ly

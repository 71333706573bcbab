"""The names of the built-in cells, which files and the command line use."""

from typing import Any

from jaxdd.elasticity.cells.cell import Cell, Infinite, offers_multipoles
from jaxdd.elasticity.cells.coating import Coating
from jaxdd.elasticity.cells.disk import Disk
from jaxdd.elasticity.cells.film import Film
from jaxdd.elasticity.cells.half_space import HalfSpace
from jaxdd.elasticity.cells.image_sum import ImageSum
from jaxdd.elasticity.cells.periodic import PeriodicX, PeriodicXY, PeriodicY
from jaxdd.elasticity.cells.specimen.cell import Specimen
from jaxdd.elasticity.media.medium import Medium

CELLS: dict[str, type[Cell]] = {
    "infinite": Infinite,
    "periodic-x": PeriodicX,
    "periodic-y": PeriodicY,
    "periodic-xy": PeriodicXY,
    "image-sum": ImageSum,
    "half-space": HalfSpace,
    "film": Film,
    "coating": Coating,
    "disk": Disk,
}


SPECIMEN = "specimen"  # which no few lengths describe, as they do those


def name_of_cell(cell: Cell) -> str:
    if type(cell) is Specimen:
        return SPECIMEN
    return next((name for name, kind in CELLS.items() if type(cell) is kind), type(cell).__name__)


def lengths_of(cell: Cell) -> dict[str, Any]:
    """Return the lengths of a built-in cell by name, less those that it lacks."""
    return {name: value for name in cell._leaves if (value := getattr(cell, name)) is not None}


def may_lack(kind: type[Cell], name: str) -> bool:
    return vars(kind).get(name, False) is None


def options_of(kind: type[Cell]) -> tuple[str, ...]:
    """Return the names of the options that a cell's constructor takes."""
    if offers_multipoles(kind):
        return ("summation",)
    return tuple(name for name in kind._static if name[0] != "_")


def arguments_of(part: Cell | Medium) -> dict[str, Any]:
    """Return the numbers from which a built-in cell or medium can be built again."""
    return part._arguments() if isinstance(part, Medium) else lengths_of(part)

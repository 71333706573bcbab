"""Cells: the boundary conditions."""

from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdd
from jaxdd.base.checks import one_of
from jaxdd.base.fingerprint import is_built_in
from jaxdd.base.parts import Part, describe, overrides
from jaxdd.base.quantities import WithUnits
from jaxdd.base.trees import is_traced
from jaxdd.base.types import Lengths, Numbers, PyTree
from jaxdd.elasticity.cells.images import Images, Lines
from jaxdd.elasticity.cells.potentials import Potentials
from jaxdd.elasticity.media.kernels import Kernel
from jaxdd.elasticity.media.medium import Kernels, Medium

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Cell(Part):
    """The base class of cells. Subclass it for boundary conditions of your own.

    The energy is that of the medium with the cell's `periods`, plus `image_energy` for each pair
    and `self_energy` for each dislocation. Annotated fields are the arguments of the class. Its
    methods are traced by JAX, and see one member.

    Examples:
        >>> class Trough(dd.Cell):
        ...     stiffness: float
        ...
        ...     def self_energy(self, p, b, core):
        ...         return self.stiffness / 2 * (b @ b) * p[0] ** 2
        >>> print(dd.glide_forces(dd.System([[4, 0]], [[1, 0]], Trough(0.5))))
        [-2.]
    """

    _filling: ClassVar[float] = 1.0  # the part of the rectangle of its sides that it takes up
    _whereabouts: ClassVar[str] = ""  # where it lies, for the error about a point outside it
    # In cores: the depth at which a dislocation leaves. The image force fades within the core, so
    # nothing would reach the surface itself in a finite time.
    _skin: ClassVar[float] = 0.05
    _state: ClassVar[tuple[str, ...]] = ()  # the fields that `_after_losing` changes

    def periods(self) -> Lengths:
        """The lengths after which the energy repeats.

        Returns:
            Those along x and y, in b; None where it does not repeat.
        """
        return None, None

    def sides(self) -> Lengths:
        """The size, which sets the density and the area. By default the periods.

        Returns:
            That along x and y, in b; None where it is open.
        """
        return self.periods()

    def image_energy(self, p: Array, b: Array, q: Array, c: Array, core: Array) -> Array:
        """What the boundaries add for a pair. By default nothing.

        It must be symmetric, linear in b and in c, and finite at p = q.

        Args:
            p: the position of one dislocation, (2,), in b.
            b: its Burgers vector, (2,).
            q: the position of the other, (2,).
            c: its Burgers vector, (2,).
            core: the core width.

        Returns:
            An energy, in Db².
        """
        return jnp.zeros_like(core)

    def self_energy(self, p: Array, b: Array, core: Array) -> Array:
        """Of one dislocation with the boundaries. By default half its `image_energy` with itself.

        Args:
            p: its position, (2,), in b.
            b: its Burgers vector, (2,).
            core: the core width.

        Returns:
            An energy, in Db².
        """
        return self.image_energy(p, b, p, b, core) / 2

    def depth_at(self, x: Array, y: Array) -> Array:
        """Write this if it has a surface. A dislocation that reaches that then leaves.

        Args:
            x: an array of coordinates, in b.
            y: likewise.

        Returns:
            Zero on the surface, and close to it the distance inward. A start below zero is refused.
        """
        raise NotImplementedError

    def free_shifts(self) -> tuple[bool, bool]:
        """Whether a rigid shift of all dislocations costs no energy.

        Returns:
            A flag for x, and one for y.
        """
        return (not has_boundaries(self),) * 2

    def nearest(self, x: Array, y: Array) -> tuple[Array, Array]:
        """A separation, taken to the nearest periodic image.

        Args:
            x: an array of separations along x, in b.
            y: likewise along y.

        Returns:
            The new x and y.
        """
        x, y = (
            part if period is None else part - period * jnp.round(part * (1 / period))
            for part, period in zip((x, y), self.periods(), strict=True)
        )
        return x, y

    def check(self, system: "jaxdd.System") -> None:
        """Raise a ValueError if the cell does not suit a system.

        Args:
            system: the system or the ensemble that is about to be computed with.
        """

    def draw(self, ax: "Axes") -> None:
        """Add the boundaries to a figure.

        Args:
            ax: matplotlib's Axes, with coordinates in b.
        """

    def precompute(self) -> PyTree:
        """Work out large arrays that follow from the cell's fields, such as a boundary's matrix.

        Its other methods read them as `self.precomputed`. They are computed once, and shared by all
        members that have the same cell. Under `jit` or a derivative, they are computed in each run.

        Returns:
            Any pytree of arrays, written with `jax.numpy`; by default None.
        """
        return None

    @property
    def precomputed(self) -> PyTree:
        """The arrays that `precompute` returns."""
        return vars(self)["_precomputed"] if "_precomputed" in vars(self) else self.precompute()

    @property
    def _has_arrays(self) -> bool:
        return overrides(self, Cell, "precompute")

    def _arrays(self, medium: Medium, poisson_ratio: Any) -> PyTree:
        """Return what is to be `precomputed`, for a cell whose arrays may depend on the crystal."""
        return self.precompute()

    @property
    def _concentrates(self) -> bool:
        """Whether it has free boundaries that disturb a uniform applied stress."""
        return False

    def _after_losing(self, lines: Lines, totals: Array, have_left: Any) -> "Cell":
        """Return a cell with a `_state` after dislocations have vanished, or left through it.

        `totals` are theirs, for the separable part of its images.
        """
        return self

    def _distance_along(self, positions: Array, directions: Array) -> Array | None:
        """Return how far rays run to the surface; None if the depth is quadratic along them."""
        return None

    def _landmarks(self) -> Array | None:
        """Return (..., K, 2) points of its boundaries that count towards an open cell's size."""
        return None

    def _nearest_elements(self, points: Array) -> tuple[Array, Array, Array] | None:
        """Return the depth of (P, 2) points, the inward normal, and the elements' length there.

        It is None for a cell whose boundaries have no elements.
        """
        return None

    def _roughness(self) -> Any:
        """Return by how much its elements may cut into a round body."""
        return 0.0

    def _outlines(self) -> list[np.ndarray]:
        """Return its boundaries as lines of points, unless they are those of its bounding box."""
        return []

    def _check_medium(self, medium: Medium) -> None:
        """Raise a ValueError if the cell's formulas do not hold in this medium."""

    @property
    def _has_own_images(self) -> bool:
        """Whether a user has written the energy of its boundaries, which is then all we know."""
        return has_boundaries(self)

    def _image_potentials(self, core: Array, z: Array, lines: Lines) -> Potentials:
        """Return the potentials of the boundaries' field, at (P,) points x + iy."""
        raise NotImplementedError

    def _mirrored(self, points: Array) -> list[Array]:
        """Return the images of (P, 2) points in each free surface, by a map that keeps areas."""
        return []

    def _sum_options(self) -> tuple[str, float]:
        """Return the sum that the user asked for, and the accuracy of a fast one."""
        return "auto" if any(periodic_axes(self)) else "direct", 1e-8

    def _copies_across(self) -> int:
        """Return over how many of its sides its dislocations and their copies extend."""
        return 1

    def _bounds(self) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        """Return its least and greatest x, and likewise y; None where it has no surface."""
        return (None, None), (None, None)

    def _scattered(self, unit: Any, box: Any) -> Any:
        """Map uniform points of the unit square to uniform points of a box in the cell."""
        return unit * box

    def _overlap(self, separations: np.ndarray) -> np.ndarray | None:
        """Return the part of the cell that a shifted copy covers; None if it is a rectangle."""
        return None

    def _surface_points(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return points that are free of traction, and the normals there; None if there are none.

        A flat face has one at each `x`.
        """
        return None

    def _traction_left(self, core: Any) -> Any:
        """Return the relative traction that a finite core may leave on the free surface."""
        return 0.0

    def _images(self, core: Array, has_screws: bool, medium: Medium) -> Images:
        """Return the energy of the boundaries, in the form that sums over many pairs take."""

        def image(*given: Array) -> Array:
            vectors = (jnp.stack(given[k : k + 2]) for k in range(0, 8, 2))
            return jnp.asarray(self.image_energy(*vectors, core), core.dtype)  # type: ignore[call-arg]

        def beyond_image(*given: Array) -> Array:
            own = self.self_energy(jnp.stack(given[:2]), jnp.stack(given[2:]), core)
            return jnp.asarray(own, core.dtype) - image(*given, *given) / 2

        has_pairs, has_own = (overrides(self, Cell, n) for n in ("image_energy", "self_energy"))
        return Images(
            (lambda p, q: jnp.vectorize(image)(*jnp.broadcast_arrays(*p[:4], *q[:4])))
            if has_pairs
            else None,
            (lambda p: jnp.vectorize(beyond_image)(*p[:4])) if has_own else None,
        )

    def _kernel(self, medium: Kernels, core: Array) -> Kernel:
        """Return the pair energy of the medium, summed over the cell's periodic images."""
        (lx, ly), swap = self.periods(), swaps_axes(self)
        if lx is None and ly is None:
            return medium._infinite(core, swap)
        if lx is None or ly is None:
            return medium._row(core, swap, jnp.asarray(ly if lx is None else lx, core.dtype))
        short, long = (jnp.where(swap, *pair).astype(core.dtype) for pair in ((ly, lx), (lx, ly)))
        return medium._lattice(core, swap, short, long)


class Aperiodic(Cell):
    """What the built-in cells that can do without a period share: the choice of their sum.

    A class offers that choice by setting `_summation` in its body. It is no annotated field, which
    a user's subclass would inherit as its first argument, and as a change of its digest.
    """

    _summation = "auto"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_summation" in vars(cls):
            cls._static += ("_summation",)

    @property
    def summation(self) -> str:
        """The sum over pairs that was asked for: "auto", "direct" or "multipole"."""
        return self._summation

    def _choose(self, summation: str, *, has_period: bool = False) -> None:
        choices = ("auto", "direct") if has_period else ("auto", "direct", "multipole")
        if one_of("summation", summation, choices) == "auto":
            return
        if not offers_multipoles(type(self)):
            raise TypeError(f"{type(self).__name__}, a class of your own, takes no summation.")
        self._summation = summation

    def _sum_options(self) -> tuple[str, float]:
        usual, accuracy = super()._sum_options()
        return self._summation if offers_multipoles(type(self)) else usual, accuracy

    def __repr__(self) -> str:
        text = super().__repr__()
        return text.replace("_summation=", "summation=") if is_built_in(self) else text


class Infinite(Aperiodic):
    """An infinite medium. `relax` lets clusters escape from it.

    Args:
        values: the fields of a subclass; this class has none.
        summation: "direct" visits every pair; "multipole" visits the close ones, and takes the
            others in groups, with a force error below 10⁻⁸ b²√density; "auto" picks the faster.
        named: the fields of a subclass, by name.

    Examples:
        >>> dd.random_system(100, dd.Infinite())
        System(100 dislocations, cell=Infinite(), core=0.1)
    """

    _summation = "auto"

    def __init__(
        self, *values: Numbers | str | None, summation: str = "auto", **named: Numbers | str | None
    ) -> None:
        super().__init__(*values, **named)
        self._choose(summation)


def offers_multipoles(kind: type[Cell]) -> bool:
    """Return whether a class takes the argument `summation` of an `Aperiodic` cell."""
    return "_summation" in kind._static


def check_cell(cell: object) -> Cell:
    if isinstance(cell, WithUnits):
        raise ValueError(
            f"A {cell.kind.__name__} in physical units needs a material, which a System or a "
            "Crystal gives it. Take the cell of one of those, or give it in b."
        )
    if not isinstance(cell, Cell):
        raise TypeError(f"cell must be a cell such as PeriodicXY(100, 100), but is {cell!r:.60}.")
    hooks = "periods", "sides", "image_energy", "self_energy", "depth_at"
    is_known = is_built_in(cell) or isinstance(cell, Infinite)
    if type(cell) is Cell or not (is_known or any(overrides(cell, Cell, name) for name in hooks)):
        raise TypeError(f"{type(cell).__name__} is no cell: it has none of {', '.join(hooks)}.")
    return cell


def state_of(cell: Cell) -> dict[str, Array]:
    """Return the fields of a cell that change as dislocations leave."""
    return {name: getattr(cell, name) for name in cell._state}


def in_state(cell: Cell, state: dict[str, Any] | None) -> Cell:
    """Return a cell with these fields, and with any precomputed arrays that it has."""
    arrays = {name: value for name, value in vars(cell).items() if name == "_precomputed"}
    return cell._with(**state, **arrays) if state else cell


def has_boundaries(cell: Cell) -> bool:
    return overrides(cell, Cell, "image_energy") or overrides(cell, Cell, "self_energy")


def periodic_axes(cell: Cell) -> list[bool]:
    return [period is not None for period in cell.periods()]


def shortest_period(cell: Cell, dtype: Any) -> Array:
    """Return the shortest period of one member's cell; infinity if it has none."""
    periods = [period for period in cell.periods() if period is not None]
    return jnp.min(jnp.asarray([jnp.inf, *periods], dtype))


def swaps_axes(cell: Cell) -> Any:
    """Return whether the kernel wants x and y exchanged, so that its rows lie along x."""
    lx, ly = cell.periods()
    return ly is not None if lx is None or ly is None else ly < lx


def check_fits(cell: Cell, name: str, length: Any) -> None:
    """Raise unless a length is less than half of each period of the cell."""
    for period in cell.periods():
        if period is not None and not is_traced(length, period):
            longest = np.max(np.asarray(length), axis=-1 if np.ndim(length) > 1 else None)
            if np.any(longest >= np.asarray(period) / 2):
                raise ValueError(
                    f"The {name} must be less than half the period {describe(period)}, "
                    f"but is {describe(length)}."
                )

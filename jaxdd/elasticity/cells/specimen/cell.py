"""`Specimen`."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdd
from jaxdd.base.checks import one_of, whole_number
from jaxdd.base.parts import overrides
from jaxdd.base.quantities import TakesQuantities, is_quantity, plain, size_of_unit
from jaxdd.base.types import Numbers, Quantities
from jaxdd.elasticity.cells.cell import Cell
from jaxdd.elasticity.cells.images import Images, Lines, Separable
from jaxdd.elasticity.cells.specimen import near_surface
from jaxdd.elasticity.cells.specimen.elements import check_resolved
from jaxdd.elasticity.cells.specimen.geometry import Outlined, known_members, periods_of
from jaxdd.elasticity.cells.specimen.layout import (
    MOST_ELEMENTS,
    Layout,
    layout_for,
    layout_from_words,
    with_elements,
)
from jaxdd.elasticity.cells.specimen.shapes import Circle, gathered
from jaxdd.elasticity.cells.specimen.wall import BESIDES, Matrices, Wall
from jaxdd.elasticity.media.isotropic import DEFAULT_MEDIUM
from jaxdd.elasticity.media.medium import Medium


class Specimen(Outlined, TakesQuantities):
    """A body of any shape with free surfaces, which may have holes and cracks.

    Its medium may be anisotropic, and it takes edges. With quantities or a `unit`, a `System` or a
    `Crystal` converts it with its material. Each coordinate may also be given for each member.

    Args:
        outline: its corners in order, (K, 2) in b, or a `Circle`. Without one it is infinite.
        holes: a list; each is its corners, or a `Circle`.
        cracks: a list; each is a line of two or more points. One end may lie on a side of the
            outline or of a hole.
        elements: the straight pieces into which all the boundaries are divided.
        periodic: "x" for a layer, or "xy" for a crystal with voids. The outline is then one period,
            which begins at the origin.
        faces: names for sides of the outline, such as `{"punch": 3}` or `{"head": [2, 3, 4]}`.
            Side k runs from corner k to the next. The other sides that lie on the bounding box are
            "left", "right", "bottom" and "top".
        unit: of the coordinates, such as "µm".

    Attributes:
        absorbed: (holes + cracks, 2), the net Burgers vector that has left into each, in b.

    Examples:
        >>> block = dd.Specimen([(0, 0), (600, 0), (600, 600), (0, 600)], elements=96)
        >>> near_a_face = dd.System([[598, 300]], [[1, 0]], block)
        >>> print(dd.glide_forces(near_a_face).round(2))  # the image force, b²/2d
        [0.25]
    """

    absorbed: Array
    # The wall's totals of the dislocations that have vanished, each where it did. Grips need them.
    departed: Array
    options: ClassVar = ("_layout",)
    axes: ClassVar = {
        "points": ("specimen_point", "axis"),
        "radii": ("specimen_circle",),
        "absorbed": ("specimen_cavity", "axis"),
        "departed": ("specimen_total",),
    }
    _state = ("absorbed", "departed")
    _skin = 0.5  # where the pull is strongest; closer in, the elements' errors could match it

    def __init__(
        self,
        outline: Quantities | Circle | None = None,
        holes: Sequence[Quantities | Circle] = (),
        cracks: Sequence[Quantities] = (),
        elements: int = 256,
        *,
        periodic: str | None = None,
        faces: Mapping[str, int | Sequence[int]] | None = None,
        unit: str | None = None,
    ) -> None:
        shapes, points, radii = gathered(outline, holes, cracks)
        periodic = "" if periodic is None else one_of("periodic", periodic, ("x", "xy"))
        elements = whole_number("elements", elements, least=3, most=MOST_ELEMENTS)
        if not (members := known_members(points, radii)):
            raise TypeError(
                "The elements of a Specimen follow from its shape, which jit or vmap hides here. "
                "Build it outside, and change it with specimen.replace(outline=…)."
            )
        first, *others = (layout_for(shapes, *each, periodic, faces or {}) for each in members)
        if not all(map(first.is_like, others)):
            raise ValueError(
                "The members of a Specimen must have the same faces and cracks on the same sides, "
                "and list their corners the same way round."
            )
        self._fill(with_elements(first, *members[0], elements), points, radii)

    def _fill(self, layout: Layout, points: Any, radii: Any) -> None:
        for one, its_radii in known_members(points, radii):
            check_resolved(layout, one, its_radii, periods_of(layout, one))
        members, cavities = points.shape[:-2], len(layout.shapes.holes + layout.shapes.cracks)
        absorbed, departed = (
            np.zeros(members + k) for k in ((cavities, 2), (2 * layout.elements + BESIDES,))
        )
        vars(self).update(
            points=points, radii=radii, absorbed=absorbed, departed=departed, _layout=layout
        )

    @classmethod
    def _has_units(cls, arguments: dict[str, Any]) -> bool:
        def has_units(part: Any) -> bool:
            if isinstance(part, list | tuple):
                return any(map(has_units, part))
            return is_quantity([part.centre, part.radius] if isinstance(part, Circle) else part)

        return arguments.get("unit") is not None or has_units([arguments.get(k) for k in _PARTS])

    @classmethod
    def _in_plain_numbers(cls, arguments: dict[str, Any], material: Any) -> dict[str, Any]:
        unit = arguments.get("unit")
        factor = 1 if unit is None else size_of_unit("The unit of a Specimen", unit, "b", material)

        def in_b(name: str, part: Any) -> Any:
            if isinstance(part, Circle):
                return Circle(in_b(name, part.centre), in_b(name, part.radius))
            if isinstance(part, list | tuple):
                return [in_b(name, each) for each in part]
            if is_quantity(part) or part is None or isinstance(part, str | Mapping):
                return plain(f"The {name} of a Specimen", part, "b", material)
            return factor * part

        parts = {name: in_b(name, arguments[name]) for name in _PARTS if name in arguments}
        return arguments | parts | {"unit": None}

    def replace(self, **parts: Numbers | Circle | Sequence[Numbers | Circle]) -> Self:
        """A specimen with other coordinates, and as many elements on each side as this one.

        Its energy is so a smooth function of them. They may be traced, also by `jit`. It has
        absorbed nothing yet.

        Args:
            **parts: `outline`, `holes` or `cracks`, in b, each with as many points as before.

        Returns:
            The new specimen.

        Examples:
            >>> void = dd.Specimen(holes=[dd.Circle((0, 0), 20)], elements=64)
            >>> void.replace(holes=[dd.Circle((0, 0), 25)]).holes[0].radius.item()
            25.0
        """
        for name in parts:
            one_of("part of a Specimen", name, _PARTS)
        given: list[Any] = [parts.get(name, getattr(self, name)) for name in _PARTS]
        layout = self._layout
        shapes, points, radii = gathered(*given)
        members = known_members(points, radii) if shapes == layout.shapes else []
        if shapes != layout.shapes or not all(
            layout.is_like(layout_for(shapes, p, r, layout.periodic, self.faces))
            for p, r in members
        ):
            raise ValueError(
                "replace keeps the number and the order of the points, and the side on which a "
                "crack begins. For another shape, build a new Specimen."
            )
        new = type(self)._of()
        new._fill(layout, points, radii)
        return new

    def __repr__(self) -> str:
        shapes, periodic = self._layout.shapes, self._layout.periodic
        told = [{None: "infinite", 0: "round"}.get(shapes.outline, f"{shapes.outline} corners")]
        for name, count in ("hole", len(shapes.holes)), ("crack", len(shapes.cracks)):
            told += [f"{count} {name}{'s' if count > 1 else ''}"] if count else []
        told += [f"periodic={periodic!r}"] if periodic else []
        return f"Specimen({', '.join(told)}, elements={self.elements})"

    def check(self, system: "jaxdd.System") -> None:
        if system.burgers.shape[-1] == 3:
            raise ValueError("A Specimen takes only edges. For screws, use a Film or a Disk.")

    def _check_medium(self, medium: Medium) -> None:
        if not overrides(medium, Medium, "_over_segments"):
            raise ValueError(
                f"A Specimen cannot have {type(medium).__name__}, a medium of your own."
            )
        if medium._couples_screws:
            raise ValueError(
                "In a Specimen, the x–y plane must be a mirror plane of the crystal, as with lines "
                "along [100] or [110] in a cubic one. Otherwise its surfaces would need screws."
            )

    @property
    def _has_own_images(self) -> bool:
        return False

    @property
    def _has_arrays(self) -> bool:
        return True

    def _arrays(self, medium: Medium, poisson_ratio: Any) -> Matrices:
        return _matrices(self._with(absorbed=None, departed=None), medium, poisson_ratio)

    def _wall(self, medium: Medium) -> Wall:
        return Wall(self._boundary(), medium, self)

    def _images(self, core: Array, has_screws: bool, medium: Medium) -> Images:
        wall, response = self._wall(medium), self.precomputed.response
        size, dot = wall.size, partial(jnp.dot, precision="highest")
        among, with_cavities, of_cavities = (
            response[:size, :size],
            response[size:, :size],
            response[size:, size:],
        )

        def of_absorbed(totals: Array, cell: Any) -> Array:
            absorbed = cell.absorbed.ravel()
            return dot(absorbed, dot(with_cavities, totals) + dot(of_cavities, absorbed) / 2)

        # Many loops call these; jit lets them share their traces and those of their derivatives.
        separable = Separable(
            jax.jit(wall.features),
            lambda totals: dot(totals, among),
            size,
            sum_of_features=jax.jit(wall.totals),
            product_with=jax.jit(wall.energies),
            terms=(of_absorbed,) if len(with_cavities) else (),
        )
        single = medium._infinite(jnp.zeros_like(core), False)
        return Images(
            None, jax.jit(near_surface.self_energy(wall.boundary, single, core)), separable
        )

    @property
    def _concentrates(self) -> bool:
        shapes, chains = self._layout.shapes, self._layout.chains
        is_rough = self._layout.periodic == "x" and any(len(each.sides) > 1 for each in chains)
        return bool(shapes.holes or shapes.cracks or is_rough)

    def _isotropic_images(self, core: Array) -> Any:
        matrices = self._arrays(DEFAULT_MEDIUM, None)
        return self._with(_precomputed=matrices)._images(core, False, DEFAULT_MEDIUM)

    def image_energy(self, p: Array, b: Array, q: Array, c: Array, core: Array) -> Array:
        separable = self._isotropic_images(core).separable
        one, other = Lines(*p[:, None], *b[:, None]), Lines(*q[:, None], *c[:, None])
        return separable.energies(one, separable.coupled(separable.totals(other)))[0]

    def self_energy(self, p: Array, b: Array, core: Array) -> Array:
        own = self._isotropic_images(core).own(Lines(*p[:, None], *b[:, None]))[0]
        return self.image_energy(p, b, p, b, core) / 2 + own

    def _after_losing(self, lines: Lines, totals: Array, have_left: Any) -> Self:
        boundary, parts = self._boundary(), self._layout.parts
        cavities = np.array([k for k, part in enumerate(parts) if part.kind != "outline"], int)
        nearest = boundary.nearest(jnp.stack(lines[:2], axis=1)).element
        enters = (
            jnp.asarray(boundary.elements.part)[nearest][None] == cavities[:, None]
        ) & have_left
        absorbed = jnp.sum(
            jnp.where(enters[..., None], jnp.stack(lines[2:4], axis=1)[None], 0), axis=1
        )
        return self._with(absorbed=self.absorbed + absorbed, departed=self.departed + totals)

    # Files.

    def _in_words(self) -> str:
        return json.dumps(self._layout._asdict())

    @classmethod
    def _from_words(cls, words: Mapping[str, Any], arrays: Mapping[str, Any]) -> Self:
        """Rebuild a specimen from a file, which leaves out arrays without any number."""
        points = arrays["points"]
        radii = arrays.get("radii", points[..., :0, 0])
        if not (
            points.size and np.isfinite(points).all() and np.all((radii > 0) & (radii < np.inf))
        ):
            raise ValueError("its specimen has a coordinate or a radius that is no proper number")
        new = cls._of()
        new._fill(layout_from_words(words, *known_members(points, radii)[0]), points, radii)
        state = {name: arrays[name] for name in cls._state if getattr(new, name).size}
        if any(array.shape != getattr(new, name).shape for name, array in state.items()):
            raise ValueError("what its specimen has absorbed does not fit its shape")
        return new._with(**state)


_PARTS = ("outline", "holes", "cracks")


def check_specimen(cell: Cell, what: str) -> Specimen:
    if not isinstance(cell, Specimen):
        raise ValueError(f"{what} needs a Specimen, but the cell is {cell}.")
    return cell


def with_one_division(specimens: Sequence[Specimen]) -> list[Specimen]:
    """Divide specimens into elements as the first is, so that they can be stacked."""
    first = specimens[0]._layout
    if not all(first.is_like(s._layout) and s.elements == first.elements for s in specimens):
        raise ValueError(
            "The specimens of one ensemble need the same numbers of corners, holes, cracks and "
            "elements, and the same faces."
        )
    return [
        each
        if each._layout == first
        else specimens[0].replace(**{n: getattr(each, n) for n in _PARTS})
        for each in specimens
    ]


@jax.jit
def _matrices(specimen: Specimen, medium: Medium, poisson_ratio: Any) -> Matrices:
    """Work out the wall's matrices in the highest precision that JAX allows."""
    dtype, layout = specimen.points.dtype, specimen._layout
    specimen, medium, ratio = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, float), (specimen, medium, poisson_ratio)
    )
    wall = specimen._wall(medium)
    stretching = (
        wall.stretching(jnp.nan if ratio is None else ratio) if layout.has_outer_surface else None
    )
    return jax.tree.map(lambda leaf: leaf.astype(dtype), Matrices(wall.response(), stretching))

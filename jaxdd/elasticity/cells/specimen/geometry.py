"""The geometry of a `Specimen`: its parts, its extent, and the depth beneath its boundaries."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.trees import is_traced, numpy_for, values_of
from jaxdd.base.types import Lengths
from jaxdd.elasticity.cells.body import OUTLINE
from jaxdd.elasticity.cells.cell import Cell
from jaxdd.elasticity.cells.specimen import sampling
from jaxdd.elasticity.cells.specimen.boundary import Boundary
from jaxdd.elasticity.cells.specimen.elements import elements_of
from jaxdd.elasticity.cells.specimen.layout import Layout
from jaxdd.elasticity.cells.specimen.shapes import Circle, signed_area
from jaxdd.elasticity.cells.specimen.tips import what_is_too_close

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Outlined(Cell):
    """The geometric half of `Specimen`: the shape, without any energy."""

    points: Array  # of all parts: corners, centres and the points of cracks
    radii: Array
    _layout: Layout

    def _parts(self, kind: str) -> list[Any]:
        parts = [part for part in self._layout.parts if part.kind == kind]
        return [part.taken_from(self.points, self.radii) for part in parts]

    @property
    def outline(self) -> Array | Circle | None:
        """The outer boundary: (K, 2) corners in b, or a `Circle`. None in an infinite crystal."""
        return next(iter(self._parts("outline")), None)

    @property
    def holes(self) -> list[Array | Circle]:
        """The holes: each is its (K, 2) corners in b, or a `Circle`."""
        return self._parts("hole")

    @property
    def cracks(self) -> list[Array]:
        """The cracks: each is a line of (K, 2) points, in b."""
        return self._parts("crack")

    @property
    def elements(self) -> int:
        """The number of straight pieces into which the boundaries are divided."""
        return self._layout.elements

    @property
    def faces(self) -> dict[str, tuple[int, ...]]:
        """For each face's name, the numbers of the outline's sides that make it up."""
        return dict(self._layout.faces)

    def periods(self) -> Lengths:
        return periods_of(self._layout, self.points)

    def sides(self) -> Lengths:
        if (box := self._box()) is None:
            return None, None
        return (box[1] - box[0])[..., 0], (box[1] - box[0])[..., 1]

    def _box(self) -> tuple[Any, Any] | None:
        """Return the lowest and the highest corner of the outline's bounding box."""
        if isinstance(outline := self.outline, Circle):
            centre, radius = (numpy_for(self).asarray(each) for each in vars(outline).values())
            return centre - radius[..., None], centre + radius[..., None]
        return None if outline is None else (outline.min(axis=-2), outline.max(axis=-2))

    def _bounds(self) -> Any:
        box, periodic = self._box(), self._layout.periodic
        return tuple(
            (None, None) if box is None or axis in periodic else (box[0][..., k], box[1][..., k])
            for k, axis in enumerate("xy")
        )

    @property
    def _filling(self) -> Any:  # type: ignore[override]
        """The part of the bounding box within the outline. Holes count, as they do in a test."""
        if (outline := self.outline) is None or isinstance(outline, Circle):
            return 1.0 if outline is None else np.pi / 4
        width, height = self.sides()
        return abs(signed_area(outline)) / (width * height)  # type: ignore[operator]

    def _boundary(self) -> Boundary:
        return Boundary(self._layout, self.points, self.radii, self.periods())

    def depth_at(self, x: Array, y: Array) -> Array:
        return _depth(self._with(absorbed=None, departed=None), x, y)

    def _distance_along(self, positions: Array, directions: Array) -> Array:
        return self._boundary().distance_along(positions, directions)

    def _landmarks(self) -> Array:
        nodes = elements_of(self._layout).nodes
        return jnp.vectorize(lambda *both: nodes.placed(*both)[0], signature="(p,a),(r)->(m,a)")(
            self.points, self.radii
        )

    def _scattered(self, unit: Any, box: Any) -> Any:
        return sampling.scattered(self._layout, self.points, self.radii, unit, box)

    def _nearest_elements(self, points: Array) -> tuple[Array, Array, Array]:
        boundary = self._boundary()
        nearest = boundary.nearest(points)
        return nearest.depth, nearest.normal, boundary.size_at(nearest)

    def _roughness(self) -> Any:
        counts = [
            c.sides[0].elements for c in self._layout.chains if c.sides[0].start == c.sides[0].end
        ]
        sagittas = (4 / np.square(counts)).astype(self.radii.dtype) * self.radii
        return sagittas.max(axis=-1, initial=0)

    def _mirrored(self, points: Array) -> list[Array]:
        depth, normal, _ = self._nearest_elements(points)
        images = points - 2 * depth[:, None] * normal
        # Beyond a crack or a small hole the image would lie in the body again, and must not count.
        is_outside = self._nearest_elements(images)[0] < 0
        far = 1e3 * jnp.abs(self.points).max() + 1e3 * self.radii.sum()
        return (
            [] if self._layout.periodic == "xy" else [jnp.where(is_outside[:, None], images, far)]
        )

    def _overlap(self, separations: np.ndarray) -> np.ndarray | None:
        return None if self.outline is None else sampling.overlap(self, separations)

    def _traction_left(self, core: Any) -> Any:
        return 0.05

    def _face_points(self, name: str) -> np.ndarray:
        """Return the middles of the elements of a face."""
        elements = elements_of(self._layout)
        ends = elements.nodes.placed(*known_members(self.points, self.radii)[0])
        return ends.mean(axis=0)[np.isin(elements.side, self.faces[name])]

    def _outlines(self) -> list[np.ndarray]:
        points, radii = known_members(self.points, self.radii)[0]
        elements = elements_of(self._layout)
        starts, ends = elements.nodes.placed(points, radii)
        rows = (np.flatnonzero(elements.chain == k) for k in range(len(self._layout.chains)))
        return [np.vstack([starts[each], ends[each[-1:]]]) for each in rows]

    def draw(self, ax: "Axes") -> None:
        for line in self._outlines():
            ax.plot(*line.T, **OUTLINE)


def too_close_to_a_tip(specimen: Outlined, places: np.ndarray) -> str:
    """Name what lies too close to a crack tip of one specimen for its K to hold; or return ""."""
    layout, (points, radii) = specimen._layout, known_members(specimen.points, specimen.radii)[0]
    ends = elements_of(layout).nodes.placed(points, radii)
    return what_is_too_close(layout, ends, periods_of(layout, points), places)


def area_of(specimen: Outlined) -> Any:
    """Return the area within the outline, holes included."""
    width, height = specimen.sides()
    return 0.0 if width is None or height is None else width * height * specimen._filling


def known_members(points: Any, radii: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the points and the radii of each distinct member; none if `jit` hides them."""
    points, radii = values_of((points, radii))
    if is_traced(points, radii):
        return []
    points, radii = np.asarray(points, float), np.asarray(radii, float)
    each = zip(points, radii, strict=True) if points.ndim == 3 else [(points, radii)]
    return list({(p.tobytes(), r.tobytes()): (p, r) for p, r in each}.values())


def periods_of(layout: Layout, points: Any) -> Lengths:
    if not layout.periodic:
        return None, None
    far = points[..., : layout.shapes.outline, :].max(axis=-2)
    return far[..., 0], far[..., 1] if layout.periodic == "xy" else None


@jax.jit
def _depth(specimen: Outlined, x: Array, y: Array) -> Array:
    """Return the depth of points. For an ensemble, their last axis is that of the members."""
    if specimen.points.ndim == 3:
        shape = jnp.broadcast_shapes(x.shape, y.shape, specimen.points.shape[:1])
        x, y = (jnp.broadcast_to(each, shape) for each in (x, y))
        return jax.vmap(_depth, (0, -1, -1), -1)(specimen, x, y)
    points = jnp.stack(jnp.broadcast_arrays(x, y), axis=-1).astype(specimen.points.dtype)
    return specimen._boundary().nearest(points.reshape(-1, 2)).depth.reshape(points.shape[:-1])

"""The wall of dislocations that frees a boundary of traction.

Element k carries the Burgers vector μₖ, spread evenly. The traction vanishes where those minimise
the energy g·μ + ½ μ·K·μ, with g the dislocations' potential on each element. So the image energy
is a quadratic form in the *totals*: sums over the dislocations, of which g is the most.
"""

from collections.abc import Callable
from functools import cached_property
from math import pi
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.control import fenced, map_needed_blocks
from jaxdd.base.trees import take
from jaxdd.elasticity.cells.images import Lines
from jaxdd.elasticity.cells.specimen.boundary import Boundary
from jaxdd.elasticity.media.angles import angle_turned, periodic_angle
from jaxdd.elasticity.media.medium import Medium
from jaxdd.elasticity.media.segments import Segment
from jaxdd.elasticity.media.tensor import Tensor

# The totals are gx and gy of each element, and then six that do not need the elements: the energy
# in a layer's bending, the net Burgers vector, and the energies in uniform σxx, σxy and σyy.
BENDING, NET, UNIFORM, BESIDES = -6, slice(-5, -3), slice(-3, None), 6
_GAUSS_POINTS = 12


class Matrices(NamedTuple):
    """What a specimen works out once."""

    # From the totals, and what each hole and crack has absorbed, to the slopes of the energy by
    # those. The slope by g is μ.
    response: Array
    # (2M, 2M): from μ to the change of the displacement along each element, on the body's side.
    stretching: Array | None


class Wall:
    """The wall of one specimen in one medium. `cell` has the specimen's periods."""

    def __init__(self, boundary: Boundary, medium: Medium, cell: Any) -> None:
        self.boundary, self.medium, self._cell = boundary, medium, cell
        self.size, self.dtype = 2 * len(boundary) + BESIDES, boundary.starts.dtype
        self._over_segments = medium._over_segments(boundary.starts)
        self._other_periods = self._kernel_of_other_periods() if boundary.layout.periodic else None

    @property
    def _other_core(self) -> Array:
        """The core of the periodic kernel, whose nearest image is then taken away again."""
        return 10 * jnp.finfo(self.dtype).eps ** 0.5 * lax.stop_gradient(self.boundary.periods[0])

    def _kernel_of_other_periods(self) -> Callable[[Array, Array], Tensor]:
        """Return what all periodic images but the nearest add to W, which is smooth."""
        core, (lx, ly) = self._other_core, self.boundary.periods
        swap = False if ly is None else ly < lx
        whole, single = self._cell._kernel(self.medium, core), self.medium._infinite(core, swap)

        def w(x: Array, y: Array) -> Tensor:
            x, y = jnp.where(swap, y, x), jnp.where(swap, x, y)
            xx, xy, yy = (a - b for a, b in zip(whole(y)(x), single(y)(x), strict=True))
            return Tensor(jnp.where(swap, yy, xx), xy, jnp.where(swap, xx, yy))

        return w

    def _mean(self, x: Array, y: Array, segment: Segment) -> Tensor:
        """Return the mean of W over elements, at separations from their middles."""
        x, y = self.boundary.wrapped(x, y)
        w = self._over_segments(x, y, segment)
        if self._other_periods is None:
            return w
        dx, dy = (each * segment.length / np.sqrt(12).item() for each in segment[:2])
        both = self._other_periods(x - dx, y - dy).plus(self._other_periods(x + dx, y + dy))
        return w.plus(Tensor(*(part / 2 for part in both)))

    def _potentials(self, operands: tuple[Lines, Any]) -> Array:
        """Return gx + i gy of dislocations on elements."""
        p, (x, y, segment) = operands
        return lax.complex(*self._mean(p.x - x, p.y - y, segment).times([p.bx, p.by]))

    @property
    def _columns(self) -> tuple[Array, Array, Segment]:
        return *self.boundary.middles.T, self.boundary.segments  # type: ignore[return-value]

    def _besides(self, p: Lines) -> Array:
        uniform = p.bx * p.y, p.by * p.y - p.bx * p.x, -p.by * p.x
        return jnp.stack([p.bx * self._parabola(p.y), p.bx, p.by, *uniform], axis=1)

    @property
    def _is_layer(self) -> bool:
        return self.boundary.layout.periodic == "x"

    @property
    def _slab(self) -> tuple[Array, Array]:
        """The middle and the thickness of the slab that holds a layer."""
        heights = self.boundary.starts[:, 1]
        return (heights.max() + heights.min()) / 2, heights.max() - heights.min()

    def _parabola(self, y: Array) -> Array:
        """Return the energy of a unit bx in the bending of a layer, which no periodic wall has."""
        if not self._is_layer:
            return jnp.zeros_like(y)
        middle, thickness = self._slab
        return -((y - middle) ** 2) / (thickness * self.boundary.periods[0])

    def bending_stress(self) -> tuple[Array, Array]:
        """Return the height at which the bending has no σxx, and the slope of that stress."""
        return self._slab[0], jax.hessian(self._parabola)(self._slab[0])

    def features(self, lines: Lines) -> Array:
        """Return (N, size): what each dislocation adds to the totals."""
        g = fenced(self._potentials, (take(lines, (..., None)), take(self._columns, None)))
        return jnp.hstack([g.real, g.imag, self._besides(lines)])

    def totals(self, lines: Lines) -> Array:
        """Return the sum of the `features`, in little memory."""

        def of_block(block: tuple[Lines, Array]) -> Array:
            p, is_real = take(block, (..., None))
            p = p._replace(bx=jnp.where(is_real, p.bx, 0), by=jnp.where(is_real, p.by, 0))
            return fenced(self._potentials, (p, take(self._columns, None))).sum(axis=0)

        g = map_needed_blocks(of_block, lines, _are_real(lines), len(self.boundary)).sum(axis=0)
        return jnp.concatenate([g.real, g.imag, self._besides(lines).sum(axis=0)])

    def energies(self, probes: Lines, field: Array) -> Array:
        """Return the product of the probes' `features` with a field, in little memory."""
        m = len(self.boundary)

        def with_elements(operands: Any) -> Array:
            p, (x, y, segment), mu = operands
            return self._mean(p.x - x, p.y - y, segment).between([p.bx, p.by], mu)

        def of_block(block: tuple[Lines, Array]) -> Array:
            columns = take((self._columns, [field[:m], field[m : 2 * m]]), None)
            each = fenced(with_elements, (take(block[0], (..., None)), *columns))
            return jnp.dot(each, jnp.ones(m, self.dtype), precision="highest")

        besides = jnp.sum(self._besides(probes) * field[None, 2 * m : self.size], axis=1)
        found = map_needed_blocks(of_block, probes, _are_real(probes), m)
        return found.ravel()[: len(besides)] + besides

    # The matrices.

    def _mean_over_rows(self, function: Callable[[Array], Array], like: Any) -> Array:
        """Average a function of (M, 2) points over the elements; it may be singular at ends."""

        @jax.checkpoint
        def add(total: Array, point: Array) -> tuple[Array, None]:
            places = self.boundary.middles + point[0] * self.boundary.spans
            return total + point[1] * function(places), None

        points = np.column_stack(crowded_points()).astype(self.dtype)
        return lax.scan(add, jnp.zeros(like, self.dtype), points)[0]

    def _stiffness(self) -> Array:
        """Return K, the mean of W over each two elements."""
        (x, y, segments), m = take(self._columns, None), len(self.boundary)
        means = self._mean_over_rows(
            lambda at: jnp.stack(self._mean(at[:, :1] - x, at[:, 1:] - y, segments)), (3, m, m)
        )
        # The Gauss points are more accurate on the shorter of the two.
        squares = segments.length**2
        means *= (squares / (squares + squares.T))[None]
        xx, xy, yy = means + means.swapaxes(1, 2)
        return jnp.block([[xx, xy], [xy, yy]])

    @cached_property
    def turns(self) -> Array:
        """(closed boundaries, 2M): the μ of a rigid turn of what each encloses, at no energy."""
        layout, (x, y) = self.boundary.layout, self.boundary.spans.T
        closed = {c.part for c in layout.chains if layout.parts[c.part].kind != "crack"}
        belongs = np.tile(self.boundary.elements.part, 2) == np.array(sorted(closed))[:, None]
        turns = belongs.astype(self.dtype) * jnp.concatenate([-y, x])[None]
        return turns / jnp.linalg.norm(turns, axis=1, keepdims=True)

    def response(self) -> Array:
        """Invert K, bordered by the conditions on the net Burgers vector of each boundary."""
        layout, m = self.boundary.layout, len(self.boundary)
        hosts, parts = self.boundary.elements.host, layout.parts
        inner = [k for k, part in enumerate(parts) if part.kind != "outline"]
        # A crack that opens onto another boundary is part of that, and has no condition of its own.
        joined = np.array([[c.host == k for c in layout.chains if c.part in inner] for k in inner])
        members = [np.full(m, layout.has_outer_surface), *(hosts == k for k in inner)]
        nets = np.vstack([np.kron(np.eye(2), each) for each in members])
        borders = [self._bending()[None], nets[:2], np.zeros((3, 2 * m)), nets[2:], self.turns]
        border = jnp.vstack([jnp.asarray(each, self.dtype) for each in borders])
        is_used = np.concatenate([[self._is_layer], nets[:2].any(1), [False] * 3, nets[2:].any(1)])
        corner = jnp.diag(np.append(~is_used, np.zeros(len(self.turns))).astype(self.dtype))
        if self._is_layer:
            energy, net = self._bending_constants()
            corner = corner.at[0, 0].set(energy).at[0, 1].set(net).at[1, 0].set(net)
        inverse = jnp.linalg.inv(jnp.block([[self._stiffness(), border.T], [border, corner]]))
        kept = np.append(np.ones(2 * m), is_used).astype(self.dtype)
        inverse = inverse[: len(kept), : len(kept)] * np.outer(kept, kept)
        absorbed = -np.kron(joined.reshape(len(inner), len(inner)), np.eye(2)).astype(self.dtype)
        for _ in range(2):
            inverse = jnp.hstack([inverse[:, : self.size], inverse[:, self.size :] @ absorbed]).T
        return -(inverse + inverse.T) / 2

    def _bending(self) -> Array:
        """Return the energy of each element's unit Burgers vectors in the bending of a layer."""
        means = self.boundary.mean_of(lambda at: self._parabola(at[:, 1]))
        return jnp.concatenate([means, 0 * means])

    def _bending_constants(self) -> tuple[Array, Array]:
        """Return the self-energy and the net bx of the density that has the `_parabola`.

        It is bx spread evenly over the slab. Far from a row, Wxx is constant − slope·|y|.
        """
        period, heights = self.boundary.periods[0], np.array([30, 31], self.dtype)
        row = self._cell._kernel(self.medium, self._other_core)
        nearer, farther = row(period * heights)(0 * heights).xx
        slope, constant = (nearer - farther) / period, nearer + heights[0] * (nearer - farther)
        net = 1 / (slope * period)
        return (slope * self._slab[1] / 6 - constant) * net**2, net

    def stretching(self, poisson_ratio: Any) -> Array:
        """Return that field of `Matrices`, from the displacement b·θ/2π + V·b of a dislocation."""
        boundary, m, period = self.boundary, len(self.boundary), self.boundary.periods[0]
        # The wall has no core, but the kernels of points need one to stay finite.
        core = 1e-6 * lax.stop_gradient(boundary.segments.length.min())
        kernel = self._cell._kernel(self.medium._displacements(poisson_ratio, 2), core)
        nodes, is_own = (
            jnp.stack([boundary.starts, boundary.starts + boundary.spans]),
            np.eye(m, dtype=bool),
        )

        def due_to(sources: Array) -> Array:
            x, y = (nodes[:, None, :, k] - sources[None, :, None, k] for k in (0, 1))
            first, last = jnp.stack([*kernel(y)(x)[:4], periodic_angle(y, period, None)(x)], axis=1)
            *v, angle = last - first
            angle += angle_turned((x[0], y[0]), (x[1], y[1]), period, None)
            # The body lies on the left of an element, so it sees its own turn by −π.
            angle = (angle - 2 * pi * (is_own & (angle > 0)).astype(self.dtype)) / (2 * pi)
            return jnp.stack([v[0] + angle, v[1], v[2], v[3] + angle])

        xx, xy, yx, yy = self._mean_over_rows(due_to, (4, m, m)).swapaxes(1, 2)
        # The body lies on both sides of a crack, and only their difference counts.
        is_crack = np.tile(boundary.elements.is_crack, 2)[:, None]
        return jnp.where(
            is_crack, -np.eye(2 * m, dtype=self.dtype), jnp.block([[xx, xy], [yx, yy]])
        )


def crowded_points() -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss points between ±½ that crowd toward both ends, and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    return nodes * (3 - nodes**2) / 4, weights * 3 * (1 - nodes**2) / 4


def _are_real(lines: Lines) -> Array:
    return (lines.bx != 0) | (lines.by != 0)

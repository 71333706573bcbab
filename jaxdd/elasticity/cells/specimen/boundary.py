"""The boundary of one specimen in compiled code: its elements, and points and rays against it."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.control import map_rows
from jaxdd.base.surroundings import on_cpu
from jaxdd.elasticity.cells.specimen.elements import elements_of
from jaxdd.elasticity.cells.specimen.layout import Layout
from jaxdd.elasticity.media.segments import Segment


class Nearest(NamedTuple):
    """The place on the boundary that is nearest to each of P points."""

    depth: Array  # negative outside the body
    normal: Array  # (P, 2), from there into the body
    element: Array
    fraction: Array  # of the way along that element


class Boundary:
    """The straight elements that bound a specimen, each with the body on its left.

    Attributes:
        starts: (M, 2), of the elements.
        middles: (M, 2).
        spans: (M, 2), from start to end.
        segments: their directions and lengths, as kernels take them.
    """

    def __init__(self, layout: Layout, points: Any, radii: Any, periods: Any) -> None:
        self.layout, self.elements, self.periods = layout, elements_of(layout), periods
        self.starts, ends = self.elements.nodes.placed(jnp.asarray(points), jnp.asarray(radii))
        # Taken from the whole piece, the direction of a tiny element does not suffer from rounding.
        self._origins = self.starts[self.elements.first_of_pieces]
        self._reaches = ends[self.elements.last_of_pieces] - self._origins
        is_round = self.elements.nodes.start[0] == self.elements.nodes.end[0]
        self._fractions = np.where(is_round, [[0], [1]], self.elements.nodes.fraction)
        shares = np.diff(self._fractions, axis=0).T.astype(ends.dtype)
        self.spans = self._reaches[self.elements.piece] * shares
        self.middles, self.segments = self.starts + self.spans / 2, Segment.spanning(*self.spans.T)
        first, last = self.elements.first_of_pieces, self.elements.last_of_pieces
        self._is_crack = self.elements.is_crack[first]
        lefts = jnp.stack([-self.segments.sine, self.segments.cosine], axis=1)
        neighbours = lefts[self.elements.after[last]], lefts[self.elements.before[first]]
        # Into the body: along each piece, at its end, and at its start.
        self._inward = jnp.stack([lefts[first], *(lefts[first] + each for each in neighbours)])

    def __len__(self) -> int:
        return len(self.starts)

    def wrapped(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Take a separation to the nearest periodic image."""
        x, y = (
            part if period is None else part - period * jnp.round(part * (1 / period))
            for part, period in zip((x, y), self.periods, strict=True)
        )
        return x, y

    def _from_pieces(self, points: Array, pieces: Any) -> tuple[Array, Array, Array]:
        """Return how far along some pieces (..., 2) points are, and the offsets from there."""
        (u, v), middles = self._reaches[pieces].T, (self._origins + self._reaches / 2)[pieces]
        x, y = self.wrapped(*(points - middles).T)
        along = jnp.clip((x * u + y * v) / (u * u + v * v), -0.5, 0.5)
        return along + 0.5, x - along * u, y - along * v

    def _nearest_pieces(self, points: Array) -> Array:
        # At its mouth, a crack yields to the boundary that knows inside from outside.
        handicap = 1 + 1e-5 * self._is_crack.astype(points.dtype)

        def of_point(point: Array) -> Array:
            _, x, y = self._from_pieces(point[None], slice(None))
            return jnp.argmin(lax.stop_gradient((x * x + y * y) * handicap))

        return map_rows(of_point, lax.stop_gradient(points), len(handicap))

    def nearest(self, points: Array) -> Nearest:
        """Find the nearest place on the boundary to each of (P, 2) points."""
        piece = self._nearest_pieces(points)
        along, x, y = self._from_pieces(points, piece)
        # Past the end of a piece, the corner is nearest, and its bisector tells the side.
        corner = (along >= 1).astype(piece.dtype) - (along <= 0)
        left, inward = self._inward[0, piece], self._inward[corner, piece]
        offset, square = jnp.stack([x, y], axis=1), x * x + y * y
        sign = jnp.where(jnp.sum(offset * inward, axis=1) < 0, -1, 1).astype(points.dtype)
        is_radial = (corner != 0) & (square > 0)
        radial = offset * (sign * lax.rsqrt(jnp.where(is_radial, square, 1)))[:, None]
        normal = jnp.where(is_radial[:, None], radial, left)
        normal *= jnp.where(jnp.asarray(self._is_crack)[piece], sign, 1)[:, None]
        element = self._element_at(piece, along)
        first, last = jnp.asarray(self._fractions, points.dtype)[:, element]
        fraction = (along - first) / (last - first)
        return Nearest(jnp.sum(offset * normal, axis=1), normal, element, fraction)

    def _element_at(self, piece: Array, along: Array) -> Array:
        """Find the element at a fraction of each piece."""
        pieces = self.elements.piece
        if len(self._origins) == len(self):
            return piece
        # In these keys, two pieces lie one apart, so that no rounding can confuse them.
        keys = (2 * pieces + self._fractions[0]).astype(along.dtype)
        places = 2 * piece.astype(along.dtype) + lax.stop_gradient(along)
        return (
            jnp.searchsorted(
                keys, places, side="right", method="scan" if on_cpu() else "compare_all"
            )
            - 1
        )

    def size_at(self, nearest: Nearest) -> Array:
        """Return the length of the elements at places on the boundary, without steps."""
        h, k = self.segments.length, nearest.element
        first, last = (
            jnp.sqrt(h * h[each])[k] for each in (self.elements.before, self.elements.after)
        )
        return first + nearest.fraction * (last - first)

    def distance_along(self, points: Array, directions: Array) -> Array:
        """Return how far each of (P, 2) rays runs to the boundary; infinity if it misses.

        From just outside it is negative. With a period, rays are followed for at least one.
        """
        steps = [(0,) if period is None else (0, -1, 1) for period in self.periods]
        lengths = jnp.asarray([0 if each is None else each for each in self.periods], points.dtype)
        shifts = np.array(list(product(*steps)), points.dtype) * lengths[None]
        (u, v), middles = self._reaches.T, self._origins + self._reaches / 2
        rounding = 64 * jnp.finfo(points.dtype).eps

        def of_ray(ray: tuple[Array, Array]) -> Array:
            point, (dx, dy) = ray
            x, y = (
                part[None] + shift[:, None]
                for part, shift in zip(
                    self.wrapped(*(middles - point[None]).T), shifts.T, strict=True
                )
            )
            outward = dx * v - dy * u
            meets = jnp.where(self._is_crack, outward != 0, outward > 0)
            inverse = 1 / jnp.where(meets, outward, 1)[None]
            distance, along = (x * v[None] - y * u[None]) * inverse, (x * dy - y * dx) * inverse
            slack = rounding * (jnp.abs(point).sum() + jnp.abs(x) + jnp.abs(y))
            depth = distance * jnp.abs(outward * lax.rsqrt(u * u + v * v))[None]
            hits = meets[None] & (jnp.abs(along) <= 0.5 + rounding) & (depth >= -slack)
            return jnp.min(jnp.where(hits, distance, jnp.inf))

        return map_rows(of_ray, (points, directions), len(shifts) * len(u))

    def mean_of(self, function: Callable[[Array], Array]) -> Array:
        """Return the mean over each element of a smooth function of (M, 2) points."""
        offset = self.spans / np.sqrt(12).item()
        return (function(self.middles - offset) + function(self.middles + offset)) / 2

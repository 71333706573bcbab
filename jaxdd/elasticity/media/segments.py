"""The energy of a dislocation with another that is spread evenly along a straight segment.

That is the mean of W over the segment, without a core.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.elasticity.media.angles import angle_of
from jaxdd.elasticity.media.elementary import log, log_ratio
from jaxdd.elasticity.media.tensor import Tensor


class Segment(NamedTuple):
    """Segments, as arrays that broadcast against each other."""

    cosine: Array  # of its direction
    sine: Array
    length: Array
    inverse_length: Array

    @classmethod
    def spanning(cls, x: Array, y: Array) -> "Segment":
        length = jnp.sqrt(x * x + y * y)
        return cls(x / length, y / length, length, 1 / length)


# From the separation (x, y) of a dislocation from a segment's middle, to the mean of W.
SegmentKernel = Callable[[Array, Array, Segment], Tensor]


class View(NamedTuple):
    """A segment as a point sees it. The distances to its start and its end are r₁ and r₀."""

    ahead: Array  # how far the point is beyond the end, along the segment
    left: Array  # how far it is to the left
    logarithm: Array  # ln(r₁/r₀)
    angle: Array  # that the segment subtends; positive on its left
    mean_logarithm: Array  # the mean of ln r


def view_of(x: Array, y: Array, segment: Segment) -> View:
    cosine, sine, h, over_h = segment
    u, v = x * cosine + y * sine, y * cosine - x * sine
    u1, u0, v2 = u + h / 2, u - h / 2, v * v + softening(h)
    square = u1 * u1 + v2
    logarithm = log_ratio(square, u0 * u0 + v2, 2 * h * u) / 2
    subtended = angle_of(u0 * u1 + v2, v * h)
    mean = log(square) / 2 + (u0 * logarithm + v * subtended) * over_h - 1
    return View(u0, v, logarithm, subtended, mean)


def softening(length: Array) -> Array:
    """Return a squared distance that keeps the formulas finite at the very end of a segment."""
    return jnp.finfo(length.dtype).eps ** 1.25 * length * length


def isotropic(x: Array, y: Array, segment: Segment) -> Tensor:
    """Return the mean of the isotropic W over a segment."""
    view, (cosine, sine, _, over_h) = view_of(x, y, segment), segment
    # In the segment's frame, the means of (u² − v²)/2r² and of uv/r².
    even, odd = 0.5 - view.left * view.angle * over_h, view.left * view.logarithm * over_h
    cos2, sin2 = cosine * cosine - sine * sine, 2 * sine * cosine
    half_trace, deviator = -view.mean_logarithm - 0.5, even * cos2 - odd * sin2
    return Tensor(half_trace + deviator, even * sin2 + odd * cos2, half_trace - deviator)

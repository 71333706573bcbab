"""What follows from the integrals along a run: means over intervals, the work, the yield stress.

A stress with jumps is a sawtooth. A parameter moves its teeth, which samples at fixed times miss,
but integrals see. So these have useful derivatives.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdd.base.derivatives import variation
from jaxdd.base.trees import is_traced, numpy_for


class Curves(NamedTuple):
    """The saved points of a run, along the last axis."""

    time: Any
    stress: Any
    strain: Any  # plastic
    stress_integral: Any
    strain_integral: Any


def work_along(curves: Curves, compliance: Any) -> Any:
    """Return ∫ τ dε from the first point on, with ε = plastic strain + compliance·τ."""
    xp, (stress, strain) = numpy_for(curves, compliance), curves[1:3]
    plastic = _middles(stress) * xp.diff(strain) + _bulges(curves)
    first = xp.zeros_like(stress[..., :1])
    elastic = compliance * (stress**2 - stress[..., :1] ** 2) / 2
    return elastic + xp.concatenate([first, xp.cumsum(plastic, axis=-1)], axis=-1)


def _middles(curve: Any) -> Any:
    return (curve[..., 1:] + curve[..., :-1]) / 2


def _bulges(curves: Curves) -> Any:
    """Return the area between the stress–strain curve and the chord of each interval.

    It is exact if the stress, the strain or any sum of the two changes at a constant rate.
    """
    xp, dt = numpy_for(curves), numpy_for(curves).diff(curves.time)

    def above_middle(curve: Any, integral: Any) -> Any:
        mean = xp.diff(integral) / xp.where(dt > 0, dt, 1)
        return xp.where(dt > 0, mean - _middles(curve), 0)

    of_stress = above_middle(curves.stress, curves.stress_integral)
    of_strain = above_middle(curves.strain, curves.strain_integral)
    return of_stress * xp.diff(curves.strain) - of_strain * xp.diff(curves.stress)


def means_between(edges: Any, along: Any, integral: Any) -> Any:
    """Return the mean slope of an integral between edges, where the curve `along` first has them.

    It is NaN for an edge that the curve does not reach.
    """
    xp = numpy_for(edges, along, integral)
    if along.shape[-1] < 2:
        raise ValueError(
            "A mean over an interval needs two saved points or more; this run has one."
        )
    low, high = along[..., None, :-1], along[..., None, 1:]
    edge = xp.broadcast_to(edges, (*along.shape[:-1], edges.shape[-1]))[..., None]
    outside = xp.maximum(xp.minimum(low, high) - edge, edge - xp.maximum(low, high))
    outside, eps = xp.where(xp.abs(high - low) > 0, outside, np.inf), np.finfo(along.dtype).eps
    holds = outside <= 4 * eps * xp.abs(edge)
    # A run ends on its target only to within its precision.
    nearly = outside <= eps**0.6 * xp.maximum(xp.abs(edge), xp.abs(high - low))
    nearest = xp.argmin(xp.where(nearly, outside, np.inf), axis=-1)
    rows = xp.where(holds.any(axis=-1), xp.argmax(holds, axis=-1), nearest)
    is_reached = nearly.any(axis=-1)
    (first, last), (before, after) = (_around(curve, rows) for curve in (along, integral))
    part = (edge[..., 0] - first) / xp.where(is_reached, last - first, 1)
    means = xp.diff(before + part * (after - before)) / xp.diff(edge[..., 0])
    return xp.where(is_reached[..., 1:] & is_reached[..., :-1], means, np.nan)


def stress_at_offset(curves: Curves, first_strain: Any, offset: Any) -> Any:
    """Return the stress at which the plastic strain has first changed by `offset`; or NaN."""
    xp = numpy_for(curves, first_strain, offset)
    gained = xp.abs(curves.strain - first_strain[..., None])
    rows = xp.maximum(xp.argmax(gained >= offset, axis=-1, keepdims=True), 1) - 1
    (low, high), (before, after) = (_around(curve, rows) for curve in (gained, curves.stress))
    is_reached = (low < offset) & (high >= offset)
    stress = before + (offset - low) / xp.where(is_reached, high - low, 1) * (after - before)
    if is_traced(stress) and curves.time.shape[-1] > 1:
        # An avalanche can move between two saved points, and change neither. The area shows that.
        bulge, (first, last) = _around(_bulges(curves), rows)[0], _around(curves.strain, rows)
        stress += variation(bulge) / xp.where(is_reached, last - first, 1)
    return xp.where(is_reached, stress, np.nan)[..., 0][()]


def _around(curve: Any, rows: Any) -> tuple[Any, Any]:
    """Return a curve's values in these rows, and in the next."""
    xp = numpy_for(curve, rows)
    following = xp.minimum(rows + 1, curve.shape[-1] - 1)
    return xp.take_along_axis(curve, rows, -1), xp.take_along_axis(curve, following, -1)

"""The tips of cracks, and their stress intensity factors."""

from math import pi
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.elasticity.cells.images import Lines
from jaxdd.elasticity.cells.specimen.boundary import Boundary
from jaxdd.elasticity.cells.specimen.elements import (
    Elements,
    elements_of,
    shifts_to_images,
    ways_from_tips,
)
from jaxdd.elasticity.cells.specimen.layout import Layout
from jaxdd.elasticity.cells.specimen.wall import Wall

# The potential is taken so far ahead of a tip, in lengths of its last element. That is far enough
# for the elements to look smooth, and near enough for a short series to hold.
_AHEAD = np.array([8.0, 18.0, 32.0, 50.0, 72.0])
_MANY = 64  # elements on the tip's side; with more, the points can lie farther off in those lengths
# Of the distance, in the series. The last takes up most of the error of the tip's elements.
_POWERS = np.array([0, 1 / 2, 1, 3 / 2, -1 / 3])
# The series holds if nothing is closer to the tip than so many times the farthest of those points.
_FROM_BOUNDARIES, _FROM_DISLOCATIONS = 6, 2


def has_one_edge_crack(layout: Layout) -> bool:
    """Return whether a finite specimen has just one crack: a straight one from its outline."""
    is_finite = layout.has_outer_surface and not layout.periodic
    return is_finite and layout.shapes.cracks == (2,) and layout.chains[-1].host == 0


def tips_of(boundary: Boundary) -> tuple[Array, Array]:
    """Return the (T, 2) places of the crack tips, and the unit vectors that point ahead of each."""
    element, is_end = boundary.elements.tips.T
    halves = boundary.spans[element] * (is_end[:, None] - 0.5).astype(boundary.spans.dtype)
    return boundary.middles[element] + halves, halves / jnp.linalg.norm(
        halves, axis=1, keepdims=True
    )


def _spacing(elements: Elements, lengths: Any) -> Any:
    """Return for each tip the length in which `_AHEAD` counts."""
    last, piece = elements.tips[:, 0], elements.piece
    fineness = np.maximum(np.bincount(piece)[piece[last]] / _MANY, 1)
    return lengths[last] * (fineness**1.5).astype(lengths.dtype)


def what_is_too_close(layout: Layout, ends: np.ndarray, periods: Any, places: np.ndarray) -> str:
    """Name what spoils K at a tip by more than a few per cent: "a boundary", "a dislocation" or "".

    `ends` are the (2, M, 2) ends of the elements, and `places` those of the dislocations.
    """
    elements, shifts = elements_of(layout), shifts_to_images(periods)
    reach = _AHEAD[-1] * _spacing(elements, np.hypot(*(ends[1] - ends[0]).T))
    if np.any(ways_from_tips(layout, ends, shifts).min(axis=1) < _FROM_BOUNDARIES * reach):
        return "a boundary"
    offsets = places[:, None] - ends[elements.tips[:, 1], elements.tips[:, 0]]
    for axis, period in enumerate(periods):
        if period is not None:
            offsets[..., axis] -= period * np.round(offsets[..., axis] / period)
    is_near = np.linalg.norm(offsets, axis=-1) < _FROM_DISLOCATIONS * reach
    return "a dislocation" if is_near.any() else ""


def stress_intensities(wall: Wall, field: Array) -> Array:
    """Return (T, 2): K_I and K_II at each tip, given the wall's Burgers vectors in a `field`.

    At the distance r ahead of a tip, the traction is K/√(2πr). So the resultant V falls as
    2K√(r/2π), and of all that makes up V only the wall has such a root.
    """
    (tips, ahead), dtype = tips_of(wall.boundary), wall.dtype
    h = _spacing(wall.boundary.elements, wall.boundary.segments.length)
    places = tips[:, None] + (h[:, None] * _AHEAD.astype(dtype)[None])[..., None] * ahead[:, None]
    of_root = np.linalg.inv(_AHEAD[:, None] ** _POWERS)[1].astype(dtype)

    def along(directions: Array) -> Array:
        burgers = jnp.repeat(directions, len(_AHEAD), axis=0)
        potentials = wall.energies(Lines(*places.reshape(-1, 2).T, *burgers.T), field)
        return -jnp.sum(potentials.reshape(len(h), -1) * of_root[None], axis=1) * jnp.sqrt(
            pi / (2 * h)
        )

    return jnp.stack([along(ahead[:, ::-1] * np.array([[-1, 1]], dtype)), along(ahead)], axis=1)

"""The tips of cracks, and their stress intensity factors."""

from math import pi

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.elasticity.cells.images import Lines
from jaxdd.elasticity.cells.specimen.boundary import Boundary
from jaxdd.elasticity.cells.specimen.layout import Layout
from jaxdd.elasticity.cells.specimen.wall import Wall

# The potential is taken so far ahead of a tip, in lengths of its last element. That is far enough
# for the elements to look smooth, and near enough for a short series to hold.
_AHEAD = np.array([8.0, 18.0, 32.0, 50.0, 72.0])
_MANY = 64  # elements on the tip's side; with more, the points can lie farther off in those lengths
# Of the distance, in the series. The last takes up most of the error of the tip's elements.
_POWERS = np.array([0, 1 / 2, 1, 3 / 2, -1 / 3])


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


def stress_intensities(wall: Wall, field: Array) -> Array:
    """Return (T, 2): K_I and K_II at each tip, given the wall's Burgers vectors in a `field`.

    At the distance r ahead of a tip, the traction is K/√(2πr). So the resultant V falls as
    2K√(r/2π), and of all that makes up V only the wall has such a root.
    """
    (tips, ahead), dtype = tips_of(wall.boundary), wall.dtype
    last, piece = wall.boundary.elements.tips[:, 0], wall.boundary.elements.piece
    fineness = np.maximum(np.bincount(piece)[piece[last]] / _MANY, 1)
    h = wall.boundary.segments.length[last] * (fineness**1.5).astype(dtype)
    places = tips[:, None] + (h[:, None] * _AHEAD.astype(dtype)[None])[..., None] * ahead[:, None]
    of_root = np.linalg.inv(_AHEAD[:, None] ** _POWERS)[1].astype(dtype)

    def along(directions: Array) -> Array:
        burgers = jnp.repeat(directions, len(_AHEAD), axis=0)
        potentials = wall.energies(Lines(*places.reshape(-1, 2).T, *burgers.T), field)
        return -jnp.sum(potentials.reshape(len(h), -1) * of_root[None], axis=1) * jnp.sqrt(
            pi / (2 * h)
        )

    return jnp.stack([along(ahead[:, ::-1] * np.array([[-1, 1]], dtype)), along(ahead)], axis=1)

"""The fields of tractions on a specimen's outline, and its compliance under them.

In the stress of balanced tractions t, a dislocation has the energy b·V. On the outline V is the
resultant ∫ t ds, and along a free boundary it is constant. The wall continues it inward. A *mode*
is one such field; its *weights* give its energy from the wall's totals.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.elasticity.cells.specimen.boundary import Boundary
from jaxdd.elasticity.cells.specimen.layout import AT_TIPS
from jaxdd.elasticity.cells.specimen.wall import BENDING, UNIFORM, Matrices, Wall

_dot = partial(jnp.dot, precision="highest")


class Modes(NamedTuple):
    """H modes. Each is a uniform stress whose tractions the outline bears, and a rest."""

    starts: Array  # (H, M, 2): V of the rest, at the start of each element of the outline
    means: Array  # likewise, its mean over each
    stress: Array | None = None  # (H, 2, 2)


def uniform_potential(stress: Array, points: Array) -> Array:
    """Return the (H, P, 2) values of V in (H, 2, 2) uniform stresses."""
    x, y = points.T[:, None, :, None]
    return stress[:, None, :, 0] * y - stress[:, None, :, 1] * x


def on_outline(boundary: Boundary) -> np.ndarray:
    """Mark the elements of the outline."""
    return (boundary.elements.part == 0) & boundary.layout.has_outer_surface


def modes_of_forces(boundary: Boundary, forces: Array, section: np.ndarray | None = None) -> Modes:
    """Return the modes of (H, M, 2) forces on the elements of the outline.

    A layer also bears (H, 2) forces on the `section` at its right end.
    """
    starts = jnp.cumsum(forces, axis=1) - forces
    if section is None:
        return Modes(starts, starts + forces / 2)
    # The net force on the faces would make V grow from one period to the next.
    is_top = (boundary.elements.chain == 1).astype(forces.dtype)[None, :, None]
    xy, yy = -jnp.sum(forces * (1 - is_top), axis=1).T / boundary.periods[0]
    stress = jnp.stack([0 * xy, xy, xy, yy], axis=1).reshape(-1, 2, 2)
    starts += is_top * section[:, None]
    return Modes(
        starts - uniform_potential(stress, boundary.starts),
        starts + forces / 2 - uniform_potential(stress, boundary.middles),
        stress,
    )


def moments_of(boundary: Boundary, modes: Modes) -> Array:
    """Return the net moment of each mode whose forces add up to zero."""
    (x, y), is_loaded = boundary.spans.T[:, None], on_outline(boundary)[None]
    return jnp.sum(
        jnp.where(is_loaded, y * modes.means[..., 0] - x * modes.means[..., 1], 0), axis=1
    )


class Statics:
    """A specimen without dislocations, under load. With `is_flat`, a layer cannot bend.

    Attributes:
        boundary: its elements.
        bending: of a flat layer, the weights of the totals in a sum whose square is twice the
            energy of holding it so; else None.
    """

    def __init__(
        self, wall: Wall, matrices: Matrices, poisson_ratio: Any, *, is_flat: bool
    ) -> None:
        self._wall, self.boundary, self._matrices = wall, wall.boundary, matrices
        self._poisson_ratio = jnp.nan if poisson_ratio is None else poisson_ratio
        self.bending = None
        if is_flat and wall.boundary.layout.periodic == "x":
            row = wall.size + BENDING
            weights = matrices.response[row, : wall.size]
            self.bending = weights / jnp.sqrt(-weights[row])

    def _carried_inward(self, starts: Array, means: Array) -> Array:
        """Return (H, 2M): V on all elements, given that on the outline.

        A crack has the value at its mouth. That on any other boundary is left to the wall.
        """
        boundary, layout = self.boundary, self.boundary.layout
        is_outer = on_outline(boundary)
        found = jnp.where(is_outer[None, :, None], means, 0)
        for number, chain in enumerate(layout.chains):
            if layout.has_outer_surface and chain.host == 0 and chain.part != 0:
                is_own = boundary.elements.chain == number
                begins_there = chain.sides[0].start_power != AT_TIPS
                mouth = boundary.middles[np.flatnonzero(is_own)[0 if begins_there else -1]]
                gaps = jnp.sum((boundary.starts - mouth[None]) ** 2, axis=1)
                value = starts[:, jnp.argmin(jnp.where(is_outer, gaps, jnp.inf))]
                found = jnp.where(is_own[None, :, None], value[:, None], found)
        return _flat(found)

    def _of_rest(self, modes: Modes) -> Array:
        return self._carried_inward(modes.starts, modes.means)

    def _of_uniform(self, stress: Array) -> Array:
        """Return what the wall must add to the V of uniform stresses, to free holes and cracks."""
        starts, means = (
            uniform_potential(stress, at) for at in (self.boundary.starts, self.boundary.middles)
        )
        return self._carried_inward(starts, means) - _flat(means)

    def _continued(self, values: Array) -> Array:
        """Return the (H, size) weights of the wall's field with these values on the elements."""
        size, m2 = self._wall.size, values.shape[1]
        weights = -_dot(values, self._matrices.response[:m2, :size])
        if self.bending is None:
            return weights
        return weights - jnp.outer(_dot(values, self.bending[:m2]), self.bending)

    def _burgers(self, values: Array) -> Array:
        """Return the (H, 2M) Burgers vectors of the wall that has these values of V."""
        # XLA's GPU compiler fails if it fuses this slice into the next product, for many members.
        return lax.optimization_barrier(self._continued(values)[:, : values.shape[1]])

    def weights(self, modes: Modes) -> Array:
        if modes.stress is None:
            return self._continued(self._of_rest(modes))
        weights = self._continued(self._of_rest(modes) + self._of_uniform(modes.stress))
        return weights.at[:, UNIFORM].set(modes.stress.reshape(-1, 4)[:, np.array([0, 1, 3])])

    def compliance(self, modes: Modes, area: Array) -> Array:
        """Return (H, H): the work ∮ t·u ds of each balanced mode on the displacement of each.

        That is −∮ V·du, except between two uniform stresses, which have their elastic energy.
        `area` is that within the outline.
        """
        rest = self._of_rest(modes)
        stretching = self._matrices.stretching

        def stretch_of(values: Array) -> Array:
            return _dot(self._burgers(values), stretching.T)  # type: ignore[union-attr]

        found = -_dot(rest, stretch_of(rest).T) if stretching is not None else self._as_energy(rest)
        if modes.stress is not None:
            freeing = self._of_uniform(modes.stress)
            strain = self._wall.medium._hooke(modes.stress, self._poisson_ratio)[0]
            found += area * _dot(modes.stress.reshape(-1, 4), strain.reshape(-1, 4).T)
            found += self._as_energy(freeing)
            if stretching is not None:
                spans = jnp.where(on_outline(self.boundary)[:, None], self.boundary.spans, 0)
                uniform = _flat(jnp.sum(strain[:, None] * spans[None, :, None], axis=3))
                found -= 2 * _dot(rest, (stretch_of(freeing) + uniform).T)
        return (found + found.T) / 2

    def _as_energy(self, values: Array) -> Array:
        return _dot(values, self._burgers(values).T)


def _flat(vectors: Array) -> Array:
    """Turn (H, M, 2) into (H, 2M), in the order of the totals."""
    return vectors.swapaxes(1, 2).reshape(len(vectors), -1)

"""What the built-in bodies share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.parts import overrides
from jaxdd.elasticity.cells.cell import Cell
from jaxdd.elasticity.cells.images import Images, Lines, PairEnergy, Separable
from jaxdd.elasticity.media.medium import Medium

OUTLINE: dict[str, Any] = {"color": "black", "linewidth": 1.2, "zorder": 1.5}


class Body(Cell):
    """A cell with a free surface, whose image forces are those of an isotropic crystal.

    A dislocation's energy vanishes at the surface, so it can leave there without a jump.
    """

    def _pair(self, core: Array) -> PairEnergy:
        raise NotImplementedError

    def _separable(self, core: Array) -> Separable | None:
        return None

    def _screw_pair(self, core: Array) -> PairEnergy:
        """Return the image energy of two screws. An isotropic crystal couples none to an edge."""
        raise NotImplementedError

    def _screw_separable(self, core: Array) -> Separable:
        """Return the separable part of the screws' image energy, if the edges' has one."""
        raise NotImplementedError

    def image_energy(self, p: Array, b: Array, q: Array, c: Array, core: Array) -> Array:
        one, other = Lines(*p[:, None], *b[:, None]), Lines(*q[:, None], *c[:, None])
        energy = self._pair(core)(one, other)[0]
        if separable := self._separable(core):
            field = separable.coupled(separable.features(other))
            energy += jnp.sum(separable.features(one) * field)
        return energy

    def self_energy(self, p: Array, b: Array, core: Array) -> Array:
        return self.image_energy(p, b, p, b, core) / 2 + _in_bulk(core, Lines(*p, *b))

    @property
    def _has_own_images(self) -> bool:
        return any(overrides(self, Body, name) for name in ("image_energy", "self_energy"))

    def _images(self, core: Array, has_screws: bool, medium: Medium) -> Images:
        if self._has_own_images:
            return super()._images(core, has_screws, medium)
        pair, separable = self._pair(core), self._separable(core)
        if has_screws:
            of_edges, of_screws = pair, self._screw_pair(core)
            pair = lambda p, q: of_edges(p, q) + of_screws(p, q)  # noqa: E731
            separable = separable and separable.plus(self._screw_separable(core))
        # Many loops call it; jit lets them share its trace and those of its derivatives.
        return Images(jax.jit(pair), lambda p: _in_bulk(core, p), separable)

    def _surface_points(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        heights = (y for y in self._bounds()[1] if y is not None and not self.depth_at(0 * y, y))
        points = np.array([(each, float(y)) for y in heights for each in x])
        return points, np.broadcast_to([0.0, 1.0], points.shape)

    def _check_medium(self, medium: Medium) -> None:
        if not medium._is_isotropic:
            raise ValueError(
                f"A {type(self).__name__} cannot have the medium {type(medium).__name__}: its "
                "image forces free the surface of an isotropic crystal alone. Use a Specimen, an "
                "infinite or a periodic cell, or leave the medium out."
            )


def _in_bulk(core: Array, p: Lines) -> Array:
    """Return the self-energy that a cell without surfaces leaves out."""
    square = p.bx**2 + p.by**2
    return -jnp.log(core) * (square if p.screw is None else square + p.screw**2) / 2


def below_top(unit: Any, box: Any) -> Any:
    """Map points of the unit square into a box that hangs from y = 0."""
    return unit * box * np.array([1, -1], unit.dtype).reshape((1,) * (unit.ndim - 1) + (2,))

"""What the built-in bodies share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.parts import overrides
from jaxdd.elasticity.cells.cell import Cell
from jaxdd.elasticity.cells.images import Images, Lines, PairEnergy, Separable
from jaxdd.elasticity.media.isotropic import Isotropic

OUTLINE: dict[str, Any] = {"color": "black", "linewidth": 1.2, "zorder": 1.5}


class Body(Cell):
    """Each energy vanishes at the surface, so a dislocation can leave there without a jump."""

    def _pair(self, core: Array) -> PairEnergy:
        raise NotImplementedError

    def _separable(self, core: Array) -> Separable | None:
        return None

    def image_energy(self, p: Array, b: Array, q: Array, c: Array, core: Array) -> Array:
        one, other = Lines(*p[:, None], *b[:, None]), Lines(*q[:, None], *c[:, None])
        energy = self._pair(core)(one, other)[0]
        if separable := self._separable(core):
            field = separable.coupled(separable.features(other))
            energy += jnp.sum(separable.features(one) * field)
        return energy

    def self_energy(self, p: Array, b: Array, core: Array) -> Array:
        return self.image_energy(p, b, p, b, core) / 2 + _in_bulk(core, Lines(*p, *b))

    def _images(self, core: Array) -> Images:
        if any(overrides(self, Body, name) for name in ("image_energy", "self_energy")):
            return super()._images(core)
        # Many loops call it; jit lets them share its trace and those of its derivatives.
        pair = jax.jit(self._pair(core))
        return Images(pair, lambda p: _in_bulk(core, p), self._separable(core))

    def _check_medium(self, medium: object) -> None:
        if type(medium) is not Isotropic:
            raise ValueError(
                f"A {type(self).__name__} cannot have the medium {type(medium).__name__}: its "
                "image forces free the surface of an isotropic crystal alone. Use an infinite or a "
                "periodic cell, or leave the medium out."
            )


def _in_bulk(core: Array, p: Lines) -> Array:
    """The self-energy that a cell without surfaces leaves out."""
    return -jnp.log(core) * (p.bx**2 + p.by**2) / 2


def below_top(unit: Any, box: Any) -> Any:
    return unit * box * np.array([1, -1], unit.dtype).reshape((1,) * (unit.ndim - 1) + (2,))

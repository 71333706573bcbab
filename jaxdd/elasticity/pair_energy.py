"""From a kernel's tensor to the energy of a pair, and its automatic derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.elasticity.kernels import Tensor
from jaxdd.elasticity.pairs import Tile
from jaxdd.elasticity.slip import Slip

PairFunction = Callable[[Array, Array], Array]


def contract(slip: Slip, w: Tensor, bx: Tile, by: Tile) -> Array:
    """b·W·c; in single slip, without the factor b·c."""
    if slip is not Slip.ANY:
        return w.xx if slip is Slip.ALONG_ROWS else w.yy
    mixed = bx.first * by.second + by.first * bx.second
    return bx.product * w.xx + mixed * w.xy + by.product * w.yy


def partial_derivative(function: PairFunction, axis: int) -> PairFunction:
    """∂/∂x or ∂/∂y of an elementwise function of (x, y), in forward mode."""

    def derivative(x: Array, y: Array) -> Array:
        if axis == 0:
            return jax.jvp(lambda x: function(x, y), (x,), (jnp.ones_like(x),))[1]
        return jax.jvp(lambda y: function(x, y), (y,), (jnp.ones_like(y),))[1]

    return derivative

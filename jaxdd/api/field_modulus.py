"""The elastic modulus under a stress field, which relates τ to the elastic part of its strain."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.trees import is_traced, values_of
from jaxdd.elasticity.material import plane_strain_modulus
from jaxdd.mechanisms.stress_field import StressField, stress_in
from jaxdd.model.system import System
from jaxdd.simulate.energy import for_each_member
from jaxdd.sums.choice import Summation

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def modulus_under(field: StressField, system: System, *, is_needed: bool) -> Any:
    """Return τ over the conjugate elastic strain, 1/⟨σ : S : σ⟩, for the field's σ at τ = 1.

    The mean is over the cell. The result is None unless that is a rectangle of an isotropic crystal
    with a known Poisson's ratio. A traced ratio may be unknown, and counts only if `is_needed`.
    """
    cell, ratio = system.cell, system.poisson_ratio
    is_filled = not is_traced(filling := values_of(cell._filling)) and np.allclose(filling, 1)
    is_rectangle = is_filled and all(side is not None for side in cell.sides())
    is_known = ratio is not None and (is_needed or not is_traced(ratio))
    if not (is_known and is_rectangle and system.medium._is_isotropic):
        return None
    return for_each_member(_modulus, system, field)


def _modulus(summation: Summation, system: System, field: StressField) -> Array:
    dtype, cell = system.core.dtype, system.cell
    x, y = (
        (0 if low is None else low) + side * ((_NODES + 1) / 2).astype(dtype)
        for (low, _), side in zip(cell._bounds(), cell.sides(), strict=True)
    )
    stress = stress_in(field, jnp.stack(jnp.meshgrid(x, y), axis=-1).reshape(-1, 2))
    compliance = 1 / plane_strain_modulus(system.poisson_ratio, stress)
    return 1 / jnp.sum(np.outer(_WEIGHTS, _WEIGHTS).ravel().astype(dtype) / 4 * compliance)

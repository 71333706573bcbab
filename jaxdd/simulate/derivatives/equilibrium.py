"""How a stable state follows a change of its conditions: implicit differentiation.

The gradient g(x, θ) stays zero, so H dx = −∂g/∂θ dθ. How the state was found plays no part.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.derivatives import sparse_jvp, varied_leaves
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.model.system import System
from jaxdd.simulate.landscape import Landscape, LoadLevel
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.problem import dot, largest
from jaxdd.sums.choice import Summation

# In mean spacings. A loose tolerance, or clusters drifting apart, leave a state farther off.
_FARTHEST_FROM_MINIMUM = 1e-3


class Conditions(NamedTuple):
    """All that a state of rest depends on."""

    system: System
    stress: Array
    mechanisms: tuple[Mechanism, ...]

    def landscape(self, summation: Summation) -> Landscape:
        return Landscape(self.system, summation, self.mechanisms)

    def gradient(self, summation: Summation, x: Array) -> Array:
        landscape = self.landscape(summation)
        return landscape.evaluate(x, LoadLevel(landscape.force_of(self.stress))).gradient


def held_hessian(
    landscape: Landscape, x: Array, level: LoadLevel | None = None, shift: Array | None = None
) -> Any:
    """Return the Hessian, with a stiffness added for the rigid `shift` and for what cannot move."""
    stiffness = landscape.scales.stiffness
    matrix = algebra.shifted(landscape.hessian(x, level), jnp.where(landscape.free, 0, stiffness))
    return algebra.plus_outer(matrix, stiffness, landscape.zero_mode(x) if shift is None else shift)


def without_shift(landscape: Landscape, x: Array, vector: Array) -> Array:
    mode = landscape.zero_mode(x)
    return vector - dot(mode, vector) * mode


def factorise_at_rest(summation: Summation, conditions: Conditions, x: Array) -> tuple[Any, Array]:
    """Factorise the held Hessian, and test whether Newton's method finds a minimum right at x.

    An iterative solver is no array to hand on, so for large N the factor is None.
    """
    landscape = conditions.landscape(summation)
    gradient = without_shift(landscape, x, conditions.gradient(summation, x))
    factor = algebra.factorise(held_hessian(landscape, x))
    near = (
        largest(algebra.solve(factor, gradient))
        <= _FARTHEST_FROM_MINIMUM * landscape.scales.spacing
    )
    return factor if landscape.is_dense else None, algebra.is_definite(factor) & near


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def equilibrium(summation: Summation, conditions: Conditions, x: Array, factor: Any) -> Array:
    """Return `x`, a minimum under the conditions, with its derivatives by them.

    Where a rigid shift is free, the mean glide distance stays as it is.
    """
    return x


@partial(equilibrium.defjvp, symbolic_zeros=True)
def _follow(
    summation: Summation, primals: tuple[Conditions, Array, Any], tangents: Any
) -> tuple[Array, Array]:
    conditions, _, factor = primals
    x, landscape = equilibrium(summation, *primals), conditions.landscape(summation)
    if factor is None:
        factor = algebra.factorise(
            held_hessian(lax.stop_gradient(conditions).landscape(summation), lax.stop_gradient(x))
        )
    varied = varied_leaves(tangents[0])
    _, push = sparse_jvp(lambda changed: -changed.gradient(summation, x), conditions, varied)

    def hessian_times(vector: Array) -> Array:
        # Only higher derivatives run this, and to them what holds the Hessian is a constant.
        return jax.jvp(partial(conditions.gradient, summation), (x,), (vector,))[1]

    def solve(_: Any, right: Array) -> Array:
        # A solve that fails gives NaN, but a member that the loss leaves out must give zero.
        return jnp.where(right.any(), algebra.solve(factor, without_shift(landscape, x, right)), 0)

    return x, lax.custom_linear_solve(hessian_times, push, solve, symmetric=True)

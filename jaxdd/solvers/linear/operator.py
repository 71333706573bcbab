"""A symmetric matrix that is known by its products, and solving with it."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.derivatives import uneven
from jaxdd.solvers.linear.conjugate import Iterate, conjugate_gradients
from jaxdd.solvers.linear.sparse import Sparse, clustered

_PROBE_PRECISION = 1e-2  # relative to one mode's share of the probe's right-hand side


@dataclass(frozen=True)
class Operator:
    """A symmetric matrix given by its product with a vector, and a sparse approximation to it."""

    times: Callable[[Array], Array]
    near: Sparse  # the approximation, about as stiff; positive definite, unless `is_cheap`
    is_cheap: bool = False  # a product costs about as little as one with `near`


class Iterative:
    """An iterative solver in place of an operator's Cholesky factor. `precision` is relative."""

    def __init__(self, operator: Operator, precision: float) -> None:
        self.times, self._precision = operator.times, precision
        self.near = clustered(lax.stop_gradient(operator.near))
        self._precondition = self.near.roughly_solve if operator.is_cheap else self.near.solve

    def _iterate(
        self, times: Callable[[Array], Array], right: Array, precision: float, most: int = 0
    ) -> Iterate:
        precision = max(precision, 100 * float(jnp.finfo(right.dtype).eps))
        return conjugate_gradients(
            times, self._precondition, right, precision, most or 2 * len(right) + 100
        )

    def solve(self, right: Array) -> Array:
        """Return the solution; NaN if the operator proves indefinite or the iteration fails."""

        def iterate(times: Callable[[Array], Array], right: Array) -> Array:
            found = self._iterate(times, right, self._precision)
            is_definite = ~found.unstable & (self.near.matrix.diagonal > 0).all()
            return jnp.where(found.converged & is_definite, found.x, jnp.nan)

        return lax.custom_linear_solve(self.times, right, iterate, symmetric=True)

    def probe(self, most: int = 0) -> Iterate:
        """Test for definiteness, by solving for a right-hand side that has a part in every mode.

        The solve converges only if all modes are stable. A nonzero `most` limits its iterations.
        """
        diagonal = self.near.matrix.diagonal
        right = jnp.sqrt(diagonal) * uneven(len(diagonal), diagonal.dtype)
        return lax.stop_gradient(
            self._iterate(self.times, right, _PROBE_PRECISION / len(right) ** 0.5, most)
        )

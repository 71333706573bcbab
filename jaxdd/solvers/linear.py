"""Dense symmetric linear algebra."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular


def factorise(matrix: Array) -> Array:
    """The lower Cholesky factor; all NaN if the matrix is not positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def is_definite(factor: Array) -> Array:
    return jnp.isfinite(jnp.diagonal(factor)).all()


def solve(factor: Array, right: Array) -> Array:
    half = solve_triangular(factor, right, lower=True)
    return solve_triangular(factor, half, lower=True, trans="T")

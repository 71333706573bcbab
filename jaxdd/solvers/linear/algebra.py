"""Symmetric linear algebra: on dense arrays, and for large problems on operators."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.scipy.linalg import solve_triangular

from jaxdd.base.control import when
from jaxdd.base.surroundings import on_cpu
from jaxdd.base.trees import is_traced
from jaxdd.solvers.linear.operator import Iterative, Operator
from jaxdd.solvers.linear.sparse import Clustered, Sparse, clustered
from jaxdd.solvers.problem import dot

Matrix = Any  # an array, a Sparse or an Operator

_BRIEF_SEARCH = 50  # matrix-vector products spent looking for an unstable mode


def is_dense(matrix: Matrix) -> bool:
    return not isinstance(matrix, Sparse | Operator | Clustered | Iterative)


def factorise(matrix: Matrix, precision: float = 1e-9) -> Any:
    """Prepare a matrix for `solve`.

    For an array, return the lower Cholesky factor, which is NaN unless it is positive definite.
    """
    if isinstance(matrix, Operator):
        return Iterative(matrix, precision)
    if isinstance(matrix, Sparse):
        return clustered(matrix)
    # LAPACK stores by columns, so this transpose spares a copy instead of making one.
    factor = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    # Left to itself, XLA transposes the factor twice, which takes as long as to compute it.
    by_columns = Layout(major_to_minor=(1, 0))
    return with_layout_constraint(factor, by_columns) if on_cpu() and is_traced(factor) else factor


def is_definite(factor: Any) -> Array:
    """Return whether the matrix that `factorise` was given is positive definite."""
    if isinstance(factor, Iterative):
        probe = factor.probe()
        return probe.converged & ~probe.unstable
    return jnp.isfinite(factor[-1, -1])


def unstable_mode(matrix: Matrix) -> tuple[Array, Array]:
    """Return whether the matrix has a direction of negative curvature, and such a direction.

    For an operator it is a brief search, which can miss a weak instability of a soft mode.
    """
    if isinstance(matrix, Operator):
        probe = factorise(matrix).probe(_BRIEF_SEARCH)
        return probe.unstable, probe.direction
    unstable = ~is_definite(factorise(matrix))
    return unstable, when(
        unstable, lambda: jnp.linalg.eigh(matrix, symmetrize_input=False)[1][:, 0], matrix[0]
    )


def solve(factor: Any, right: Array) -> Array:
    """Solve a linear system for one or several right-hand sides, given what `factorise` made."""
    if not is_dense(factor):
        return factor.solve(right) if right.ndim == 1 else lax.map(factor.solve, right.T).T
    half = solve_triangular(factor, right, lower=True)
    return solve_triangular(factor, half, lower=True, trans="T")


def differentiable_solver(matrix: Array) -> Callable[[Array], Array]:
    """Return the function that solves with a definite array, whose derivative costs only N².

    The derivative of the Cholesky factor would cost several factorisations.
    """
    factor = factorise(lax.stop_gradient(matrix))
    return lambda right: lax.custom_linear_solve(
        partial(dot, matrix), right, lambda _, vector: solve(factor, vector), symmetric=True
    )


def diagonal(matrix: Matrix) -> Array:
    """Return the diagonal; for an operator, that of its rough sparse approximation."""
    if isinstance(matrix, Operator):
        return matrix.near.diagonal
    return matrix.diagonal if isinstance(matrix, Sparse) else jnp.diagonal(matrix)


def shifted(matrix: Matrix, shift: Array) -> Matrix:
    """Return matrix + shift·I.

    On very large diagonal entries, as of a stiff pair, the shift is raised to survive rounding.
    """
    if is_dense(matrix):
        least = 16 * jnp.finfo(matrix.dtype).eps * jnp.abs(matrix)
        on_diagonal = jnp.eye(len(matrix), dtype=bool)
        return jnp.where(on_diagonal, matrix + jnp.maximum(shift, least), matrix)
    size = lax.stop_gradient(diagonal(matrix))
    shift = jnp.maximum(shift, 16 * jnp.finfo(size.dtype).eps * size)
    if isinstance(matrix, Sparse):
        return matrix._replace(diagonal=matrix.diagonal + shift)
    return replace(
        matrix, times=lambda v: matrix.times(v) + shift * v, near=shifted(matrix.near, shift)
    )


def plus_outer(matrix: Matrix, weight: Array, vector: Array) -> Matrix:
    """Return matrix + weight·vector·vectorᵀ."""
    if is_dense(matrix):
        return matrix + weight * jnp.outer(vector, vector)
    return replace(matrix, times=lambda v: matrix.times(v) + weight * dot(vector, v) * vector)


def rescaled(matrix: Matrix, scales: Array) -> Matrix:
    """Multiply each row and each column by its scale. A scalar `scales` applies to all of them."""
    if is_dense(matrix):
        return matrix * (jnp.outer(scales, scales) if scales.ndim else scales * scales)
    near: Sparse = matrix.near
    each = jnp.broadcast_to(scales, near.diagonal.shape)
    coupling = near.coupling * each[near.first] * each[near.second]
    near = near._replace(diagonal=near.diagonal * each * each, coupling=coupling)
    return replace(matrix, times=lambda v: scales * matrix.times(scales * v), near=near)


def blank_factor(matrix_of: Any, x: Array) -> Any:
    """Return zeros in the shape of `factorise(matrix_of(x))`."""
    shapes = jax.eval_shape(lambda x: factorise(matrix_of(x)), x)
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)

"""Sparse positive definite matrices with a few very strong couplings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.solvers.linear.conjugate import conjugate_gradients

_PRECISION, _MAX_ITERATIONS = 3e-2, 40
_STRONG = 0.25  # a coupling above this fraction of its row's diagonal is strong
_JUMPS = 2  # a cluster reaches 2 to this power couplings from its root


class Sparse(NamedTuple):
    """A sparse symmetric matrix. Each coupling stands at (first, second) and (second, first)."""

    diagonal: Array
    first: Array
    second: Array
    coupling: Array

    def times(self, vector: Array) -> Array:
        rows, columns, values = self.both_ways()
        parts = values * vector.at[columns].get(mode="promise_in_bounds")
        return (self.diagonal * vector).at[rows].add(parts, mode="promise_in_bounds")

    def both_ways(self) -> tuple[Array, Array, Array]:
        """Return the rows, columns and values of the couplings in both triangles."""
        rows, columns = jnp.append(self.first, self.second), jnp.append(self.second, self.first)
        return rows, columns, jnp.append(self.coupling, self.coupling)


class Clustered(NamedTuple):
    """A sparse matrix with a preconditioner built from its clusters of strongly coupled unknowns.

    Scaling by the diagonal leaves one slow mode in each tightly bound cluster: its motion as a
    whole. So each cluster gets a correction of its own.
    """

    matrix: Sparse
    roots: Array  # for each unknown, the one that represents its cluster
    signs: Array  # with which each unknown moves when its cluster moves as a whole
    compliance: Array  # of the cluster at each root

    def roughly_solve(self, right: Array) -> Array:
        """Apply the preconditioner once: the inverse diagonal, plus each cluster's correction."""
        cluster_force = jax.ops.segment_sum(self.signs * right, self.roots, len(right))
        return (
            right / self.matrix.diagonal
            + self.signs * (self.compliance * cluster_force)[self.roots]
        )

    def solve(self, right: Array) -> Array:
        """Solve to within a few per cent, which is all that a preconditioner needs."""
        found = conjugate_gradients(
            self.matrix.times, self.roughly_solve, right, _PRECISION, _MAX_ITERATIONS
        )
        return found.x


def clustered(matrix: Sparse) -> Clustered:
    """Find the clusters, by joining each unknown to the one it is most strongly coupled to."""
    n, (rows, columns, values) = len(matrix.diagonal), matrix.both_ways()
    own, strength = jnp.arange(n, dtype=rows.dtype), jnp.abs(values)
    is_best = strength == jax.ops.segment_max(strength, rows, n)[rows]
    is_best &= strength > _STRONG * matrix.diagonal[rows]
    best = jax.ops.segment_max(jnp.where(is_best, jnp.arange(len(rows)), -1), rows, n)
    roots = jnp.where(best >= 0, columns[best], own)
    # If two unknowns choose each other, the one with the lower index is the root.
    roots = jnp.where((roots[roots] == own) & (own < roots), own, roots)
    signs = jnp.where(roots == own, 1, -jnp.sign(values[best]))
    for _ in range(_JUMPS):
        roots, signs = roots[roots], signs * signs[roots]
    inner = jnp.where(roots[rows] == roots[columns], signs[rows] * signs[columns] * values, 0)
    diagonal = jax.ops.segment_sum(matrix.diagonal, roots, n)
    stiffness = diagonal + jax.ops.segment_sum(inner, roots[rows], n)
    # Where a cluster is not much softer than its parts, scaling by the diagonal is enough.
    is_soft = (stiffness > 0) & (stiffness < 0.75 * diagonal)
    return Clustered(matrix, roots, signs, jnp.where(is_soft, 1 / stiffness - 1 / diagonal, 0))

"""Soft modes without an N×N matrix, by LOBPCG."""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.mechanisms.roles import Mechanisms
from jaxdd.model.system import System
from jaxdd.simulate.derivatives.equilibrium import held_hessian
from jaxdd.simulate.energy import for_each_member
from jaxdd.simulate.landscape import Landscape
from jaxdd.solvers.linear import algebra
from jaxdd.sums.choice import Summation

_SPARE = 2  # more vectors than are wanted keep a close pair of eigenvalues from slowing it
_RESIDUAL = 1e-5  # in units of the density; an eigenvalue's error goes as its square
_MAX_ITERATIONS = 5000


def softest_by_iteration(
    system: System, terms: Mechanisms, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least eigenvalues of one system's Hessian, and their eigenvectors as columns."""
    from scipy.sparse.linalg import lobpcg

    factor, free, shift, stiffness = for_each_member(_prepare, system, terms)
    free, shift, stiffness = np.asarray(free), np.asarray(shift), float(stiffness)
    dtype, size = shift.dtype, int(free.sum()) - bool(shift.any())

    def on_free(function: Any) -> Any:
        def apply(columns: np.ndarray) -> np.ndarray:
            vectors = np.zeros((columns.shape[1], len(free)), dtype)
            vectors[:, free] = columns.T
            return np.array([np.asarray(function(vector))[free] for vector in vectors], float).T

        return apply

    times = on_free(partial(for_each_member, _times, system, terms))
    if size < 10 * (count + _SPARE):  # nearly all is pinned or empty
        matrix = times(np.eye(free.sum())) if size else np.zeros((0, 0))
        above_all = 2 * np.abs(matrix).sum() * np.outer(shift[free], shift[free]) if size else 0
        values, columns = (part[..., :size] for part in np.linalg.eigh(matrix + above_all))
    else:
        tol = max(_RESIDUAL, np.finfo(dtype).eps ** 0.4) * stiffness
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the spare vectors too; the wanted are checked
            values, columns = lobpcg(
                times,
                np.random.default_rng(0).normal(size=(free.sum(), count + _SPARE)),
                M=on_free(partial(_precondition, factor)),
                Y=shift[free, None].astype(float) if shift.any() else None,
                tol=tol,
                maxiter=_MAX_ITERATIONS,
                largest=False,
            )
        residuals = np.linalg.norm(
            times(columns[:, :count]) - values[:count] * columns[:, :count], axis=0
        )
        if not residuals.max() <= 10 * tol:
            raise ArithmeticError(
                f"The soft modes did not converge in {_MAX_ITERATIONS} iterations."
            )
    found = min(count, size)
    stiffnesses, vectors = np.full(count, np.nan, dtype), np.zeros((len(free), count), dtype)
    if found:
        stiffnesses[:found], vectors[free, :found] = values[:found], columns[:, :found]
    return stiffnesses, vectors


def _prepare(summation: Summation, system: System, terms: Mechanisms) -> tuple[Any, ...]:
    landscape, x = Landscape(system, summation, terms), jnp.zeros_like(system.positions[:, 0])
    return (
        algebra.factorise(landscape.metric(x)),
        landscape.free,
        landscape.zero_mode(x),
        landscape.scales.stiffness,
    )


def _times(summation: Summation, system: System, terms: Mechanisms, vector: Array) -> Array:
    return held_hessian(Landscape(system, summation, terms), jnp.zeros_like(vector)).times(vector)


_precondition = jax.jit(algebra.solve)

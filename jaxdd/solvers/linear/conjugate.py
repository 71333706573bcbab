"""Preconditioned conjugate gradients that notice when the matrix is not definite."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import while_loop
from jaxdd.solvers.problem import as_int32, dot


class Iterate(NamedTuple):
    """The state of conjugate gradients after an iteration."""

    x: Array
    residual: Array
    change: Array  # of the residual, in the last step
    direction: Array  # of the last step; if `unstable`, the curvature along it is not positive
    size: Array  # of the residual before the last step, in the preconditioner's norm
    first_size: Array
    iterations: Array
    converged: Array
    unstable: Array


def conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    precision: Any,
    max_iterations: int,
) -> Iterate:
    """Solve `times(x) = right` to a relative `precision`, stopping if the matrix is not definite.

    This is the Polak–Ribière form, which allows a preconditioner that is itself iterative.
    """

    def improve(last: Iterate) -> Iterate:
        preconditioned = precondition(last.residual)
        size = dot(preconditioned, last.residual)
        first_size = jnp.where(last.iterations == 0, size, last.first_size)
        direction = preconditioned + dot(preconditioned, last.change) / last.size * last.direction
        image = times(direction)
        curvature = dot(direction, image)
        step = jnp.where(curvature > 0, size / curvature, 0)
        return Iterate(
            x=last.x + step * direction,
            residual=last.residual - step * image,
            change=-step * image,
            direction=direction,
            size=size,
            first_size=first_size,
            iterations=last.iterations + 1,
            converged=size <= precision**2 * first_size,
            unstable=~(curvature > 0) & (size != 0),
        )

    zeros, one, no = jnp.zeros_like(right), jnp.ones((), right.dtype), jnp.bool_(False)
    return while_loop(
        lambda it: ~it.converged & ~it.unstable & (it.iterations < max_iterations),
        improve,
        Iterate(zeros, right, zeros, zeros, one, one, as_int32(0), no, no),
    )

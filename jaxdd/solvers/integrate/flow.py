"""The equation of motion that integrators follow."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdd.solvers.linear import algebra
from jaxdd.solvers.problem import Problem

_LONG_RUN = 1e4  # over the flow's rate


class Moment(NamedTuple):
    """A time, with the flat vector x and its velocity then."""

    t: Array
    x: Array
    velocity: Array


@dataclass(frozen=True)
class Flow:
    """The equation dx/dt = velocity(t, x): a gradient flow, with a mobility law for each entry."""

    velocity: Callable[[Array, Array], Array]
    minus_jacobian: Callable[[Array, Array], Any]  # −∂velocity/∂x at (t, x), a symmetric matrix
    drift: Callable[[Array, Array], Array]  # ∂velocity/∂t at (t, x)
    resolution: Callable[[Array], Array]  # the least change of each entry that rounding allows
    length: Array  # a typical distance between entries
    rate: Array  # at which two entries that far apart relax
    # The slope of each entry's mobility law, which multiplies its row of both derivatives above.
    slopes: Callable[[Array, Array], Array] | None = None
    # The stiffest couplings of `minus_jacobian`; given where using those alone saves time.
    stiff_part: Callable[[Array, Array], Any] | None = None
    # For each entry, a length that replaces `length` in the error allowed, if it is shorter.
    finest: Callable[[Array], Array] | None = None
    has_exact_jacobian: bool = True  # else `minus_jacobian` and `drift` lack some mild terms
    seeks_rest: bool = False  # so the path matters, but not the speeds along it
    is_differentiated: bool = False  # so the steps must suit any small change of the path too

    def implicit_solver(self, t: Array, x: Array, dt: Array) -> Callable[[Array], Array]:
        """Return the function that solves (1 − dt ∂velocity/∂x) y = r for y.

        It gives NaN if `dt` is too long for an unstable mode, and the step is then tried shorter.
        """
        inverse = Linearised(self, t, x).inverse(1 / dt)
        return lambda right: inverse(right) / dt


class Linearised:
    """The Jacobian ∂velocity/∂x of a flow at one moment."""

    def __init__(self, flow: Flow, t: Array, x: Array) -> None:
        self._matrix, self._is_differentiated = flow.minus_jacobian(t, x), flow.is_differentiated
        self.rates = algebra.diagonal(self._matrix)
        self.slopes = jnp.ones_like(x)
        if flow.slopes is not None:
            # One that is held must stay so even in a step that lasts as long as the run has.
            age = lax.stop_gradient(jnp.maximum(t * flow.rate / _LONG_RUN, 1))
            self.slopes = jnp.maximum(flow.slopes(t, x), jnp.finfo(x.dtype).eps ** 0.75 / age)
            # Split between rows and columns, the slopes leave the matrix symmetric.
            self._matrix = algebra.rescaled(self._matrix, jnp.sqrt(self.slopes))

    def inverse(self, shift: Array, precision: float = 1e-5) -> Callable[[Array], Array]:
        """Invert shift − ∂velocity/∂x. That gives NaN if a mode grows faster than `shift`."""
        matrix, root = algebra.shifted(self._matrix, shift), jnp.sqrt(self.slopes)
        if self._is_differentiated and algebra.is_dense(matrix):
            solve = algebra.differentiable_solver(matrix)
        else:
            solve = partial(algebra.solve, algebra.factorise(matrix, precision))
        return lambda right: root * solve(right / root)


def flow_of(problem: Problem) -> Flow:
    """Return the gradient flow of a problem, with a mobility of 1."""
    stiff_part = problem.stiff_part
    return Flow(
        velocity=lambda t, x: -problem.evaluate(x).gradient,
        minus_jacobian=lambda t, x: problem.hessian(x),
        drift=lambda t, x: jnp.zeros_like(t),
        resolution=problem.resolution,
        length=problem.length,
        rate=problem.stiffness,
        stiff_part=None if stiff_part is None else lambda t, x: stiff_part(x),
        seeks_rest=True,
    )

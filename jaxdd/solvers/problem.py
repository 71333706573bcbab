"""What a solver sees of a problem, and what the driver sees of a solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array


class Point(NamedTuple):
    x: Array
    energy: Array
    gradient: Array

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.energy) & jnp.isfinite(self.gradient).all()


@dataclass(frozen=True)
class Problem:
    """An energy of a flat vector x. Entries that cannot move have a zero gradient."""

    evaluate: Callable[[Array], Point]
    hessian: Callable[[Array], Any]
    metric: Callable[[Array], Any]  # positive definite, and as stiff as the Hessian
    max_move: Callable[
        [Array], Array
    ]  # the most that all entries, or each, should change in a step
    resolution: Callable[[Array], Array]  # the least change of each entry that rounding allows
    ran_away: Callable[[Array], Array]
    length: Array  # a typical change of an entry
    stiffness: Array  # a typical curvature
    energy_noise: Array  # rounding error of the energy
    is_dense: bool = True  # else the Hessian is an operator, and the metric sparse
    # A unit vector not to move along; given where inexact sums or solves would drift along it.
    zero_mode: Callable[[Array], Array] | None = None


class Step(NamedTuple):
    point: Point
    memory: Any
    evaluations: Any


@dataclass(frozen=True)
class Solver:
    """A method and its options. Hashable, so that equal solvers share compiled code."""

    # Whether the driver should check the end state for a saddle, and go on downhill from it.
    _leaves_saddles: ClassVar[bool] = False
    # Whether the energies of its points are only estimates, not fit to be reported.
    _estimates_energy: ClassVar[bool] = False

    @property
    def _needs_matrices(self) -> bool:
        """Whether it takes the Hessian only as an array."""
        return False

    def _prefers_matrices(self, n: int, cheap_gradients: bool) -> bool:
        """Where they are affordable. With cheap gradients, one costs about n log n."""
        return True

    def _start(self, problem: Problem, point: Point) -> Any:
        """The memory that the first step begins with."""
        raise NotImplementedError

    def _step(self, problem: Problem, point: Point, memory: Any) -> Step:
        """One step. If there is no way forward, it returns `point` itself."""
        raise NotImplementedError

    def _begins_cycle(self, memory: Any) -> Any:
        """Whether its next step does the costly work that some steps after it will share."""
        return False

    def _set(self, **options: Any) -> None:
        """Store options as their checks returned them: plain, hashable numbers."""
        vars(self).update(options)


def dot(a: Array, b: Array) -> Array:
    # Without the precision, GPUs multiply float32 with fewer digits.
    return jnp.dot(a, b, precision="highest")


def largest(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector), initial=0)


def count(n: Any) -> Array:
    return jnp.asarray(n, jnp.int32)


def lowered(problem: Problem, old: Point, new: Point, least: Array) -> Array:
    """Whether the energy fell by at least `least`.

    Where rounding drowns the difference of the energies, the trapezoid rule on the gradients
    still knows it. This is the approximate Wolfe condition of Hager and Zhang (2005).
    """
    fall = old.energy - new.energy
    from_slopes = dot(old.gradient + new.gradient, old.x - new.x) / 2
    return new.is_finite & (
        jnp.where(jnp.abs(fall) > problem.energy_noise, fall, from_slopes) >= least
    )

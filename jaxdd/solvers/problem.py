"""What a solver sees of a problem, and what the driver sees of a solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.parts import refuse_misspelt_methods
from jaxdd.base.types import PyTree

MOST_WITH_MATRICES = 2048


class Point(NamedTuple):
    """A flat vector x, with the energy and its gradient there."""

    x: Array
    energy: Array
    gradient: Array

    @property
    def velocity(self) -> Array:
        """dx/dt of the gradient flow with a mobility of 1."""
        return -self.gradient

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.energy) & jnp.isfinite(self.gradient).all()


@dataclass(frozen=True)
class Problem:
    """An energy of a flat vector x. Entries that cannot move have a zero gradient.

    Attributes:
        evaluate: from x to its point, which has the fields x, energy and gradient.
        hessian: from x to the matrix.
        metric: from x to a positive definite matrix that is about as stiff as the Hessian.
        max_move: from x to the most that any entry, or each, should change in a step.
        resolution: from x to the least change of each entry that rounding allows.
        length, stiffness: a typical change of an entry, and a typical curvature.
        energy_noise: the rounding error of the energy.
    """

    evaluate: Callable[[Array], Point]
    hessian: Callable[[Array], Any]
    metric: Callable[[Array], Any]
    max_move: Callable[[Array], Array]
    resolution: Callable[[Array], Array]
    ran_away: Callable[[Array], Array]
    length: Array
    stiffness: Array
    energy_noise: Array
    is_dense: bool = True  # else the Hessian is an operator, and the metric sparse
    # A unit vector not to move along; given where inexact sums or solves would drift along it.
    zero_mode: Callable[[Array], Array] | None = None
    size: Array | None = None  # how many entries are no padding; by default all
    # The stiffest couplings of the Hessian, as an operator; given where that saves time.
    stiff_part: Callable[[Array], Any] | None = None
    first_damping: float = 1.0  # of the Hessian; less where the start is known to be near a minimum


class Step(NamedTuple):
    point: Point
    memory: Any
    evaluations: Any


class Solver:
    """The base class of minimisers. Subclass it for a method of your own.

    Its attributes are options: other values compile anew. Its methods are traced by JAX. jaxdd
    decides when it has converged, and keeps the history.

    Attributes:
        leaves_saddles: the end state is checked for a saddle, and the solver restarted below one.
        needs_matrices: the problem's `hessian` and `metric` are to be arrays however large it is.

    Examples:
        >>> class Downhill(dd.Solver):
        ...     def step(self, problem, point, memory):
        ...         return problem.evaluate(point.x - 2 * point.gradient), memory, 1
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> dd.relax(dipole, Downhill()).status
        'converged'
    """

    leaves_saddles = False
    needs_matrices = False
    # Whether the energies of its points are only estimates, not fit to be reported.
    _estimates_energy: ClassVar[bool] = False
    _heeds_max_move: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        refuse_misspelt_methods(cls)

    def init(self, problem: Problem, point: Point) -> PyTree:
        """The memory that the first step begins with.

        Args:
            problem: the energy of a flat vector x, with `evaluate`, `hessian`, `metric` and
                `max_move`.
            point: the start, with `x`, `energy` and `gradient`.

        Returns:
            Any pytree of arrays; by default an empty one.
        """
        return ()

    def step(
        self, problem: Problem, point: Point, memory: PyTree
    ) -> tuple[Point, PyTree, int | Array]:
        """One step downhill.

        Args:
            problem: as for `init`.
            point: where it is.
            memory: from `init`, or from the last step.

        Returns:
            The next point, the new memory, and how many times it called `problem.evaluate`. If
            there is no way forward, the point is `point` itself.
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"

    def _matrix_limit_factor(self) -> float:
        """Return the largest N at which dense matrices pay, as a multiple of the usual limit."""
        return 1

    def _prefers_matrices(self, n: int, cheap_gradients: bool) -> bool:
        """Return whether to use dense matrices where affordable. Cheap gradients cost n log n."""
        return True

    def _restarted(self, problem: Problem, point: Point, memory: Any) -> Any:
        """Return what `init` does, but for parts of the old `memory` that no step will read."""
        return self.init(problem, point)

    def _begins_cycle(self, memory: Any) -> Any:
        """Return whether its next step does costly work that the following steps will share."""
        return False

    def _set(self, **options: Any) -> None:
        """Store options as their checks returned them: plain, hashable numbers."""
        vars(self).update(options)


def takes_matrices(solver: Solver, n: int, cheap_gradients: bool) -> bool:
    """Return whether a solver is to get its Hessians as n×n arrays."""
    is_affordable = n <= solver._matrix_limit_factor() * MOST_WITH_MATRICES
    return solver.needs_matrices or (is_affordable and solver._prefers_matrices(n, cheap_gradients))


def dot(a: Array, b: Array) -> Array:
    # Without the precision, GPUs multiply float32 with fewer digits.
    return jnp.dot(a, b, precision="highest")


def largest(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector), initial=0)


def as_int32(n: Any) -> Array:
    return jnp.asarray(n, jnp.int32)


def lowered(problem: Problem, old: Point, new: Point, least: Array) -> Array:
    """Return whether the energy fell by at least `least`.

    Where rounding drowns the difference of the energies, the trapezoid rule on the gradients
    still knows it. This is the approximate Wolfe condition of Hager and Zhang (2005).
    """
    fall = old.energy - new.energy
    from_slopes = dot(old.gradient + new.gradient, old.x - new.x) / 2
    return new.is_finite & (
        jnp.where(jnp.abs(fall) > problem.energy_noise, fall, from_slopes) >= least
    )

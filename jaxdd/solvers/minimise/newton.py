"""Newton's method with a damped Hessian."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import while_loop
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.minimise.line_search import line_search
from jaxdd.solvers.problem import Point, Problem, Solver, Step

_DAMPING_RATIO = 3


def least_damping(like: Array) -> float:
    """Return enough damping to keep a stable Hessian definite.

    It is needed along zero modes and next to very stiff pairs.
    """
    return float(jnp.finfo(like.dtype).eps) ** 0.4


def damped_hessian(problem: Problem, x: Array, damping: Array) -> tuple[Array, Array]:
    """Return the Cholesky factor of (H + λP)/(1 + λ), and λ.

    λ starts one notch below `damping`, and is raised until the matrix is positive definite.
    Damping with the problem's metric P, not the identity, keeps one unstable close pair from
    freezing everything else.
    """
    hessian, metric = problem.hessian(x), problem.metric(x)

    def raised(state: tuple[Array, Array]) -> tuple[Array, Array]:
        damping = jnp.maximum(_DAMPING_RATIO * state[1], least_damping(x))
        return algebra.factorise((hessian + damping * metric) / (1 + damping)), damping

    return while_loop(
        lambda state: ~algebra.is_definite(state[0]) & (state[1] < 1e8),
        raised,
        (jnp.full_like(hessian, jnp.nan), damping / _DAMPING_RATIO**2),
    )


@dataclass(frozen=True)
class Newton(Solver):
    """Newton's method on the exact Hessian, damped until it leads downhill, with a line search.

    It takes the fewest steps, but factorises an N×N matrix in each.

    Examples:
        >>> dd.relax(dd.random_system(8), dd.Newton()).status
        'converged'
    """

    leaves_saddles = needs_matrices = True

    def init(self, problem: Problem, point: Point) -> Array:
        return jnp.asarray(problem.first_damping, point.x.dtype)

    def step(self, problem: Problem, point: Point, damping: Array) -> Step:
        factor, damping = damped_hessian(problem, point.x, damping)
        direction = -algebra.solve(factor, point.gradient)
        new, evaluations = line_search(problem, point, direction, 1.0, c1=1e-4, c2=0.9)
        return Step(new, damping, evaluations)

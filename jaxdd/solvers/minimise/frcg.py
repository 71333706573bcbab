"""Fletcher–Reeves conjugate gradients."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.checks import positive
from jaxdd.solvers.minimise.line_search import line_search
from jaxdd.solvers.problem import Point, Problem, Solver, Step, dot


class _Memory(NamedTuple):
    direction: Array
    compliance: Array  # the Barzilai–Borwein step, s·s/s·y


@dataclass(frozen=True)
class FRCG(Solver):
    """Fletcher–Reeves conjugate gradients with strong Wolfe steps.

    Args:
        restarts: whether to use Powell's restarts. Without them it is the textbook method, which
            jams on random systems.
        c1: Wolfe's constant for a sufficient fall of the energy.
        c2: Wolfe's constant for the slope; 0 < c1 < c2 < ½.

    Examples:
        >>> dd.relax(dd.random_system(8), dd.FRCG()).status
        'converged'
    """

    restarts: bool = True
    c1: float = 1e-4
    c2: float = 0.1

    def __post_init__(self) -> None:
        self._set(c1=positive("c1", self.c1), c2=positive("c2", self.c2))
        if not self.c1 < self.c2 < 0.5:
            raise ValueError(f"FRCG needs 0 < c1 < c2 < ½, but has c1={self.c1} and c2={self.c2}.")

    def init(self, problem: Problem, point: Point) -> _Memory:
        return _Memory(-point.gradient, 1 / problem.stiffness)

    def step(self, problem: Problem, point: Point, memory: _Memory) -> Step:
        old, direction = point.gradient, memory.direction
        alpha = -memory.compliance * dot(old, direction) / dot(direction, direction)
        new, evaluations = line_search(problem, point, direction, alpha, self.c1, self.c2)

        gradient, move = new.gradient, new.x - point.x
        square, curvature = dot(gradient, gradient), dot(move, gradient - old)
        conjugate = square / dot(old, old) * direction - gradient
        keep = jnp.any(move != 0) & (dot(conjugate, gradient) < 0)
        if self.restarts:
            keep &= jnp.abs(dot(gradient, old)) < 0.2 * square
        compliance = jnp.where(curvature > 0, dot(move, move) / curvature, 1 / problem.stiffness)
        return Step(new, _Memory(jnp.where(keep, conjugate, -gradient), compliance), evaluations)

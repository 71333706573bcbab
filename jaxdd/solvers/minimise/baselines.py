"""Minimisers of jaxopt and optax, stepped by our driver and judged by our stopping test.

They see the problem in units of its typical length and energy, which is their best chance.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from jaxdd.solvers.problem import Point, Problem, Solver, Step, dot


def _energy_unit(problem: Problem) -> Array:
    return problem.stiffness * problem.length**2


def _scaled(problem: Problem) -> Callable[[Array], tuple[Array, Array]]:
    def value_and_grad(z: Array) -> tuple[Array, Array]:
        point, unit = problem.evaluate(z * problem.length), _energy_unit(problem)
        return point.energy / unit, point.gradient * problem.length / unit

    return value_and_grad


def _unscaled(problem: Problem, z: Array, value: Array, gradient: Array) -> Point:
    unit = _energy_unit(problem)
    return Point(z * problem.length, value * unit, gradient * unit / problem.length)


@dataclass(frozen=True)
class Jaxopt(Solver):
    """A minimiser from jaxopt, with its default settings."""

    name: str  # of the class in jaxopt
    _heeds_max_move = False

    def _solver(self, problem: Problem) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt is no longer maintained
            import jaxopt
        return getattr(jaxopt, self.name)(_scaled(problem), value_and_grad=True)

    def init(self, problem: Problem, point: Point) -> Any:
        z = point.x / problem.length
        return z, self._solver(problem).init_state(z)

    def step(self, problem: Problem, point: Point, memory: Any) -> Step:
        z, state = self._solver(problem).update(*memory)
        evaluations = state.num_grad_eval - memory[1].num_grad_eval
        return Step(_unscaled(problem, z, state.value, state.grad), (z, state), evaluations)


@dataclass(frozen=True)
class OptaxLBFGS(Solver):
    """The L-BFGS of optax, with its default settings."""

    _heeds_max_move = False

    def init(self, problem: Problem, point: Point) -> Any:
        import optax

        z = point.x / problem.length
        return z, optax.lbfgs().init(z)

    def step(self, problem: Problem, point: Point, memory: Any) -> Step:
        import optax

        value_and_grad = _scaled(problem)

        @jax.custom_jvp
        def value(z: Array) -> Array:
            return value_and_grad(z)[0]

        @value.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            energy, gradient = value_and_grad(*primals)
            return energy, dot(gradient, *tangents)

        (z, state), unit = memory, _energy_unit(problem)
        energy, gradient = point.energy / unit, point.gradient * problem.length / unit
        move, state = optax.lbfgs().update(
            gradient, state, z, value=energy, grad=gradient, value_fn=value
        )
        search = state[-1]
        new = _unscaled(problem, z + move, search.value, search.grad)
        return Step(new, (z + move, state), search.info.num_linesearch_steps)

"""What time integrators share: the flow they follow, and step-size control."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.checks import positive
from jaxdd.base.trees import select
from jaxdd.solvers.problem import Point, Problem, Solver, Step, count, largest

_MAX_REJECTIONS = 50

# Near rest, an error that is small against the spacing is still large against the motion, and
# would keep stiff pairs rattling. So it must also be this small against the step's own move.
_ERROR_PER_MOVE = 0.02


@dataclass(frozen=True)
class Flow:
    """dx/dt = velocity(t, x)."""

    velocity: Callable[[Array, Array], Array]
    length: Array
    resolution: Callable[[Array], Array]


class Attempt(NamedTuple):
    move: Array
    error: Array
    evaluations: Array


class Advance(NamedTuple):
    move: Array
    dt: Array
    next_dt: Array
    accepted: Array
    evaluations: Array
    rejections: Array


@dataclass(frozen=True)
class Integrator(Solver):
    """A method that follows the gradient flow."""

    step_error: float = 1e-6
    _error_order: ClassVar[int]  # the error estimate goes as dt to this power

    def __post_init__(self) -> None:
        self._set(step_error=positive("step_error", self.step_error))

    def _attempt(self, flow: Flow, t: Array, x: Array, velocity: Array, dt: Array) -> Attempt:
        raise NotImplementedError

    def _advance(self, flow: Flow, t: Array, x: Array, velocity: Array, dt: Array) -> Advance:
        """One step of at most `dt`, shortened until its error is small enough."""

        def retry(last: Advance) -> Advance:
            dt = last.next_dt
            move, error, evaluations = self._attempt(flow, t, x, velocity, dt)
            allowed = jnp.minimum(self.step_error * flow.length, _ERROR_PER_MOVE * largest(move))
            excess = largest(error / (allowed + flow.resolution(x)))
            excess = jnp.where(jnp.isfinite(move + error).all(), excess, jnp.inf)
            growth = jnp.clip(0.9 * excess ** (-1 / self._error_order), 0.2, 5.0)
            evaluations += last.evaluations
            return Advance(move, dt, dt * growth, excess <= 1, evaluations, last.rejections + 1)

        first = Advance(jnp.zeros_like(x), dt, dt, jnp.bool_(False), count(0), count(-1))
        return lax.while_loop(
            lambda a: ~a.accepted & (a.rejections < _MAX_REJECTIONS), retry, first
        )

    def _start(self, problem: Problem, point: Point) -> Array:
        return 1e-3 / problem.stiffness

    def _step(self, problem: Problem, point: Point, dt: Array) -> Step:
        flow = Flow(lambda t, x: -problem.evaluate(x).gradient, problem.length, problem.resolution)
        dt = jnp.minimum(dt, problem.max_move(point.x) / largest(point.gradient))
        advance = self._advance(flow, jnp.zeros_like(dt), point.x, -point.gradient, dt)
        new = select(advance.accepted, problem.evaluate(point.x + advance.move), point)
        return Step(new, advance.next_dt, advance.evaluations + 1)

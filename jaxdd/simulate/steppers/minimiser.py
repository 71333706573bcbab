"""Steps downhill by a solver, whose path has no meaning and takes no time."""

from dataclasses import dataclass
from typing import Any, ClassVar, cast

import jax.numpy as jnp
from jax import Array

from jaxdd.results.status import Status
from jaxdd.simulate.run import Run, Stepper
from jaxdd.simulate.state import State
from jaxdd.solvers.minimise import cycles, driver
from jaxdd.solvers.problem import Point


@dataclass(frozen=True)
class Minimiser(Stepper):
    """The stepper that goes downhill to a state of rest with any `Solver`, its `method`.

    A state's `now` is the solver's point, and its `memory` the rest of the driver's state, whose
    status tells the protocol whether the minimisation has ended.
    """

    driven_by: ClassVar[Any] = driver  # the module whose `begin` and `iterate` it calls

    def start(self, run: Run) -> tuple[Point, driver.State]:
        problem = run.landscape.problem(run.level(run.zero))
        return _taken_apart(self.driven_by.begin(self.method, problem, run.origin))

    def advance(self, run: Run, state: State, iteration: Array) -> State:
        before = state.memory._replace(point=state.now)
        problem, tol = run.control.minimisation(run, state)
        steps_left = run.inputs.max_steps - (state.steps - before.steps)
        after = self.driven_by.iterate(
            self.method, problem, driver.Limits(tol, steps_left), before, iteration
        )
        now, memory = _taken_apart(after)
        return state._replace(
            now=now,
            memory=memory,
            is_stale=jnp.bool_(False),
            steps=state.steps + (after.steps - before.steps),
            evaluations=state.evaluations + (after.evaluations - before.evaluations),
        )

    def may_react(self, state: State) -> Array:
        return state.memory.status != Status.NOT_FINITE

    def after_jump(self, state: State, is_touched: Array, energy: Array) -> driver.State:
        return driver.unevaluated(state.memory)


@dataclass(frozen=True)
class CycleMinimiser(Minimiser):
    """The same steps of `PLBFGS`, but a whole cycle of them in an iteration, as suits a GPU.

    Only the state after each cycle is seen, so it can keep no history and locate no event.
    """

    driven_by: ClassVar[Any] = cycles


def _taken_apart(state: driver.State) -> tuple[Point, driver.State]:
    return state.point, state._replace(point=cast(Any, None))

"""The relaxation of one system."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.model.load import load_energy
from jaxdd.model.slip import Slip
from jaxdd.model.system import System
from jaxdd.simulate.glide import Glide
from jaxdd.simulate.job import Job
from jaxdd.simulate.results import History, Relaxation
from jaxdd.solvers import driver
from jaxdd.solvers.methods import name_of
from jaxdd.solvers.problem import Point, Solver, largest
from jaxdd.solvers.recorder import in_order

DEFAULT_TOL = -1.0  # stands for the default, so that giving a tolerance compiles nothing again


class RelaxTask(NamedTuple):
    system: System
    stress: Array
    tol: Array
    max_steps: Array


@dataclass(frozen=True)
class RelaxJob(Job):
    solver: Solver
    history: int

    def begin(self, slip: Slip, task: RelaxTask) -> driver.State:
        glide = Glide(task.system, slip)
        x = jnp.zeros_like(task.system.positions[:, 0])
        places = max(self.history - 1, 0)
        return driver.begin(
            self.solver, glide.problem(task.stress), x, _limits(glide, task), places
        )

    def advance(
        self, slip: Slip, task: RelaxTask, state: driver.State, budget: Array
    ) -> tuple[driver.State, Array]:
        if len(state.point.x) == 0:
            return state._replace(status=jnp.zeros_like(state.status)), jnp.bool_(True)
        glide = Glide(task.system, slip)
        problem = glide.problem(task.stress)
        state = driver.advance(self.solver, problem, _limits(glide, task), state, budget)
        return state, driver.is_finished(state)

    def result(self, slip: Slip, task: RelaxTask, state: driver.State) -> Relaxation:
        system, glide = task.system, Glide(task.system, slip)
        work_at_start = load_energy(system.positions, system.burgers, task.stress)

        def observe(point: Point) -> dict[str, Array]:
            speeds = jnp.abs(point.gradient)
            return {
                "positions": glide.positions(point.x),
                "energy": point.energy + work_at_start,
                "max_force": jnp.where(jnp.isnan(speeds).any(), jnp.nan, largest(speeds)),
                "mean_speed": speeds.sum() / jnp.maximum(glide.free.sum(dtype=speeds.dtype), 1),
            }

        history = None
        if state.record is not None:
            steps, (points, cost) = in_order(
                state.record, state.steps, (state.point, state.evaluations)
            )
            history = History._of(steps=steps, force_evaluations=cost, **jax.vmap(observe)(points))
        end = observe(state.point)
        return Relaxation._of(
            system=system._with(positions=end["positions"]),
            start_positions=system.positions,
            energy=end["energy"],
            max_force=end["max_force"],
            _status=state.status,
            steps=state.steps,
            force_evaluations=state.evaluations,
            history=history,
            stress=task.stress,
            tol=_limits(glide, task).tol,
            max_steps=task.max_steps,
            method=name_of(self.solver),
        )


def _limits(glide: Glide, task: RelaxTask) -> driver.Limits:
    relative = 1e-7 if task.tol.dtype == jnp.float64 else 1e-3
    tol = jnp.where(task.tol == DEFAULT_TOL, relative * glide.scales.force, task.tol)
    return driver.Limits(tol, task.max_steps)

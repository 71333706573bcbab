"""The relaxation of one system."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import when
from jaxdd.model.load import load_energy
from jaxdd.model.slip import Slip
from jaxdd.model.system import System
from jaxdd.simulate.glide import Glide
from jaxdd.simulate.job import Job, Run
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

    def apply(self, slip: Slip, task: RelaxTask) -> Run:
        return _RelaxRun(self, slip, task)


class _RelaxRun(Run):
    def __init__(self, job: RelaxJob, slip: Slip, task: RelaxTask) -> None:
        self.job, self.task = job, task
        self.glide = Glide(task.system, slip)
        self.problem = self.glide.problem(self.glide.load(task.stress))
        tol = jnp.where(task.tol == DEFAULT_TOL, self.glide.default_tol, task.tol)
        self.limits = driver.Limits(tol, task.max_steps)

    def begin(self) -> driver.State:
        x = jnp.zeros_like(self.task.system.positions[:, 0])
        places = max(self.job.history - 1, 0)
        return driver.begin(self.job.solver, self.problem, x, self.limits, places)

    def advance(self, state: driver.State, budget: Array) -> tuple[driver.State, Array]:
        state = driver.advance(self.job.solver, self.problem, self.limits, state, budget)
        return state, driver.is_finished(state)

    def result(self, state: driver.State) -> Relaxation:
        task, end = self.task, self._observe(self._exact(state.point))
        return Relaxation._of(
            system=task.system._with(positions=end["positions"]),
            start_positions=task.system.positions,
            energy=end["energy"],
            max_force=end["max_force"],
            _status=state.status,
            steps=state.steps,
            force_evaluations=state.evaluations,
            history=self._history(state),
            stress=task.stress,
            tol=self.limits.tol,
            max_steps=task.max_steps,
            method=name_of(self.job.solver),
        )

    def _history(self, state: driver.State) -> History | None:
        if state.record is None:
            return None
        steps, (points, cost) = in_order(
            state.record, state.steps, (state.point, state.evaluations)
        )
        if self.job.solver._estimates_energy:
            # Only the last chunk's result is read.
            points = when(driver.is_finished(state), lambda: lax.map(self._exact, points), points)
        return History._of(steps=steps, force_evaluations=cost, **jax.vmap(self._observe)(points))

    def _exact(self, point: Point) -> Point:
        if not self.job.solver._estimates_energy or len(point.x) == 0:
            return point
        return point._replace(energy=self.problem.evaluate(point.x).energy)

    def _observe(self, point: Point) -> dict[str, Array]:
        system, speeds = self.task.system, jnp.abs(point.gradient)
        return {
            "positions": self.glide.positions(point.x),
            "energy": point.energy
            + load_energy(system.positions, system.burgers, self.task.stress),
            "max_force": jnp.where(point.is_finite, largest(speeds), jnp.nan),
            "mean_speed": self.glide.mean_speed(speeds),
        }

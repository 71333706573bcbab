"""The relaxation of one system."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import when
from jaxdd.base.derivatives import differentiable_if, without_derivative
from jaxdd.elasticity.load import load_energy
from jaxdd.elasticity.slip import Slip
from jaxdd.elasticity.system import System, sum_for
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.simulate.equilibrium import Conditions, equilibrium, factorise_at_rest
from jaxdd.simulate.glide import Glide, keeps_matrices
from jaxdd.simulate.job import Job, Run
from jaxdd.simulate.results import History, Relaxation
from jaxdd.solvers import driver
from jaxdd.solvers.methods import name_of
from jaxdd.solvers.problem import Point, largest
from jaxdd.solvers.recorder import in_order

DEFAULT_TOL = -1.0  # stands for the default, so that giving a tolerance compiles nothing again


class RelaxTask(NamedTuple):
    system: System
    stress: Array
    tol: Array
    max_steps: Array
    mechanisms: tuple[Mechanism, ...] = ()


@dataclass(frozen=True)
class RelaxJob(Job):
    history: int

    def apply(self, slip: Slip, task: RelaxTask) -> Run:
        return _RelaxRun(self, slip, task)

    def numbers_kept(self, task: RelaxTask) -> int:
        return (task.system.positions.shape[-2] + 2) * (7 + 2 * self.history)

    def settings(self) -> dict[str, Any]:
        return {"method": name_of(self.solver), "history": self.history}

    def leaving_a_trail(self, task: RelaxTask) -> Job:
        return self

    def retrace(self, slip: Slip, task: RelaxTask, found: Relaxation) -> tuple[Relaxation, Array]:
        run = _RelaxRun(self, slip, task)
        moves = (found.system.positions - found.start_positions) * run.glide.directions
        x = lax.stop_gradient(moves.sum(axis=1))
        conditions = Conditions(task.system, task.stress, task.mechanisms)
        factor, is_minimum = factorise_at_rest(slip, lax.stop_gradient(conditions), x)
        valid = found.converged & is_minimum
        x = differentiable_if(valid, equilibrium(slip, conditions, x, factor))
        end = run._observe(run.problem.evaluate(x))
        retraced = without_derivative(found, task)._with(
            system=task.system._with(positions=end["positions"]),
            energy=differentiable_if(valid, end["energy"]),
            **run._settings(),
        )
        return retraced, valid


class _RelaxRun(Run):
    def __init__(self, job: RelaxJob, slip: Slip, task: RelaxTask) -> None:
        self.job, self.task = job, task
        dense = keeps_matrices(task.system, job.solver, task.mechanisms)
        self.glide = Glide(task.system, slip, task.mechanisms, dense=dense)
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
            energy=end["energy"],
            max_force=end["max_force"],
            _status=state.status,
            steps=state.steps,
            force_evaluations=state.evaluations,
            history=self._history(state),
            method=name_of(self.job.solver),
            sum_used=sum_for(task.system),
            **self._settings(),
        )

    def _settings(self) -> dict[str, Any]:
        return {
            "start_positions": self.task.system.positions,
            "stress": self.task.stress,
            "tol": self.limits.tol,
            "max_steps": self.task.max_steps,
            "mechanisms": tuple(mechanism._recorded() for mechanism in self.task.mechanisms),
        }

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

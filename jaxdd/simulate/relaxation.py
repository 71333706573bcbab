"""The relaxation of one system."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.derivatives import differentiable_if, without_derivative
from jaxdd.elasticity.load import load_energy
from jaxdd.elasticity.summation import Summation
from jaxdd.elasticity.system import System
from jaxdd.mechanisms.roles import Mechanisms, recorded
from jaxdd.simulate.equilibrium import Conditions, equilibrium, factorise_at_rest
from jaxdd.simulate.glide import Glide
from jaxdd.simulate.job import Job, Program, Run, with_size
from jaxdd.simulate.results import History, Relaxation
from jaxdd.simulate.tables import Entry, Tables, history_entry, history_in_order
from jaxdd.solvers import driver
from jaxdd.solvers.methods import name_of
from jaxdd.solvers.problem import largest

DEFAULT_TOL = -1.0  # stands for the default, so that giving a tolerance compiles nothing again


class RelaxTask(NamedTuple):
    system: System
    stress: Array
    tol: Array
    max_steps: Array
    mechanisms: Mechanisms = ()


class _Inputs(NamedTuple):
    system: System
    stress: Array
    tol: Array
    max_steps: Array
    mechanisms: Mechanisms
    places: Any  # of the history, but for its last


class RelaxRun(Run):
    def __init__(self, program: Program, inputs: _Inputs) -> None:
        super().__init__(program, inputs)
        system, dense = inputs.system, program.is_dense
        self.glide = Glide(system, program.summation, inputs.mechanisms, dense=dense)
        self.problem = self.glide.problem(self.glide.load(inputs.stress))
        tol = jnp.where(inputs.tol == DEFAULT_TOL, self.glide.default_tol, inputs.tol)
        self.limits = driver.Limits(tol, inputs.max_steps)
        self.energy_of_load = load_energy(system.positions, system.burgers, inputs.stress)

    def begin(self) -> driver.State:
        return driver.begin(self.solver, self.problem, jnp.zeros_like(self.glide.unit))

    def turn(self, state: driver.State, number: Array) -> driver.State:
        return driver.turn(self.solver, self.problem, self.limits, state, number)

    def entries(self, before: driver.State, after: driver.State) -> dict[str, Entry]:
        point, is_new = after.point, driver.has_new_point(before, after)
        entry = history_entry(after.steps, self.inputs.places, is_new, after.status >= 0)
        energy = driver.exact_energy(self.solver, self.problem, point, entry.is_due)
        entry.columns.update(
            force_evaluations=after.evaluations,
            energy=energy + self.energy_of_load,
            mean_speed=self.glide.mean_speed(point.gradient),
            max_force=jnp.where(point.is_finite, largest(point.gradient), jnp.nan),
            positions=self.glide.positions(point.x),
        )
        return {"history": entry}

    def summary(self, state: driver.State) -> dict[str, Any]:
        return {"status": state.status, "tol": self.limits.tol}


@dataclass(frozen=True)
class RelaxJob(Job):
    def inputs(self, task: RelaxTask, size: int, rows: dict[str, int] | None = None) -> _Inputs:
        places = np.int32(self.rooms(task)["history"] - 1)
        return _Inputs(with_size(task.system, size), *task[1:], places)

    def rooms(self, task: RelaxTask) -> dict[str, int]:
        return {"history": max(self.history, 1)}

    def result(self, task: RelaxTask, summary: dict[str, Any], found: Tables) -> Relaxation:
        table, history = found["history"], None
        end = {name: column[-1, ...] for name, column in table.items()}
        if self.history:
            table = history_in_order(table)
            fields = {name: table[name] for name in History._leaves if name in table}
            history = History._of(steps=table["index"], **fields)
        return Relaxation._of(
            system=task.system._with(positions=end["positions"]),
            energy=end["energy"],
            max_force=end["max_force"],
            _status=summary["status"],
            steps=end["index"],
            force_evaluations=end["force_evaluations"],
            history=history,
            method=name_of(self.solver),
            sum_used=self.sum_used,
            **_settings(task, summary["tol"]),
        )

    def numbers_kept(self, task: RelaxTask) -> int:
        return (task.system.positions.shape[-2] + 2) * (7 + 2 * self.history)

    def settings(self) -> dict[str, Any]:
        return {"method": name_of(self.solver), "history": self.history}

    def taped(self, task: RelaxTask) -> Job:
        return self

    def adjoint(
        self, summation: Summation, task: RelaxTask, found: Relaxation
    ) -> tuple[Relaxation, Array]:
        run = self.whole_run(summation, task)
        moves = (found.system.positions - found.start_positions) * run.glide.directions
        x = lax.stop_gradient(moves.sum(axis=1))
        conditions = Conditions(task.system, task.stress, task.mechanisms)
        factor, is_minimum = factorise_at_rest(summation, lax.stop_gradient(conditions), x)
        valid = found.converged & is_minimum
        x = differentiable_if(valid, equilibrium(summation, conditions, x, factor))
        energy = run.problem.evaluate(x).energy + run.energy_of_load
        return without_derivative(found, task)._with(
            system=task.system._with(positions=run.glide.positions(x)),
            energy=differentiable_if(valid, energy),
            **_settings(task, run.limits.tol),
        ), valid


def _settings(task: RelaxTask, tol: Array) -> dict[str, Any]:
    return {
        "start_positions": task.system.positions,
        "stress": task.stress,
        "tol": tol,
        "max_steps": task.max_steps,
        "mechanisms": tuple(map(recorded, task.mechanisms)),
    }

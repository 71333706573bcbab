"""The protocol of `relax`: one minimisation under a constant stress."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxdd.results.status import Status
from jaxdd.simulate.protocols.escape import after_escape, may_escape
from jaxdd.simulate.run import LoadControl, Run
from jaxdd.simulate.state import State
from jaxdd.simulate.tables import Entry, history_entry
from jaxdd.solvers.minimise import driver
from jaxdd.solvers.problem import Problem, as_int32, largest

DEFAULT_TOL = -1.0  # stands for the default, so that giving a tolerance compiles nothing again


class ConstantStress(LoadControl):
    """All of the stress is the load's prestress, and τ is 0. Its stepper is a `Minimiser`.

    In an open cell, it lets go of clusters that are driven off. Its progress marks their slots.
    """

    tol: Array
    _problem: Problem  # once it is prepared
    _leaves = ("tol",)

    def prepared(self, run: Run) -> Self:
        landscape = run.landscape
        problem = landscape.problem(run.level(run.zero))
        if lets_go := may_escape(landscape, run.program.summation.slip):
            problem = replace(problem, ran_away=lambda x: jnp.bool_(False))  # `judged` decides that
        tol = jnp.where(self.tol == DEFAULT_TOL, landscape.default_tol, self.tol)
        return self._with(tol=tol, _problem=problem, removes_dislocations=lets_go)

    def start(self, run: Run) -> Array | None:
        return jnp.zeros_like(run.landscape.moving) if self.removes_dislocations else None

    def stress(self, run: Run, state: State) -> Array:
        return run.zero

    def minimisation(self, run: Run, state: State) -> tuple[Problem, Array]:
        return self._problem, self.tol

    def judged(self, run: Run, state: State) -> State:
        if self.removes_dislocations:
            state = after_escape(run, state)
        return state._replace(status=jnp.maximum(state.memory.status, as_int32(Status.RUNNING)))

    def entries(self, run: Run, before: State, after: State) -> dict[str, Entry]:
        point, is_new = after.now, driver.has_new_point(before.memory, after.memory)
        entry = history_entry(
            after.steps, run.inputs.saving.history_rows, is_new, after.status >= 0
        )
        energy = driver.exact_energy(run.stepper.method, self._problem, point, entry.is_due)
        columns = {
            "force_evaluations": after.evaluations,
            "energy": energy + run.load.energy_offset(run.zero),
            "mean_speed": run.landscape.mean_speed(point.gradient),
            "max_force": jnp.where(point.is_finite, largest(point.gradient), jnp.nan),
            "positions": run.landscape.positions(point.x),
        }
        return {"history": entry._replace(columns=entry.columns | columns)}

    def summary(self, run: Run, state: State) -> dict[str, Any]:
        return {"tol": self.tol} | (
            {"escaped": state.progress} if self.removes_dislocations else {}
        )

"""The relaxation of one system."""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.derivatives import differentiable_if, without_derivative
from jaxdd.base.trees import resized
from jaxdd.elasticity.cells.surface import has_surface
from jaxdd.loading.uniform import load_energy
from jaxdd.mechanisms.roles import Mechanisms, having, recorded
from jaxdd.model.system import System
from jaxdd.results.logs import reactions_in
from jaxdd.results.relaxation import History, Relaxation
from jaxdd.results.report import Fact, Position
from jaxdd.simulate.departures import (
    Departures,
    after_escape,
    after_events,
    before_any,
    log_entries,
    summary_of,
)
from jaxdd.simulate.equilibrium import Conditions, equilibrium, factorise_at_rest
from jaxdd.simulate.escape import may_escape, without
from jaxdd.simulate.exited import crystal_at
from jaxdd.simulate.glide import Glide
from jaxdd.simulate.job import Job, Program, Report, Run, with_size
from jaxdd.simulate.loaded import Configuration
from jaxdd.simulate.tables import Entry, Tables, history_entry, history_in_order, latest
from jaxdd.solvers.methods import name_of
from jaxdd.solvers.minimise import driver
from jaxdd.solvers.problem import largest
from jaxdd.sums.choice import Summation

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


class _State(NamedTuple):
    relaxation: driver.State
    departures: Departures | None

    @property
    def status(self) -> Array:
        return self.relaxation.status


class RelaxRun(Run):
    def __init__(self, program: Program, inputs: _Inputs) -> None:
        super().__init__(program, inputs)
        self._use(inputs.system, None)
        tol = jnp.where(inputs.tol == DEFAULT_TOL, self.glide.default_tol, inputs.tol)
        self.limits = driver.Limits(tol, inputs.max_steps)
        self.energy_of_load = load_energy(
            inputs.system.positions, inputs.system.burgers, inputs.stress
        )

    def _use(self, system: System, like: Glide | None) -> None:
        program, inputs = self.program, self.inputs
        self.glide: Glide = Glide(
            system, program.summation, inputs.mechanisms, None, like, program.is_dense
        )
        self.load = self.glide.load(inputs.stress)
        self.problem = self.glide.problem(self.load)
        self.lets_go = may_escape(self.glide, program.summation.slip) and len(self.load) > 2
        if self.lets_go:  # `after_escape` then judges those that run away
            self.problem = replace(self.problem, ran_away=lambda x: jnp.bool_(False))

    def on(self, crystal: Configuration) -> Self:
        """This run, after some dislocations have left."""
        run, system = copy.copy(self), self.inputs.system
        run._use(system._with(positions=crystal.positions, burgers=crystal.burgers), self.glide)
        run.energy_of_load -= jnp.sum(self.inputs.stress * crystal.swept)
        return run

    def _as_in(self, state: _State) -> Self:
        return self.on(state.departures.crystal) if state.departures else self

    def energy_at(self, x: Array) -> Array:
        return self.problem.evaluate(x).energy + self.energy_of_load

    def begin(self) -> _State:
        first = driver.begin(self.solver, self.problem, jnp.zeros_like(self.glide.unit))
        return _State(first, before_any(self.inputs.system, self.inputs.mechanisms, self.lets_go))

    def turn(self, state: _State, number: Array) -> _State:
        run, stress = self._as_in(state), self.inputs.stress
        moved = driver.turn(self.solver, run.problem, self.limits, state.relaxation, number)
        departures = state.departures
        if departures and having(self.inputs.mechanisms, "next_event"):
            shear = 1 - jnp.eye(2, dtype=stress.dtype)
            moved, departures = after_events(
                moved,
                departures,
                run.glide,
                self.inputs.mechanisms,
                (stress[0, 1], shear, self.glide.default_area()),
                lambda crystal: self.on(crystal).energy_at(jnp.zeros_like(run.load)),
            )
        if departures and self.lets_go:
            moved, departures = after_escape(moved, departures, run.glide, run.load)
        return _State(moved, departures)

    def entries(self, before: _State, after: _State) -> dict[str, Entry]:
        run, (old, new) = self._as_in(after), (before.relaxation, after.relaxation)
        point, is_new = new.point, driver.has_new_point(old, new)
        entry = history_entry(new.steps, self.inputs.places, is_new, new.status >= 0)
        energy = driver.exact_energy(self.solver, run.problem, point, entry.is_due)
        entry.columns.update(
            force_evaluations=new.evaluations,
            energy=energy + run.energy_of_load,
            mean_speed=run.glide.mean_speed(point.gradient),
            max_force=jnp.where(point.is_finite, largest(point.gradient), jnp.nan),
            positions=run.glide.positions(point.x),
        )
        return {"history": entry} | log_entries(before.departures, after.departures)

    def summary(self, state: _State) -> dict[str, Any]:
        return {"status": state.status, "tol": self.limits.tol} | summary_of(state.departures)


@dataclass(frozen=True)
class RelaxJob(Job):
    def inputs(self, task: RelaxTask, size: int, rows: dict[str, int] | None = None) -> _Inputs:
        places = np.int32(self.rooms(task)["history"] - 1)
        return _Inputs(with_size(task.system, size), *task[1:], places)

    def rooms(self, task: RelaxTask) -> dict[str, int]:
        rooms, slots = {"history": max(self.history, 1)}, task.system.positions.shape[-2]
        return rooms | ({"reactions": slots} if having(task.mechanisms, "next_event") else {})

    def result(self, task: RelaxTask, summary: dict[str, Any], found: Tables) -> Relaxation:
        table, history = found["history"], None
        end = {name: column[-1, ...] for name, column in table.items()}
        if self.history:
            table = history_in_order(table)
            fields = {name: table[name] for name in History._leaves if name in table}
            history = History._of(steps=table["index"], **fields)
        reactions, first = reactions_in(summary, found), task.system.burgers
        burgers = resized(summary.get("burgers", first), len(first))
        return Relaxation._of(
            system=task.system._with(positions=end["positions"], burgers=burgers),
            reactions=reactions,
            start_burgers=first,
            escaped=resized(summary.get("escaped", np.zeros(len(first), bool)), len(first)),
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

    def position(self, task: RelaxTask, report: Report) -> Position:
        steps, force = latest(report.buffers["history"], "index", "max_force")
        return Position(None, int(steps), [Fact("max_force", "largest force", force, "D b")])

    def numbers_kept(self, task: RelaxTask) -> int:
        log = 14 * self.rooms(task).get("reactions", 0)
        return (task.system.positions.shape[-2] + 2) * (10 + 2 * self.history) + log

    def settings(self) -> dict[str, Any]:
        return {"method": name_of(self.solver), "history": self.history}

    def taped(self, task: RelaxTask) -> Job | str:
        for each in having(task.mechanisms, "next_event"):
            if not each._events_have_derivative:
                return f"A relaxation with {each} has no derivative."
        return self

    def adjoint(
        self, summation: Summation, task: RelaxTask, found: Relaxation
    ) -> tuple[Relaxation, Array]:
        run = self.whole_run(summation, task)
        moves = (found.system.positions - found.start_positions) * run.glide.directions
        x = lax.stop_gradient(moves.sum(axis=1))
        if has_surface(task.system.cell) or run.lets_go:
            afar = run.glide.moves(x) * found.escaped[:, None]
            run = run.on(without(crystal_at(run.glide, x), afar, found.escaped))
            x *= run.glide.moving
        conditions = Conditions(run.glide.system, task.stress, task.mechanisms)
        factor, is_minimum = factorise_at_rest(summation, lax.stop_gradient(conditions), x)
        valid = found.converged & is_minimum
        x = differentiable_if(valid, equilibrium(summation, conditions, x, factor))
        return without_derivative(found, task)._with(
            system=run.glide.at(x),
            energy=differentiable_if(valid, run.energy_at(x)),
            start_burgers=task.system.burgers,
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

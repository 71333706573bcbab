"""Linearly implicit steps: a few stages that all solve with one matrix."""

from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.solvers.integrate.flow import Flow, Linearised, Moment
from jaxdd.solvers.integrate.integrator import Attempt, Integrator
from jaxdd.solvers.integrate.tableaus import RODAS3, STABILISED_W, Tableau
from jaxdd.solvers.problem import as_int32, dot, largest

_ERROR_PER_GAP = 0.05


class _Stages(NamedTuple):
    stages: Array
    move: Array  # to the next one's place
    velocity: Array  # there
    done: Array


@dataclass(frozen=True)
class LinearlyImplicit(Integrator):
    """A Rosenbrock method with the given coefficients."""

    tableau: Tableau = RODAS3
    _is_explicit = False

    def _predicts(self) -> bool:
        return self.tableau.predicts

    def _error_order(self) -> int:
        return self.tableau.error_order

    def _safety(self) -> float:
        # The longer steps of fourth order are harder to foresee.
        return 0.9 if self.tableau.error_order == 3 else 0.8

    def _prepare(self, flow: Flow, now: Moment) -> Linearised:
        return Linearised(flow, now.t, now.x)

    def _allowed_error(self, flow: Flow, local: Linearised, move: Array) -> Array:
        # Stiffness goes as 1/gap², so this keeps a close pair from jumping past each other.
        gap = jnp.sqrt(flow.rate / jnp.abs(local.rates))
        return flow.length * jnp.minimum(self.tableau.slack * self.step_error, _ERROR_PER_GAP * gap)

    def _solve_precision(self, flow: Flow) -> float:
        """Return the precision of iterative solves: well below a step's error over its move."""
        return min(0.005 * self.step_error ** (2 / 3), 1e-3)

    def _attempt(self, flow: Flow, now: Moment, local: Linearised, dt: Array) -> Attempt:
        return self._stages(flow, now, local, dt, None)[0]

    def _attempt_until(
        self, flow: Flow, now: Moment, local: Linearised, dt: Array, t_end: Array
    ) -> tuple[Attempt, Array]:
        return self._stages(flow, now, local, dt, t_end)

    def _stages(
        self, flow: Flow, now: Moment, local: Linearised, dt: Array, t_end: Array | None
    ) -> tuple[Attempt, Array]:
        """Try one step. If `t_end` is given, also return the velocity at its end."""
        method, gammas = self.tableau, self.tableau.gammas
        is_new_place = [row.any() for row in np.diff(method.places, axis=0)]
        evaluations = as_int32(sum(is_new_place[:-1]))
        is_new_place[-1] = t_end is not None
        fractions, drifts = (method.places[1:] @ gammas).sum(axis=1), gammas.sum(axis=1)
        table = np.column_stack(
            [method.places[1:], method.memories, fractions, drifts, is_new_place]
        )
        errors, n = jnp.asarray(method.errors, dt.dtype), len(method.errors)
        # A step too long for an unstable mode has no Cholesky factor, and so is rejected.
        solve = local.inverse(1 / (method.gamma * dt), self._solve_precision(flow))
        drift = dt * local.slopes * flow.drift(now.t, now.x)

        # In reverse mode, working out the forces again is quicker than keeping their parts.
        velocity_at = jax.checkpoint(flow.velocity, prevent_cse=False)

        def with_stage(last: _Stages, row: Array) -> _Stages:
            place, memory, share = row[:n], row[n : 2 * n], row[-2]
            stage = solve(last.velocity + dot(memory, last.stages) / dt + share * drift)
            stages = jnp.where(jnp.arange(n)[:, None] == last.done, stage[None], last.stages)
            return _Stages(stages, dot(place, stages), last.velocity, last.done + 1)

        def with_stage_and_velocity(last: _Stages, row: Array) -> tuple[_Stages, None]:
            found, t = with_stage(last, row), now.t + row[-3] * dt
            t = t if t_end is None else jnp.where(found.done == n, t_end, t)
            moved = partial(velocity_at, t, now.x + found.move)
            if all(is_new_place[start:stop]):
                return found._replace(velocity=moved()), None
            return found._replace(
                velocity=lax.cond(row[-1] > 0, moved, lambda: last.velocity)
            ), None

        # The stages that need forces are a loop, to compile those once.
        start, stop = is_new_place.index(True), n - is_new_place[::-1].index(True)
        rows = jnp.asarray(table, dt.dtype)
        found = _Stages(jnp.zeros((n, len(now.x)), dt.dtype), now.x, now.velocity, as_int32(0))
        found = reduce(with_stage, rows[:start], found)
        found = lax.scan(with_stage_and_velocity, found, rows[start:stop])[0]
        stages, move, velocity, _ = reduce(with_stage, rows[stop:], found)
        error = dot(errors, stages)
        if flow.seeks_rest and self.dt is None:
            # A step that jumps back across a saddle can be shorter than the error allowed.
            rounding = 16 * jnp.sum(jnp.abs(now.velocity) * flow.resolution(now.x))
            error = jnp.where(dot(move, now.velocity) < -rounding, jnp.inf, error)
        mean = dot(jnp.asarray(method.means, dt.dtype), stages)
        return Attempt(move, error, evaluations, mean), velocity


@dataclass(frozen=True)
class ShortSteps(LinearlyImplicit):
    """A method that needs only the stiff part of the Hessian.

    Its error is also held small against its move, or the modes that it leaves out would rattle.
    """

    tableau: Tableau = STABILISED_W

    def _allowed_error(self, flow: Flow, local: Linearised, move: Array) -> Array:
        usual = super()._allowed_error(flow, local, move)
        return jnp.minimum(usual, self._error_per_move * largest(move))

    def _solve_precision(self, flow: Flow) -> float:
        if flow.is_differentiated:
            return super()._solve_precision(flow)
        return min(0.25 * self.step_error ** (2 / 3), 1e-3)

"""The result of `relax`."""

from typing import Any

import numpy as np
from jax import Array

from jaxdd.base.host import beside_its_data
from jaxdd.base.trees import Frozen, numpy_for
from jaxdd.model.system import System
from jaxdd.results.earlier import cell_before
from jaxdd.results.logs import Reactions
from jaxdd.results.outcome import Outcome, row_of, saved_state
from jaxdd.results.report import Fact
from jaxdd.results.status import Status


class History(Frozen):
    """Evenly spaced steps of a relaxation, first and last included.

    The arrays have the length R that was asked for; the last step is repeated to fill them.

    Attributes:
        steps: (R,), the number of each step.
        force_evaluations: (R,), up to then.
        energy: (R,), in Db².
        mean_speed: (R,), that the forces would give, in Db/B.
        max_force: (R,), the largest glide force, in Db.
        positions: (R, N, 2), in b.

    Examples:
        >>> dd.relax(dd.random_system(8), history=50).history.positions.shape
        (50, 8, 2)
    """

    steps: Array
    force_evaluations: Array
    energy: Array
    mean_speed: Array
    max_force: Array
    positions: Array
    _leaves = ("steps", "force_evaluations", "energy", "mean_speed", "max_force", "positions")

    def __repr__(self) -> str:
        return f"History({', '.join(self._leaves)}; shape {np.shape(self.steps)})"


class Relaxation(Outcome):
    """The result of `relax`.

    For an ensemble, each array has a leading member axis, and `result[i]` is one member.

    Attributes:
        system: the final state, with unwrapped positions. One that has left has an empty slot,
            whose position shows where.
        status: why it ended, in words. `converged` and `yielded` are flags for two of those.
        start_positions: (N, 2), where the dislocations began, in b.
        start_burgers: (N, 2), their Burgers vectors then, in b.
        energy: that of `system` under `stress`, with the load's term for any that have left, in
            Db².
        max_force: the largest glide force on a free dislocation, in Db.
        escaped: (N,) of bool, true for those that were driven off into an open direction.
        steps: the steps taken.
        force_evaluations: the sums of the forces that those took. Hessians are not counted.
        sum_used: how the pairs were summed, "direct", "ewald" or "multipole".
        history: a `History`, if one was asked for; else None.
        reactions: with a surface or boundaries that absorb, the `Reactions` that log the exits;
            else None.
        method: its name, or the solver with its options.
        stress: the applied tensor, in D.
        tol: the tolerance of the force, in Db.
        max_steps: the most steps allowed.
        mechanisms: those of the run.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> result = dd.relax(dipole)
        >>> print(result.status, result.system.positions.round(2).tolist(), result.escaped)
        converged [[4.0, 3.0], [1.0, 0.0]] [False False]
    """

    start_positions: Array
    energy: Array
    max_force: Array
    steps: Array
    force_evaluations: Array
    history: History | None
    reactions: Reactions | None
    start_burgers: Array
    escaped: Array
    stress: Array
    tol: Array
    max_steps: Array
    method: str
    _leaves = (
        *("system", "start_positions", "energy", "max_force", "_status", "steps"),
        *("force_evaluations", "history", "stress", "tol", "max_steps", "mechanisms"),
        *("reactions", "start_burgers", "escaped", "_used_fast_sum"),
    )
    _static = ("method", "_expects_fast_sum")
    _is_loading = False

    @property
    @beside_its_data
    def converged(self) -> Array:
        """Whether `max_force` came below `tol`: a flag, or one for each member."""
        return self._status == int(Status.CONVERGED)

    def _last_load(self, xp: Any) -> Array:
        return xp.asarray(self.stress)

    def _facts(self) -> list[Fact]:
        escaped = np.asarray(self.escaped).sum(axis=-1)
        left = 0 if self.reactions is None else self.reactions.count
        facts = [
            Fact("energy", "energy", self.energy, "D b^2"),
            Fact("max_force", "largest force", self.max_force, "D b"),
        ]
        if escaped.any():
            facts.append(Fact("escaped", "dislocations that escaped", escaped))
        if np.asarray(left).any():
            facts.append(Fact("exits", "dislocations that left", left))
        return [*facts, Fact("steps", "steps", self.steps)]

    def _saved_state(self, number: int) -> System | None:
        if self.history is None:
            return None
        xp, positions = numpy_for(self), row_of(self.history.positions, number)
        has_arrived = xp.all(positions == xp.asarray(self.system.positions), axis=-1, keepdims=True)
        burgers = xp.where(has_arrived, self.system.burgers, self.start_burgers)
        state = self.system._with(positions=positions, burgers=burgers)
        if state.cell._state and (log := self.reactions) is not None:
            is_still_there = xp.any(burgers != 0, axis=-1)
            is_later = xp.take_along_axis(is_still_there, xp.asarray(log.slots)[..., 0], axis=-1)
            state = state._with(cell=cell_before(self, is_later))
        if state.glide is None:
            return state
        # One that is gone at the end has shown its plane by its path.
        stays = xp.asarray(self.system.burgers).any(axis=-1, keepdims=True)
        path = xp.asarray(self.system.positions) - xp.asarray(self.start_positions)
        return state._with(glide=xp.where(stays, state.glide, path))

    def _load_at(self, number: int | None) -> tuple[Any, Any]:
        return self.stress, 0.0

    def _saved_states(self) -> list[tuple[dict[str, Any], System]]:
        if self.history is None:
            return []
        steps, rows = np.unique(self.history.steps, return_index=True)
        return [
            ({"step": step}, saved_state(self, row))
            for step, row in zip(steps.tolist(), rows.tolist(), strict=True)
        ]

"""What all results share, and that of a relaxation."""

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jax import Array

import jaxdd
from jaxdd.base.errors import TracedValueError
from jaxdd.base.host import beside_its_data
from jaxdd.base.trees import Frozen, is_traced, numpy_for
from jaxdd.base.types import Index
from jaxdd.elasticity.system import (
    System,
    count_members,
    pick_members,
    with_units_of,
)
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.simulate.logs import Reactions, trimmed
from jaxdd.simulate.report import Fact, as_html, as_line, counted, system_in_words
from jaxdd.simulate.status import Status, for_people, has_yielded, in_words

if TYPE_CHECKING:
    import xarray


class Outcome(Frozen):
    """The end of a run: of one system, or with a leading member axis of an ensemble."""

    system: System
    mechanisms: tuple[Mechanism, ...]
    method: str
    sum_used: str
    _status: Array

    @property
    def status(self) -> str | np.ndarray:
        """Why the run ended, in words: a string, or an array of them for an ensemble."""
        if is_traced(self._status):
            raise TracedValueError(
                "status is text, so read it after jit or vmap has returned the result."
            )
        return in_words(self._status)

    @property
    def yielded(self) -> Array:
        """Whether the load made the motion endless: a flag, or one for each member."""
        xp = numpy_for(self)
        codes, burgers = xp.asarray(self._status), xp.asarray(self.system.burgers)
        return has_yielded(codes, self._last_load(xp), burgers)

    def to_xarray(self, *, physical: bool = False) -> "xarray.Dataset":
        """The result as labelled arrays, with the variables of its NetCDF file.

        Args:
            physical: convert to µm, MPa, ns and so on. That needs a material.

        Returns:
            A dataset whose dimensions include `member`, `dislocation` and `record`.

        Examples:
            >>> result = dd.relax(dd.random_ensemble(4, 8))
            >>> result.to_xarray().positions.dims
            ('member', 'dislocation', 'axis')
        """
        return jaxdd.open_dataset(self, physical=physical)

    def _last_load(self, xp: Any) -> Array:
        raise NotImplementedError

    def _facts(self) -> list[Fact]:
        raise NotImplementedError

    def _saved_states(self) -> list[tuple[dict[str, Any], System]]:
        raise NotImplementedError

    @beside_its_data
    def __getitem__(self, index: Index) -> Self:
        picked = pick_members(self, self.system.members, index)
        return picked._with(system=with_units_of(self.system, picked.system))

    def __iter__(self) -> Iterator[Self]:
        return (self[member] for member in range(count_members(self, self.system.members)))

    def _report(self) -> tuple[np.ndarray, list[Fact]] | None:
        """How each member ended, and the figures to show; None if the arrays cannot be read."""
        try:
            return verdicts_of(self), self._facts()
        except (TypeError, ValueError, IndexError):  # traced, or filled with something else by JAX
            return None

    @beside_its_data
    def __repr__(self) -> str:
        if (report := self._report()) is None:
            return f"{type(self).__name__}(…)"
        verdicts, facts = report
        return f"{type(self).__name__}({counted(verdicts)}; {as_line(facts, self.system.material)})"

    @beside_its_data
    def _repr_html_(self) -> str | None:
        if (report := self._report()) is None:
            return None
        settings = {
            "System": system_in_words(self.system),
            "Protocol": textwrap.shorten(getattr(self, "protocol", ""), 600, placeholder=" …"),
            "Method": self.method,
            "Mechanisms": ", ".join(each.label or type(each).__name__ for each in self.mechanisms),
        }
        return as_html(type(self).__name__, *report, self.system.material, settings)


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
        sum_used: how the pairs were summed, "direct" or "ewald".
        history: a `History`, if one was asked for; else None.
        reactions: with a surface or boundaries that absorb, the `Reactions` that log the exits;
            else None.
        method: its name, or the solver with its options.
        stress: the applied (2, 2) tensor, in D.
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
        *("reactions", "start_burgers", "escaped"),
    )
    _static = ("method", "sum_used")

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
        return [
            Fact("energy", "energy", self.energy, "D b^2"),
            Fact("max_force", "largest force", self.max_force, "D b"),
            *[Fact("escaped", "dislocations that escaped", escaped)] * bool(escaped.any()),
            *[Fact("exits", "dislocations that left", left)] * bool(np.asarray(left).any()),
            Fact("steps", "steps", self.steps),
        ]

    def _saved_states(self) -> list[tuple[dict[str, Any], System]]:
        if self.history is None:
            return []
        steps, places = np.unique(self.history.steps, return_index=True)

        def state(positions: np.ndarray) -> System:
            has_arrived = np.all(positions == self.system.positions, axis=1, keepdims=True)
            burgers = np.where(has_arrived, self.system.burgers, self.start_burgers)
            return self.system._with(positions=positions, burgers=burgers)

        return [
            ({"step": step}, state(positions))
            for step, positions in zip(
                steps.tolist(), np.asarray(self.history.positions)[places], strict=True
            )
        ]


def verdicts_of(result: Outcome) -> np.ndarray:
    """How each member ended, in words for people."""
    return for_people(result.status, result.yielded, not isinstance(result, Relaxation))


def saved_states(result: Outcome) -> list[tuple[dict[str, Any], System]]:
    """The states along one run, each once, with the step or the time and stress of each."""
    return result._saved_states()


def with_trimmed_logs(result: Any) -> Any:
    logs = {name: getattr(result, name, None) for name in ("events", "reactions")}
    return result._with(**{name: trimmed(log) for name, log in logs.items() if log is not None})

"""What a relaxation returns."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from jax import Array

from jaxdd.base.trees import Frozen, is_traced
from jaxdd.model.cells import describe
from jaxdd.model.system import System, count_members, pick_members
from jaxdd.solvers.status import WORDS, Status


class Outcome(Frozen):
    """The end of a run: of one system, or with a leading member axis of an ensemble."""

    system: System
    _status: Array

    @property
    def status(self) -> Any:
        """Why the run ended, in words: a string, or an array of them for an ensemble."""
        if is_traced(self._status):
            raise TypeError("status is text, so read it after jit or vmap has returned the result.")
        codes = np.asarray(self._status)
        words = [WORDS[Status(code)] for code in codes.flat]
        return np.array(words).reshape(codes.shape) if codes.ndim else words[0]

    def __getitem__(self, index: Any) -> Self:
        return pick_members(self, self.system.members, index)

    def __iter__(self) -> Iterator[Self]:
        return (self[member] for member in range(count_members(self, self.system.members)))

    def _summary(self, *fields: str) -> str:
        try:
            status = self.status
        except (TypeError, ValueError):  # traced, or filled with something else by JAX
            return f"{type(self).__name__}(…)"
        if not isinstance(status, str):
            counts = Counter(status.ravel().tolist()).most_common()
            status = ", ".join(f"{n} {words}" for words, n in counts)
        values = ", ".join(f"{name}={describe(getattr(self, name))}" for name in fields)
        return f"{type(self).__name__}({status}; {values})"


class History(Frozen):
    """Evenly spaced steps of a relaxation, first and last included.

    The arrays have the length that was asked for; the last step is repeated to fill them.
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
    """The result of `relax`. For an ensemble, `result[i]` is that of one member.

    Attributes:
        system: the final state, with unwrapped positions.
        start_positions: where the dislocations began.
        energy: that of `system` under `stress`.
        max_force: the largest glide force on a free dislocation.
        converged, status: whether `max_force` came below `tol`, and why the run ended.
        steps, force_evaluations: the work done.
        history: a `History`, if one was asked for.
        method, stress, tol, max_steps: the settings.
    """

    start_positions: Array
    energy: Array
    max_force: Array
    steps: Array
    force_evaluations: Array
    history: History | None
    stress: Array
    tol: Array
    max_steps: Array
    method: str
    _leaves = (
        *("system", "start_positions", "energy", "max_force", "_status", "steps"),
        *("force_evaluations", "history", "stress", "tol", "max_steps"),
    )
    _static = ("method",)

    @property
    def converged(self) -> Array:
        return self._status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        return self._summary("energy", "max_force", "steps")

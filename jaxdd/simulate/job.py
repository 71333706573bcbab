"""A run of one system that can pause, so that cores and devices can share out many."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxdd.model.slip import Slip


@dataclass(frozen=True)
class Job:
    """The settings that shape the compiled code.

    Its methods take a `task`: a pytree of all that may differ between members, with a `system`.
    """

    def begin(self, slip: Slip, task: Any) -> Any:
        """The state before the first step."""
        raise NotImplementedError

    def advance(self, slip: Slip, task: Any, state: Any, budget: Array) -> tuple[Any, Array]:
        """The state after up to `budget` more steps, and whether the run has ended."""
        raise NotImplementedError

    def result(self, slip: Slip, task: Any, state: Any) -> Any:
        raise NotImplementedError

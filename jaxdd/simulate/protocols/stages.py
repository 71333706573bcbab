"""The two stages of a relaxation in mixed precision: one in float32, and its finish in float64.

Only the glide distances and the counts pass between them. So the finish has the slip planes
and the pinned dislocations of the start to the last digit, and it alone decides the status.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.trees import Tree, select
from jaxdd.results.status import Status
from jaxdd.simulate.protocols.constant_stress import ConstantStress
from jaxdd.simulate.run import LoadControl, Run
from jaxdd.simulate.state import State
from jaxdd.simulate.tables import Entry
from jaxdd.solvers.problem import Problem

_DAMPING_NEAR_A_MINIMUM = 1e-3


class Rough(NamedTuple):
    """Marks the stage in float32."""


class HeadStart(NamedTuple):
    """Where the stage in float32 has ended, and what that took."""

    x: Array
    steps: Array
    evaluations: Array


class Stage(LoadControl):
    """The protocol of `relax`, for one of the two stages."""

    whole: ConstantStress
    stage: Rough | HeadStart
    _leaves = ("whole", "stage")

    def prepared(self, run: Run) -> Self:
        if isinstance(self.stage, Rough):
            # It lets no cluster go, but ends there and leaves that to the finish.
            problem = run.landscape.problem(run.level(run.zero))
            tol = jnp.maximum(self.whole.tol, run.landscape.default_tol)
            return self._with(whole=self.whole._with(tol=tol, _problem=problem))
        whole = self.whole.prepared(run)
        return self._with(whole=whole, removes_dislocations=whole.removes_dislocations)

    def start(self, run: Run) -> Any:
        return self.whole.start(run)

    def before_step(self, run: Run, state: State) -> State:
        if isinstance(self.stage, Rough):
            return state
        x, steps, evaluations = select(
            state.evaluations == 0,
            self.stage,
            HeadStart(state.now.x, state.steps, state.evaluations),
        )
        return state._replace(now=state.now._replace(x=x), steps=steps, evaluations=evaluations)

    def stress(self, run: Run, state: State) -> Array:
        return self.whole.stress(run, state)

    def minimisation(self, run: Run, state: State) -> tuple[Problem, Array]:
        problem, tol = self.whole.minimisation(run, state)
        if isinstance(self.stage, HeadStart):
            problem = replace(problem, first_damping=_DAMPING_NEAR_A_MINIMUM)
        return problem, tol

    def judged(self, run: Run, state: State) -> State:
        return self.whole.judged(run, state)

    def entries(self, run: Run, before: State, after: State) -> dict[str, Entry]:
        return self.whole.entries(run, before, after)

    def summary(self, run: Run, state: State) -> dict[str, Any]:
        if isinstance(self.stage, HeadStart):
            return self.whole.summary(run, state)
        # What float32 cannot hold, float64 may, so the finish then begins at the start.
        x = jnp.where(state.status == Status.NOT_FINITE, 0, state.now.x)
        return {"head_start": HeadStart(x, state.steps, state.evaluations)}


def in_float32(tree: Tree) -> Tree:
    """Round all real and complex numbers of a tree to single precision."""
    with np.errstate(over="ignore"):
        return _converted(tree, {"float64": np.float32, "complex128": np.complex64})


def in_float64(tree: Tree) -> Tree:
    return _converted(tree, {"float32": np.float64})


def _converted(tree: Tree, kinds: dict[str, Any]) -> Tree:
    def converted(leaf: Any) -> Any:
        kind = kinds.get(str(getattr(leaf, "dtype", "")))
        return leaf if kind is None else leaf.astype(kind)

    return jax.tree.map(converted, tree)

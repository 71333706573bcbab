"""The gradient of any function of runs, against differences over a ladder of steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdd.base.checks import positive
from jaxdd.base.types import Number, Numbers
from jaxdd.execution.run import collecting_results

_STEPS = tuple(10.0**-k for k in range(1, 7))


@dataclass(frozen=True)
class GradientCheck:
    """The result of `check_gradient`. All slopes are along one random direction.

    Attributes:
        slope: by the gradient.
        steps: (S,), relative to the size of each number.
        differences: (S,), the central difference over each step.
        events_changed: (S,), whether the runs to its two sides had other events than those between.
        tolerance: the relative error that passes.
    """

    slope: float
    steps: np.ndarray
    differences: np.ndarray
    events_changed: np.ndarray
    tolerance: float

    @property
    def errors(self) -> np.ndarray:
        """(S,), the gap between each difference and the slope, relative to the larger."""
        size = np.maximum(np.abs(self.differences), abs(self.slope))
        return np.abs(self.differences - self.slope) / np.where(size == 0, 1, size)

    @property
    def passed(self) -> bool:
        """Whether the differences over two steps in a row agree with the slope."""
        agrees = self.errors <= self.tolerance
        return bool(np.any(agrees[1:] & agrees[:-1]))

    def __repr__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        if not self.passed and self.events_changed.all():
            verdict = "is undecided, since every step changed the events"
        rows = zip(self.steps, self.differences, self.errors, self.events_changed, strict=True)
        lines = [
            f"  {step:7.0e}  {found:14.7g}  {error:7.1e}  {'changed' if changed else 'same'}"
            for step, found, error, changed in rows
        ]
        head = f"  {'step':>7}  {'difference':>14}  {'error':>7}  events"
        return "\n".join(
            [f"Gradient check {verdict}; the slope is {self.slope:.7g}.", head, *lines]
        )


def check_gradient(
    function: Callable[..., Number],
    at: object,
    *,
    steps: Numbers = _STEPS,
    tolerance: float = 1e-2,
    seed: int = 0,
) -> GradientCheck:
    """Compare `jax.grad` of a function with central differences, and watch the events of its runs.

    All numbers change at once, along a random direction. A wide step meets curvature and other
    events, and a narrow one the error of the integration, so look for a plateau between them.

    Args:
        function: from `at` to one number. It may make any runs; inside `jit`, their events are not
            seen.
        at: a number, an array, or any pytree of those.
        steps: relative to the root mean square of each array, or to 1 if that is zero.
        tolerance: the relative error that passes.
        seed: of the direction.

    Returns:
        The `slope`, the `differences`, their `errors`, where `events_changed`, and if it `passed`.

    Examples:
        >>> pair = dd.System([[5, 0], [0, 0]], [[1, 0], [1, 0]])
        >>> dd.check_gradient(lambda core: dd.energy(pair.replace(core=core)), 1.0).passed
        True
    """
    steps, tolerance = positive("steps", steps, per_member=True), positive("tolerance", tolerance)
    if np.size(steps) < 2:
        raise ValueError("steps must be two or more, since one may agree by chance.")
    random = np.random.default_rng(seed)
    at = jax.tree.map(lambda leaf: 1.0 * leaf, at)  # whole numbers have no derivative

    def random_change(leaf: Any) -> Any:
        """Return a random change of an array, of about the array's own size."""
        # Changes of one size and opposite signs would cancel where two slopes are equal.
        signs, shape = random.choice([-1, 1], np.shape(leaf)), np.shape(leaf)
        return _size(leaf) * signs * (random.uniform(0.5, 1, shape) if flat.size > 1 else 1)

    flat = ravel_pytree(at)[0]
    direction = jax.tree.map(random_change, at)
    slope = float(ravel_pytree(jax.grad(function)(at))[0] @ ravel_pytree(direction)[0])

    def evaluated(step: float) -> tuple[float, list[Any]]:
        with collecting_results() as results:
            value = function(jax.tree.map(lambda leaf, move: leaf + step * move, at, direction))
        return float(value), [_events_of(each) for each in results]

    usual, sides = evaluated(0.0)[1], [(evaluated(each), evaluated(-each)) for each in steps]
    differences = np.array([above[0] - below[0] for above, below in sides]) / (2 * steps)
    changed = np.array([not above[1] == usual == below[1] for above, below in sides])
    return GradientCheck(slope, steps, differences, changed, tolerance)


def _size(leaf: Any) -> float:
    numbers = np.asarray(leaf, float)
    numbers = numbers[np.isfinite(numbers)]
    return float(np.sqrt(np.mean(numbers**2))) if numbers.any() else 1.0


def _events_of(result: Any) -> list[Any]:
    """Return what happened in a run, whatever the order: its status, avalanches and reactions."""
    found = [np.ravel(result.status).tolist()]
    if (avalanches := getattr(result, "events", None)) is not None:
        found.append(np.ravel(avalanches.count).tolist())
    if (log := result.reactions) is not None:
        kinds = np.atleast_2d(np.asarray(log.mechanism) + 1j * np.asarray(log.source))
        found.append([np.sort(row[row.real >= 0]).tolist() for row in kinds])
    return found

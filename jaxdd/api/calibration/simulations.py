"""The runs that a fit asks for: each is made once, and kept in a run folder if there is one."""

import contextlib
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdd.api.calibration.experiment import Experiment
from jaxdd.api.calibration.parameters import with_values, worded
from jaxdd.execution.progress import is_watched
from jaxdd.io.atomic import write_text
from jaxdd.io.nesting import from_json
from jaxdd.results.evolution import Evolution

DIFFERENCE_STEP = 0.15  # of a parameter's logarithm; wide, to see events come and go
_DIGITS = 4  # so that a fit that resumes on another machine asks for the same runs
_GRADIENT = "gradient.json"


class UnusableValuesError(ValueError):
    """No crystal has these values, or its test does not reach its end."""


class Simulations:
    """The experiments, simulated at any *point*: the logarithms of the parameters over the first.

    The intervals of all experiments lie along one axis.
    """

    def __init__(
        self,
        experiments: Sequence[Experiment],
        first: Mapping[str, float],
        folder: Path | None,
        client: Any,
        say: Callable[[str], None] | None,
    ) -> None:
        self._experiments, self._first = experiments, first
        self._folder, self._client, self._say = folder, client, say
        self._known: dict[tuple[float, ...], np.ndarray] = {}
        self.measured = np.concatenate([each.measured.mean(axis=0) for each in experiments])

    @property
    def count(self) -> int:
        """How many points have been simulated."""
        return len(self._known)

    def values(self, point: np.ndarray) -> dict[str, float]:
        scaled = np.exp(point) * list(self._first.values())
        return {
            name: float(f"{v:.{_DIGITS}g}") for name, v in zip(self._first, scaled, strict=True)
        }

    def _folder_of(self, number: int, values: Mapping[str, float]) -> Path | None:
        name = ",".join(f"{name}={value:g}" for name, value in sorted(values.items()))
        return self._folder and self._folder / f"experiment-{number}" / name

    def _run(self, number: int, values: Mapping[str, float]) -> Evolution:
        experiment = self._experiments[number]
        try:
            crystal, mobility = with_values(experiment.crystal, values)
        except ValueError as error:
            raise UnusableValuesError(
                f"There is no crystal with {worded(values)}: {error}"
            ) from None
        options = {"folder": self._folder_of(number, values), "client": self._client}
        progress = self._say is not None and is_watched()
        run = experiment._run(crystal, mobility=mobility, progress=progress, **options)
        if not np.all(run.finished):
            why = ", ".join(sorted(set(np.asarray(run.status)[~np.asarray(run.finished)])))
            raise UnusableValuesError(f"With {worded(values)}, the test does not end: {why}.")
        return run

    def means(self, point: np.ndarray) -> np.ndarray:
        """Return the (members, intervals) mean stresses, in MPa."""
        values = self.values(point)
        if (key := tuple(values.values())) not in self._known:
            means = [each._means(self._run(k, values)) for k, each in enumerate(self._experiments)]
            self._known[key] = np.hstack(means)
            if self._say:
                misfit = self.misfit(point) ** 0.5
                self._say(f"Run {self.count}: {worded(values)}; off by {misfit:.3g} MPa")
        return self._known[key]

    def misfit(self, point: np.ndarray) -> float:
        """Return the mean square of the residuals, in MPa²."""
        return float(np.mean((self.means(point).mean(axis=0) - self.measured) ** 2))

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Return the (members, intervals, parameters) slopes, by differences with common seeds."""

        def along(direction: np.ndarray) -> np.ndarray:
            sides, error = {0.0: self.means(point)}, None
            for step in -DIFFERENCE_STEP, DIFFERENCE_STEP:
                try:
                    sides[step] = self.means(point + step * direction)
                except UnusableValuesError as unusable:  # the other side will do
                    error = unusable
            if error and len(sides) == 1:
                raise error
            return (sides[max(sides)] - sides[min(sides)]) / (max(sides) - min(sides))

        return np.stack([along(direction) for direction in np.eye(len(point))], axis=-1)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """Return the gradient of `misfit` along the members' paths; NaN if one of them has none."""
        self.means(point)  # whose run folders prove that a stored gradient is of these crystals
        values, total = self.values(point), np.zeros(len(point))
        for number, each in enumerate(self._experiments):
            slopes = self._stored_gradient(number, values)
            total += each.measured.shape[1] * np.array([slopes[name] for name in values])
        return total / len(self.measured)

    def _stored_gradient(self, number: int, values: Mapping[str, float]) -> dict[str, float]:
        experiment, folder = self._experiments[number], self._folder_of(number, values)
        data = [experiment.strains.tolist(), experiment.measured.mean(axis=0).tolist()]
        if folder:
            # One that is missing, damaged or of other data is merely worked out again.
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                stored = from_json((folder / _GRADIENT).read_bytes())
                if stored["data"] == data:
                    return {name: float(stored["by_logarithm"][name]) for name in values}

        def misfit(logarithms: dict[str, Any]) -> Any:
            scaled = {name: values[name] * jnp.exp(each) for name, each in logarithms.items()}
            crystal, mobility = with_values(experiment.crystal, scaled)
            return experiment.misfit(experiment._run(crystal, mobility=mobility))

        found = jax.tree.map(float, jax.grad(misfit)(dict.fromkeys(values, 0.0)))
        if folder:
            write_text(folder / _GRADIENT, json.dumps({"data": data, "by_logarithm": found}))
        return found

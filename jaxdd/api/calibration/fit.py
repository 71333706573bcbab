"""`calibrate`, and its result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdd.analysis.estimates import Estimate, ensemble_mean
from jaxdd.analysis.least_squares import LARGEST_ERROR, Specimens
from jaxdd.api.calibration.experiment import Experiment
from jaxdd.api.calibration.parameters import first_values, unit_of
from jaxdd.api.calibration.search import Found, by_optax, gauss_newton, search
from jaxdd.api.calibration.simulations import Simulations
from jaxdd.base.checks import whole_number
from jaxdd.base.types import FilePath, Quantity
from jaxdd.base.warning import warn_user
from jaxdd.execution.progress import say

if TYPE_CHECKING:
    from distributed import Client
    from optax import GradientTransformation


@dataclass(frozen=True, eq=False)
class Calibration:
    """The result of `calibrate`. Print it for a table.

    Attributes:
        values: of each parameter, by name, in its unit.
        errors: their standard errors; infinity for those that are undetermined.
        units: such as "MPa".
        undetermined: the parameters of which the curves say too little. Their values mean nothing.
        correlation: (P, P), of the errors, in the order of `values`; NaN where undetermined.
        misfit: the root mean square of the residuals over the intervals, in MPa.
        converged: whether the best values are within a fraction of their errors from these.
        doubts: sentences on why the fit is not to be trusted; none if it is.
        experiments: as they were given.
        simulated: for each, the members' mean stress over its intervals with its error, in MPa.
        runs: how many sets of values were simulated.
    """

    values: dict[str, float]
    errors: dict[str, float]
    units: dict[str, str]
    undetermined: tuple[str, ...]
    correlation: np.ndarray
    misfit: float
    converged: bool
    doubts: tuple[str, ...]
    experiments: tuple[Experiment, ...]
    simulated: tuple[Estimate, ...]
    runs: int

    @property
    def quantities(self) -> dict[str, str]:
        """The values as text such as "51.2 MPa", which `Crystal.replace` and `Material` take."""
        return {name: f"{value:g} {self.units[name]}" for name, value in self.values.items()}

    def __repr__(self) -> str:
        width, lines = max(map(len, self.values)), []
        for name, text in self.quantities.items():
            left = f" by these curves; left at {text}" if name in self.undetermined else ""
            lines.append(f"{name:{width}}  {with_error(self, name)}{left}")
        lines.append(f"The fit is off by {self.misfit:.3g} MPa, after {self.runs} runs.")
        return "\n".join([*lines, *self.doubts])


def with_error(fit: Calibration, name: str) -> str:
    """Word a fitted parameter as "58.3 ± 2.5 MPa", or as "undetermined"."""
    value, error = fit.values[name], fit.errors[name]
    if name in fit.undetermined:
        return "undetermined"
    decimals = max(1 - int(np.floor(np.log10(max(error, 1e-3 * value)))), 0)
    return f"{value:.{decimals}f} ± {error:.{decimals}f} {fit.units[name]}"


def calibrate(
    experiments: Experiment | Sequence[Experiment],
    parameters: Sequence[str] | Mapping[str, Quantity | None],
    *,
    optimiser: "GradientTransformation | None" = None,
    max_iterations: int = 30,
    folder: FilePath | None = None,
    client: "Client | str | None" = None,
    progress: bool = False,
) -> Calibration:
    """Fit parameters of a crystal to measured curves, and say how well the curves determine each.

    Every run uses the crystal's own seeds. It warns if there are doubts about the fit.

    Args:
        experiments: one, or several that share the parameters, such as tests at two rates. Their
            crystals must have equally many members.
        parameters: their names, to start from the values of the first crystal; or a dictionary of
            the values to start from. Each is the material's "drag", or an argument of `Crystal`
            that is one number with a unit, such as "source_strength".
        optimiser: one of optax, such as `optax.adam(0.05)`. It is given the logarithms of the
            parameters, and the gradient of the misfit along the members' paths. By default the
            steps are Gauss–Newton's, with slopes by differences, which is quicker for a few.
        max_iterations: give up after so many steps.
        folder: keep every run there. The same call again resumes the fit.
        client: run on the workers of this `dask.distributed.Client`, or of a scheduler's address.
        progress: print a line for each run.

    Returns:
        The `values` with their `errors`, and the names of those that are `undetermined`.

    Examples:
        >>> crystal = dd.Crystal("aluminium", "0.4 µm", members=4)
        >>> curve = dd.MeasuredCurve([0, 0.002, 0.004], [0, 52, 54])
        >>> test = dd.Experiment(crystal, dd.Shear("2000 /s", to_strain=0.004), curve)
        >>> fit = dd.calibrate(test, ["source_strength"])
        >>> print(fit.converged, 40 < fit.values["source_strength"] < 80)
        True True
    """
    fit = fitted(experiments, parameters, optimiser, max_iterations, folder, client, progress)
    for doubt in fit.doubts:
        warn_user(doubt)
    return fit


def fitted(
    experiments: Any,
    parameters: Any,
    optimiser: Any,
    max_iterations: int,
    folder: FilePath | None,
    client: Any,
    progress: bool,
) -> Calibration:
    """Fit as `calibrate` does, but leave it to the caller to tell of doubts."""
    tests = _checked(experiments)
    first = first_values(tests[0].crystal, parameters, by_gradient=optimiser is not None)
    steps, start = whole_number("max_iterations", max_iterations, least=0), np.zeros(len(first))
    path = None if folder is None else Path(folder)
    runs = Simulations(tests, first, path, client, say if progress else None)
    advance = gauss_newton(runs) if optimiser is None else by_optax(runs, optimiser, start)
    specimens = [Specimens(each.measured, each._noise, not each.macroscopic) for each in tests]
    return _calibration(tests, runs, search(runs, specimens, start, advance, steps))


def _checked(given: Any) -> tuple[Experiment, ...]:
    experiments = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not (experiments and all(isinstance(each, Experiment) for each in experiments)):
        raise TypeError(f"experiments must be one Experiment or a list of them, not {given!r:.60}.")
    if len(counts := {each.crystal.system.members for each in experiments}) > 1:
        raise ValueError(f"The crystals must have equally many members, but have {counts}.")
    return experiments


def _calibration(tests: tuple[Experiment, ...], runs: Simulations, found: Found) -> Calibration:
    values, regression = runs.values(found.point), found.regression
    relative = np.sqrt(np.diag(regression.covariance))
    is_known = regression.is_free & (relative <= LARGEST_ERROR)
    errors = np.where(is_known, relative * list(values.values()), np.inf)
    scales = np.where(is_known & (relative > 0), relative, np.nan)
    ends = np.cumsum([each.measured.shape[1] for each in tests])
    return Calibration(
        values=values,
        errors=dict(zip(values, errors.tolist(), strict=True)),
        units={name: unit_of(name) for name in values},
        undetermined=tuple(name for name, known in zip(values, is_known, strict=True) if not known),
        correlation=regression.covariance / np.outer(scales, scales),
        misfit=runs.misfit(found.point) ** 0.5,
        converged=found.converged,
        doubts=_doubts(found),
        experiments=tests,
        simulated=tuple(map(ensemble_mean, np.hsplit(runs.means(found.point), ends[:-1]))),
        runs=runs.count,
    )


def _doubts(found: Found) -> tuple[str, ...]:
    doubts, regression = [], found.regression
    if not regression.is_free.any():
        doubts.append(
            "The curves determine none of the parameters here. Start from values at which the "
            "crystal yields within the test, or add members."
        )
    if not found.converged:
        doubts.append(
            "The fit has not converged. Allow more iterations, add members, or check whether a "
            "parameter has met a limit, such as a spread of a third of its strength."
        )
    if regression.excess > 1 and regression.is_free.any():
        doubts.append(
            "The model does not describe the curves: it misses them by "
            f"{regression.excess**0.5:.1f} times what scatter explains. The errors are widened by "
            "that factor."
        )
    return tuple(doubts)

"""An accelerator beside the CPU: the same work on both, with how well they agree and how fast."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdd.api.dynamics import deform
from jaxdd.api.relax import relax
from jaxdd.base.surroundings import on_cpu, usable_devices
from jaxdd.elasticity.cells.cell import Infinite
from jaxdd.elasticity.cells.periodic import PeriodicX, PeriodicXY
from jaxdd.loading.timed import Ramp
from jaxdd.model.random import default_side, random_ensemble, random_system
from jaxdd.model.system import System
from jaxdd.results.relaxation import Relaxation
from jaxdd.simulate.energy import forces, glide_forces

_MESHED = 20  # times as many dislocations get the Ewald sum
_ON_THE_CPU, _LOADED = 64, 32  # members
# Few avalanches come so early. One could end elsewhere by rounding alone.
_RAMP = Ramp(1e-6, until_stress=2e-3)


class Finding(NamedTuple):
    what: str
    value: Any
    limit: float | None = None  # None where any value will do
    unit: str = ""

    @property
    def passed(self) -> bool:
        return self.limit is None or bool(self.value <= self.limit)


def require_device() -> None:
    """Raise unless there is a device that can be checked."""
    try:
        has_device = not on_cpu()
    except RuntimeError:  # JAX_PLATFORMS names one that cannot start
        has_device = False
    if not has_device:
        raise ValueError(
            "JAX has only the CPU here, so there is no device to compare with it. For an NVIDIA "
            "GPU, install jaxdd with its extra [cuda13] or [cuda12], and leave JAX_PLATFORMS unset."
        )
    if not jax.enable_x64.value:
        raise ValueError("The device is checked in float64; unset JAX_ENABLE_X64.")


def compare_with_cpu(n: int, members: int) -> Iterator[Finding]:
    """Run a batch of systems on the device and on the CPU, and yield each finding."""
    yield from _forces(n)
    start = random_ensemble(members, n)
    relaxed = yield from _relaxation(start)
    yield from _mixed_precision(start)
    yield from _loading(relaxed[:_LOADED])
    if peak := (usable_devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        yield Finding("Most memory in use on the first device", peak / 1e9, unit="GB")


def _on_cpu(function: Callable[..., Any], *arguments: Any) -> Any:
    with jax.default_device("cpu"):
        return function(*jax.device_get(arguments))


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any, float]:
    """Call twice; return both results, and the seconds of the second, which compiles nothing."""
    first, began = jax.block_until_ready(function(*arguments)), time.perf_counter()
    return first, jax.block_until_ready(function(*arguments)), time.perf_counter() - began


def _forces(n: int) -> Iterator[Finding]:
    # Left to themselves, a GPU and a CPU may choose different sums, which agree less closely.
    side, large = default_side(n), default_side(_MESHED * n)
    systems = {
        "infinite": random_system(n, Infinite()),
        "periodic in x": random_system(n, PeriodicX(side, summation="direct")),
        "periodic, two slip systems": random_system(
            n, PeriodicXY(side, side, summation="direct"), slip_degrees=(0, 60)
        ),
        "Ewald sum on a mesh": random_system(
            _MESHED * n, PeriodicXY(large, large, summation="ewald")
        ),
    }
    cases = [(name, forces, system) for name, system in systems.items()]
    in_layers = random_system(_MESHED * n, PeriodicX(large, summation="ewald"))
    cases.append(("Ewald sum in layers", glide_forces, in_layers))
    for name, function, system in cases:
        here, there = np.asarray(function(system)), np.asarray(_on_cpu(function, system))
        difference = np.linalg.norm(here - there) / np.linalg.norm(there)
        yield Finding(f"Forces, {name}: relative difference", difference, 1e-10)


def _relaxation(start: System) -> Any:
    first, found, seconds = _timed(relax, start)
    _, expected, cpu_seconds = _on_cpu(_timed, relax, start[:_ON_THE_CPU])
    energies = np.asarray(found.energy)
    yield from _at_rest("Relaxed batch", found)
    # Rounding picks among the minima, so only the mean must agree.
    gaps = energies[:_ON_THE_CPU] - np.asarray(expected.energy)
    error = gaps.std() / np.sqrt(len(gaps)) + 1e-9
    yield Finding("Relaxed batch: mean energy off the CPU's", abs(gaps.mean()) / error, 5, "errors")
    repeats = np.all(np.asarray(first.system.positions) == found.system.positions, axis=(1, 2))
    yield Finding("Relaxed batch: members that repeat bit for bit", 100 * repeats.mean(), unit="%")
    yield Finding("Relaxing, device", len(energies) / seconds, unit="members/s")
    yield Finding("Relaxing, CPU", len(gaps) / cpu_seconds, unit="members/s")
    return found.system


def _mixed_precision(start: System) -> Iterator[Finding]:
    _, found, seconds = _timed(partial(relax, mixed_precision=True), start)
    yield from _at_rest("Mixed precision", found)
    yield Finding("Relaxing in mixed precision, device", len(found.tol) / seconds, unit="members/s")


def _at_rest(name: str, found: Relaxation) -> Iterator[Finding]:
    converged = np.asarray(found.converged)
    yield Finding(f"{name}: members not converged", 100 * np.mean(~converged), 1, "%")
    cell = found.system.cell._with(summation=found.sum_used)
    system = found.system._with(cell=cell)
    excess = np.abs(_on_cpu(glide_forces, system)).max(axis=1) / np.asarray(found.tol)
    largest = excess.max(where=converged, initial=0)
    yield Finding(f"{name}: largest force by the CPU, over tol", largest, 1.01)


def _loading(start: System) -> Iterator[Finding]:
    found, expected = deform(start, _RAMP), _on_cpu(deform, start, _RAMP)
    yield Finding("Loading: members not finished", np.sum(~np.asarray(found.finished)), 0)
    ratios = np.asarray(found.end_strain) / np.asarray(expected.end_strain)
    yield Finding("Loading: median relative difference in strain", np.median(abs(ratios - 1)), 1e-6)

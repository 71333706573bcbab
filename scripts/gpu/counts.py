"""Compile jaxdd's programs for an A100 without one, and count what they would do there.

    scripts/run python scripts/gpu/counts.py [PROGRAM ...] [--sizes N ...]
    scripts/run python scripts/gpu/counts.py --check [PROGRAM ...]

These are counts, and no times. docs/gpu.md explains them, and says what to install.
"""

import argparse
import importlib.util
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

if __name__ == "__main__":
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
    sys.path[0] = str(Path(__file__).parents[1])

import jax
import jax.numpy as jnp

import jaxdd as dd
from gpu import a100, hlo

SIZES = 100, 1000
WITH_TARGETS = {"relaxation": (100, 1000), "two-slip": (1000,)}
_DIFFERENTIATED = 64  # members; so many run side by side under jit


@dataclass(frozen=True)
class Counts:
    """What XLA makes of one program.

    Attributes:
        memory: the bytes of its arguments, results and working arrays.
        allowed: the bytes that jaxdd has set aside for it, if it has chosen the lanes.
        worst: a pass of the main loop by the dearer side of each branch.
        plain: a step of the default minimiser that needs no factorisation.
        trial: the part of such a step that is repeated, without a wait, for each further one.
    """

    lanes: int
    memory: int
    allowed: int | None
    worst: hlo.Count
    plain: hlo.Count | None = None
    trial: hlo.Count | None = None

    def __str__(self) -> str:
        lines = [f"{self.lanes} lanes, {self.memory / 1e9:.2f} GB"]
        lines[0] += f" of {self.allowed / 1e9:.2f} GB set aside" if self.allowed else ""
        for name in "trial", "plain", "worst":
            if count := getattr(self, name):
                lines.append(
                    f"  {name}: {count.kernels} kernels, {count.waits} waits, "
                    f"{count.written / 1e6:.0f} MB written"
                )
        return "\n".join(lines)


def _batch(n: int, **options: Any) -> dd.System:
    """Return more members than there will be lanes."""
    return dd.random_ensemble(1024 if n < 256 else 256, n, **options)


def _in_lanes(run: Callable[[], Any], *, has_trials: bool = False) -> Counts:
    lanes, allowed, program = a100.first_chunk(run)
    module, memory = hlo.Module(program.as_text()), a100.memory_of(program)
    if not has_trials:
        return Counts(lanes, memory, allowed, module.worst_step())
    # A plain step is made to bear all the work of an iteration that its steps share.
    trial = module.one_pass("trials")
    return Counts(lanes, memory, allowed, module.worst_step(), module.least_step() + trial, trial)


def relaxation(n: int, slip_degrees: tuple[int, ...] = (0,), **options: Any) -> Counts:
    batch = _batch(n, slip_degrees=slip_degrees)
    return _in_lanes(lambda: dd.relax(batch, **options), has_trials=True)


def with_history(n: int) -> Counts:
    lanes, allowed, program = a100.first_chunk(lambda: dd.relax(_batch(n), history=True))
    module, memory = hlo.Module(program.as_text()), a100.memory_of(program)
    return Counts(lanes, memory, allowed, module.worst_step(), module.plain_step("line_search"))


def flow(n: int) -> Counts:
    return _in_lanes(lambda: dd.relax(_batch(n), "rosenbrock"))


def quasi_static(n: int) -> Counts:
    return _in_lanes(lambda: dd.deform(_batch(n), dd.QuasiStatic()))


def crystal(n: int) -> Counts:
    """Aluminium in three slip systems with sources and obstacles, sheared under error control."""
    density = 100  # in each µm², at the start
    specimen = dd.Crystal(
        "aluminium",
        f"{math.sqrt(n / density)} µm",
        slip_degrees=(0, 60, 120),
        dislocation_density=f"{density} /µm²",
        members=1024 if n < 256 else 128,
    )
    return _in_lanes(lambda: dd.deform(specimen, dd.Shear("2000 /s", to_strain=0.004)))


def specimen(n: int) -> Counts:
    """The same crystal as a square between grips, with 256 elements."""
    side = math.sqrt(n / 100)
    square = dd.Specimen([(0, 0), (side, 0), (side, side), (0, side)], unit="µm")
    options = {"dislocation_density": "100 /µm²", "members": 1024 if n < 256 else 128}
    block = dd.Crystal("aluminium", square, slip_degrees=(0, 60, 120), **options)
    test, grips = dd.Strain("2000 /s", to_strain=0.004), [dd.Grip("bottom"), dd.Grip("top", (1, 0))]
    return _in_lanes(lambda: dd.deform(block, test, direction=grips))


def gradient(n: int) -> Counts:
    """A relaxation under `jit` with its derivative by all positions; `worst` is all of that."""
    batch = dd.random_ensemble(_DIFFERENTIATED, n)

    def strain(positions: jax.Array) -> jax.Array:
        return jnp.vdot(
            dd.relax(batch.replace(positions=positions)).system.positions, batch.burgers
        )

    program = a100.compiled(jax.jit(jax.grad(strain)), batch.positions)
    return Counts(
        _DIFFERENTIATED, a100.memory_of(program), None, hlo.Module(program.as_text()).whole()
    )


PROGRAMS: dict[str, Callable[[int], Counts]] = {
    "relaxation": relaxation,
    "two-slip": partial(relaxation, slip_degrees=(0, 60)),
    "float32": partial(relaxation, mixed_precision=True),
    "history": with_history,
    "flow": flow,
    "quasi-static": quasi_static,
    "crystal": crystal,
    "specimen": specimen,
    "gradient": gradient,
}


def has_plugin() -> bool:
    return any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))


def count(name: str, n: int) -> Counts:
    with a100.pretending():
        return PROGRAMS[name](n)


def report(names: Iterable[str] = PROGRAMS, sizes: Sequence[int] = SIZES) -> None:
    """Print the counts of these programs."""
    print(f"JAX {jax.__version__}, compiled for an A100 of 40 GB.")
    for name in names:
        for n in sizes:
            print(f"{name}, N = {n}: {count(name, n)}", flush=True)


def misses(name: str, n: int, found: Counts) -> Iterator[str]:
    """Yield each target that the counts of a default relaxation miss."""
    targets = {
        "fits in the memory that was set aside": found.memory <= (found.allowed or 0),
        "fits in the memory that JAX takes": found.memory <= a100.USABLE,
        f"has at least {(least := 775 if n == 100 else 64)} lanes": found.lanes >= least,
        "has at most 1000 kernels in its worst step": found.worst.kernels <= 1000,
        "makes its trials without a wait": found.trial is not None and not found.trial.waits,
    }
    if n == 100:
        written = math.inf if found.plain is None else found.plain.written * 775 / found.lanes
        targets["writes at most 200 MB in a plain step of 775 lanes"] = written <= 200e6
    yield from (
        f"{name}, N = {n}, no longer {what}." for what, holds in targets.items() if not holds
    )


def check(names: Iterable[str] = WITH_TARGETS) -> list[str]:
    """Count programs that have targets, and return the targets that they miss."""
    missed: list[str] = []
    for name in names:
        for n in WITH_TARGETS[name]:
            print(f"{name}, N = {n}: {(found := count(name, n))}", flush=True)
            missed += misses(name, n, found)
    return missed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("programs", nargs="*", help=f"of {', '.join(PROGRAMS)}; by default all")
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--check", action="store_true", help="fail if a target is missed")
    options = parser.parse_args()
    known = list(WITH_TARGETS if options.check else PROGRAMS)
    if unknown := set(options.programs) - set(known):
        parser.error(f"{min(unknown)!r} is none of {', '.join(known)}")
    if not has_plugin():
        sys.exit("JAX's CUDA plugin is not installed; docs/gpu.md says how to get it.")
    if not options.check:
        report(options.programs or known, options.sizes)
    elif missed := check(options.programs or known):
        sys.exit("\n".join(missed))


if __name__ == "__main__":
    main()

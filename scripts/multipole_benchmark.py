"""Measure the multipole sum of the infinite medium, against fmm2dpy and against the direct sum.

    scripts/run python scripts/multipole_benchmark.py [--python PATH] [peer] [crossover] [patterns]

PATH is a Python that has fmm2dpy, which needs NumPy 1. All times are the CPU time of a process on
one core, and rivals take turns.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

SPACING, SLIP, TURNS = 10.0, (0, 60, 120), 7

# For each line of input, this sums once and prints the time. The first sum warms it up.
_PEER = """
import sys, time
import fmm2dpy, numpy as np
given = np.load(sys.argv[1])
sources, charges = given["positions"].T, given["burgers"] @ [1, 1j]
for _ in sys.stdin:
    start = time.process_time()
    fmm2dpy.bhfmm2d(eps=1e-8, sources=sources, charges=charges, pg=2)
    print(time.process_time() - start, flush=True)
"""


def _seconds(call: Callable[[], Any]) -> float:
    start = time.process_time()
    call().block_until_ready()
    return time.process_time() - start


def _square(n: int, summation: str, slip: tuple[int, ...] = SLIP) -> Any:
    import jaxdd as dd

    side = SPACING * n**0.5
    start = dd.random_system(n, dd.PeriodicXY(side, side), slip_degrees=slip)
    return start.replace(cell=dd.Infinite(summation=summation))


def _error(system: Any) -> float:
    """The root-mean-square error of 512 forces against analytic ones, in b²√density."""
    import jaxdd as dd
    from jaxdd.analysis import peach_koehler

    batches = np.linspace(0, len(system.positions) - 1, 512).astype(int).reshape(32, -1)
    exact = np.concatenate([peach_koehler.forces(system, np.zeros((2, 2)), k) for k in batches])
    errors = np.asarray(dd.forces(system))[batches.ravel()] - exact
    return SPACING * float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))


def _in_turns(ours: Callable[[], float], theirs: Callable[[], float]) -> dict[str, Any]:
    first, their_first = ours(), theirs()
    turns = [(ours(), theirs()) for _ in range(TURNS)]
    return {"first": first, "their_first": their_first, "turns": turns}


def _against_direct(quantity: Callable[[Any], Any], system: Any) -> dict[str, Any]:
    direct = system.replace(cell=type(system.cell)(summation="direct"))
    return _in_turns(*(partial(_seconds, partial(quantity, each)) for each in (system, direct)))


def _peer(python: str) -> Iterator[dict[str, Any]]:
    import jaxdd as dd

    system = _square(65_536, "auto")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "system.npz"
        np.savez(path, positions=system.positions, burgers=system.burgers)
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        variables = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": ""}
        with subprocess.Popen([python, "-c", _PEER, path], env=variables, **pipes) as peer:

            def theirs() -> float:
                print(file=peer.stdin, flush=True)
                return float(peer.stdout.readline())

            found = _in_turns(partial(_seconds, partial(dd.forces, system)), theirs)
    yield found | {"case": "N = 65536, against fmm2dpy", "error": _error(system)}


def _crossover(python: str) -> Iterator[dict[str, Any]]:
    import jaxdd as dd

    for slip, name in ((0,), "single"), (SLIP, "multiple"):
        for n in 3000, 4096, 4352, 6144, 8704, 16_384:
            found = _against_direct(dd.glide_forces, _square(n, "multipole", slip))
            yield found | {"case": f"N = {n}, {name} slip, against the direct sum"}


def _patterns(python: str) -> Iterator[dict[str, Any]]:
    import jaxdd as dd

    n, random = 16_384, np.random.default_rng(0)
    start, side = _square(n, "multipole"), SPACING * n**0.5
    uniform = np.asarray(start.positions)
    far = np.where(np.arange(n)[:, None] < 100, 100 * side * random.normal(size=(n, 2)), 0)
    cases = {
        "uniform": start,
        "20 planes": start.replace(positions=np.c_[uniform[:, 0], np.arange(n) % 20 * side / 20]),
        "100 outliers": start.replace(positions=uniform + far),
        "heavy tails": start.replace(positions=side / 5 * random.standard_cauchy((n, 2))),
        "a core of a tenth of the spacing": start.replace(core=SPACING / 10),
    }
    for name, system in cases.items():
        found = _against_direct(dd.forces, system) | {"error": _error(system)}
        yield found | {"case": f"N = {n}, {name}, against the direct sum"}


SECTIONS = {"peer": _peer, "crossover": _crossover, "patterns": _patterns}


def _in_words(found: dict[str, Any]) -> str:
    ours, theirs = (statistics.median(times) for times in zip(*found["turns"], strict=True))
    ratios = sorted(other / own for own, other in found["turns"])
    error = f"; error {found['error']:.0e}" if "error" in found else ""
    return (
        f"{found['case']}: {1e3 * ours:.0f} ms against {1e3 * theirs:.0f} ms; median ratio "
        f"{statistics.median(ratios):.1f}×, from {ratios[0]:.1f}× to {ratios[-1]:.1f}×{error}; "
        f"first calls {found['first']:.1f} s and {found['their_first']:.1f} s"
    )


def report(python: Path | str | None = None, sections: Any = tuple(SECTIONS)) -> None:
    """Print the figures. Without a `python` that has fmm2dpy, that comparison is skipped."""

    def pin() -> None:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])

    for section in sections:
        if section == "peer" and python is None:
            print("against fmm2dpy: skipped")
            continue
        # A fresh process with an empty cache, so that its first calls compile.
        with tempfile.TemporaryDirectory() as cache:
            lines = subprocess.check_output(
                [sys.executable, __file__, "--inner", "--python", str(python), section],
                preexec_fn=pin if os.name == "posix" else None,
                env=os.environ | {"JAXDD_CACHE_DIR": cache},
                text=True,
            )
        print(*(_in_words(json.loads(line)) for line in lines.splitlines()), sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--python", help="a Python that has fmm2dpy")
    parser.add_argument("--inner", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")
    if not options.inner:
        return report(options.python, options.sections or tuple(SECTIONS))
    for found in SECTIONS[options.sections[0]](options.python):
        print(json.dumps(found))


if __name__ == "__main__":
    main()

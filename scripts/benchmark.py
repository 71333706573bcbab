"""Measure the figures of docs/performance.md. Run it with nothing else running.

    scripts/run python scripts/benchmark.py [SECTION ...]

Each measurement runs in a fresh process, on Linux pinned to the stated number of cores.
Compilation is reported apart. On a machine with a GPU, JAX uses it.
"""

import argparse
import importlib.util
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

README_COMMAND = "relax --random 100 --members 64"


def pinned(cores: int) -> Callable[[], None] | None:
    def pin() -> None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    return pin if hasattr(os, "sched_setaffinity") else None


def spawn(cores: int, *arguments: str, cwd: str | None = None, variables: Any = None) -> str:
    return subprocess.check_output(
        [sys.executable, *arguments],
        preexec_fn=pinned(cores),
        cwd=cwd,
        env=os.environ | (variables or {}),
        text=True,
    )


def measure(name: str, /, cores: int = 1, variables: Any = None, **arguments: Any) -> Any:
    """The result of one function of measurements.py, or of the script that its name begins with."""
    module, _, name = name.rpartition(".")
    script = str(Path(__file__).with_name(f"{module or 'measurements'}.py"))
    return json.loads(
        spawn(cores, script, name, json.dumps(arguments), variables=variables).splitlines()[-1]
    )


def forces(options: argparse.Namespace) -> None:
    """Glide forces on one core, single slip, against plain JAX."""
    for n, periodic in (4096, False), (1024, True):
        found = measure("forces", n=n, periodic=periodic)
        ours, plain = found["jaxdd"], found["plain"]
        print(
            f"N = {n}, {'doubly periodic' if periodic else 'infinite'}: "
            f"{1e3 * ours['run']:.1f} ms against {1e3 * plain['run']:.0f} ms, "
            f"{plain['run'] / ours['run']:.1f}× faster; "
            f"compilation {ours['compile']:.1f} s against {plain['compile']:.1f} s"
        )


def print_ratios(starts: list[dict[str, Any]], rival: str) -> None:
    """The median times of one run's starts, and the median and the range of their ratios."""
    ours, theirs = (statistics.median(s[key] for s in starts) for key in ("time", rival))
    ratios = sorted(start[rival] / start["time"] for start in starts)
    print(
        f"  median {1e3 * ours:.0f} ms against {theirs:.2f} s; median ratio "
        f"{statistics.median(ratios):.0f}×, from {ratios[0]:.0f}× to {ratios[-1]:.0f}×",
        flush=True,
    )


def relax(options: argparse.Namespace) -> None:
    """Relaxation to 1e-8 on one core, doubly periodic, N = 100, against plain JAX; five runs."""
    for seed in range(5):
        found = measure("relax", starts=8, seed=seed)
        starts = found["starts"]
        print(
            f"of {len(starts)} starts, jaxdd converged on {sum(s['converged'] for s in starts)}, "
            f"plain JAX on {sum(s['plain_converged'] for s in starts)}; "
            f"compilation {found['compile']:.1f} s against {found['plain_compile']:.1f} s"
        )
        if both := [start for start in starts if start["plain_converged"] and start["converged"]]:
            print_ratios(both, "plain_time")


def random_flows(options: argparse.Namespace) -> None:
    """The flow to rest on one core, from random starts of N = 100, against 2D4; four runs."""
    if options.peer is None:
        return print("skipped")
    for seed in range(4):
        starts = measure("random_flows", binary=str(options.peer.resolve()), starts=6, seed=seed)
        distances = ", ".join(f"{start['distance']:.0e}" for start in starts)
        print(
            f"of {len(starts)} starts, jaxdd converged on {sum(s['converged'] for s in starts)}; "
            f"the end states are {distances} cells apart"
        )
        print_ratios(starts, "peer_time")


def gradient(options: argparse.Namespace) -> None:
    """A relaxation with its gradient, against one without; one core, doubly periodic, N = 100."""
    starts = measure("gradient", starts=8)
    for prefix, label in ("jit ", "under jax.jit"), ("", "without jax.jit"):
        slope, plain = (
            sum(start[prefix + name]["run"] for start in starts) / len(starts)
            for name in ("grad", "relax")
        )
        print(
            f"{label}: {1e3 * slope:.0f} ms against {1e3 * plain:.0f} ms, {slope / plain:.2f}×; "
            f"compilation {starts[0][prefix + 'grad']['compile']:.0f} s"
        )


def ensemble(options: argparse.Namespace) -> None:
    """An ensemble of 128 members of N = 100, on one core and on two, six times in turns."""
    found = measure("scaling", cores=2, members=128, rounds=6)
    one, two = found["1"], found["2"]
    print(f"{one:.2f} s on one core, {two:.2f} s on two: {one / two:.2f}×")


def throughput(options: argparse.Namespace) -> None:
    """1024 members of N = 100, on every core or every GPU."""
    found = measure("ensemble", cores=os.cpu_count() or 1, members=1024)
    print(f"{1024 / found['run']:.0f} members a second; compilation {found['compile']:.0f} s")


def methods(options: argparse.Namespace) -> None:
    """The methods on 4 doubly periodic systems of N = 100, one core, up to 20,000 steps."""
    from jaxdd.solvers.methods import METHODS

    for method in [name for name in METHODS if name not in ("rk4", "implicit")]:
        found = measure("ensemble", members=4, method=method, max_steps=20_000)
        print(
            f"{method}: {found['converged']} converged, median {found['evaluations']:.0f} force "
            f"evaluations, {found['run'] / 4:.3g} s a member; compilation {found['compile']:.0f} s"
        )


def flow(options: argparse.Namespace) -> None:
    """Flow relaxation of the reference starts on one core, against 2D4 and our RKF45."""
    binary = options.peer and str(options.peer.resolve())
    for name in "n100-a", "n64-a", "n64-b":
        found = measure("flow", name=name, binary=binary, rkf_steps=60_000 * (name == "n100-a"))
        seconds, error, status = found["ours"]
        print(
            f"{name}: {status} in {seconds:.3f} s, error {error:.2e}; "
            f"compilation {found['compile']:.0f} s"
        )
        for label, key in ("2D4", "peer"), ("RKF45", "rkf45"):
            if key in found:
                other, error, *status = found[key]
                print(
                    f"  {label}: {other:.1f} s, {other / seconds:.0f}× as long, error {error:.2e}",
                    *status,
                )


def memory(options: argparse.Namespace) -> None:
    """Peak memory of a whole process that sums doubly periodic forces directly at N = 16,384."""
    print(f"{measure('memory', n=16_384, summation='direct')['process'] / 1e6:.0f} MB")


def kernel(options: argparse.Namespace) -> None:
    """Glide forces in an infinite medium at N = 1024, on one core, against scripts/kernel.c."""
    found = measure("kernel", n=1024)
    ours, c = found["jaxdd"]["run"], found["c"]["run"]
    print(f"{1e3 * ours:.2f} ms against {1e3 * c:.2f} ms: {ours / c:.2f} times as long")


def ewald(options: argparse.Namespace) -> None:
    """Forces by the Ewald sum on one core, at N = 6,554 and 65,536."""
    sizes = 6554, 65_536
    found = measure("ewald", small=sizes[0], large=sizes[1])
    small, large = (found[str(n)]["run"] for n in sizes)
    print(
        f"{1e3 * small:.0f} ms and {1e3 * large:.0f} ms: {large / small:.1f}×; compilation "
        f"{found[str(sizes[1])]['compile']:.0f} s\nthe direct sum takes {found['direct']:.0f} s, "
        f"{found['direct'] / large:.0f}× as long; relative difference {found['error']:.1e}"
    )
    few, many = (measure("memory", n=n, summation="auto") for n in sizes)
    for kind in "working", "process":
        print(
            f"{kind} memory {few[kind] / 1e6:.0f} MB and {many[kind] / 1e6:.0f} MB: "
            f"{many[kind] / few[kind]:.1f}×"
        )


def multipoles(options: argparse.Namespace) -> None:
    """Forces in the infinite medium on one core, against the direct sum and against fmm2dpy."""
    import multipole_benchmark

    multipole_benchmark.report(options.fmm2dpy)


def medium(options: argparse.Namespace) -> None:
    """Relaxation at N = 1024 on one core, against plain JAX, which is stopped at 100× as long."""
    found = measure("against_stopped_baseline", n=1024, multiple=100)
    print(
        f"{found['status']} in {found['run']:.2f} s; compilation {found['compile']:.0f} s\n"
        f"plain JAX after {found['plain']:.0f} s ({found['plain'] / found['run']:.0f}×) and "
        f"{found['plain_steps']} steps: largest force {found['plain_force']:.1e}"
    )


def large(options: argparse.Namespace) -> None:
    """Relaxation of a random doubly periodic system of N = 16,384, on two cores."""
    found = measure("large_relaxation", cores=2, n=16_384)
    print(
        f"{found['status']} in {found['run']:.0f} s and {found['steps']} steps, with "
        f"{found['memory'] / 1e9:.2f} GB; compilation {found['compile']:.0f} s; largest force by "
        f"the direct sum {found['direct_force']:.2e}"
    )


def sizes(options: argparse.Namespace) -> None:
    """Glide forces against N on one core, drawn in docs/sizes.png."""
    from matplotlib.figure import Figure

    from jaxdd.plot.style import COLOURS

    found = measure("force_times", sizes=[64, 256, 1024, 4096, 16_384, 65_536], most_direct=16_384)
    figure = Figure(figsize=(5.6, 4), layout="constrained")
    ax = figure.subplots()
    for (name, times), colour, marker in zip(found.items(), COLOURS, "osD^", strict=False):
        ax.loglog([*map(int, times)], [*times.values()], marker=marker, color=colour, label=name)
        print(f"{name}:", ", ".join(f"{n}: {1e3 * t:.3g} ms" for n, t in times.items()))
    ax.set(xlabel="dislocations", ylabel="time for the glide forces (s)")
    ax.legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "sizes.png", dpi=130)


def with_cache(folder: str) -> dict[str, str]:
    return {"JAXDD_CACHE_DIR": str(Path(folder, "cache")), "JAX_ENABLE_COMPILATION_CACHE": "true"}


def whole_process(line: str, folder: str, checkout: Path | None = None) -> tuple[float, float]:
    """The seconds and the peak megabytes of a command on two cores, with a cache in `folder`."""
    watch = (
        "import resource, subprocess, sys, time; began = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    cache = with_cache(folder)
    if checkout is not None:
        cache = with_cache(str(Path(folder, "earlier"))) | {"PYTHONPATH": str(checkout)}
    arguments = "-c", watch, sys.executable, "-m", "jaxdd", *line.split()
    seconds, peak = map(float, spawn(2, *arguments, cwd=folder, variables=cache).split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def command(options: argparse.Namespace) -> None:
    """Commands as whole processes on two cores: the first time, and the median of the repeats."""
    versions = {"": None} | ({", earlier": options.earlier.resolve()} if options.earlier else {})
    with tempfile.TemporaryDirectory() as folder:
        for line in (
            README_COMMAND,
            "relax --random 100",
            "--help",
        ):
            laps = [
                [whole_process(line, folder, version)[0] for version in versions.values()]
                for _ in range(6)
            ]
            for label, (first, *repeats) in zip(versions, zip(*laps, strict=True), strict=True):
                print(
                    f"jaxdd {line}{label}: {first:.2f} s, then {statistics.median(repeats):.2f} s"
                )


def campaign(options: argparse.Namespace) -> None:
    """Run folders of 1, 300 and 3000 members of N = 64, each with 100 saved states; two cores."""
    with tempfile.TemporaryDirectory() as folder:
        line = "relax --random 64 --history 100 --no-picture --members"
        _, one, few, many = (
            whole_process(f"{line} {members}", folder) for members in (1, 1, 300, 3000)
        )
    print(
        f"{one[0]:.1f} s, {few[0]:.1f} s and {many[0]:.1f} s: "
        f"{(many[0] - one[0]) / (few[0] - one[0]):.1f}× "
        f"beyond the start-up; {few[1]:.0f} MB and {many[1]:.0f} MB"
    )


def earlier(options: argparse.Namespace) -> None:
    """Steady times against the checkout that --earlier names; one core, 15 times in turns."""
    if options.earlier is None:
        return print("skipped")
    script = str(Path(__file__).with_name("measurements.py"))
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    versions: list[Any] = [
        subprocess.Popen(
            [sys.executable, script, "steady_calls", "{}"],
            preexec_fn=pinned(1),
            env=os.environ | {"PYTHONPATH": str(folder)},
            **pipes,
        )
        for folder in (options.earlier.resolve(), Path(__file__).resolve().parents[1])
    ]

    def seconds(version: Any, name: str) -> float:
        print(name, file=version.stdin, flush=True)
        return float(version.stdout.readline())

    names, _ = (json.loads(version.stdout.readline()) for version in versions)
    for name in [name for name in names if options.only in name]:
        laps = [[seconds(version, name) for version in versions] for _ in range(15)]
        low, ratio, high = statistics.quantiles(now / then for then, now in laps)
        print(
            f"{name}: {1e3 * statistics.median(now for _, now in laps):.3g} ms, "
            f"{ratio:.2f} times as long (quartiles {low:.2f} and {high:.2f})",
            flush=True,
        )
    for version in versions:
        version.communicate()


DYNAMICS: dict[str, dict[str, Any]] = {
    "flow, N = 256": {"n": 256, "seeds": 3},
    "flow, N = 256, two slip systems": {"n": 256, "degrees": [0, 60]},
    "flow, N = 1024": {"n": 1024},
    "flow, N = 4096": {"n": 4096},
    "to the flow stress, N = 100": {"n": 100, "seeds": 3, "until_stress": 1.0},
    "quasi-static, N = 256": {"n": 256, "seeds": 3, "until_stress": 0.02},
    "quasi-static, N = 1024": {"n": 1024, "until_stress": 0.02},
}


def dynamics(options: argparse.Namespace) -> None:
    """The flow to rest, and quasi-static loading; one core, and as --earlier did them."""
    for name, settings in DYNAMICS.items():
        if options.only not in name:
            continue
        run = partial(measure, "dynamics", **settings)
        versions = {"now": run()}
        if options.earlier is not None and settings["n"] <= 1024:
            versions["earlier"] = run(variables={"PYTHONPATH": str(options.earlier)})
        for label, found in versions.items():
            print(
                f"{name}, {label}: {', '.join(found['statuses'])} in {found['run']:.3g} s "
                f"({found['run'] / versions['now']['run']:.1f}×) and {found['steps']} steps, at "
                f"an energy of {found['energy']:.6f}; compilation {found['compile']:.0f} s",
                flush=True,
            )
        if "until_stress" in settings and "earlier" in versions:
            pairs = zip(versions["now"]["events"], versions["earlier"]["events"], strict=True)
            same = [any(abs(a - b) < 1e-4 for a in now) for now, then in pairs for b in then]
            print(f"  {sum(same)} of the {len(same)} earlier events are found, to 1e-4 in stress")


def crystals(options: argparse.Namespace) -> None:
    """The test crystal on one core, summed over four seeds, against the usual scheme in NumPy."""
    rows: dict[str, tuple[str | None, str | None, dict[str, Any]]] = {
        "1 µm, error control": (None, "0.05 ns", {"size": "1 µm", "seeds": 4}),
        "2 µm, error control": (None, "0.05 ns", {"size": "2 µm", "seeds": 4}),
        "2 µm, fixed step": ("0.5 ns", "0.5 ns", {"size": "2 µm", "seeds": 4}),
        "4 µm, three slip systems": (
            "0.5 ns",
            None,
            {"size": "4 µm", "seeds": 1, "degrees": [0, 60, 120]},
        ),
    }
    for name, (dt, baseline_dt, settings) in rows.items():
        if options.only not in name:
            continue
        versions = {"jaxdd": measure("crystal", dt=dt, by_numpy=False, **settings)}
        if baseline_dt is not None:
            versions[f"NumPy at {baseline_dt}"] = measure(
                "crystal", dt=baseline_dt, by_numpy=True, **settings
            )
        for label, found in versions.items():
            ratio = found["run"] / versions["jaxdd"]["run"]
            print(
                f"{name}, {label}: {found['run']:.3g} s ({ratio:.1f}×) "
                f"and {found['steps']} steps, ending with {np.round(found['dislocations'])} "
                f"dislocations; compilation {found['compile']:.0f} s",
                flush=True,
            )


def strip(options: argparse.Namespace) -> None:
    """The bent strip to θ = 0.0175 on one core, against finite elements at the same step."""
    ours = measure("strip_benchmark.by_jaxdd", elements=192)
    theirs = measure("strip_benchmark.by_finite_elements", elements=192)
    errors = "errors of the stress {:.2g} MPa (median) and {:.2g} MPa (rms)".format
    print(
        f"jaxdd: {ours['run']:.0f} s, ending with {ours['dislocations']} dislocations; "
        f"compilation {ours['compile']:.0f} s; {errors(*theirs['jaxdd'])}\n"
        f"the coarsest mesh, in full: {theirs['run']:.0f} s ({theirs['run'] / ours['run']:.1f}×), "
        f"ending with {theirs['dislocations']}"
    )
    for mesh, found in theirs["meshes"].items():
        print(
            f"mesh {mesh}, from sampled steps: {found['sampled']:.0f} s "
            f"({found['sampled'] / ours['run']:.1f}×); {errors(*found['error'])}"
        )


def versions_of(options: argparse.Namespace) -> dict[str, Any]:
    """The variables with which a measurement runs this checkout, and the earlier one if given."""
    earlier = options.earlier and {"earlier": {"PYTHONPATH": str(options.earlier.resolve())}}
    return {"now": None} | (earlier or {})


def dense(options: argparse.Namespace) -> None:
    """A crystal of 2 µm with over 500 dislocations in three slip systems, as it flows; one core."""
    with tempfile.TemporaryDirectory() as folder:
        flowing, settled = (str(Path(folder, f"{name}.npz")) for name in ("flowing", "settled"))
        for label, variables in versions_of(options).items():
            fixed_steps = partial(measure, "large_crystals.fixed_steps", rounds=5)
            found = fixed_steps(
                variables=variables or with_cache(folder), end_file=None if variables else flowing
            )
            steps, sums = 1e3 * np.transpose(found["laps"])
            print(
                f"fixed steps, {label}: {np.median(steps):.2f} ms each, or {min(steps / sums):.1f} "
                f"to {max(steps / sums):.1f} force sums of {np.median(sums):.2f} ms; "
                f"{found['dislocations']} dislocations, {found['events']} events in 500 steps",
                flush=True,
            )
        # Fixed steps leave close pairs rattling, and those must settle first.
        flow = partial(measure, "large_crystals.error_control", variables=with_cache(folder))
        flow(start_file=flowing, point_obstacles=False, end_file=settled)
        rows = [("now, point obstacles", None), *versions_of(options).items()]
        for label, variables in rows:
            found = flow(
                variables=variables or with_cache(folder),
                start_file=settled,
                point_obstacles="point" in label,
                end_file=None,
            )
            print(
                f"error control, {label}: {found['run']:.1f} s and {found['steps']} steps, to a "
                f"strain of {found['strain']:.3e}",
                flush=True,
            )


def hardening(options: argparse.Namespace) -> None:
    """The dense crystal with and without junctions, and an hour of creep in 1 µm; one core."""
    found = measure("hardening.junction_steps", rounds=9)
    for name, (laps, events) in found.items():
        steps, ratios = 1e3 * np.array(laps), np.divide(laps, found["plain"][0])
        print(
            f"{name}: {np.median(steps):.2f} ms a step, {np.median(ratios):.2f}× the plain one, "
            f"from {ratios.min():.2f}× to {ratios.max():.2f}×; {events} events in 500 steps",
            flush=True,
        )
    for run in measure("hardening.creep", members=8):
        print(
            f"creep to {run['strain']:.2%} in {run['minutes']:.0f} min: {run['run']:.1f} s, "
            f"{run['steps']} steps, {run['events']} events; compilation {run['compile']:.0f} s",
            flush=True,
        )


def barriers(options: argparse.Namespace) -> None:
    """The saddles around a relaxed random system, and the path over the lowest; one core."""
    for n in 100, 400:
        found = measure("hardening.barriers", n=n)
        print(
            f"N = {n}: {found['count']} saddles from 32 searches in {found['saddles']:.1f} s; one "
            f"barrier in {found['barrier']:.2f} s; compilation {found['compile']:.0f} s",
            flush=True,
        )


def obstacles(options: argparse.Namespace) -> None:
    """Obstacles as wells and as points, in the same 32 test crystals of 1 µm; two cores."""
    from validation.estimates import mean_and_error

    stress = {}
    for kind in "wells", "points":
        found = measure("large_crystals.obstacles", 2, members=32, are_points=kind == "points")
        stress[kind] = np.array(found["stress"])
        print(f"{kind}: {found['run']:.1f} s and {found['steps']} steps", flush=True)
    stress["points less wells"] = stress["points"] - stress["wells"]
    for name, each in stress.items():
        mean, error = mean_and_error(each)
        print(f"flow stress, {name}: {mean:.2f} ± {error:.2f} MPa")


def polycrystal(options: argparse.Namespace) -> None:
    """The first run of a polycrystal of 2 µm by fixed steps, with an empty cache; one core."""
    for label, variables in versions_of(options).items():
        found = measure("large_crystals.first_polycrystal", variables=variables)
        print(f"{label}: {found['run']:.0f} s, to {found['dislocations']} dislocations", flush=True)


def first_relaxations(options: argparse.Namespace) -> None:
    """The first relaxation of N = 100 in two slip systems, in each cell and medium; one core."""
    from measurements import SETTINGS

    for name in [name for name in SETTINGS if options.only in name]:
        seconds = {
            label: measure("first_relaxation", variables=variables, name=name)
            for label, variables in versions_of(options).items()
        }
        print(
            f"{name}:", ", ".join(f"{s:.0f} s {label}" for label, s in seconds.items()), flush=True
        )


def crystal_gradient(options: argparse.Namespace) -> None:
    """A sheared crystal of 1 µm with the gradient by all its sources, against without; one core."""
    for seed in range(4):
        found = measure("crystal_gradient", seed=seed, rounds=3)
        slope, plain = found["gradient"], found["run"]
        print(
            f"seed {seed}: {slope['run']:.2f} s against {plain['run']:.2f} s, "
            f"{slope['run'] / plain['run']:.1f}×; first call {sum(slope.values()):.0f} s",
            flush=True,
        )


def bodies(options: argparse.Namespace) -> None:
    """What surfaces and anisotropy add to the forces at N = 256, on one core."""
    for name, times in measure("bodies", n=256).items():
        new, plain = times["new"], times["plain"]
        print(
            f"{name}: {1e3 * new['run']:.2f} ms, {new['run'] / plain['run']:.1f} times as long; "
            f"compilation {new['compile']:.0f} s"
        )
    for kind in "isotropic", "film", "copper":
        found = measure("relaxed_in", kind=kind, n=100)
        print(
            f"relax, {kind}, N = 100: {found['run']:.2g} s; compilation {found['compile']:.0f} s; "
            f"{found['result']}"
        )


def fields(options: argparse.Namespace) -> None:
    """Maps of 256×256 points for 1000 dislocations in three slip systems, on one core."""
    for kind in "doubly periodic", "periodic in x", "infinite", "disk", "film", "screws", "copper":
        times = measure("maps", kind=kind, n=1000, pixels=256).items()
        parts = (f"{name} {t['run']:.2f} s (compilation {t['compile']:.0f} s)" for name, t in times)
        print(f"{kind}:", ", ".join(parts), flush=True)


def accuracy(options: argparse.Namespace) -> None:
    """Errors at t = 30, 300 and 3000, against a hundredth of the step error; and --earlier's."""
    for n, seeds in (100, 12), (320, 6):
        run = partial(measure, "paths", n=n, seeds=seeds, times=[30, 300, 3000])
        exact, usual = run(step_errors=[1e-6, 1e-4])
        versions = {"now": usual}
        if options.earlier is not None:
            variables = {"PYTHONPATH": str(options.earlier)}
            (versions["earlier"],) = run(step_errors=[1e-4], variables=variables)
        for label, found in versions.items():
            errors = np.sqrt(np.mean(np.subtract(found, exact) ** 2, axis=-1))
            means = ", ".join(f"{error:.1e}" for error in np.exp(np.log(errors).mean(axis=0)))
            print(f"N = {n}, {label}: {means} b, as geometric means of {seeds} starts", flush=True)


def layers(options: argparse.Namespace) -> None:
    """A force evaluation within a run on one core: in layers, and by the mesh or directly."""
    for cell, n, degrees in (
        ("PeriodicXY", 1024, [0]),
        ("PeriodicXY", 1024, [0, 60]),
        ("PeriodicXY", 4096, [0]),
        ("PeriodicX", 4096, [0]),
        ("PeriodicX", 4096, [0, 60]),
    ):
        (_, ours), (name, other) = measure("sums_in_a_run", n=n, cell=cell, degrees=degrees).items()
        print(
            f"{cell}, N = {n}, slip at {degrees}: {1e3 * ours:.2f} ms against {1e3 * other:.2f} ms "
            f"({name}), {other / ours:.1f}× faster"
        )


def first_calls(options: argparse.Namespace) -> None:
    """Eleven first calls on one core, with an empty cache and again; and as --earlier did them."""
    columns = {}
    if options.earlier is not None:
        columns["earlier"] = measure("first_calls", variables={"PYTHONPATH": str(options.earlier)})
    with tempfile.TemporaryDirectory() as folder:
        for name in "empty cache", "second process":
            columns[name] = measure("first_calls", variables=with_cache(folder))
    print(" " * 18, *(f"{name:>15}" for name in columns))
    for call in columns["empty cache"]:
        print(f"{call:18}", *(f"{times[call]:13.2f} s" for times in columns.values()))
    totals = [sum(times.values()) for times in columns.values()]
    print(f"{'in all':18}", *(f"{total:13.2f} s" for total in totals))
    print(f"{'faster':18}", *(f"{totals[0] / total:14.1f}×" for total in totals))


def waits(options: argparse.Namespace) -> None:
    """The waits for compilation on two cores, each in a new process with an empty cache."""
    for name in "relax", "crystal", "polycrystal", "anisotropic", "gradient in time":
        print(f"{name}: {measure('longest_wait', cores=2, name=name):.0f} s", flush=True)


def padding(options: argparse.Namespace) -> None:
    """What padding costs on one core, at sizes just above a rung of the ladder."""
    for n in 33, 57, 89, 129, 257, 513, 1025:
        found = measure("padding", n=n)
        print(f"N = {n}:", ", ".join(f"{name} {ratio - 1:+.0%}" for name, ratio in found.items()))


def gpu(options: argparse.Namespace) -> None:
    """What XLA makes of our programs for an A100, and the host's work. No GPU is needed."""
    if not importlib.util.find_spec("jax_cuda12_plugin"):
        return print("skipped; docs/gpu.md says what to install")
    quiet = {"JAX_PLATFORMS": "cpu", "TF_CPP_MIN_LOG_LEVEL": "2"}
    for script, cores in ("counts.py", 2), ("host.py", 1):
        print(
            spawn(cores, str(Path(__file__).parent / "gpu" / script), variables=quiet), flush=True
        )


SECTIONS: dict[str, Callable[[argparse.Namespace], None]] = {
    section.__name__: section
    for section in (
        *(forces, kernel, ewald, multipoles, sizes, relax, medium, large, gradient, flow),
        *(dynamics, accuracy),
        *(random_flows, crystals, dense, obstacles, polycrystal, crystal_gradient, bodies, layers),
        *(hardening, barriers, strip, fields, first_relaxations, waits, gpu),
        *(ensemble, throughput, campaign, memory, command, methods, earlier, first_calls, padding),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--2d4", dest="peer", type=Path, help="a 2D4 binary, for the flow sections")
    parser.add_argument("--fmm2dpy", type=Path, help="a Python that has it, for multipoles")
    parser.add_argument("--earlier", type=Path, help="another checkout to compare with")
    parser.add_argument(
        "--only",
        default="",
        help="a word in the rows of earlier, dynamics, crystals or first_relaxations",
    )
    options = parser.parse_args()
    if options.peer and not os.access(options.peer, os.X_OK):
        parser.error(f"{options.peer} is not a program")
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    os.environ |= {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAXDD_CACHE_DIR": ""}
    print(f"Python {platform.python_version()}, {measure('machine')}")
    for name in options.sections or SECTIONS:
        print(f"\n{SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name](options)


if __name__ == "__main__":
    main()

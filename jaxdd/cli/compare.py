"""`jaxdd compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdd.cli import options

_HEADINGS = (
    "case",
    "method",
    "converged",
    "steps",
    "forces",
    "seconds",
    "energy",
    "loaded",
    "stress",
)


def compare(
    methods: Annotated[
        str, typer.Option(help=f"Any of {options.METHODS}, frcg-paper, bpg-paper.")
    ] = "frcg,bpg,rkf45,rosenbrock",
    cases: Annotated[
        str, typer.Option(help="1: infinite. 2: periodic in x. 3: image sum.")
    ] = "1,2,3",
    members: Annotated[int, typer.Option(help="Random systems for each case.")] = 1,
    seed: Annotated[int, typer.Option(help="Seed of the random systems.")] = 0,
    tol: Annotated[float, typer.Option(help="Largest glide force left by relaxation.")] = 1e-5,
    max_steps: Annotated[
        int, typer.Option(help="For relaxation; loading gets ten times.")
    ] = 20_000,
    out: Annotated[Path | None, typer.Option(help="A folder. Default: a new one in runs/.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Repeat the experiments of Huang and Dai with any methods."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from jaxdd.api import paper
    from jaxdd.base.checks import one_of, positive, step_limit, whole_number
    from jaxdd.cli.output import check_free, check_writable, new_folder, save_figure
    from jaxdd.io.files import write
    from jaxdd.plot.comparison import loading_figure, relaxation_figure

    solvers = {name.strip(): paper.contender(name.strip()) for name in methods.split(",")}
    known = [str(case) for case in paper.CASES]
    chosen = list(dict.fromkeys(int(one_of("case", c.strip(), known)) for c in cases.split(",")))
    whole_number("members", members, least=1)
    whole_number("seed", seed, least=0, most=2**32 - 1)
    positive("tol", tol)
    step_limit(max_steps)
    if out is not None:
        check_writable(out / "figure.png")
        check_free([path for case in chosen for path in out.glob(f"case{case}-*")], overwrite)
    folder = out or new_folder("compare")

    caption = (
        "Medians. In case 1, convergence is that of the bound part, and the energy includes what "
        "escaped. Stress: at a strain of 0.01, over the members that were loaded that far."
    )
    table = Table(
        *_HEADINGS, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, caption=caption
    )

    def show(name: str, figure: Any) -> None:
        save_figure(folder / name, figure)
        print(f"Picture: {folder / name}", flush=True)

    for case in chosen:
        random, trials, loadings = paper.random_starts(case, members, seed), {}, {}
        for name, solver in solvers.items():
            typer.echo(f"Case {case}: relaxing by {name}", err=True)
            trials[name] = paper.timed(random, solver, tol, max_steps)
            write(folder / f"case{case}-{name}-relaxation.nc", trials[name].relaxation)
        show(f"case{case}-relaxation.png", relaxation_figure(case, trials))
        start = paper.settled(random).system
        for name, solver in solvers.items():
            typer.echo(f"Case {case}: loading by {name}", err=True)
            loadings[name] = paper.loaded(start, solver, 10 * max_steps)
            write(folder / f"case{case}-{name}-loading.nc", loadings[name])
            table.add_row(str(case), name, *_row(trials[name], loadings[name]))
        show(f"case{case}-loading.png", loading_figure(case, loadings))
    Console().print(table)
    print(f"Figures and results: {folder}")


def _row(trial: Any, loading: Any) -> list[str]:
    import numpy as np

    from jaxdd.api import paper

    relaxed, stresses = trial.relaxation, paper.stress_at_the_strain(loading)
    evaluations, far_enough = np.median(relaxed.force_evaluations), np.isfinite(stresses)
    stresses = stresses[far_enough]
    return [
        f"{np.sum(relaxed.converged)}/{len(far_enough)}",
        f"{np.median(relaxed.steps):.0f}",
        f"{evaluations:.0f}",
        f"{evaluations * trial.seconds_per_evaluation:.2g}",
        f"{np.median(paper.whole_energy(relaxed)):.1f}",
        f"{len(stresses)}/{len(far_enough)}",
        f"{np.median(stresses):.4f}" if len(stresses) else "none",
    ]

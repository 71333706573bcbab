"""`jaxdd relax`."""

from typing import Annotated, Any

import typer

from jaxdd.cli import options
from jaxdd.cli.declare import Given, command
from jaxdd.cli.destination import Destination
from jaxdd.cli.start import Start


@command
def relax(
    given: Given,
    start: Start,
    destination: Destination,
    method: Annotated[str, typer.Option(help=f"{options.METHODS}.")] = "plbfgs",
    stress: options.Stress = "0",
    tol: Annotated[
        Any, options.amount(None, "Largest force left. Default: 1e-7 sqrt(density).")
    ] = None,
    max_steps: options.MaxSteps = 10_000,
    history: options.History = 0,
    mixed_precision: Annotated[
        bool, typer.Option("--mixed-precision", help="Begin in float32, and finish in float64.")
    ] = False,
    load: options.Loads = None,
    mechanism: options.Mechanisms = None,
) -> None:
    """Relax a system or an ensemble to stable states."""
    from jaxdd.api.relax import plan_relaxation
    from jaxdd.cli import parsing, report
    from jaxdd.cli.execute import Execution

    method, stress = given.with_script(start.system, method=method, stress=stress)
    tensor = parsing.parse_stress(stress, start.system.material)
    if not start.is_only_a_system:
        raise ValueError(
            "A crystal and --continue go with jaxdd evolve and jaxdd deform. Give a file or "
            "--random."
        )
    terms = given.mechanisms(start.system) + given.loads(start.system)
    plan = plan_relaxation(
        start.system, method, tensor, tol, max_steps, terms, history, mixed_precision
    )
    summary = Execution(given, start, destination, plan).run()
    report.exit_unless(
        summary["status"] == "converged", "did not converge", report.verdicts_in(summary)
    )

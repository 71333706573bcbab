"""`jaxdd check`."""

from typing import Annotated

import typer

from jaxdd.cli import options
from jaxdd.cli.declare import Given, command
from jaxdd.cli.start import Start


@command
def check(
    given: Given,
    start: Start,
    stress: options.Stress = "0",
    load: options.Loads = None,
    mechanism: options.Mechanisms = None,
    device: Annotated[
        bool,
        typer.Option(
            "--device", help="Report on the GPU, beside the CPU. Takes --random, --members."
        ),
    ] = False,
) -> None:
    """Check the forces against analytic ones and finite differences, or a GPU against the CPU."""
    if device:
        if others := sorted(given.chosen - {"device", "random", "members"}):
            option = "--" + others[0].replace("_", "-")
            raise ValueError(f"--device takes only --random and --members, but got {option}.")
        return _check_device(start.random, start.members)
    from jaxdd.analysis.check import check_forces
    from jaxdd.base.trees import take
    from jaxdd.cli import parsing, report
    from jaxdd.mechanisms.binding import bind_terms

    tensor, system = parsing.parse_stress(stress, start.system.material), start.system
    report.announce(system)
    (system, terms), passed = bind_terms(given.mechanisms(system) + given.loads(system), system), []
    for number, member in enumerate([system] if system.members is None else system):
        if system.members is not None and not member.burgers.any():
            print(f"Member {number} has no dislocations.")
            passed.append(True)
            continue
        own = terms if system.members is None else take(terms, number)
        found = check_forces(member, tensor, mechanisms=own)
        print(found if system.members is None else f"Member {number}: {found}")
        passed.append(found.passed)
    report.exit_unless(passed, "failed the check")


def _check_device(n: int | None, members: int | None) -> None:
    import jax

    from jaxdd.api.device_check import compare_with_cpu, require_device
    from jaxdd.api.device_report import surroundings, without_paths
    from jaxdd.base.checks import whole_number
    from jaxdd.cli.report import EXIT_UNFINISHED

    n = whole_number("--random", 100 if n is None else n, least=2)
    members = whole_number("--members", 1024 if members is None else members, least=2)
    print("This report names no user, host or path, so it can go into a bug report as it is.\n")
    for heading, text in surroundings():
        print(f"{heading + ':':11}{text}", flush=True)
    require_device()
    print(f"\n{members} members of {n} dislocations. Most of the wait is compilation.", flush=True)
    failed = 0
    try:
        for found in compare_with_cpu(n, members):
            verdict = f"{'ok' if found.passed else 'FAILED'} (limit {found.limit or 0:g})"
            line = f"{found.what:56}{found.value:9.3g} {found.unit:10}"
            print(line.rstrip() if found.limit is None else line + verdict, flush=True)
            failed += not found.passed
    except jax.errors.JaxRuntimeError as error:
        print(f"The next check FAILED with an error: {without_paths(str(error))}")
        failed += 1
    if failed:
        print(f"The device FAILED {failed} of these checks; use JAX_PLATFORMS=cpu for now.")
        raise typer.Exit(EXIT_UNFINISHED)
    print("The device agrees with the CPU.")

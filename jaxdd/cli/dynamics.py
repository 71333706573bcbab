"""`jaxdd evolve` and `jaxdd deform`."""

from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any

import typer

from jaxdd.cli import options
from jaxdd.cli.declare import Given, command
from jaxdd.cli.destination import Destination
from jaxdd.cli.protocols import Loading
from jaxdd.cli.start import Start


@dataclass(frozen=True)
class Motion:
    """The options for time integration and output that `evolve` and `deform` share."""

    mobility: options.Mobility = 1.0
    max_steps: Annotated[
        int, typer.Option(help="Give up after this many steps. The default grows with the test.")
    ] = 100_000
    times: options.Times = None
    history: options.History = 256
    area: options.Area = None
    dt: Annotated[Any, options.amount(None, "The step of --method fixed-step.")] = None
    max_speed: Annotated[Any, options.amount(None, "The speed cap of --method fixed-step.")] = None

    def plan(self, given: Given, start: Start, protocol: Any, method: Any, **load: Any) -> Any:
        from jaxdd.api.load_defaults import HISTORY, MAX_STEPS
        from jaxdd.api.load_plan import plan_loading
        from jaxdd.api.load_protocol import DEFAULT_ONE
        from jaxdd.cli.parsing import parse_times

        shared = asdict(self) | {"times": parse_times(self.times, start.system.material)}
        method = method_of(method, shared.pop("dt"), shared.pop("max_speed"))
        if start.continues and "mobility" not in given.chosen:
            shared["mobility"], given.values["mobility"] = DEFAULT_ONE, None
        defaults = {"history": HISTORY, "max_steps": MAX_STEPS}
        defaults = {name: value for name, value in defaults.items() if name not in given.chosen}
        shared |= defaults
        mechanisms = given.mechanisms(start.system) + load.pop("held", [])
        plan = plan_loading(
            start.content, protocol, method, mechanisms=mechanisms, **load, **shared
        )
        # A default that the plan raised is not stored, so that a repeat raises it in the same way.
        used = {"history": plan.job.history, "max_steps": plan.task.max_steps.max()}
        given.values |= {name: None for name, value in defaults.items() if used[name] > value}
        return plan


def method_of(name: str | None, dt: Any, max_speed: Any) -> Any:
    """Return the method of --method, with --dt and --max-speed."""
    from jaxdd.solvers.integrate.fixed_step import FixedStep

    if name != "fixed-step" and (dt is not None or max_speed is not None):
        raise ValueError("--dt and --max-speed go with --method fixed-step.")
    return name if dt is None else FixedStep(dt, max_speed)


@command
def evolve(
    given: Given,
    start: Start,
    destination: Destination,
    motion: Motion,
    until_time: options.UntilTime = None,
    until_speed: options.UntilSpeed = None,
    until_strain: options.UntilStrain = None,
    method: Annotated[str, typer.Option(help=f"{options.INTEGRATORS}, fixed-step.")] = "rosenbrock",
    stress: options.Stress = "0",
    keep_positions: options.KeepPositions = True,
    load: options.Loads = None,
    mechanism: options.Mechanisms = None,
) -> None:
    """Follow the dynamics under a constant stress."""
    if until_time is None and until_speed is None and until_strain is None:
        raise ValueError("This run can never stop; give --t-end, --until-speed or --until-strain.")
    from jaxdd.api.load_plan import constant_load
    from jaxdd.api.load_protocol import NO_STRESS
    from jaxdd.cli.execute import Execution
    from jaxdd.cli.parsing import parse_stress

    system = start.system
    stress, mobility, area = given.with_script(
        system, stress=stress, mobility=motion.mobility, area=motion.area
    )
    ends = until_time, until_speed, until_strain
    tensor = parse_stress(stress, system.material)
    if start.continues and "stress" not in given.chosen:
        tensor, given.values["stress"] = NO_STRESS, None
    protocol, direction, prestress = constant_load(start.content, tensor, *ends)
    plan = replace(motion, mobility=mobility, area=area).plan(
        given,
        start,
        protocol,
        method,
        direction=direction,
        prestress=prestress,
        held=given.loads(system),
        keep_positions=keep_positions,
    )
    _conclude(Execution(given, start, destination, plan).run(), flow_counts=False)


@command
def deform(
    given: Given,
    start: Start,
    destination: Destination,
    motion: Motion,
    loading: Loading,
    method: Annotated[
        str | None,
        typer.Option(
            help=f"{options.INTEGRATORS}, fixed-step. Default: rosenbrock; for steps, plbfgs.",
            show_default=False,
        ),
    ] = None,
    direction: Annotated[
        str, typer.Option(help="Stress direction: xy; xx,xy,yy; such as yz=1; or bending.")
    ] = "1",
    relax_first: Annotated[bool, typer.Option(help="Begin at rest under zero stress.")] = True,
    keep_positions: options.KeepPositions = False,
    load: options.Loads = None,
    mechanism: options.Mechanisms = None,
) -> None:
    """Load a system or an ensemble, for its stress-strain curves."""
    from jaxdd.api.load_protocol import DEFAULT_ONE
    from jaxdd.api.relax import plan_relaxation
    from jaxdd.cli.execute import Execution
    from jaxdd.cli.parsing import parse_stress
    from jaxdd.loading.timed import TimedProtocol
    from jaxdd.mechanisms.bending import Bending
    from jaxdd.mechanisms.binding import timeless

    system, ramp = start.system, {"rate": loading.rate, "pause_above": loading.pause_above}
    ramp = ramp if loading.protocol == "ramp" else {}
    mobility, area, *from_script = given.with_script(
        system, mobility=motion.mobility, area=motion.area, **ramp
    )
    protocol = replace(loading, **dict(zip(ramp, from_script, strict=True))).build()
    given.values |= {"leg": None, "legs": loading.legs or None}
    tensor = Bending() if direction == "bending" else parse_stress(direction, None, "--direction")
    if "direction" not in given.chosen:
        tensor, given.values["direction"] = DEFAULT_ONE, None
    if loads := given.loads(system):
        if "direction" in given.chosen:
            raise ValueError("--load takes the place of --direction; give only one of them.")
        tensor = loads
    plan = replace(motion, mobility=mobility, area=area).plan(
        given,
        start,
        protocol,
        method,
        direction=tensor,
        prestress=None,
        keep_positions=keep_positions,
    )
    relaxation = None
    # Protocols without time, such as quasi-static loading, relax the system themselves.
    relax_first &= isinstance(plan.task.protocol, TimedProtocol) and not start.continues
    if relax_first and (not start.is_crystal or system.positions.size):
        relaxation = plan_relaxation(
            system, "rosenbrock", mechanisms=timeless(plan.task.mechanisms)
        )
    _conclude(Execution(given, start, destination, plan, relaxation).run(), flow_counts=True)


def _conclude(summary: Any, flow_counts: bool) -> None:
    """Exit with an error code unless every member finished or, if `flow_counts`, yielded."""
    import numpy as np

    from jaxdd.cli.report import exit_unless
    from jaxdd.results.status import FINISHED, WORDS, for_people

    good = np.isin(summary["status"], [WORDS[status] for status in FINISHED])
    # Finding the flow stress is what loading is for.
    good |= summary["yielded"] & flow_counts
    verdicts = for_people(summary["status"], summary["yielded"], is_loading=False)
    exit_unless(good, "stopped before the end", verdicts)

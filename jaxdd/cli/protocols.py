"""Protocols and methods from the options of `jaxdd deform`."""

import inspect
from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

from jaxdd.cli import options
from jaxdd.cli.options import amount, setting

PROTOCOLS = {
    "quasi-static": "QuasiStatic",
    "ramp": "Ramp",
    "creep": "Creep",
    "cyclic": "Cyclic",
    "spring": "Spring",
    "steps": "Steps",
    "shear": "Shear",
    "antiplane-shear": "AntiplaneShear",
    "tension": "Tension",
    "hold": "Hold",
    "ramp-to": "RampTo",
    "strain": "Strain",
    "displace": "Displace",
    "force-to": "ForceTo",
    "change-temperature": "ChangeTemperature",
}
_PANEL = "Protocol"


@dataclass(frozen=True)
class Loading:
    """The options that define a loading protocol, named after the protocols' arguments."""

    protocol: Annotated[str, typer.Option(help=f"{', '.join(PROTOCOLS)}.")] = "quasi-static"
    stress: Annotated[Any, amount(_PANEL, "creep: the stress. ramp-to: the one to reach.")] = None
    rate: Annotated[
        Any,
        amount(
            _PANEL,
            "shear, tension, strain, spring: of the total strain. Others: of what they change.",
        ),
    ] = None
    to_strain: Annotated[
        Any, amount(_PANEL, "shear, tension, strain: the total strain to reach.")
    ] = None
    to_stress: Annotated[Any, amount(_PANEL, "shear, tension, strain: or the stress to reach.")] = (
        None
    )
    to: Annotated[Any, amount(_PANEL, "displace, change-temperature: the value to reach.")] = None
    to_force: Annotated[Any, amount(_PANEL, "displace: or the force to reach.")] = None
    force: Annotated[Any, amount(_PANEL, "force-to: the force, moment or K to reach.")] = None
    mismatch: Annotated[
        Any, amount(_PANEL, "change-temperature: the substrate's expansion less the film's.")
    ] = None
    time: Annotated[Any, amount(_PANEL, "hold: for how long.")] = None
    keep: Annotated[str | None, setting("hold: strain or stress. Default: strain.")] = None
    pause_above: Annotated[Any, amount(_PANEL, "ramp: wait above this mean speed.")] = None
    amplitude: Annotated[Any, amount(_PANEL, "cyclic: the stress amplitude.")] = None
    period: Annotated[Any, amount(_PANEL, "cyclic: the period.")] = None
    cycles: Annotated[float | None, setting("cyclic: how many. Default: 1.")] = None
    mean: Annotated[Any, amount(_PANEL, "cyclic: the mean stress. Default: 0.")] = None
    stiffness: Annotated[Any, amount(_PANEL, "spring: stress per elastic strain.")] = None
    step: Annotated[Any, amount(_PANEL, "steps: the stress step.")] = None
    tol: Annotated[Any, amount(_PANEL, "steps: of the force. quasi-static: relative.")] = None
    max_events: Annotated[int | None, setting("quasi-static: stop at so many avalanches.")] = None
    until_stress: options.UntilStress = None
    until_strain: options.UntilStrain = None
    until_time: options.UntilTime = None
    until_speed: options.UntilSpeed = None
    leg: Annotated[
        list[str] | None,
        setting("In place of --protocol, and repeated: such as shear:rate=2000/s,to_strain=0.004."),
    ] = None
    repeat: Annotated[int | None, setting("Go through the legs so many times.")] = None

    @property
    def legs(self) -> list[dict[str, Any]]:
        from jaxdd.cli.parsing import table_in

        return [table_in("--leg", text, "hold:time=100") for text in self.leg or ()]

    def build(self) -> Any:
        from jaxdd.base.checks import whole_number

        settings = {key: value for key, value in asdict(self).items() if value is not None}
        name, legs, repeat = (settings.pop(key, None) for key in ("protocol", "leg", "repeat"))
        if not legs:
            if repeat is not None:
                raise ValueError("--repeat goes with --leg.")
            return _protocol(name, settings, "--protocol", lambda key: f"--{key.replace('_', '-')}")
        conflicts = list(settings) if name in (None, Loading.protocol) else [*settings, "protocol"]
        for key in conflicts:
            raise ValueError(f"--{key.replace('_', '-')} does not go with legs; each has its own.")
        repeat = whole_number("--repeat", 1 if repeat is None else repeat, least=1, most=10**4)
        return [
            _protocol(table.pop("kind", None), table, "the leg", str) for table in self.legs
        ] * repeat


def _protocol(name: Any, settings: dict[str, Any], what: str, spelt: Any) -> Any:
    import jaxdd
    from jaxdd.base.checks import one_of

    kind = getattr(jaxdd, PROTOCOLS[one_of("protocol", name, PROTOCOLS)])
    wanted = inspect.signature(kind).parameters
    for key in (*settings, *wanted):
        if key not in wanted:
            raise ValueError(f"{spelt(key)} does not go with {what} {name}.")
        if key not in settings and wanted[key].default is inspect.Parameter.empty:
            raise ValueError(f"{what[0].upper()}{what[1:]} {name} needs {spelt(key)}.")
    return kind(**settings)

"""The options that commands share."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from jaxdd.model.cells import CELLS


def _in(panel: str, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False, **more)


File = Annotated[
    Path | None,
    typer.Argument(
        help="A .dconf or .nc file, or a run folder, to start from.", show_default=False
    ),
]
Random = Annotated[int | None, _in("Start", "Start from N random dislocations.", metavar="N")]
Members = Annotated[int | None, _in("Start", "Make an ensemble of this many random systems.")]
Seed = Annotated[int | None, _in("Start", "Seed of the random start. Default: 0.")]
CellName = Annotated[str | None, _in("Start", f"{', '.join(CELLS)}. Default: periodic-xy.")]
Lx = Annotated[float | None, _in("Start", "Width of the box. Default: for a density of 0.01.")]
Ly = Annotated[float | None, _in("Start", "Height of the box. Default: its width.")]
Images = Annotated[int | None, _in("Start", "Cells to each side, for image-sum. Default: 1.")]
Slip = Annotated[str | None, _in("Start", "Slip angles in degrees, such as 0,60,120. Default: 0.")]
Core = Annotated[float | None, _in("Start", "Core width. Default: 0.1, or 1e-7 for .dconf.")]

Stress = Annotated[str, typer.Option(help="Applied stress: σxy, or σxx,σxy,σyy.")]
MaxSteps = Annotated[int, typer.Option(help="Give up after this many steps.")]
Mobility = Annotated[float, typer.Option(help="Speed per unit glide force.")]
UntilStrain = Annotated[float | None, _in("End", "End at this plastic strain, of either sign.")]
UntilSpeed = Annotated[float | None, _in("End", "End when the mean speed has fallen to this.")]
UntilTime = Annotated[float | None, _in("End", "End at this time.", "--until-time", "--t-end")]
UntilStress = Annotated[float | None, _in("End", "End at this stress.")]
Times = Annotated[
    str | None,
    _in("Output", "Save at these times: 1,5,20 or FIRST:LAST:COUNT or FIRST:LAST:COUNT:log."),
]


def setting(text: str) -> Any:
    return _in("Protocol", text)


Out = Annotated[
    Path | None,
    _in("Output", "A folder, or a .nc or .dconf file. Default: a new folder in runs/."),
]
Overwrite = Annotated[bool, _in("Output", "Replace files that exist.", "--overwrite")]


def numbers(option: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{option} takes numbers separated by commas, but got {text!r}.") from None


def parse_stress(text: str, option: str = "--stress") -> Any:
    match numbers(option, text):
        case [xy]:
            return xy
        case [xx, xy, yy]:
            return [[xx, xy], [xy, yy]]
    raise ValueError(f"{option} takes σxy or σxx,σxy,σyy, with decimal points, but got {text!r}.")


def parse_times(text: str | None) -> Any:
    if text is None or ":" not in text:
        return text if text is None else numbers("--times", text)
    logarithmic = text.endswith(":log")
    match numbers("--times", text.removesuffix(":log").replace(":", ",")):
        case [first, last, count] if count.is_integer() and 1 <= count <= 10**6:
            if logarithmic and not min(first, last) > 0:
                raise ValueError("Logarithmic --times must be positive.")
            return (np.geomspace if logarithmic else np.linspace)(first, last, int(count))
    raise ValueError(f"--times takes FIRST:LAST:COUNT, with at most a million, but got {text!r}.")

"""The options that commands share.

The modules that declare commands import nothing heavy at their top, so that `--help` is quick.
"""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

# Tests keep these lists in step with the library's own.
CELLS = "infinite, periodic-x, periodic-y, periodic-xy, image-sum, half-space, film, coating, disk"
INTEGRATORS = "rosenbrock, rkf45, rk4, implicit"
METHODS = (
    f"plbfgs, frcg, bpg, newton, {INTEGRATORS}, jaxopt-bfgs, jaxopt-lbfgs, jaxopt-cg, optax-lbfgs"
)
FORMATS = "netcdf, dconf, table, rn, script, pylabdd"


def in_panel(panel: str | None, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False, **more)


def _number_or_quantity(value: Any) -> float | str:
    try:
        return float(value)
    except ValueError:
        if re.match(r"\s*[-+]?\.?\d", value):
            return value.strip()
        raise typer.BadParameter(
            f'{value!r} is no number, nor a quantity such as "50 MPa".'
        ) from None


def amount(panel: str | None, text: str, *names: str) -> Any:
    """Declare an option that takes a number or, with a material, a quantity such as "50 MPa".

    Annotate the option's type as `Any`.
    """
    return in_panel(panel, text, *names, parser=_number_or_quantity, metavar="NUMBER")


File = Annotated[
    Path | None,
    typer.Argument(help="A file, a folder of files, or a run folder.", show_default=False),
]
Format = Annotated[str | None, in_panel("Start", f"Of the file: {FORMATS}. Default: by its name.")]
Random = Annotated[int | None, in_panel("Start", "Start from N random dislocations.", metavar="N")]
Members = Annotated[int | None, in_panel("Start", "Make an ensemble of this many random systems.")]
Seed = Annotated[int | None, in_panel("Start", "Seed of the random start. Default: 0.")]
CellName = Annotated[
    str | None, in_panel("Start", f"{CELLS}. Default: the file's, or periodic-xy.")
]
Lx = Annotated[Any, amount("Start", "Width of the box, in the unit of x. Default: density 0.01.")]
Ly = Annotated[Any, amount("Start", "Height of the box. Default: its width.")]
Thickness = Annotated[Any, amount("Start", "Of a film or a coating. Default: its width.")]
Radius = Annotated[Any, amount("Start", "Of a disk. Default: density 0.01.")]
SpecimenShape = Annotated[
    str | None,
    in_panel(
        "Start",
        "The cell: rectangle:width=1µm,height=2µm, or a .toml file with the arguments of Specimen. "
        "Without a file or --random, it is filled as a crystal.",
    ),
]
Medium = Annotated[
    str | None,
    in_panel(
        "Start",
        "copper:x=[1,-1,0],y=[1,1,1] or another metal; cubic:c11=27,c12=19,c44=12; hexagonal:…; "
        "or anisotropic:stiffness=[[…],…].",
    ),
]
Images = Annotated[int | None, in_panel("Start", "Cells to each side, for image-sum. Default: 1.")]
Summation = Annotated[
    str | None, in_panel("Start", "auto, direct, or the cell's fast sum: ewald or multipole.")
]
Accuracy = Annotated[
    float | None, in_panel("Start", "Of the Ewald sum. Default: 1e-8, or with one period 1e-10.")
]
Slip = Annotated[
    str | None, in_panel("Start", "Slip angles in degrees, such as 0,60,120. Default: 0.")
]
Character = Annotated[
    str | None,
    in_panel("Start", "Degrees from the line to b, for all slip systems or each: 0 is a screw."),
]
Core = Annotated[
    Any, amount("Start", "Core width, in the unit of x. Default: 0.1 b; .dconf: 1e-7.")
]
METALS = "aluminium, copper, nickel, iron, tantalum, tungsten"
MaterialName = Annotated[
    str | None,
    in_panel(
        "Start",
        f'{METALS}; or as copper:drag=1e-4. With one, numbers may have units, as in "50 MPa".',
    ),
]
Continues = Annotated[
    bool | None,
    in_panel(
        "Start", "Go on from the time, load and mechanisms of the file's result.", "--continue"
    ),
]

MECHANISMS = (
    "annihilation, bending, climb, glide-threshold, grain-boundaries, junctions, line-tension, "
    "obstacles, point-defects, point-obstacles, power-law, sources, thermal-activation, "
    "thermal-noise"
)
LOADS = "grip, platen, traction, k-field"
Loads = Annotated[
    list[str] | None,
    typer.Option(
        help=f"On a specimen, such as grip:face=top,move=[0,-1]; repeat it. The kinds: {LOADS}.",
        show_default=False,
    ),
]
Mechanisms = Annotated[
    list[str] | None,
    typer.Option(
        help=f"Such as annihilation:distance=2; repeat it for more. The kinds: {MECHANISMS}.",
        show_default=False,
    ),
]
Stress = Annotated[
    str, typer.Option(help="Applied stress: its xy component; xx,xy,yy; or such as yz=0.01.")
]
MaxSteps = Annotated[int, typer.Option(help="Give up after this many steps.")]
Mobility = Annotated[Any, amount(None, "Speed per unit glide force. Default: 1.")]
Area = Annotated[Any, amount("Output", "Average the strain over this. Default: the cell.")]
UntilStrain = Annotated[Any, amount("End", "End at this plastic strain, of either sign.")]
UntilSpeed = Annotated[Any, amount("End", "End when the mean speed has fallen to this.")]
UntilTime = Annotated[Any, amount("End", "End at this time.", "--until-time", "--t-end")]
UntilStress = Annotated[Any, amount("End", "End at this stress.")]
Times = Annotated[
    str | None,
    in_panel("Output", "Save at these times: 1,5,20 or FIRST:LAST:COUNT or FIRST:LAST:COUNT:log."),
]
History = Annotated[
    int, typer.Option(help="Save this many evenly spaced steps.", rich_help_panel="Output")
]
KeepPositions = Annotated[
    bool, typer.Option(help="Save the positions along the curves.", rich_help_panel="Output")
]


def setting(text: str) -> Any:
    return in_panel("Protocol", text)


Out = Annotated[
    Path | None,
    in_panel("Output", "A run folder, or a file such as a.nc. Default: a new folder in runs/."),
]
Overwrite = Annotated[bool, in_panel("Output", "Replace what exists.", "--overwrite")]
Picture = Annotated[
    bool, typer.Option(help="Draw an overview beside the result.", rich_help_panel="Output")
]
Scheduler = Annotated[
    str | None, in_panel("Campaign", "Run on this Dask scheduler: tcp://host:port.")
]
CheckpointSeconds = Annotated[
    float, in_panel("Campaign", "Save unfinished members this often. Default: 60.")
]

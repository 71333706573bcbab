"""`jaxdd plot`."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdd.cli import options
from jaxdd.cli.convert import content_of, pick
from jaxdd.cli.declare import command
from jaxdd.cli.start import Source

FIGURES = {
    "configuration": "configuration",
    "stress": "stress_map",
    "density": "density",
    "correlation": "correlation",
    "convergence": "convergence",
    "stress-strain": "stress_strain",
    "force-displacement": "force_displacement",
    "crack-tip": "crack_tip",
    "density-strain": "density_strain",
    "slip-lines": "slip_lines",
    "slip": "slip_map",
    "rotation": "rotation_map",
    "gnd": "gnd_map",
    "deformed-shape": "deformed_shape",
    "profile": "profile",
    "hysteresis": "hysteresis",
    "animation": "animation",
    "avalanches": "avalanches",
}
_OF_ONE_SYSTEM = ("configuration", "stress", "slip-lines", "animation", "deformed-shape")
_ENDINGS, _MOVIES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".tif"), (".gif", ".html")


@command
def plot(
    source: Source,
    kind: Annotated[str, typer.Option(help=f"{', '.join(FIGURES)}.")] = "configuration",
    member: Annotated[
        int | None, typer.Option(help="Show this member. Default: all, or if one is needed, 0.")
    ] = None,
    component: Annotated[str | None, typer.Option(help="Of a tensor, such as xy.")] = None,
    bins: Annotated[int | None, typer.Option(help="Along each side of a map.")] = None,
    reach: Annotated[Any, options.amount(None, "Of the correlation maps.")] = None,
    quantity: Annotated[
        str | None,
        typer.Option(help="Of avalanches: size, duration, energy. Of a profile: such as gnd."),
    ] = None,
    threshold: Annotated[Any, options.amount(None, "The mean speed of an avalanche.")] = None,
    minimum: Annotated[float | None, typer.Option(help="Fit the avalanches above this.")] = None,
    strain: Annotated[str | None, typer.Option(help="Of a curve: total or plastic.")] = None,
    axis: Annotated[str | None, typer.Option(help="Of a rotation: z; with screws, x or y.")] = None,
    magnification: Annotated[float | None, typer.Option(help="Of a deformed shape.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="A .png, .pdf or .svg file; to animate, .gif or .html.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Draw a figure of a system or a result."""
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    from jaxdd import plot as figures
    from jaxdd.base.checks import one_of
    from jaxdd.cli.output import check_free, check_writable, save_figure

    if (file := source.file) is None:
        raise ValueError("Give a file to draw.")
    draw = getattr(figures, FIGURES[one_of("kind", kind, FIGURES)])
    given: dict[str, Any] = {"component": component, "bins": bins, "reach": reach}
    given |= {"quantity": quantity, "threshold": threshold, "minimum": minimum, "strain": strain}
    given |= {"magnification": magnification, "axis": axis}
    settings = {name: value for name, value in given.items() if value is not None}
    for name in settings.keys() - inspect.signature(draw).parameters.keys():
        raise ValueError(f"--{name} does not go with --kind {kind}.")
    endings = _MOVIES if kind == "animation" else _ENDINGS
    beside = file / kind if file.is_dir() else file.with_name(f"{file.stem}-{kind}")
    out = out or beside.with_name(beside.name + endings[0])
    if out.suffix.lower() not in endings:
        raise ValueError(f"--out must end in one of {', '.join(endings)}, but is {out}.")
    check_free([out], overwrite)
    check_writable(out)

    member = member or 0 if kind in _OF_ONE_SYSTEM else member
    drawn = draw(pick(content_of(source), member), **settings)
    if kind == "animation":
        _save_animation(out, drawn)
    else:
        save_figure(out, pyplot.gcf(), dpi=300)
        pyplot.close()
    print(f"Figure: {out}")


def _save_animation(path: Path, animation: Any) -> None:
    from jaxdd.io.atomic import replacing

    with replacing(path) as draft:
        if path.suffix.lower() == ".html":
            draft.write_text(animation.to_jshtml(), encoding="utf-8")
        else:
            animation.save(draft, writer="pillow", dpi=110)

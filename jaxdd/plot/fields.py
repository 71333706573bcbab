"""Maps and profiles of slip, lattice rotation and geometrically necessary density."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxdd.analysis.fields.fields import Fields, region_of, runs_of, widest_smoothing
from jaxdd.base.checks import one_of, whole_number
from jaxdd.base.host import beside_its_data
from jaxdd.elasticity.cells.surface import depth_of, has_surface
from jaxdd.loading.uniform import COMPONENTS
from jaxdd.model.system import System, is_present
from jaxdd.plot.glyphs import draw_glyphs
from jaxdd.plot.maps import component_in, show_map
from jaxdd.plot.states import frame, walls_of
from jaxdd.plot.style import DARKENING, SIGNED, finished, new_axes, next_colour, titled, unit_of
from jaxdd.results.evolution import Evolution, load_on_faces
from jaxdd.results.outcome import Outcome

_PROFILES = "plastic-strain", "stress", "rotation", "gnd"


@beside_its_data
def slip_map(
    result: Outcome | Sequence[Evolution] | Fields,
    ax: Axes | None = None,
    *,
    slip_system: int | None = None,
    pixels: int = 192,
) -> Axes:
    """The slip of a run, as the sum of its size on all slip systems.

    Args:
        result: a result, or its `Fields`, with which you can choose the width or a saved state. An
            ensemble shows its mean.
        ax: the Axes to draw on; by default those of a new figure.
        slip_system: show only the one with this number among `Fields.slip_systems`, with its sign.
        pixels: their number along the longer side.

    Returns:
        The Axes.

    Examples:
        >>> crystal, test = dd.Crystal("aluminium", "0.4 µm"), dd.Shear("2000 /s", to_strain=0.004)
        >>> dd.plot.slip_map(dd.deform(crystal, test)).get_xlabel()
        'x (µm)'
    """
    fields = fields_of(result)
    points, systems = fields.grid(pixels), fields.slip_systems
    if slip_system is None:
        total = _mean(np.abs(fields.slip(points)).sum(axis=-1), 2)
        return _map(ax, fields, points, total, "slip", is_signed=False)
    chosen = systems[number := whole_number("slip_system", slip_system, 0, len(systems) - 1)]
    values = _mean(np.asarray(fields.slip(points))[..., number], 2)
    return _map(ax, fields, points, values, f"slip on planes at {chosen[0]:.0f}°", is_signed=True)


@beside_its_data
def rotation_map(
    system: System | Outcome | Fields, ax: Axes | None = None, *, axis: str = "z", pixels: int = 256
) -> Axes:
    """The rotation of the lattice, in degrees and counterclockwise.

    Args:
        system: a system or a result, or the `Fields` of one. An ensemble shows its mean.
        ax: the Axes to draw on; by default those of a new figure.
        axis: of the rotation. Screws turn the lattice about "x" and "y".
        pixels: their number along the longer side.

    Returns:
        The Axes.

    Examples:
        >>> wall = dd.System([[0, 0]], [[1, 0]], dd.PeriodicY(10), poisson_ratio=0.33)
        >>> dd.plot.rotation_map(wall, pixels=32).get_xlabel()
        'x (b)'
    """
    fields = fields_of(system)
    points = fields.grid(pixels)
    degrees = _mean(_degrees_about(axis, fields, points), 2)
    return _map(ax, fields, points, degrees, f"lattice rotation about {axis} (°)", is_signed=True)


@beside_its_data
def gnd_map(
    system: System | Outcome | Fields, ax: Axes | None = None, *, pixels: int = 128
) -> Axes:
    """The density of geometrically necessary dislocations: the size of Nye's tensor, over b.

    Args:
        system: a system or a result, which is smoothed over half a mean spacing; or its `Fields`,
            with their width. An ensemble shows the size of its mean.
        ax: the Axes to draw on; by default those of a new figure.
        pixels: their number along the longer side.

    Returns:
        The Axes.

    Examples:
        >>> dd.plot.gnd_map(dd.random_system(8), pixels=32).get_xlabel()
        'x (b)'
    """
    fields = _coarse_fields(system)
    points, (factor, unit) = fields.grid(pixels), unit_of(fields.system, "1/b^2")
    density = factor * np.linalg.norm(_mean(_net_density(fields, points), 3), axis=-1)
    return _map(ax, fields, points, density, f"GND density ({unit})", is_signed=False)


@beside_its_data
def profile(
    result: System | Outcome | Sequence[Evolution] | Fields,
    ax: Axes | None = None,
    *,
    quantity: str = "plastic-strain",
    component: str | None = None,
    across: str = "y",
    pixels: int = 128,
    label: str | None = None,
) -> Axes:
    """A field across a layer, averaged along it. An ensemble shows its mean and standard error.

    Args:
        result: a result or a system, or the `Fields` of one.
        ax: the Axes to draw on; give those of an earlier call to compare results.
        quantity: "plastic-strain", "stress", "rotation" or "gnd".
        component: of a tensor, such as "xy"; by default that of the load. A shear strain is shown
            as γ = 2ε. Of the rotation, its axis.
        across: "y" for a layer that lies along x, or "x".
        pixels: of the map that is averaged, along its longer side.
        label: the name of the curve in the legend.

    Returns:
        The Axes.

    Examples:
        >>> crystal, test = dd.Crystal("aluminium", "0.4 µm"), dd.Shear("2000 /s", to_strain=0.004)
        >>> dd.plot.profile(dd.deform(crystal, test)).get_xlabel()
        'plastic strain γxy'
    """
    fields, axis = fields_of(result), "xy".index(one_of("across", across, ("x", "y")))
    points = fields.grid(pixels)
    values, name = _for_profile(one_of("quantity", quantity, _PROFILES), component, fields, points)
    is_inside, along = _is_inside(fields.system, points)[..., None], -2 - (axis == 0)
    curves = (values * is_inside).sum(axis=along) / np.maximum(is_inside.sum(axis=along), 1)
    curves = curves.reshape(-1, *curves.shape[-2:])
    mean, count = curves.mean(axis=0), len(curves)
    error = curves.std(axis=0, ddof=min(count - 1, 1)) / np.sqrt(count)
    # Of Nye's tensor, the size of the mean is shown.
    mean = np.linalg.norm(mean, axis=-1) if quantity == "gnd" else mean[:, 0]
    error, (factor, unit) = np.linalg.norm(error, axis=-1), unit_of(fields.system, "b")
    places, ax = factor * (points[:, 0, 1] if axis else points[0, :, 0]), new_axes(ax, (4.0, 4.0))
    colour, names = next_colour(ax), (name, titled(across, unit))
    ax.plot(*((mean, places) if axis else (places, mean)), color=colour, label=label)
    if count > 1:
        band = ax.fill_betweenx if axis else ax.fill_between
        band(places, mean - error, mean + error, color=colour, alpha=0.25, linewidth=0)
    ax.locator_params(axis="x", nbins=5)
    return finished(ax, xlabel=names[1 - axis], ylabel=names[axis])


def _for_profile(quantity: str, component: Any, fields: Fields, points: Any) -> tuple[Any, str]:
    """Return a field with a last axis of components, and its name."""
    system = fields.system
    if quantity == "gnd":
        factor, unit = unit_of(system, "1/b^2")
        return factor * _net_density(fields, points), f"GND density ({unit})"
    if quantity == "rotation":
        degrees = _degrees_about(component or "z", fields, points)
        return degrees[..., None], f"lattice rotation about {component or 'z'} (°)"
    component = component or _component_of_load(fields)
    i, j = component_in(system, component)
    if quantity == "stress":
        factor, unit = unit_of(system, "D")
        return factor * np.asarray(fields.stress(points))[..., i, j, None], f"σ{component} ({unit})"
    strain = np.asarray(fields.plastic_strain(points))[..., i, j, None]
    return (
        (strain, f"plastic strain ε{component}")
        if i == j
        else (2 * strain, f"plastic strain γ{component}")
    )


def _component_of_load(fields: Fields) -> str:
    if not (runs := runs_of(fields)):
        return "xy"
    last: Any = runs[-1]
    load = np.abs(last.direction if isinstance(last, Evolution) else last.stress)
    sizes = {k: load[..., i, j].max() for k, (i, j) in COMPONENTS.items() if j < load.shape[-1]}
    if load.any() or not isinstance(last, Evolution):
        return max(sizes, key=sizes.__getitem__) if load.any() else "xy"
    if load_on_faces(last) is None:
        return "xx"  # a stress field has no tensor, and the usual one is bending
    stress = np.abs(fields.stress(fields.grid(16))).reshape(-1, 2, 2).mean(axis=0)
    return max(("xx", "xy", "yy"), key=lambda name: stress[COMPONENTS[name]])


def fields_of(content: Any) -> Fields:
    return content if isinstance(content, Fields) else Fields(content)


def _coarse_fields(content: Any) -> Fields:
    """Return fields that are smoothed so widely that close opposite dislocations cancel."""
    if isinstance(content, Fields):
        return content
    fine = Fields(content)
    count = max(np.asarray(is_present(fine.system)).sum(axis=-1).mean(), 1)
    spacing = np.sqrt(region_of(fine).sides.prod() / count)
    widest = min(widest_smoothing(fine.system), 4 * fine.width)
    return Fields(content, width=min(spacing / 2, widest))


def _net_density(fields: Fields, points: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(fields.system.burgers, axis=-1)
    return np.asarray(fields.nye(points)) / (lengths[lengths > 0].mean() if lengths.any() else 1)


def _degrees_about(axis: Any, fields: Fields, points: np.ndarray) -> np.ndarray:
    has_three = fields.system.burgers.shape[-1] == 3
    one_of("axis", axis, ("x", "y", "z") if has_three else ("z",))
    degrees = np.degrees(fields.rotation(points))
    return degrees[..., "xyz".index(axis)] if has_three else degrees


def _mean(values: np.ndarray, rank: int) -> np.ndarray:
    """Average over the members, if the values have more axes than one member's."""
    return values.mean(axis=0) if values.ndim > rank else values


def _is_inside(system: System, points: np.ndarray) -> np.ndarray:
    if not has_surface(system.cell):
        return np.ones(points.shape[:-1], bool)
    cell = (system[0] if system.members else system).cell
    return np.asarray(depth_of(cell, points)) >= 0


def _map(ax: Any, fields: Fields, points: Any, values: Any, label: str, *, is_signed: bool) -> Axes:
    system, region = fields.system, region_of(fields)
    if not np.isfinite(values).all():
        raise ValueError("This field is not finite; leave out the members that have failed.")
    values = np.where(_is_inside(system, points), values, np.nan)
    # The peaks at the cores would wash out all else.
    top = np.nanquantile(np.abs(values), 0.99 if is_signed else 0.999) or 1
    colours = {"cmap": SIGNED, "vmin": -top} if is_signed else {"cmap": DARKENING, "vmin": 0}
    ax, (x, y) = new_axes(ax, (5.2, 4.2)), (points[0, :, 0], points[:, 0, 1])
    show_map(ax, x, y, values, label, "both" if is_signed else "max", vmax=top, **colours)
    if system.members is None:
        for each in walls_of(runs_of(fields)[-1]) if runs_of(fields) else ():
            each.draw(ax, region.wrapped)
        draw_glyphs(ax, system, region, "black")
    frame(ax, system, region)
    return ax

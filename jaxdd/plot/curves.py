"""Plots of convergence and creep, of curves against strain, and of avalanche distributions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxdd.analysis.avalanches import Avalanches
from jaxdd.analysis.avalanches import avalanches as find_avalanches
from jaxdd.analysis.specimens import stress_intensity
from jaxdd.base.checks import one_of, whole_number
from jaxdd.base.host import beside_its_data
from jaxdd.base.quantities import SHOWN
from jaxdd.base.types import Quantity
from jaxdd.base.warning import warn_user
from jaxdd.plot.style import draw_lines, finished, new_axes, next_colour, titled, unit_of
from jaxdd.results.evolution import Evolution, load_on_faces
from jaxdd.results.relaxation import Relaxation

_MOST_CURVES = _MOST_STATES = 64
_QUANTILES = (0.1, 0.5, 0.9)


@beside_its_data
def convergence(
    result: Relaxation | Evolution, ax: Axes | None = None, *, label: str | None = None
) -> Axes:
    """Plot a relaxation's largest force against its steps, or a run's mean speed against time.

    Args:
        result: a relaxation with a history, or a run in time. An ensemble shows its first member in
            full, and up to 63 more faintly.
        ax: the Axes to draw on; give those of an earlier call to compare results.
        label: the name of the curve in the legend.

    Returns:
        The Axes.

    Examples:
        >>> dd.plot.convergence(dd.relax(dd.random_system(8), history=True)).get_xlabel()
        'step'
    """
    x: Any
    y: Any
    if isinstance(result, Relaxation) and result.history is not None:
        factor, unit = unit_of(result.system, "D b")
        x, y = result.history.steps, factor * np.asarray(result.history.max_force)
        names = {"xlabel": "step", "ylabel": f"largest glide force ({unit})"}
    elif isinstance(result, Evolution) and np.any(result.time):
        factors, units = zip(*(unit_of(result.system, k) for k in ("B/D", "D b/B")), strict=True)
        x, y = factors[0] * np.asarray(result.time), factors[1] * np.asarray(result.mean_speed)
        names = {"xlabel": f"time ({units[0]})", "ylabel": f"mean speed ({units[1]})"}
    else:
        raise ValueError("Convergence needs a relaxation with a history, or a run in time.")
    ax = new_axes(ax)
    x, y = np.atleast_2d(x)[:_MOST_CURVES], np.atleast_2d(y)[:_MOST_CURVES]
    draw_lines(ax, x, y, next_colour(ax), label)
    if np.any((x > 0) & (y > 0)):
        ax.set_yscale("log", nonpositive="mask")
        if isinstance(result, Evolution):
            ax.set_xscale("log", nonpositive="mask")
    return finished(ax, **names)


@beside_its_data
def creep(result: Evolution, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Plot the plastic strain against the logarithm of the time.

    Args:
        result: a run in time. An ensemble shows its first member in full, and up to 63 more
            faintly.
        ax: the Axes to draw on; give those of an earlier call to compare results.
        label: the name of the curve in the legend.

    Returns:
        The Axes.

    Examples:
        >>> dd.plot.creep(dd.evolve(dd.random_system(8), 1e3, stress=0.01)).get_ylabel()
        'plastic strain'
    """
    if not isinstance(result, Evolution) or not np.any(result.time):
        raise ValueError("A creep curve needs a run in time, as that of evolve.")
    # Always in seconds, so that short and long tests can share the Axes.
    factor, unit = unit_of(result.system, "B/D", np.inf)
    time, strain = (np.atleast_2d(each)[:_MOST_CURVES] for each in (result.time, result.strain))
    ax = new_axes(ax)
    draw_lines(ax, factor * time, strain, next_colour(ax), label)
    ax.set_xscale("log", nonpositive="mask")
    name = titled("plastic strain", unit_of(result.system, "1")[1])
    return finished(ax, xlabel=titled("time", unit), ylabel=name)


@beside_its_data
def stress_strain(
    result: Evolution,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    strain: str | None = None,
) -> Axes:
    """Plot stress against strain. An ensemble shows its median, and a band from 10% to 90%.

    The band is taken over the stress at each strain, as far as half of the members got; one that
    has yielded counts at its flow stress from there on. A load that turns back has no band, so its
    members are drawn one by one.

    Args:
        result: the result of `deform` or `evolve`.
        ax: the Axes to draw on; give those of an earlier call to compare results.
        label: the name of the curve in the legend.
        strain: "total" or "plastic"; by default the total one if the run had a material.

    Returns:
        The Axes.

    Examples:
        >>> crystal, test = dd.Crystal("aluminium", "0.4 µm"), dd.Shear("2000 /s", to_strain=0.004)
        >>> dd.plot.stress_strain(dd.deform(crystal, test)).get_ylabel()
        'stress (MPa)'
    """
    return _against_strain(result, ax, label, strain, "stress", "D")


@beside_its_data
def density_strain(
    result: Evolution,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    strain: str | None = None,
) -> Axes:
    """Plot the density of dislocations against strain, in the manner of `stress_strain`.

    Args:
        result: the result of `deform` or `evolve`.
        ax: the Axes to draw on; give those of an earlier call to compare results.
        label: the name of the curve in the legend.
        strain: "total" or "plastic"; by default the total one if the run had a material.

    Returns:
        The Axes.

    Examples:
        >>> crystal, test = dd.Crystal("aluminium", "0.4 µm"), dd.Shear("2000 /s", to_strain=0.004)
        >>> dd.plot.density_strain(dd.deform(crystal, test)).get_xlabel()
        'total strain'
    """
    return _against_strain(result, ax, label, strain, "density", "1/b^2")


def _against_strain(
    result: Evolution, ax: Any, label: str | None, kind: str | None, name: str, units: str
) -> Axes:
    if not isinstance(result, Evolution):
        raise ValueError(f"A {name}–strain curve needs the result of deform or evolve.")
    usual = "plastic" if result.system.material is None else "total"
    kind = one_of("strain", usual if kind is None else kind, ("total", "plastic"))
    factor, unit = unit_of(result.system, units)
    strain = result.total_strain if kind == "total" else result.strain
    labels = titled(f"{kind} strain", unit_of(result.system, "1")[1]), titled(name, unit)
    return _loading_curves(result, ax, label, strain, factor * getattr(result, name), labels)


@beside_its_data
def force_displacement(
    result: Evolution, ax: Axes | None = None, *, label: str | None = None
) -> Axes:
    """Plot a specimen's force against its displacement, or its moment against its rotation.

    Under a `KField`, it is the applied K against the time; `crack_tip` has the K at the tip.
    Ensembles are as in `stress_strain`.

    Args:
        result: the result of `deform` under grips, platens, tractions or a `KField`.
        ax: the Axes to draw on; give those of an earlier call to compare results.
        label: the name of the curve in the legend.

    Returns:
        The Axes.

    Examples:
        >>> bar = dd.Specimen([(0, 0), (60, 0), (60, 120), (0, 120)], elements=96)
        >>> empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), bar, poisson_ratio=0.3)
        >>> platens = [dd.Platen("bottom"), dd.Platen("top", move=(0, -1))]
        >>> run = dd.deform(empty, dd.Displace(0.01, to=0.5), direction=platens)
        >>> dd.plot.force_displacement(run).get_xlabel()
        'displacement (b)'
    """
    if not isinstance(result, Evolution) or (load := load_on_faces(result)) is None:
        raise ValueError("force_displacement needs a run of a Specimen under a load on its faces.")
    (force, force_units), (name, units), _ = load.conjugates
    along = result.displacement if units in SHOWN else result.time
    name, units = (name, units) if units in SHOWN else ("time", "B/D")
    (x_factor, x_unit), (y_factor, y_unit) = (
        unit_of(result.system, k) for k in (units, force_units)
    )
    # A moment per length of line is a force, and its number is that of an energy per length.
    y_unit = "nN" if y_unit == SHOWN["D b^2"].unit else y_unit
    labels = titled(name, "rad" if units == "1" else x_unit), titled(force, y_unit)
    return _loading_curves(result, ax, label, x_factor * along, y_factor * result.force, labels)


@beside_its_data
def crack_tip(
    result: Evolution, ax: Axes | None = None, *, tip: int = 0, label: str | None = None
) -> Axes:
    """Plot K_I at the tip of a crack against the load. Under a `KField`, dashes show the applied K.

    Args:
        result: a run of a `Specimen` with a crack, which has kept its positions. An ensemble shows
            its first member in full, and others faintly.
        ax: the Axes to draw on; give those of an earlier call to compare results.
        tip: its number, as in `stress_intensity`.
        label: the name of the curve in the legend.

    Returns:
        The Axes.

    Examples:
        >>> square = [(-50, -50), (50, -50), (50, 50), (-50, 50)]
        >>> cracked = dd.Specimen(square, cracks=[[(-50, 0), (0, 0)]], elements=96)
        >>> ahead = dd.System([[10, 17]], [[0.5, 0.866]], cracked, poisson_ratio=0.3)
        >>> test = {"direction": dd.KField(), "keep_positions": True, "history": 8}
        >>> dd.plot.crack_tip(dd.deform(ahead, dd.ForceTo(1, 0.01), **test)).get_xlabel()
        'applied K (D√b)'
    """
    if not isinstance(result, Evolution):
        raise ValueError("crack_tip needs the result of deform or evolve.")
    rows = np.unique(np.linspace(0, result.time.shape[-1] - 1, _MOST_STATES).round().astype(int))
    found = np.stack([stress_intensity(result, saved=row) for row in rows.tolist()], axis=-1)
    tip = whole_number("tip", tip, 0, found.shape[-3] - 1)
    load = load_on_faces(result)
    name, units = ("stress", "D") if load is None else load.conjugates.force
    (x_factor, x_unit), (y_factor, y_unit) = (unit_of(result.system, k) for k in (units, "D b^0.5"))
    applied = x_factor * np.asarray(result.stress if load is None else result.force)[..., rows]
    ax = new_axes(ax)
    if units == "D b^0.5":
        ends = [applied.min(), applied.max()]
        ax.plot(ends, ends, "--", color="#999999", linewidth=1)
    x, y = (np.atleast_2d(k)[:_MOST_CURVES] for k in (applied, y_factor * found[..., tip, 0, :]))
    draw_lines(ax, x, y, next_colour(ax), label)
    return finished(ax, xlabel=titled(name, x_unit), ylabel=titled("$K_I$ at the tip", y_unit))


def _loading_curves(
    result: Evolution, ax: Any, label: str | None, along: Any, heights: Any, labels: tuple[str, str]
) -> Axes:
    """Draw curves of a run against a strain, or against what stands for one."""
    strain, stress, curves = map(np.atleast_2d, (along, result.stress, heights))
    flows = np.isfinite(np.atleast_1d(result.flow_stress))
    sound = np.isfinite(strain + stress).all(axis=1)
    strain, stress, curves, flows = strain[sound], stress[sound], curves[sound], flows[sound]
    if len(strain) == 0:
        raise ValueError(f"No member has a finite curve of the {labels[1].partition(' (')[0]}.")
    ax = new_axes(ax)
    colour = next_colour(ax)
    sign = np.sign((strain[:, -1] - strain[:, 0]).sum()) or 1
    farthest = np.maximum.accumulate(sign * strain, axis=1)
    # Endless flow would squeeze all that came before it against the axis.
    before_flow = np.where(stress == stress[:, -1:], 0, farthest).max(axis=1)
    ends = np.where(flows & (before_flow > 0), 1.15 * before_flow, farthest[:, -1])
    turns_back = np.median((farthest - sign * strain).max(axis=1)) > 0.05 * np.median(
        ends - farthest[:, 0]
    )
    if len(strain) == 1 or turns_back:
        shown = sign * np.minimum(sign * strain, ends[:, None])
        draw_lines(ax, shown[:_MOST_CURVES], curves[:_MOST_CURVES], colour, label)
    else:
        grid = np.linspace(np.median(farthest[:, 0]), np.median(ends), 400)
        values = [
            np.interp(grid, x, y, right=y[-1] if flowing else np.nan)
            for x, y, flowing in zip(farthest, curves, flows, strict=True)
        ]
        enough = np.isfinite(values).any(axis=0)
        low, median, high = np.nanquantile(np.array(values)[:, enough], _QUANTILES, axis=0)
        ax.fill_between(sign * grid[enough], low, high, color=colour, alpha=0.25, linewidth=0)
        label = label or f"median of {len(strain)}, and 10% to 90%"
        ax.plot(sign * grid[enough], median, color=colour, label=label)
    ax.locator_params(axis="x", nbins=5)
    return finished(ax, xlabel=labels[0], ylabel=labels[1])


@beside_its_data
def avalanches(
    found: Avalanches | Evolution,
    ax: Axes | None = None,
    *,
    quantity: str = "size",
    minimum: float | None = None,
    threshold: Quantity | None = None,
    label: str | None = None,
) -> Axes:
    """Plot the distribution of avalanches, in logarithmic bins.

    Args:
        found: the output of `dd.avalanches`, or a run whose avalanches are to be found.
        ax: the Axes to draw on; give those of an earlier call to compare results.
        quantity: "size", "duration" or "energy".
        minimum: also draw the fit above this value, in the model's units.
        threshold: for a run in time, the mean speed above which motion counts as an avalanche.
        label: the name of the curve in the legend.

    Returns:
        The Axes.

    Examples:
        >>> run = dd.deform(dd.random_ensemble(4, 8), dd.QuasiStatic())
        >>> dd.plot.avalanches(run).get_xlabel()
        'avalanche size (b²)'
    """
    if threshold is not None and isinstance(found, Avalanches):
        warn_user("threshold is ignored, since these avalanches were found already; pass the run.")
    system = found.system if isinstance(found, Evolution) else None
    found = found if isinstance(found, Avalanches) else find_avalanches(found, threshold)
    centres, density, error = found.distribution(quantity)
    factor, unit = unit_of(system, {"size": "b^2", "duration": "B/D", "energy": "D b^2"}[quantity])
    centres, density, error, ax = centres * factor, density / factor, error / factor, new_axes(ax)
    colour, words = next_colour(ax), [label] if label else []
    if minimum is not None:
        fit, values = found.fit(minimum, quantity), getattr(found, quantity)
        grid = np.geomspace(fit.minimum, values.max(), 200)
        ax.plot(grid * factor, fit.density(grid) / factor * fit.count / len(found), color=colour)
        words.append(f"exponent {fit.exponent:.2f} ± {fit.exponent_error:.2f}")
    # The error bars are symmetric in the logarithm, or that of a single count would reach zero.
    bars = density * np.abs(np.expm1(np.outer([-1, 1], error / density)))
    ax.errorbar(centres, density, bars, fmt="o", ms=4, color=colour, label=": ".join(words))
    names = {"xlabel": f"avalanche {quantity} ({unit})", "ylabel": f"probability per {unit}"}
    return finished(ax, xscale="log", yscale="log", **names)

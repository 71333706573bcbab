"""The figure of a fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxdd.api.calibration.fit import Calibration, with_error
from jaxdd.plot.style import COLOURS, new_axes


def calibration(fit: Calibration, ax: Axes | None = None) -> Axes:
    """Plot the measured curves faintly, and over them the means that the fit has compared.

    Points are the means over the specimens. The line is the fitted ensemble, and its band one
    standard error.

    Args:
        fit: the result of `calibrate`.
        ax: the Axes to draw on.

    Returns:
        The Axes.

    Examples:
        >>> crystal = dd.Crystal("aluminium", "0.4 µm", members=4)
        >>> curve = dd.MeasuredCurve([0, 0.002, 0.004], [0, 52, 54])
        >>> test = dd.Experiment(crystal, dd.Shear("2000 /s", to_strain=0.004), curve)
        >>> dd.plot.calibration(dd.calibrate(test, ["source_strength"])).get_ylabel()
        'stress (MPa)'
    """
    if not isinstance(fit, Calibration):
        raise TypeError(f"fit must be the result of calibrate, but is {fit!r:.60}.")
    ax, several = new_axes(ax, size=(5.6, 4)), len(fit.experiments) > 1
    for k, (test, simulated) in enumerate(zip(fit.experiments, fit.simulated, strict=True)):
        own, which = COLOURS[k % len(COLOURS)], f", experiment {k}" if several else ""
        measured, edges = own if several else "black", test.strains
        for curve in test.curves:
            shown = np.abs(curve.strain) <= 1.05 * abs(edges[-1])
            ax.plot(curve.strain[shown], curve.stress[shown], color=measured, lw=0.5, alpha=0.2)
        middles, means = (edges[1:] + edges[:-1]) / 2, test.measured.mean(axis=0)
        ax.plot(middles, means, "o", ms=4, color=measured, label=f"measured{which}", zorder=3)
        band: Any = simulated.mean - simulated.error, simulated.mean + simulated.error
        ax.fill_between(middles, *band, color=own, alpha=0.3, linewidth=0)
        ax.plot(middles, simulated.mean, color=own, label=f"fitted{which}")
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel="total strain", ylabel="stress (MPa)")
    lines = [f"{name}: {with_error(fit, name)}" for name in fit.values]
    ax.legend(frameon=False, title="\n".join(lines), alignment="left", loc="best")
    return ax

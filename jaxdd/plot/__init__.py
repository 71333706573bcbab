"""Figures. Each function draws on the Axes that it is given, or on new ones."""

from jaxdd.plot.curves import avalanches, convergence, density_strain, stress_strain
from jaxdd.plot.fits import calibration
from jaxdd.plot.maps import correlation, density, stress_map
from jaxdd.plot.motion import animation
from jaxdd.plot.slip import slip_lines
from jaxdd.plot.states import configuration

__all__ = [
    "animation",
    "avalanches",
    "calibration",
    "configuration",
    "convergence",
    "correlation",
    "density",
    "density_strain",
    "slip_lines",
    "stress_map",
    "stress_strain",
]

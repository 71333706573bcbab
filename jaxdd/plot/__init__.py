"""Figures. Each function draws on the Axes that it is given, or on new ones."""

from jaxdd.plot.barriers import barrier
from jaxdd.plot.curves import (
    avalanches,
    convergence,
    crack_tip,
    creep,
    density_strain,
    force_displacement,
    stress_strain,
)
from jaxdd.plot.deformed import deformed_shape
from jaxdd.plot.diffraction import line_profile
from jaxdd.plot.fields import gnd_map, profile, rotation_map, slip_map
from jaxdd.plot.fits import calibration
from jaxdd.plot.loops import hysteresis
from jaxdd.plot.maps import correlation, density, stress_map
from jaxdd.plot.motion import animation
from jaxdd.plot.states import configuration, slip_lines

__all__ = [
    "animation",
    "avalanches",
    "barrier",
    "calibration",
    "configuration",
    "convergence",
    "correlation",
    "crack_tip",
    "creep",
    "deformed_shape",
    "density",
    "density_strain",
    "force_displacement",
    "gnd_map",
    "hysteresis",
    "line_profile",
    "profile",
    "rotation_map",
    "slip_lines",
    "slip_map",
    "stress_map",
    "stress_strain",
]

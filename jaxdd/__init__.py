"""Differentiable two-dimensional discrete dislocation dynamics.

The names in `__all__` are the public interface. Every submodule is private.
"""

import os
from importlib.metadata import version

import jax

from jaxdd.io.files import read, read_result, write
from jaxdd.model.cells import ImageSum, Infinite, PeriodicX, PeriodicXY, PeriodicY
from jaxdd.model.energy import energy, forces, glide_forces
from jaxdd.model.material import Material
from jaxdd.model.random import random_ensemble, random_system
from jaxdd.model.system import System
from jaxdd.runs.dynamics import deform, evolve
from jaxdd.runs.relax import relax
from jaxdd.simulate.protocols import Creep, Cyclic, QuasiStatic, Ramp, Spring, Steps, StressFunction
from jaxdd.simulate.results import Events, Evolution, History, Relaxation
from jaxdd.solvers.bpg import BPG
from jaxdd.solvers.frcg import FRCG
from jaxdd.solvers.implicit import Implicit
from jaxdd.solvers.newton import Newton
from jaxdd.solvers.plbfgs import PLBFGS
from jaxdd.solvers.rosenbrock import Rosenbrock
from jaxdd.solvers.runge_kutta import RK4, RKF45

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__version__ = version("jaxdd")

__all__ = [
    "BPG",
    "FRCG",
    "PLBFGS",
    "RK4",
    "RKF45",
    "Creep",
    "Cyclic",
    "Events",
    "Evolution",
    "History",
    "ImageSum",
    "Implicit",
    "Infinite",
    "Material",
    "Newton",
    "PeriodicX",
    "PeriodicXY",
    "PeriodicY",
    "QuasiStatic",
    "Ramp",
    "Relaxation",
    "Rosenbrock",
    "Spring",
    "Steps",
    "StressFunction",
    "System",
    "deform",
    "energy",
    "evolve",
    "forces",
    "glide_forces",
    "random_ensemble",
    "random_system",
    "read",
    "read_result",
    "relax",
    "write",
]

"""The three experiments of Huang and Dai, with any method."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from jaxdd.api.dynamics import deform, evolve
from jaxdd.api.relax import relax
from jaxdd.base.checks import one_of
from jaxdd.elasticity.cells.cell import Infinite
from jaxdd.elasticity.cells.image_sum import ImageSum
from jaxdd.elasticity.cells.periodic import PeriodicX
from jaxdd.loading.quasi_static import HastySteps
from jaxdd.loading.timed import Ramp
from jaxdd.model.random import random_ensemble
from jaxdd.model.system import System
from jaxdd.results.evolution import Evolution
from jaxdd.results.relaxation import Relaxation
from jaxdd.simulate.energy import energy
from jaxdd.solvers.integrate.integrator import Integrator
from jaxdd.solvers.methods import METHODS
from jaxdd.solvers.minimise.bpg import BPG
from jaxdd.solvers.minimise.frcg import FRCG
from jaxdd.solvers.problem import Solver

BOX = 100.0
CASES = {
    1: (100, Infinite(), (0,)),
    2: (100, PeriodicX(BOX), (0,)),
    3: (48, ImageSum(BOX, BOX), (0, 90)),
}
# Beside our defaults, the two methods exactly as the paper has them.
CONTENDERS = METHODS | {"frcg-paper": FRCG(restarts=False), "bpg-paper": BPG(c=math.pi)}

RATE, THRESHOLD, STRAIN = 3e-4, 1e-3, 0.01
_SETTLED = 1e-4  # the mean speed at which loading begins
_HISTORY = 512


class Timed(NamedTuple):
    relaxation: Relaxation
    seconds_per_evaluation: float


def contender(name: str) -> Solver:
    return CONTENDERS[one_of("method", name, CONTENDERS)]


def random_starts(case: int, members: int, seed: int) -> System:
    n, cell, degrees = CASES[case]
    return random_ensemble(members, n, cell, seed, slip_degrees=degrees, box=BOX)


def settled(random: System, **where: Any) -> Evolution:
    """Follow the flow to the states of rest from which every method is loaded."""
    return evolve(random, until_speed=_SETTLED, keep_positions=False, **where)


def relaxed(random: System, solver: Solver, tol: float, max_steps: int, **where: Any) -> Relaxation:
    return relax(random, solver, tol=tol, max_steps=max_steps, history=_HISTORY, **where)


def timed(random: System, solver: Solver, tol: float, max_steps: int) -> Timed:
    relaxation = relaxed(random, solver, tol, max_steps)
    # Timed on one member, alone and already compiled.
    began = time.perf_counter()
    sample = relaxed(random[0], solver, tol, min(max_steps, 2000))
    return Timed(relaxation, (time.perf_counter() - began) / int(sample.force_evaluations))


def loaded(start: System, solver: Solver, max_steps: int, **where: Any) -> Evolution:
    """Load by the paper's ramp. A minimiser takes the stress of one time unit as its step."""
    protocol = (
        Ramp(RATE, pause_above=THRESHOLD, until_strain=STRAIN)
        if isinstance(solver, Integrator)
        else HastySteps(RATE, THRESHOLD, STRAIN)
    )
    return deform(start, protocol, solver, area=BOX**2, max_steps=max_steps, **where)


def stress_at_the_strain(loading: Evolution) -> np.ndarray:
    """NaN for a member that did not get there."""
    has_arrived = np.asarray(loading.end_strain) >= STRAIN * (1 - 1e-3)
    return np.where(has_arrived, loading.end_stress, np.nan)


def whole_energy(result: Relaxation, positions: Any = None) -> np.ndarray:
    """Return the energy at the end, or of one member at (R, N, 2) positions.

    Dislocations that escaped count too, at the places where they left.
    """
    system = result.system
    positions = system.positions if positions is None else positions
    return np.asarray(energy(System(positions, result.start_burgers, system.cell, system.core)))

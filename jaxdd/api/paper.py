"""The three experiments of Huang and Dai, with any method."""

import math
import time
from typing import NamedTuple

from jaxdd.api.dynamics import deform, evolve
from jaxdd.api.relax import relax
from jaxdd.base.checks import one_of
from jaxdd.elasticity.cells import ImageSum, Infinite, PeriodicX
from jaxdd.elasticity.random import random_ensemble
from jaxdd.elasticity.system import System
from jaxdd.simulate.protocols import Ramp, Steps
from jaxdd.simulate.results import Evolution, Relaxation
from jaxdd.solvers.bpg import BPG
from jaxdd.solvers.frcg import FRCG
from jaxdd.solvers.integrator import Integrator
from jaxdd.solvers.methods import METHODS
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
_SETTLED = 1e-4  # the mean speed at which loading begins, and the force left after a stress step


class Trial(NamedTuple):
    relaxation: Relaxation
    seconds_per_evaluation: float
    loading: Evolution


def contender(name: str) -> Solver:
    return CONTENDERS[one_of("method", name, CONTENDERS)]


def starts(case: int, members: int, seed: int) -> tuple[System, System]:
    """Random systems, and the states that they have flowed to, from which every method loads."""
    n, cell, degrees = CASES[case]
    random = random_ensemble(members, n, cell, seed, slip_degrees=degrees, box=BOX)
    return random, evolve(random, until_speed=_SETTLED, keep_positions=False).system


def trial(random: System, settled: System, solver: Solver, tol: float, max_steps: int) -> Trial:
    relaxation = relax(random, solver, tol=tol, max_steps=max_steps, history=1024)
    # Timed on one member, alone and already compiled.
    began = time.perf_counter()
    sample = relax(random[0], solver, tol=tol, max_steps=min(max_steps, 2000), history=1024)
    seconds = (time.perf_counter() - began) / int(sample.force_evaluations)
    # A minimiser has no time to ramp in; it takes the stress of one time unit as a step.
    protocol = (
        Ramp(RATE, pause_above=THRESHOLD, until_strain=STRAIN)
        if isinstance(solver, Integrator)
        else Steps(RATE, until_strain=STRAIN, tol=_SETTLED)
    )
    loading = deform(settled, protocol, solver, area=BOX**2, max_steps=10 * max_steps)
    return Trial(relaxation, seconds, loading)

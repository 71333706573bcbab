"""The runs of docs/paper.md: each method on the same systems, in each of the paper's cases."""

from pathlib import Path
from typing import Any

import jaxdd as dd
from jaxdd.api import paper

METHODS = ("frcg-paper", "bpg-paper", "rkf45", "frcg", "rosenbrock", "plbfgs")
TOL, RELAXING_STEPS, SLOW_RATE = 1e-5, 20_000, 1e-8
# The textbook FRCG either arrives early or jams.
LOADING_STEPS = dict.fromkeys(METHODS, 200_000) | {"frcg-paper": 50_000, "rkf45": 400_000}


class Runs:
    """Each lives in a run folder, and so is made once. A `trial` cuts them short."""

    def __init__(self, folder: Path, members: int, trial: bool) -> None:
        self.folder, self.members, self._shortening = folder, members, 20 if trial else 1

    def _where(self, case: int, name: str) -> dict[str, Any]:
        folder = self.folder / f"case{case}-{name}"
        if not (folder / "result.nc").exists():
            print(f"Running {folder.name}", flush=True)
        return {"folder": folder}

    def _random(self, case: int) -> dd.System:
        return paper.random_starts(case, self.members, seed=0)

    def relaxation(self, case: int, method: str) -> dd.Relaxation:
        steps, where = RELAXING_STEPS // self._shortening, self._where(case, f"{method}-relaxation")
        return paper.relaxed(self._random(case), paper.contender(method), TOL, steps, **where)

    def loading(self, case: int, method: str) -> dd.Evolution:
        """`method` may also be "slow-ramp": the true motion, at a steady, low rate."""
        start = paper.settled(self._random(case), **self._where(case, "settled")).system
        where = self._where(case, f"{method}-loading")
        if method == "slow-ramp":
            slowly = dd.Ramp(SLOW_RATE, until_strain=paper.STRAIN)
            return dd.deform(start, slowly, area=paper.BOX**2, **where)
        steps = LOADING_STEPS[method] // self._shortening**2
        return paper.loaded(start, paper.contender(method), steps, **where)

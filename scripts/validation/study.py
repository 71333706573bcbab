"""The systems that all sections share, and the folders that their runs live in."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxdd as dd

DENSITY = 0.01
RELAXATION_TIMES = np.geomspace(0.1, 1e8, 46)


class Size(NamedTuple):
    """How much is simulated at one N."""

    n: int
    members: int  # of a batch
    avalanches: int  # batches are loaded until there are so many, by each definition
    relaxed_batches: int
    creep_batches: int


FULL = (Size(64, 128, 3000, 8, 4), Size(256, 64, 1200, 4, 1), Size(1024, 16, 1000, 3, 0))
TRIAL = (Size(24, 32, 100, 1, 1), Size(32, 32, 100, 1, 1))


@dataclass(frozen=True)
class Study:
    folder: Path
    sizes: tuple[Size, ...]

    @property
    def is_trial(self) -> bool:
        return self.sizes == TRIAL

    @property
    def crystal_size(self) -> str:
        return "0.5 µm" if self.is_trial else "1 µm"

    @property
    def crystals(self) -> int:
        return 4 if self.is_trial else 32

    def run(self, name: str, size: Size, batch: int, call: Callable[..., Any]) -> dd.Evolution:
        return self.stored(f"n{size.n}/{name}-{batch:03}", call)

    def stored(self, name: str, call: Callable[..., Any]) -> dd.Evolution:
        """The result of `call`, which is read from its folder if it has ended before."""
        folder = self.folder / name
        is_new, began = not (folder / "result.nc").exists(), time.monotonic()
        result = call(folder=folder)
        if is_new:
            statuses = ", ".join(f"{k} {status}" for status, k in Counter(result.status).items())
            print(f"{name}: {statuses}; {time.monotonic() - began:.0f} s", flush=True)
        if failed := set(result.status[~np.asarray(result.finished)]) - {_FLOWS}:
            raise RuntimeError(f"Members of {folder} ended as: {', '.join(sorted(failed))}.")
        return result

    def random(self, size: Size, batch: int) -> dd.System:
        return dd.random_ensemble(size.members, size.n, seed=1000 * size.n + batch)

    def relaxation(self, size: Size, batch: int) -> dd.Evolution:
        """The true motion from random positions to rest."""
        start, times = self.random(size, batch), RELAXATION_TIMES

        def relax(folder: Path) -> dd.Evolution:
            return dd.evolve(start, times[-1], times=times, keep_positions=False, folder=folder)

        return self.run("rest", size, batch, relax)

    def loading(
        self, name: str, size: Size, batch: int, protocol: Any, **options: Any
    ) -> dd.Evolution:
        """Of a batch, from rest."""
        start = self.relaxation(size, batch).system

        def load(folder: Path) -> dd.Evolution:
            return dd.deform(start, protocol, **{"max_steps": 10**6} | options, folder=folder)

        return self.run(name, size, batch, load)


_FLOWS = "spreading or flowing without bound"

"""The bent strip by jaxdd and by finite elements: the time of each, and the error of its stresses.

benchmark.py runs each measurement in a process of its own.
"""

import json
import sys
from functools import partial
from typing import Any

import bent_strip
import numpy as np
import superposition
from bent_strip import ENDS, HEIGHT, LENGTH, METAL, PUBLISHED_STEP
from measurements import timed

import jaxdd as dd

MESHES = (36, 12), (72, 24), (144, 48)
_SAMPLES, _STEPS = 20, 10  # the finer meshes take so many steps from so many states of the run
_FINEST = 1536  # elements, for the stresses that count as true


def by_jaxdd(elements: int) -> Any:
    start, test = bent_strip.strip(elements), (bent_strip.bending(), PUBLISHED_STEP, ENDS)
    mechanisms = bent_strip.mechanisms(bent_strip.sites_of(0))
    (first, _), (seconds, run) = (
        timed(lambda: dd.deform(start, *test, mechanisms=mechanisms)) for _ in range(2)
    )
    if not run.finished:
        raise RuntimeError(f"The strip has not reached its turn: {run}")
    count = int(np.any(run.system.burgers, axis=1).sum())
    return {"run": seconds, "compile": first - seconds, "dislocations": count}


def by_finite_elements(elements: int) -> Any:
    """Bend the strip on the coarsest mesh. Its states give the others' times, and all errors."""
    crystal, turns = bent_strip.with_finite_elements(bent_strip.sites_of(0))
    whole, samples = 0.0, []
    for part in np.array_split(turns, _SAMPLES):
        first, second = np.array_split(part, 2)
        whole += timed(partial(superposition.bend, crystal, first))[0]
        samples.append((crystal.in_beam(crystal.beam), second[:_STEPS]))
        whole += timed(partial(superposition.bend, crystal, second))[0]
    places, burgers, ours = _stresses_by_jaxdd(crystal, elements)
    meshes = {}
    for mesh in MESHES:
        beam = superposition.Beam(LENGTH, HEIGHT, METAL.poisson_ratio, mesh)
        runs = [partial(superposition.bend, state.in_beam(beam), some) for state, some in samples]
        sampled = sum(timed(run)[0] for run in runs) * len(turns) / (_SAMPLES * _STEPS)
        forces = crystal.in_beam(beam).resolved(turns[-1])[0]
        meshes[str(mesh)] = {"sampled": sampled, "error": _error(forces, ours[1], places, burgers)}
    error = _error(*ours, places, burgers)
    return {"run": whole, "dislocations": len(places), "jaxdd": error, "meshes": meshes}


def _stresses_by_jaxdd(crystal: superposition.Crystal, elements: int) -> Any:
    """Return a crystal's dislocations, and their glide forces by some elements and by very many."""
    planes = crystal.planes[crystal.origin]
    places = crystal.sources[crystal.origin] + crystal.way[:, None] * planes
    burgers = crystal.sign[:, None] * planes
    cells = (bent_strip.strip(count).cell for count in (elements, _FINEST))
    systems = (dd.System(places, burgers, cell, 1.0, material=METAL) for cell in cells)
    ends = [dd.Platen("left", free="x"), dd.Platen("right", free=("x", "turn"))]
    return places, burgers, [np.asarray(dd.glide_forces(s, mechanisms=ends)) for s in systems]


def _error(forces: Any, true: Any, places: np.ndarray, burgers: np.ndarray) -> list[float]:
    """Return the median and the rms error of glide forces in MPa, at an equal bending moment."""
    bending, errors = places[:, 1] * burgers.prod(axis=1), np.asarray(forces - true)
    is_driven = abs(bending) > 0.1 * abs(bending).max()
    errors = METAL.to(errors - bending * np.median(errors[is_driven] / bending[is_driven]), "MPa")
    return [float(np.median(abs(errors))), float(np.sqrt(np.mean(errors**2)))]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))

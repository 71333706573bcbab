"""The measurements of a dense crystal and a polycrystal, through calls that release 0.2 has too.

benchmark.py runs each in a process of its own.
"""

import json
import statistics
import sys
from functools import partial
from typing import Any

import crystals
import numpy as np
from measurements import timed

import jaxdd as dd

METAL = crystals.METAL
FIXED = dd.FixedStep("0.5 ns", crystals.MAX_SPEED)
_three_systems = partial(dd.Crystal, METAL, "2 µm", slip_degrees=[0, 60, 120])
dense_crystal = partial(_three_systems, dislocation_density="150 /µm²")


def _without_empty_slots(system: dd.System) -> dd.System:
    positions, burgers = np.asarray(system.positions), np.asarray(system.burgers)
    there = burgers.any(axis=1)
    return dd.System(positions[there], burgers[there], system.cell, system.core, material=METAL)


def fixed_steps(rounds: int, end_file: str | None) -> Any:
    """The time for a step while the dense crystal flows, in turns with that for its forces."""
    loaded = dd.deform(dense_crystal(), dd.Shear(crystals.RATE, to_strain=0.003), FIXED)
    system, stress = _without_empty_slots(loaded.system), float(loaded.end_stress)
    if end_file:
        np.savez(end_file, positions=system.positions, burgers=system.burgers, stress=stress)
    mechanisms = dense_crystal().mechanisms
    # A test of 4000 steps saves its curves as often.
    flow = partial(
        dd.evolve, system, "250 ns", FIXED, stress=stress, mechanisms=mechanisms, history=16
    )
    run, forces = flow(), partial(dd.glide_forces, system)
    forces()
    laps = [
        (
            timed(flow)[0] / int(run.steps),
            statistics.median(timed(forces)[0] for _ in range(100)),
        )
        for _ in range(rounds)
    ]
    return {"laps": laps, "dislocations": len(system.positions), "events": int(run.reactions.count)}


def error_control(start_file: str, point_obstacles: bool, end_file: str | None) -> Any:
    """Follow the flowing dense crystal for 15 ns at a constant stress."""
    crystal = dense_crystal(point_obstacles=True) if point_obstacles else dense_crystal()
    with np.load(start_file) as start:
        system = dd.System(
            start["positions"], start["burgers"], crystal.system.cell, 1.0, material=METAL
        )
        stress = float(start["stress"])
    flow = partial(dd.evolve, system, "15 ns", stress=stress, mechanisms=crystal.mechanisms)
    flow(max_steps=1)
    seconds, run = timed(flow)
    if not run.finished:
        raise RuntimeError(f"The dense crystal has not reached the time: {run}")
    if end_file:
        end = _without_empty_slots(run.system)
        np.savez(end_file, positions=end.positions, burgers=end.burgers, stress=stress)
    return {"run": seconds, "steps": int(run.steps), "strain": float(run.end_strain)}


def obstacles(members: int, are_points: bool) -> Any:
    """Shear the test crystal under error control, with obstacles that are wells or hard stops."""
    crystal = crystals.crystal_of("1 µm", members=members, point_obstacles=are_points)
    crystals.sheared(crystal[0])
    seconds, run = timed(partial(crystals.sheared, crystal))
    if not run.finished.all():
        raise RuntimeError(f"A crystal has not reached the strain: {run}")
    stress = crystals.flow_stress(run.stress)
    return {"run": seconds, "steps": int(run.steps.sum()), "stress": stress.tolist()}


def first_polycrystal() -> Any:
    """The first run of the polycrystal in tension, with all that it compiles."""
    tension = dd.Tension(crystals.RATE, to_strain=0.003)
    seconds, run = timed(lambda: dd.deform(_three_systems(grain_size="0.5 µm"), tension, FIXED))
    return {"run": seconds, "dislocations": int(np.any(run.system.burgers, axis=1).sum())}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))

"""The measurements of junctions, creep and barriers. benchmark.py runs each in its own process."""

import json
import sys
from functools import partial
from typing import Any

from crystals import RATE
from large_crystals import FIXED, dense_crystal
from measurements import timed

import jaxdd as dd


def junction_steps(rounds: int) -> Any:
    """The time for a step of the flowing dense crystal, in turns, all from one state."""
    loaded = dd.deform(dense_crystal(junctions=True), dd.Shear(RATE, to_strain=0.003), FIXED)
    flow = partial(dd.evolve, t_end="250 ns", method=FIXED, stress=loaded.end_stress, history=16)
    slack = dense_crystal(junctions=True, line_tension=0.0)
    flows = {
        "plain": partial(
            flow, loaded.system.replace(values={}), mechanisms=dense_crystal().mechanisms
        ),
        "junctions": partial(flow, loaded.system, mechanisms=slack.mechanisms),
        "with line tension": partial(flow, loaded.system, mechanisms=loaded.mechanisms),
    }
    runs = {name: each() for name, each in flows.items()}
    laps = [
        [timed(each)[0] / int(runs[k].steps) for k, each in flows.items()] for _ in range(rounds)
    ]
    return {
        name: (times, int(runs[name].reactions.count))
        for name, times in zip(flows, zip(*laps, strict=True), strict=True)
    }


def creep(members: int) -> Any:
    """The crystals of examples/creep.toml, for an hour, or until 1% of strain."""
    heat = {"temperature": "300 K", "activation_energy": "2 eV"}
    metal = dd.Material.named("aluminium")
    crystals = dd.Crystal(metal, "1 µm", obstacle_density="600 /µm²", members=members, **heat)
    found = []
    for member in range(members):
        hour = partial(dd.evolve, crystals[member], "1 h", stress="40 MPa", until_strain=0.01)
        first, (seconds, run) = timed(hour)[0], timed(hour)
        if not run.status.startswith("reached"):
            raise RuntimeError(f"A creep test has not ended: {run}")
        end = {"strain": float(run.end_strain), "minutes": float(metal.to(run.end_time, "min"))}
        counts = {"steps": int(run.steps), "events": int(run.reactions.count)}
        found.append(end | counts | {"run": seconds, "compile": max(first - seconds, 0)})
    return found


def barriers(n: int) -> Any:
    rest = dd.relax(dd.random_system(n)).system
    first, (search, found) = timed(partial(dd.saddles, rest))[0], timed(partial(dd.saddles, rest))
    over = partial(dd.barrier, rest, found[0].end)
    second, (path, lowest) = timed(over)[0], timed(over)
    if not lowest.converged:
        raise RuntimeError(f"The lowest barrier was not found again: {lowest}")
    waited = first - search + second - path
    return {"count": len(found.energy), "saddles": search, "barrier": path, "compile": waited}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))

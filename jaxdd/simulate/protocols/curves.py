"""The points of the curves of `evolve` and `deform`, which their protocols all record alike."""

from typing import Any

from jax import Array

from jaxdd.base.control import when
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import State
from jaxdd.simulate.tables import Entry


def with_curves(
    entry: Entry,
    run: Run,
    state: State,
    strain: Array,
    mean_speed: Array,
    integrals: Array | None = None,
) -> Entry:
    """Fill an entry of the table "curves" with the columns of a state.

    The `integrals` of the stress and the strain are zero in a run without time.
    """
    x, stress, time = state.now.x, run.stress(state), run.time_of(state.now)
    columns = {
        "time": run.zero if time is None else time,
        "stress": stress,
        "strain": strain,
        "stress_integral": run.zero if integrals is None else integrals[0],
        "strain_integral": run.zero if integrals is None else integrals[1],
        "mean_speed": mean_speed,
        "energy": when(
            entry.is_due, lambda: run.point_at(x, stress, time, None, state.totals).energy, run.zero
        ),
        "positions": run.landscape.positions(x),
    }
    if run.roles.with_events:
        columns["burgers"] = run.landscape.system.burgers
        columns["reactions"] = state.events
    return entry._replace(columns=entry.columns | columns)


def end_of_curves(run: Run, state: State) -> dict[str, Any]:
    """Return the part of a summary that every `Evolution` needs."""
    return {
        "steps": state.steps,
        "evaluations": state.evaluations,
        "positions": run.landscape.positions(state.now.x),
        "area": run.load.area,
    }

"""The job of `evolve` and `deform`: its inputs, its sizes and its result."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdd.base.ladder import growing_size
from jaxdd.base.room import grows
from jaxdd.base.trees import is_traced, resized
from jaxdd.loading.legs import Course, Legs, Start, courses_of
from jaxdd.loading.protocols import Protocol, schedule_of
from jaxdd.mechanisms import roles
from jaxdd.mechanisms.roles import Mechanisms
from jaxdd.model.system import System, with_empty_slots
from jaxdd.results.evolution import Evolution
from jaxdd.results.logs import Events, reactions_in
from jaxdd.results.report import Fact, Position
from jaxdd.simulate.adjoint import Tape, adjoint_in_time, adjoint_of_folds
from jaxdd.simulate.job import Job, Report, buffer_rows, with_size
from jaxdd.simulate.loaded import Inputs
from jaxdd.simulate.motion import GROW
from jaxdd.simulate.quasistatic import QuasiStaticRun, Rest
from jaxdd.simulate.sequence import Itinerary
from jaxdd.simulate.tables import Tables, fitted_to, history_in_order, latest, times_in_order
from jaxdd.simulate.timed import TimedRun
from jaxdd.solvers.methods import name_of
from jaxdd.sums.choice import Summation

_DEFAULT_TAPE, _LONGEST_TAPE = 100_000, 10**7  # steps
_NO_LIMIT = np.iinfo(np.int32).max
_MOST_OF_ONE_SIZE = 64  # slots; smaller programs would not repay their compilation


class LoadTask(NamedTuple):
    """The applied stress is bias + τ·direction, with τ from the protocol."""

    system: System
    protocol: Protocol
    direction: Array
    bias: Array
    area: Array
    mobility: Array
    times: Array
    max_steps: Array
    mechanisms: Mechanisms = ()
    modulus: Array | None = None  # τ over the elastic strain, unless it is the protocol's stiffness
    # Of a run through legs:
    start: Start | None = None
    resumes: Array | None = None
    courses: Course | None = None  # its legs as compiled code takes them, once they are worked out


@dataclass(frozen=True)
class LoadJob(Job):
    """Its `history` is 0 if the task has times instead."""

    keep_positions: bool = False

    def _changes_size(self, task: LoadTask) -> bool:
        """Whether its program is to follow the slots that are in use."""
        is_free = all(each.ignores_empty_slots for each in task.mechanisms)
        is_large = len(task.system.positions) > _MOST_OF_ONE_SIZE
        return is_free and is_large and bool(roles.adding_dislocations(task.mechanisms))

    def for_chunks(self, task: LoadTask) -> LoadTask:
        if not isinstance(task.protocol, Legs):
            return task
        return task._replace(courses=courses_of(task.protocol))

    def next_size(self, task: LoadTask, size: int | None, summary: dict[str, Any] | None) -> int:
        if size is not None and not (summary and summary.get("resize")):
            return size
        may_add = roles.may_add_slots(task.mechanisms)
        if not self._changes_size(task) and (size is None or not may_add):
            return self.full_size(task)
        # The slots of the start stay, since the load's energy counts from those.
        needed = _slots_in_use(task.system.burgers)
        if summary is not None:
            burgers, is_full = summary["burgers"], summary["resize"] == GROW
            needed = len(burgers) + 1 if is_full else max(2 * _slots_in_use(burgers), needed)
        return min(growing_size(needed), _NO_LIMIT if may_add else self.full_size(task))

    def inputs(self, task: LoadTask, size: int, rows: dict[str, int] | None = None) -> Inputs:
        slots, times, saved = len(task.system.positions), task.times, 0
        if rows is not None:
            saved = rows.get("curves", 0) if len(times) else 0
            times = resized(times[saved:], buffer_rows(size), np.full(buffer_rows(size), np.inf))
        may_shrink = rows is not None and self._changes_size(task)
        may_shrink = may_shrink and size > growing_size(_slots_in_use(task.system.burgers))
        may_add = rows is not None and roles.may_add_slots(task.mechanisms)
        schedule, limits = schedule_of(task.protocol), roles.event_limits(task.mechanisms, slots)
        if rows is not None and not self.tape:
            unlimited = roles.growing_logs(task.mechanisms)
            limits = [_NO_LIMIT if free else n for n, free in zip(limits, unlimited, strict=True)]
            if grows(getattr(task.protocol, "max_events", 0)):
                schedule = schedule._with(max_events=np.int32(_NO_LIMIT))
        return Inputs(
            system=with_size(task.system, size, pinned=not may_add),
            mechanisms=tuple(map(roles.without_sizes, task.mechanisms)),
            schedule=schedule,
            direction=task.direction,
            bias=task.bias,
            area=task.area,
            mobility=task.mobility,
            max_steps=task.max_steps,
            places=np.int32(max(self.history - 1, 0)),
            last_place=np.int32(self.rooms(task)["curves"] - 1),
            times=times,
            earlier_times=np.int32(saved),
            event_limits=np.array(limits, np.int32),
            can_grow=np.bool_(size < slots or may_add),
            shrinks_at=np.int32(size // 4 * may_shrink),
            itinerary=_itinerary(task),
        )

    def rooms(self, task: LoadTask) -> dict[str, int]:
        limits = roles.event_limits(task.mechanisms, task.system.positions.shape[-2])
        rooms = {
            "curves": self.history or task.times.shape[-1] + 1,
            "reactions": sum(limits),
            "avalanches": getattr(task.protocol, "max_events", 0),
            "tape": self.tape,
        }
        return {name: room for name, room in rooms.items() if room}

    def keeps(self, column: str) -> bool:
        return self.keep_positions or column not in ("positions", "burgers")

    def result(self, task: LoadTask, summary: dict[str, Any], found: Tables) -> Any:
        system, table = task.system, found["curves"]
        if not is_traced(summary):
            slots = max(len(system.positions), int(summary.get("slots_used", 0)))
            system = with_empty_slots(system, slots - len(system.positions))
            task, table = task._replace(system=system), fitted_to(system, table)
        curves = (history_in_order if self.history else times_in_order)(table)
        last = {
            name: resized(summary[name], len(system.positions), getattr(system, name))
            for name in ("positions", "burgers")
            if name in summary
        }
        events, reactions = None, reactions_in(summary, found)
        if "avalanches" in found:
            events = Events._of(count=summary["avalanches"], **found["avalanches"])
        result = Evolution._of(
            system=system._with(**last),
            **{name: curves[name] for name in ("time", "stress", "strain", "energy", "mean_speed")},
            **{f"end_{name}": table[name][-1, ...] for name in ("time", "stress", "strain")},
            positions=curves.get("positions"),
            burgers=curves.get("burgers"),
            start_burgers=None if reactions is None else system.burgers,
            reactions=reactions,
            events=events,
            _status=summary["status"],
            steps=summary["steps"],
            force_evaluations=summary["evaluations"],
            method=name_of(self.solver),
            sum_used=self.sum_used,
            protocol=type(task.protocol).__name__,
            **_settings(task, summary["area"], summary.get("mechanisms")),
        )
        if not self.tape:
            return result
        if self.run is QuasiStaticRun:
            return result, Rest(**found["tape"])
        steps = found["tape"]
        return result, Tape(steps["time"], steps["was_short"], curves["index"], summary["saved"])

    def position(self, task: LoadTask, report: Report) -> Position:
        time, stress, strain = latest(report.buffers["curves"], "time", "stress", "strain")
        facts = [
            *[Fact("time", "time", time, "B/D")] * bool(time),
            Fact("stress", "stress", stress, "D"),
            Fact("strain", "plastic strain", strain),
        ]
        ends = [getattr(task.protocol, f"until_{name}") for name in ("time", "stress", "strain")]
        share = np.abs(np.divide([time, stress, strain], ends)).max()
        share = report.summary.get("share", share if np.isfinite(ends).any() else None)
        return Position(share, int(report.summary["steps"]), facts)

    def numbers_kept(self, task: LoadTask) -> int:
        n, rooms = task.system.positions.shape[-2], self.rooms(task)
        logs = 4 * rooms.get("avalanches", 0) + 12 * rooms.get("reactions", 0)
        sites = sum(5 * each.positions.shape[-2] for each in roles.sites_of(task.mechanisms))
        return 12 * n + rooms["curves"] * (5 + 4 * n * self.keep_positions) + logs + sites

    def settings(self) -> dict[str, Any]:
        kept = {"history": self.history, "keep_positions": self.keep_positions}
        return {"method": name_of(self.solver), **kept}

    def taped(self, task: Any) -> Job | str:
        if self.tape:
            return "evolve and deform have first derivatives only."
        for mechanism in roles.having(task.mechanisms, *roles.STATE, "thermal_noise"):
            if not mechanism._events_have_derivative:
                return f"A run with {type(mechanism).__name__} has no derivative."
        if self.run is QuasiStaticRun:
            return replace(self, tape=task.protocol.max_events + 1)  # the last for the flow stress
        if isinstance(task.protocol, Legs):
            return (
                "A run through legs, from a result or by FixedStep has no derivative; load a "
                "system with one protocol, such as Spring, by a method with error control."
            )
        if self.run is not TimedRun:
            return (
                f"A run under {type(task.protocol).__name__} has no derivative; differentiate "
                "relax at the stress that you want, or load with QuasiStatic."
            )
        pause_above, max_steps = task.protocol.pause_above, task.max_steps
        if not is_traced(pause_above) and np.isfinite(pause_above).any():
            return "A ramp that pauses has no derivative."
        most = _DEFAULT_TAPE if is_traced(max_steps) else int(np.max(np.asarray(max_steps)))
        return replace(self, tape=1 + min(most, _LONGEST_TAPE))

    def adjoint(self, summation: Summation, task: LoadTask, found: Any) -> tuple[Evolution, Array]:
        run: Any = self.whole_run(summation, task)
        if self.run is QuasiStaticRun:
            result, valid = adjoint_of_folds(run, task, *found)
        else:
            result, valid = adjoint_in_time(run, *found)
        return result._with(**_settings(task, run.area)), valid


def _slots_in_use(burgers: Any) -> int:
    return int(np.flatnonzero(np.any(burgers, axis=1)).max(initial=0)) + 1


def _itinerary(task: LoadTask) -> Itinerary | None:
    if not isinstance(task.protocol, Legs):
        return None
    assert task.start is not None
    modulus = task.area * np.nan if task.modulus is None else task.modulus
    legs = np.int32(len(task.protocol.legs))
    courses = courses_of(task.protocol) if task.courses is None else task.courses
    return Itinerary(courses, legs, modulus, task.start, task.resumes)


def _settings(task: LoadTask, area: Array, last: Any = None) -> dict[str, Any]:
    last = last or [None] * len(task.mechanisms)
    return {
        "start_positions": task.system.positions,
        "direction": task.direction,
        "bias": task.bias,
        "area": area,
        "mobility": task.mobility,
        "max_steps": task.max_steps,
        "_start_strain": task.start and task.start.strain,
        "modulus": getattr(task.protocol, "stiffness", task.modulus),
        "mechanisms": tuple(map(roles.recorded, task.mechanisms, last)),
    }

"""One member between its chunks: its state, its size, and the tables that it has filled so far."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.tree_util import keystr

from jaxdd.base.trees import resized
from jaxdd.model.system import System
from jaxdd.results.report import Position
from jaxdd.simulate.chunks import Report, blank_state
from jaxdd.simulate.jobs.job import Job
from jaxdd.simulate.jobs.relaxation import finish_of, first_stage, has_stages, is_rough
from jaxdd.simulate.protocols.stages import HeadStart, in_float64
from jaxdd.simulate.run import Inputs, Program
from jaxdd.simulate.tables import LOGS, PER_SLOT, Buffer, Tables, fitted_to

Checkpoint = dict[str, np.ndarray]


class Member:
    """The host's side of one member's run: it feeds the chunks, and collects what they report.

    `task` is on the host. While a device's lane holds the member, `state` is out of date.
    """

    def __init__(self, job: Job, task: Any, number: int) -> None:
        self.number, self._job, self._whole_task = number, job, job.for_chunks(task)
        self._begin()

    def _begin(self) -> None:
        job, self._task = self._job, first_stage(self._job, self._whole_task)
        self._lengths = job.table_lengths(self._task)
        self._tables: Tables = {name: {} for name in self._lengths}
        self._rows = dict.fromkeys(self._lengths, 0)
        self._summary: dict[str, Any] = {}
        self._used_fast_sum = False  # in any chunk so far
        self.state: Any = None  # before the first chunk of a stage
        self._take_size(job.next_size(self._task, None, None))

    def _take_size(self, size: int) -> None:
        self.size, self.program = size, self._job.program(self._task, size)

    @property
    def system(self) -> System:
        return self._whole_task.system

    def inputs(self) -> Any:
        return self._job.inputs(self._task, self.size, self._rows)

    def take_in(self, report: Report) -> None:
        """Move the entries of a chunk's report, which is on the host, into the tables."""
        self._used_fast_sum |= bool(report.summary["is_fast"])
        self._summary = report.summary | {"is_fast": np.bool_(self._used_fast_sum)}
        for name in self._lengths:
            self._drain(name, report.buffers[name])
        if self.has_ended and is_rough(self._task):
            self._begin_finish(self._summary)

    def _begin_finish(self, summary: dict[str, Any]) -> None:
        """Go on from the stage in float32 to that in float64, in the same tables."""
        self._task = finish_of(self._whole_task, summary)
        self._tables, self._summary, self.state = in_float64(self._tables), {}, None
        self._take_size(self.size)

    def _drain(self, name: str, buffer: Buffer) -> None:
        used, table, system = int(buffer.used), self._tables[name], self._task.system
        if table and not used:
            return
        places = buffer.rows[:used]
        if name in LOGS and places.max(initial=0) >= self._lengths[name]:
            self._lengths[name] = 2 * int(places.max()) + 1
        # Of several entries for one place the last counts, as in NumPy's assignment.
        fits = np.flatnonzero(places < self._lengths[name])
        rows = {k: column[fits] for k, column in buffer.columns.items() if self._job.keeps(k)}
        widths = (column.shape[1] for k, column in table.items() if k in PER_SLOT)
        slots = max(len(system.positions), *widths, self._summary.get("slots_used", 0))
        table.update(fitted_to(system, table, slots))
        for key, column in fitted_to(system, rows, slots).items():
            table[key] = resized(table.get(key, column[:0]), self._lengths[name])
            table[key][places[fits]] = column
        self._rows[name] += used

    def position(self, report: Report) -> Position:
        return self._job.position(self._task, report)

    @property
    def has_ended(self) -> bool:
        return bool(self._summary.get("status", -1) >= 0)

    def result(self) -> Any:
        summary = jax.tree.map(np.array, self._summary)
        return self._job.result(self._task, summary, self._tables)

    @property
    def wanted_size(self) -> int:
        return self._job.next_size(self._task, self.size, self._summary)

    def larger_program(self) -> tuple[Program, Inputs] | None:
        """Return what the member will run once its slots are full; None if it cannot grow."""
        job, task = self._job, self._task
        if (size := job.larger_size(task, self.size)) == self.size:
            return None
        return job.program(task, size), job.inputs(task, size, dict(self._rows))

    def resize(self) -> None:
        """Move to the program of `wanted_size`. Only the last slots come or go, which are empty."""
        self._take_size(self.wanted_size)

        def fitted(leaf: Any, like: np.ndarray) -> np.ndarray:
            return leaf if leaf.shape == like.shape else resized(leaf, len(like))

        blank, self._summary = blank_state(self.program, self.inputs()), {}
        self.state = jax.tree.map(fitted, jax.device_get(self.state), blank)

    def checkpoint(self) -> Checkpoint:
        state = {f"state/{k}": leaf for k, leaf in enumerate(jax.tree.leaves(self.state))}
        arrays = {"size": self.size, "rows": list(self._rows.values())} | state
        arrays |= {"used_fast_sum": self._used_fast_sum, "layout": self._layout()}
        if has_stages(self._job) and not is_rough(self._task):
            arrays |= {f"head_start/{k}": v for k, v in self._task.stage._asdict().items()}
        for name, table in self._tables.items():
            arrays |= {f"{name}/{column}": rows for column, rows in table.items()}
        return {name: np.array(array) for name, array in arrays.items()}

    def _layout(self) -> str:
        """Return a digest of all that gives a state its meaning, and that the device may decide."""
        program, blank = self.program, blank_state(self.program, self.inputs())
        arrays = [(keystr(path), a.shape, a.dtype) for path, a in jax.tree.leaves_with_path(blank)]
        text = repr((type(program.stepper).__name__, program.summation, program.is_dense, arrays))
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def restore(self, saved: Checkpoint) -> None:
        """Go on from a checkpoint that this very code wrote for this task.

        If it was written with another sum or stepper, as on another kind of device, the member
        begins again.
        """
        if "head_start/x" in saved:
            arrays: list[Any] = [saved[f"head_start/{k}"] for k in HeadStart._fields]
            self._begin_finish({"head_start": HeadStart(*arrays)})
        self._take_size(int(saved["size"]))
        if saved["layout"] != self._layout():
            return self._begin()
        self._used_fast_sum = bool(saved["used_fast_sum"])
        self._rows = dict(zip(self._rows, saved["rows"].tolist(), strict=True))
        if "state/0" in saved:
            structure: Any = jax.tree.structure(blank_state(self.program, self.inputs()))
            leaves = range(structure.num_leaves)
            self.state = structure.unflatten(saved[f"state/{k}"] for k in leaves)
        for key, rows in saved.items():
            name, _, column = key.partition("/")
            if name in self._tables:
                self._tables[name][column] = np.array(rows)
                self._lengths[name] = len(rows)

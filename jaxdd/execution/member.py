"""One member between its chunks: its state, its size, and the tables that it has filled so far."""

from typing import Any

import jax
import numpy as np

from jaxdd.base.trees import resized
from jaxdd.elasticity.cells.cell import Cell
from jaxdd.results.report import Position
from jaxdd.simulate.chunks import Report, blank_state
from jaxdd.simulate.jobs.job import Job
from jaxdd.simulate.tables import LOGS, PER_SLOT, Buffer, Tables, fitted_to

Checkpoint = dict[str, np.ndarray]


class Member:
    """The host's side of one member's run: it feeds the chunks, and collects what they report.

    `task` is on the host. While a device's lane holds the member, `state` is out of date.
    """

    def __init__(self, job: Job, task: Any, number: int) -> None:
        self.number, self._job, self._task = number, job, job.for_chunks(task)
        self._lengths = job.table_lengths(task)
        self._tables: Tables = {name: {} for name in self._lengths}
        self._rows = dict.fromkeys(self._lengths, 0)
        self._summary: dict[str, Any] = {}
        self._used_fast_sum = False  # in any chunk so far
        self.state: Any = None  # before the first chunk
        self._take_size(job.next_size(task, None, None))

    def _take_size(self, size: int) -> None:
        self.size, self.program = size, self._job.program(self._task, size)

    @property
    def cell(self) -> Cell:
        return self._task.system.cell

    def inputs(self) -> Any:
        return self._job.inputs(self._task, self.size, self._rows)

    def take_in(self, report: Report) -> None:
        """Move the entries of a chunk's report, which is on the host, into the tables."""
        self._used_fast_sum |= bool(report.summary["is_fast"])
        self._summary = report.summary | {"is_fast": np.bool_(self._used_fast_sum)}
        for name in self._lengths:
            self._drain(name, report.buffers[name])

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
        return bool(self._summary["status"] >= 0)

    def result(self) -> Any:
        summary = jax.tree.map(np.array, self._summary)
        return self._job.result(self._task, summary, self._tables)

    @property
    def wanted_size(self) -> int:
        return self._job.next_size(self._task, self.size, self._summary)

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
        arrays["used_fast_sum"] = self._used_fast_sum
        for name, table in self._tables.items():
            arrays |= {f"{name}/{column}": rows for column, rows in table.items()}
        return {name: np.array(array) for name, array in arrays.items()}

    def restore(self, saved: Checkpoint) -> None:
        """Go on from a checkpoint that this very code wrote for this task."""
        self._used_fast_sum = bool(saved["used_fast_sum"])
        self._take_size(int(saved["size"]))
        self._rows = dict(zip(self._rows, saved["rows"].tolist(), strict=True))
        structure: Any = jax.tree.structure(blank_state(self.program, self.inputs()))
        self.state = structure.unflatten(saved[f"state/{k}"] for k in range(structure.num_leaves))
        for key, rows in saved.items():
            name, _, column = key.partition("/")
            if name in self._tables:
                self._tables[name][column] = np.array(rows)
                self._lengths[name] = len(rows)

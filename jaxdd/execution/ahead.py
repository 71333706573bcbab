"""Compiling on a spare core the larger program that a growing run will soon need.

The run takes that program at the same step as it otherwise would, so no number depends on this.
"""

import contextlib
import threading
from collections.abc import Callable
from functools import partial

from jaxdd.base.surroundings import current_contexts, run_within
from jaxdd.execution.member import Member
from jaxdd.simulate.chunks import Report
from jaxdd.simulate.run import Inputs, Program

_LEAST_SHARE_WATCHED = 0.02  # of the run, over which its growth is measured
# Growth tends to slow down. And Python cannot exit while a program is compiled, needed or not.
_CAUTION = 0.5


class Lookahead:
    """Watches the slots of one member while it has one size, and forecasts their growth."""

    def __init__(self, member: Member, compile_program: Callable[[Program, Inputs], None]) -> None:
        self._member, self._compile = member, compile_program
        self._first: tuple[float, int] | None = None  # the share of the run, and the slots in use
        self._thread: threading.Thread | None = None

    def watch(self, report: Report) -> None:
        """Begin to compile if, at its pace so far, the run will fill its slots before it ends."""
        if self._thread or "slots_used" not in report.summary:
            return
        share, used = self._member.position(report).share, int(report.summary["slots_used"])
        if share is None:
            return
        self._first = first_share, first_used = self._first or (float(share), used)
        if share - first_share < _LEAST_SHARE_WATCHED:
            return
        growth = _CAUTION * (used - first_used) / (share - first_share) * (1 - share)
        if used + growth > self._member.size and (larger := self._member.larger_program()):
            task = partial(run_within, current_contexts(), partial(self._quietly, *larger))
            self._thread = threading.Thread(target=task, name="jaxdd-compiler")
            self._thread.start()

    def _quietly(self, program: Program, inputs: Inputs) -> None:
        with contextlib.suppress(Exception):  # the run raises it again, if it gets that far
            self._compile(program, inputs)

    def wait(self) -> None:
        """Let a compilation under way end, so that the run does not begin the same again."""
        if self._thread:
            self._thread.join()

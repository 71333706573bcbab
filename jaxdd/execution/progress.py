"""Progress displays for terminals, notebooks and the logs of batch jobs."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any

from jaxdd.elasticity.material import Material
from jaxdd.results.report import Position

_FIRST_IN_A_LOG, _MOST_BETWEEN_LINES = 5.0, 600.0  # seconds
_listener: ContextVar["Progress | None"] = ContextVar("progress", default=None)


class Progress:
    """A progress display. This base class shows nothing.

    When several members are under way, subclasses show the one with the lowest number.
    """

    def __init__(self, members: int = 1, done: int = 0, material: Material | None = None) -> None:
        self.members, self.done, self._lock = members, done, threading.Lock()
        self._material, self._under_way = material, set[int]()

    @contextmanager
    def watching_compilation(self) -> Iterator[None]:
        """Report compilations of `announced` functions to this display, within the context."""
        token = _listener.set(self)
        try:
            yield
        finally:
            _listener.reset(token)

    def running(self, member: int, position: Callable[[], Position]) -> None:
        """Note that a member is under way. `position` is called only if it is to be shown."""
        with self._lock:
            self._under_way.add(member)
            if member == min(self._under_way) and self._wants_position():
                now = position()
                who = f"member {member}: " if self.members > 1 else ""
                share = None if now.share is None else min(float(now.share), 0.99)
                self._show_position(share, who + now.worded(self._material))

    def ended(self, member: int) -> None:
        with self._lock:
            self._under_way.discard(member)
            self.done += 1
            self._show_count()

    def compiling(self) -> None:
        pass

    def close(self) -> None:
        pass

    def _wants_position(self) -> bool:
        return type(self) is not Progress

    def _show_position(self, share: float | None, words: str) -> None:
        pass

    def _show_count(self) -> None:
        pass


def announced(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function report that it is being compiled. `jit` calls it only for that purpose."""

    @wraps(function)
    def announcing(*arguments: Any) -> Any:
        if progress := _listener.get():
            progress.compiling()
        return function(*arguments)

    return announcing


def is_watched() -> bool:
    """Return whether the output is a terminal or a notebook, where a line can be written over."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def say(line: str) -> None:
    """Print a line of progress that is to stay."""
    print(line, file=sys.stdout if "ipykernel" in sys.modules else sys.stderr, flush=True)


@contextmanager
def progress_of(
    members: int, done: int, material: Material | None, shown: bool
) -> Iterator[Progress]:
    """Yield the display that suits the output: a terminal, a notebook or a log."""
    kind: type[Progress] = Progress
    if shown:
        kind = _Bar if sys.stderr.isatty() else _Line if "ipykernel" in sys.modules else _Log
    progress = kind(members, done, material)
    try:
        yield progress
    finally:
        progress.close()


class _Bar(Progress):
    """A progress bar for terminals."""

    def __init__(self, members: int, done: int, material: Material | None) -> None:
        from rich import progress
        from rich.console import Console

        super().__init__(members, done, material)
        self._bar = progress.Progress(
            progress.SpinnerColumn(),
            progress.BarColumn(20),
            progress.MofNCompleteColumn() if members > 1 else progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
        )
        self._task = self._bar.add_task("", total=members if members > 1 else None, completed=done)
        self._bar.start()

    def compiling(self) -> None:
        self._bar.update(self._task, description="Compiling")

    def close(self) -> None:
        self._bar.stop()

    def _show_position(self, share: float | None, words: str) -> None:
        self._bar.update(self._task, description=words)
        if self.members == 1 and share is not None:
            self._bar.update(self._task, total=1, completed=share)

    def _show_count(self) -> None:
        self._bar.update(self._task, total=self.members, completed=self.done)
        if self.done == self.members or not self._under_way:
            self._bar.update(self._task, description="")


class _Line(Progress):
    """A single line for notebooks, which is rewritten in place and wiped at the end."""

    def __init__(self, members: int, done: int, material: Material | None) -> None:
        super().__init__(members, done, material)
        self._width, self._written_at = 0, 0.0

    def compiling(self) -> None:
        self._write("Compiling…")

    def close(self) -> None:
        if self._width:
            print(" " * self._width, end="\r", flush=True)

    def _show_position(self, share: float | None, words: str) -> None:
        self._write(_with_share(share, words))

    def _show_count(self) -> None:
        if time.monotonic() > self._written_at + 0.5 and self.members > 1:
            self._write("")

    def _write(self, words: str) -> None:
        line = f"Members done: {self.done}/{self.members}. {words}" if self.members > 1 else words
        print(line.ljust(self._width), end="\r", flush=True)
        self._width, self._written_at = max(self._width, len(line)), time.monotonic()


class _Log(Progress):
    """A display for log files.

    It writes a line for each tenth of the members and, at growing intervals, one on a running
    member.
    """

    def __init__(self, members: int, done: int, material: Material | None) -> None:
        super().__init__(members, done, material)
        self._began = self._written_at = time.monotonic()
        self._last = ""

    def compiling(self) -> None:
        if self._last != "Compiling…":
            self._write("Compiling…")

    def _wants_position(self) -> bool:
        pause = min(max((self._written_at - self._began) / 2, _FIRST_IN_A_LOG), _MOST_BETWEEN_LINES)
        return time.monotonic() >= self._written_at + pause

    def _show_position(self, share: float | None, words: str) -> None:
        self._write(_with_share(share, words))

    def _show_count(self) -> None:
        tenths = (done * 10 // self.members for done in (self.done - 1, self.done))
        if self.members > 1 and len(set(tenths)) > 1:
            self._write(f"Members done: {self.done}/{self.members}")

    def _write(self, line: str) -> None:
        print(f"{line}\n", end="", file=sys.stderr, flush=True)
        self._last, self._written_at = line, time.monotonic()


def _with_share(share: float | None, words: str) -> str:
    return words[0].upper() + words[1:] + ("" if share is None else f" ({share:.0%})")

"""A progress bar for terminals and notebooks."""

import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(members: int, done: int, shown: bool) -> Iterator[Callable[[], None]]:
    """Yields the function to call when a member has ended."""
    if not shown:
        yield lambda: None
    elif sys.stderr.isatty():
        yield from _bar(members, done)
    else:
        yield from _count(members, done, rewrites="ipykernel" in sys.modules)


def _bar(members: int, done: int) -> Iterator[Callable[[], None]]:
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
    ) as bar:
        task = bar.add_task("Compiling, then running", total=members, completed=done)
        yield lambda: bar.update(task, advance=1, description="Members done")


def _count(members: int, done: int, rewrites: bool) -> Iterator[Callable[[], None]]:
    """One line that a notebook rewrites; or for the log of a queue, a line for each tenth."""
    counter, parts = itertools.count(done + 1), 100 if rewrites else 10

    def report() -> None:
        now = next(counter)
        if members > 1 and now * parts // members > (now - 1) * parts // members:
            ending = "\r" if rewrites and now < members else "\n"
            print(f"Members done: {now}/{members}{ending}", end="", file=sys.stderr, flush=True)

    yield report

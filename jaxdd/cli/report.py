"""Tables for the terminal."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import typer
from rich import box
from rich.console import Console
from rich.table import Table

EXIT_UNFINISHED = 3
_MOST_LISTED = 10
_HEADINGS = {
    "energy": "energy",
    "max_force": "largest force",
    "end_time": "time",
    "end_stress": "stress",
    "end_strain": "strain",
    "yield_stress": "0.2%\nyield",
    "end_density": "density",
    "events_count": "events",
    "reactions_count": "reactions",
    "steps": "steps",
}


def announce(system: Any) -> float:
    """Returns the time."""
    print(repr(system).removeprefix("System(")[:-1], flush=True)
    return time.perf_counter()


def print_summary(summary: Mapping[str, np.ndarray], seconds: float) -> None:
    """One row for each status, with the medians of its members."""
    status = summary["status"]
    names = [n for n in _HEADINGS if n in summary and (n != "end_time" or summary[n].any())]
    # Where there is a column in physical units, "name (unit)", that is shown.
    columns = {
        name: max((k for k in summary if k.split(" ")[0] == name), key=len) for name in names
    }
    columns = {
        n: key for n, key in columns.items() if n != "yield_stress" or np.isfinite(summary[n]).any()
    }
    headings = (_HEADINGS[n] + key.removeprefix(n).replace(" ", "\n") for n, key in columns.items())
    caption = f"{'Medians. ' if len(status) > 1 else ''}{seconds:.1f} s, compilation included."
    table = Table(box=box.SIMPLE_HEAD, caption=caption, caption_justify="left", pad_edge=False)
    digits = 6
    if "end_density" in columns:  # so many would crowd out the status at 80 characters
        digits, table.padding, table.show_edge = 4, (0, 0, 0, 1), False
    table.add_column("status")
    for heading in ("members", *headings):
        table.add_column(heading, justify="right", no_wrap=True)
    for words in sorted(set(status)):
        chosen = status == words
        medians = (np.median(summary[key][chosen]) for key in columns.values())
        table.add_row(words, str(chosen.sum()), *(f"{median:.{digits}g}" for median in medians))
    Console().print(table)


def exit_unless(good: Any, failure: str) -> None:
    """Say which members fell short, and let scripts know by the exit code."""
    bad = np.flatnonzero(~np.atleast_1d(good))
    if len(bad) == 0:
        return
    listed = ", ".join(map(str, bad[:_MOST_LISTED])) + (", …" if len(bad) > _MOST_LISTED else "")
    who = f"{len(bad)} of {np.size(good)} members ({listed})" if np.size(good) > 1 else "The system"
    typer.echo(f"{who} {failure}.", err=True)
    raise typer.Exit(EXIT_UNFINISHED)

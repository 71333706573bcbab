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
_IF_ANY = ("end_time", "flow_stress", "yield_stress", "escaped_count")
_AT_THE_END = ("end_stress", "end_strain", "end_total_strain")
_COUNTS = ("end_density", "escaped_count", "events_count", "reactions_count", "steps")
_HEADINGS = {
    "energy": "energy",
    "max_force": "largest force",
    "end_time": "time",
    "flow_stress": "flow\nstress",
    "end_stress": "stress",
    "end_strain": "plastic\nstrain",
    "end_total_strain": "total\nstrain",
    "end_force": "load",
    "yield_stress": "0.2%\nyield",
    "end_density": "density",
    "escaped_count": "escaped",
    "events_count": "avalanches",
    "reactions_count": "reactions",
    "steps": "steps",
}


def announce(system: Any) -> float:
    """Print what is about to run, and return the time at which it begins."""
    from jaxdd.results.report import system_in_words

    print(system_in_words(system), flush=True)
    return time.perf_counter()


def print_summary(summary: Mapping[str, np.ndarray], seconds: float, sources: int = 0) -> None:
    """Print a table with one row for each final status, holding the medians over its members."""
    from jaxdd.results.report import note_on_sources

    status, summary = verdicts_in(summary), _with_long_times_in_seconds(_with_flow_stress(summary))
    # Prefer the column in physical units, "name (unit)", where there is one.
    columns = {
        name: max((k for k in summary if k.split(" ")[0] == name), key=len)
        for name in _HEADINGS
        if name in summary and (name not in _IF_ANY or np.nan_to_num(summary[name]).any())
    }
    caption = f"{'Medians. ' if len(status) > 1 else ''}{seconds:.1f} s, compilation included."
    console, table = Console(), _table(summary, status, columns)
    if console.measure(table, options=console.options.update_width(10**4)).minimum > console.width:
        # One table would cut the status short.
        counts = {name: key for name, key in columns.items() if name in _COUNTS}
        console.print(
            _table(summary, status, {n: k for n, k in columns.items() if n not in counts})
        )
        table = _table(summary, status, counts)
    table.caption = caption
    console.print(table)
    if escapes := escapes_in(summary):
        print(f"{escapes}. The figures are those of the rest.")
    if note := note_on_sources(summary.get("leading_sources", 0), sources):
        console.print(note, highlight=False)


def _table(summary: Mapping[str, np.ndarray], status: np.ndarray, columns: dict[str, str]) -> Table:
    """Build the table of medians. `columns` gives the summary's key for each quantity."""
    headings = (_HEADINGS[n] + key.removeprefix(n).replace(" ", "\n") for n, key in columns.items())
    table, digits = Table(box=box.SIMPLE_HEAD, caption_justify="left", pad_edge=False), 6
    if "end_density" in summary:  # a crystal has many columns
        digits, table.padding, table.show_edge = 4, (0, 0, 0, 1), False
    table.add_column("status")
    for heading in ("members", *headings):
        table.add_column(heading, justify="right", no_wrap=True)
    for words in sorted(set(status)):
        chosen = status == words
        cells = (_median(summary[key][chosen], name, digits) for name, key in columns.items())
        table.add_row(words, str(chosen.sum()), *cells)
    return table


def escapes_in(summary: Mapping[str, np.ndarray]) -> str:
    counts = summary.get("escaped_count", np.zeros(0))
    total = counts.sum()
    if not total:
        return ""
    who = f" from {np.count_nonzero(counts)} of {len(counts)} members" if len(counts) > 1 else ""
    return f"{total} dislocation{'s' if total > 1 else ''} escaped{who}"


def named(is_meant: np.ndarray) -> str:
    """Return the subject of a sentence about the members for which `is_meant` is true."""
    numbers = np.flatnonzero(is_meant)
    listed = ", ".join(map(str, numbers[:_MOST_LISTED]))
    if len(numbers) > _MOST_LISTED:
        listed += ", …"
    several = f"{len(numbers)} of {is_meant.size} members ({listed})"
    return several if is_meant.size > 1 else "The system"


def verdicts_in(summary: Mapping[str, np.ndarray]) -> np.ndarray:
    from jaxdd.results.status import for_people

    return for_people(summary["status"], summary["yielded"], "end_stress" in summary)


def _with_long_times_in_seconds(summary: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    from jaxdd.base.quantities import SECONDS_FROM

    seconds = 1e-9 * summary.get("end_time (ns)", np.zeros(0))
    if not np.any(seconds >= SECONDS_FROM):
        return summary
    return {k: v for k, v in summary.items() if k != "end_time (ns)"} | {"end_time (s)": seconds}


def _with_flow_stress(summary: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the summary with a flow stress for the members that yielded in a run without time.

    It replaces their final stress, and their final strains, which would grow without limit.
    """
    shown = dict(summary)
    if "end_time" in summary and not summary["end_time"].any():
        for key in [key for key in summary if key.startswith(_AT_THE_END)]:
            shown[key] = np.where(summary["yielded"], np.nan, summary[key])
            flow = np.where(summary["yielded"], summary[key], np.nan)
            shown.setdefault(key.replace("end_stress", "flow_stress"), flow)
            if summary["yielded"].all():
                del shown[key]
    return shown


def _median(values: np.ndarray, name: str, digits: int) -> str:
    known = values[~np.isnan(values)]
    if len(known) == 0:
        return "none"
    median = f"{np.median(known):.{10 if name.endswith(('steps', 'count')) else digits}g}"
    return f"{median}\n(of {len(known)})" if len(known) < len(values) else median


def exit_unless(good: Any, failure: str, verdicts: Any = None) -> None:
    """Say which members fell short and what would help, and let scripts know by the exit code."""
    from jaxdd.results.status import ADVICE

    bad = ~np.atleast_1d(good).astype(bool)
    if not bad.any():
        return
    typer.echo(f"{named(bad)} {failure}.", err=True)
    for words in sorted(ADVICE.keys() & set(() if verdicts is None else verdicts[bad])):
        typer.echo(
            f"{words.capitalize()}: {ADVICE[words].replace('max_steps', '--max-steps')}", err=True
        )
    raise typer.Exit(EXIT_UNFINISHED)

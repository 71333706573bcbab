"""What people want to know of a result, as a line of text and as a notebook's table."""

from collections import Counter
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from jaxdd.base.fingerprint import is_built_in
from jaxdd.base.parts import describe
from jaxdd.base.quantities import physical
from jaxdd.elasticity.material import Material
from jaxdd.model.system import System
from jaxdd.results.status import ADVICE

_FEW_SOURCES = 3


class Fact(NamedTuple):
    name: str  # as in code
    heading: str
    values: Any  # one for each member; NaN where it has none
    units: str = "1"

    def shown(self, material: Material | None) -> tuple[np.ndarray, str]:
        """Return its values and their unit, in physical units if there is a material."""
        values = np.ravel(np.asarray(self.values))
        if material is None or self.units == "1":
            return values, in_symbols(self.units)
        factor, unit = physical(self.units, material, values)
        return factor * values, unit


def in_symbols(units: str) -> str:
    """Write a unit of the model, such as "D b^2", for people."""
    return "" if units == "1" else units.replace("b^0.5", "√b").replace(" ", "").replace("^2", "²")


class Position(NamedTuple):
    """How far a running member has got, for the progress display."""

    share: float | None  # of the way, if its end is known
    steps: int
    facts: list[Fact]

    def worded(self, material: Material | None) -> str:
        shown = ((fact.heading, *fact.shown(material)) for fact in self.facts)
        numbers = (
            f"{heading} {values[0]:.3g}" + (f" {unit}" if unit and material else "")
            for heading, values, unit in shown
        )
        return ", ".join([*numbers, f"step {self.steps}"])


def system_in_words(system: System) -> str:
    """Describe a system in a line. With a material, the lengths of built-in cells are physical."""
    plain = repr(system).removeprefix("System(")[:-1]
    if (material := system.material) is None or not is_built_in(system.cell):
        return plain

    def length(value: Any) -> str:
        nanometres = 1e9 * material.burgers_length * np.asarray(value)
        if nanometres.max() < 10:
            return f"{describe(nanometres, 4)} nm"
        return f"{describe(nanometres / 1e3, 4)} µm"

    cell = repr(system.cell)
    for name in system.cell._leaves:
        if f"{name}=" in cell and (value := getattr(system.cell, name)) is not None:
            cell = cell.replace(f"{name}={describe(value)}", f"{name}={length(value)}", 1)
    lengths = f"cell={system.cell}, core={describe(system.core)}"
    return plain.replace(lengths, f"cell={cell}, core={length(system.core)}", 1)


def counted(verdicts: np.ndarray) -> str:
    if verdicts.ndim == 0:
        return str(verdicts)
    return ", ".join(
        f"{n} {words}" for words, n in Counter(verdicts.ravel().tolist()).most_common()
    )


def as_line(facts: Sequence[Fact], material: Material | None) -> str:
    def worded(fact: Fact) -> str:
        values, unit = fact.shown(material)
        known = values[~np.isnan(values)]
        text = describe(known if len(known) else values, 6 if material is None else 4)
        return f"{fact.name}={text}" + (f" {unit}" if unit and material else "")

    return ", ".join(map(worded, facts))


def as_html(
    title: str,
    verdicts: np.ndarray,
    facts: Sequence[Fact],
    material: Material | None,
    settings: dict[str, str],
    remark: str = "",
) -> str:
    def row(tag: str, first: str, *others: str) -> str:
        cells = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in others)
        return f'<tr><th style="text-align: left">{escape(first)}</th>{cells}</tr>'

    def numbers(fact: Fact) -> str:
        values, unit = fact.shown(material)
        known = values[~np.isnan(values)]
        shares = [0.5, 0, 1] if verdicts.ndim else [0.5]
        with np.errstate(invalid="ignore"):  # between infinite values
            chosen = np.quantile(known, shares) if len(known) else [np.nan] * len(shares)
        cells = (f"{value:.0f}" if 1e4 <= value < 1e9 else f"{value:.4g}" for value in chosen)
        heading = fact.heading + (f" ({unit})" if unit else "")
        return row(
            "td", heading + (f", of {len(known)}" if 0 < len(known) < len(values) else ""), *cells
        )

    head = f"<thead>{row('th', '', 'median', 'least', 'greatest')}</thead>" if verdicts.ndim else ""
    notes = [f"{words.capitalize()}: {ADVICE[words]}" for words in ADVICE if words in verdicts]
    notes += [remark] if remark else []
    setup = ". ".join(f"{name}: {value}" for name, value in settings.items() if value)
    return (
        f"<div><p><b>{escape(title)}: {escape(counted(verdicts))}</b></p>"
        f"<table>{head}<tbody>{''.join(map(numbers, facts))}</tbody></table>"
        + "".join(f"<p>{escape(note)}</p>" for note in notes)
        + f"<p><small>{escape(setup)}.</small></p></div>"
    )


def note_on_sources(leading: Any, sources: int) -> str:
    """Say so if a few of many sources carry a test, given each member's `leading_sources`."""
    leading = np.ravel(leading)
    is_few = (leading > 0) & (leading <= _FEW_SOURCES) & (sources > 2 * _FEW_SOURCES)
    if not is_few.any():
        return ""
    low, high = leading[is_few].min(), leading[is_few].max()
    where = f"In {is_few.sum()} of {len(leading)} members, only" if len(leading) > 1 else "Only"
    return (
        f"{where} {low if low == high else f'{low} to {high}'} of the {sources} sources made 90% "
        "of the dipoles. Such a curve shows those few, and no collective behaviour. More take part "
        "in a larger crystal, at a higher rate, or with more obstacles or slip systems."
    )

"""The system that a command starts from."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from jaxdd.cli import options
from jaxdd.cli.crystal import CrystalOptions

if TYPE_CHECKING:
    from jaxdd.elasticity.system import System
    from jaxdd.io.notes import Note

RANDOM_ONLY = ("random", "members", "seed", "slip")
_LENGTHS = ("lx", "ly", "core")
_CELL_OPTIONS = {"images": "image-sum"} | dict.fromkeys(
    ("summation", "accuracy"), "periodic-xy, periodic-x or periodic-y"
)


def print_notes(notes: Iterable["Note"]) -> None:
    for note in notes:
        print(f"{note.text}.")


@dataclass(frozen=True)
class Source:
    """A file, with what it may not say. Options that were not given are None."""

    file: options.File = None
    format: options.Format = None
    cell: options.CellName = None
    lx: options.Lx = None
    ly: options.Ly = None
    images: options.Images = None
    summation: options.Summation = None
    accuracy: options.Accuracy = None
    core: options.Core = None
    material: options.MaterialName = None

    @cached_property
    def system(self) -> "System":
        return self._from_file()

    def _from_file(self) -> "System":
        """Reading it prints what was assumed."""
        from jaxdd.io.files import read_noting

        if self.file is None:
            raise ValueError("Give a file to read.")
        if any(isinstance(getattr(self, name), str) for name in _LENGTHS):
            reading, _ = read_noting(self.file, None, None, self.format)
            if "frame" in (reading._origin or {}):
                raise ValueError(
                    f"{self.file} has units of its own; give --lx, --ly and --core as plain "
                    "numbers, in the unit of its x."
                )
            return self._in_plain_numbers(self.with_material(reading).material)._read()
        return self._read()

    def _in_plain_numbers(self, material: Any) -> Self:
        from jaxdd.base.quantities import plain

        lengths = {
            name: plain(f"--{name}", getattr(self, name), "b", material) for name in _LENGTHS
        }
        return replace(self, **lengths)

    def with_material(self, content: Any) -> Any:
        """A system or a result."""
        from jaxdd.cli.parsing import parse_material
        from jaxdd.simulate.results import in_material

        material = parse_material(self.material)
        return content if material is None else in_material(content, material)

    def _read(self) -> "System":
        from jaxdd.io.files import read_noting

        cell = None
        if self.changes_cell:
            try:
                usual = read_noting(self.file, None, self.core, self.format, converts=False)[0].cell
            except ValueError:  # such as files with different cells; other faults come up again
                usual = None
            cell = self._cell(usual, *(usual.sides() if usual else (None, None)))
        system, notes = read_noting(self.file, cell, self.core, self.format)
        print_notes(notes)
        return self.with_material(system)

    @property
    def changes_cell(self) -> bool:
        return any(getattr(self, name) is not None for name in ("cell", "lx", "ly", *_CELL_OPTIONS))

    def _sides(self, lx: Any, ly: Any) -> dict[str, Any]:
        """One side alone makes a square, unless the file's cell is none."""
        import numpy as np

        from jaxdd.base.checks import positive

        given = {"lx": self.lx, "ly": self.ly}
        given = {
            name: positive(f"--{name}", side) for name, side in given.items() if side is not None
        }
        # The members of a folder are read one by one, each with the same cell.
        own = {name: side for name, side in (("lx", lx), ("ly", ly)) if side is not None}
        own = {name: float(np.min(s)) if np.ptp(s) == 0 else s for name, s in own.items()}
        is_oblong = len(own) == 2 and not np.array_equal(lx, ly)
        sides = own | given if is_oblong else given or own
        return dict.fromkeys(("lx", "ly"), next(iter(sides.values()))) | sides if sides else {}

    def _cell(self, usual: Any, lx: Any, ly: Any) -> Any:
        from jaxdd.base.checks import one_of
        from jaxdd.elasticity.cells import CELLS, Infinite, PeriodicXY

        kind = PeriodicXY if usual is None or isinstance(usual, Infinite) else type(usual)
        kind = kind if self.cell is None else CELLS[one_of("cell", self.cell, CELLS)]
        sides = self._sides(lx, ly)
        if kind._leaves and not sides:
            raise ValueError(f"{self.file} does not give the size of the cell; add --lx.")
        arguments = {name: sides[name] for name in kind._leaves}
        if type(usual) is kind:
            arguments |= {name: getattr(usual, name) for name in kind._static}
        for name, owner in _CELL_OPTIONS.items():
            if getattr(self, name) is not None:
                if name not in kind._static:
                    raise ValueError(f"--{name} goes with --cell {owner}.")
                arguments[name] = getattr(self, name)
        return kind(**arguments)


@dataclass(frozen=True)
class Start(CrystalOptions, Source):
    """A file, a random start or a crystal."""

    random: options.Random = None
    members: options.Members = None
    seed: options.Seed = None
    slip: options.Slip = None
    continues: options.Continues = None

    @property
    def is_only_a_system(self) -> bool:
        return self.crystal is None and not self.continues

    @cached_property
    def system(self) -> "System":
        return getattr(self.content, "system", self.content)

    @cached_property
    def content(self) -> Any:
        """A system, a crystal, or a result to go on from."""
        if sum(each is not None for each in (self.file, self.random, self.crystal)) != 1:
            raise ValueError("Give either a file to start from or --random N, or a --crystal.")
        if self.continues and self.file is None:
            raise ValueError("--continue needs the file or the folder of a result.")
        if self.crystal is not None:
            return self._crystal()
        for name in self.crystal_arguments():
            raise ValueError(f"--{name.replace('_', '-')} goes with --crystal.")
        if self.file is None:
            return self.with_material(self.in_full()._random())
        for name in RANDOM_ONLY:
            if getattr(self, name) is not None:
                raise ValueError(f"--{name} goes with --random, not with a file.")
        return self._result() if self.continues else self._from_file()

    def _result(self) -> Any:
        from jaxdd.io.files import read_result
        from jaxdd.simulate.results import Evolution

        if self.changes_cell or self.core is not None:
            raise ValueError("With --continue, the cell and the core stay as they are.")
        assert self.file is not None
        if not isinstance(result := read_result(self.file), Evolution):
            raise ValueError(f"{self.file} holds a relaxation, which has no load to --continue.")
        return self.with_material(result)

    def _crystal(self) -> Any:
        from jaxdd.api.crystal import Crystal
        from jaxdd.cli.parsing import numbers, parse_material

        for name in ("format", "cell", "lx", *_CELL_OPTIONS):
            if getattr(self, name) is not None:
                raise ValueError(f"--{name} does not go with --crystal, which is doubly periodic.")
        if (material := parse_material(self.material)) is None:
            raise ValueError(f"--crystal needs a --material, such as {options.METALS}.")
        given = {name: getattr(self, name) for name in ("core", "seed", "members")}
        given["slip_degrees"] = None if self.slip is None else numbers("--slip", self.slip)
        arguments = {name: value for name, value in given.items() if value is not None}
        arguments |= self.crystal_arguments()
        if self.annihilation == 0:
            arguments["annihilation"] = None
        size = self.crystal if self.ly is None else [self.crystal, self.ly]
        return Crystal(material, size, **arguments)

    def in_full(self) -> "Start":
        """A random start with its defaults filled in."""
        from jaxdd.base.checks import whole_number
        from jaxdd.cli.parsing import parse_material
        from jaxdd.elasticity.random import default_side
        from jaxdd.elasticity.system import DEFAULT_CORE

        side = default_side(whole_number("--random", self.random, least=0))
        defaults = {"cell": "periodic-xy", "seed": 0, "slip": "0", "core": DEFAULT_CORE}
        missing: Any = {
            name: usual for name, usual in defaults.items() if getattr(self, name) is None
        }
        start = self._in_plain_numbers(parse_material(self.material))
        return replace(start, **missing, **start._sides(side, side))

    def _random(self) -> "System":
        from jaxdd.cli.parsing import numbers
        from jaxdd.elasticity.random import random_ensemble, random_system

        if self.format is not None:
            raise ValueError("--format goes with a file, not with --random.")
        arguments: Any = self.random, self._cell(None, None, None), self.seed
        more: Any = {"core": self.core, "box": (self.lx, self.ly)}
        more["slip_degrees"] = numbers("--slip", str(self.slip))
        if self.members is None:
            return random_system(*arguments, **more)
        return random_ensemble(self.members, *arguments, **more)

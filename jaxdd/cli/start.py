"""The system that a command starts from."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from jaxdd.cli import options
from jaxdd.cli.crystal import CrystalOptions

if TYPE_CHECKING:
    from jaxdd.io.notes import Note
    from jaxdd.model.system import System

RANDOM_ONLY = ("random", "members", "seed", "slip", "character")
_OF_BODIES = {"thickness": "film or coating", "radius": "disk"}
_LENGTHS = ("lx", "ly", *_OF_BODIES, "core")
_CELL_OPTIONS = {
    "images": "image-sum",
    "summation": "periodic-xy, periodic-x, periodic-y, infinite, half-space or disk",
    "accuracy": "periodic-xy, periodic-x or periodic-y",
}


def print_notes(notes: Iterable["Note"]) -> None:
    for note in notes:
        print(f"{note.text}.")


@dataclass(frozen=True)
class Source:
    """The options that name a file and add to what it says. Those not given are None."""

    file: options.File = None
    format: options.Format = None
    cell: options.CellName = None
    lx: options.Lx = None
    ly: options.Ly = None
    thickness: options.Thickness = None
    radius: options.Radius = None
    specimen: options.SpecimenShape = None
    images: options.Images = None
    summation: options.Summation = None
    accuracy: options.Accuracy = None
    core: options.Core = None
    material: options.MaterialName = None
    medium: options.Medium = None

    @cached_property
    def system(self) -> "System":
        return self._from_file()

    def _from_file(self) -> "System":
        """Read the file's system, and print what was assumed."""
        from jaxdd.io.files import read_noting

        if self.file is None:
            raise ValueError("Give a file to read.")
        if any(isinstance(getattr(self, name), str) for name in _LENGTHS):
            reading, _ = read_noting(self.file, None, None, self.format)
            if "frame" in (reading._origin or {}):
                raise ValueError(
                    f"{self.file} has units of its own; give --lx, --core and other lengths as "
                    "plain numbers, in the unit of its x."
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
        """Apply --material to a system or a result, and --medium to a system."""
        from jaxdd.cli.parsing import parse_material, parse_medium
        from jaxdd.results.evolution import in_material

        material = parse_material(self.material)
        content = content if material is None else in_material(content, material)
        if self.medium is None:
            return content
        return content.replace(medium=parse_medium(self.medium))._with(_origin=content._origin)

    def _read(self) -> "System":
        from jaxdd.io.files import read_noting

        cell = None
        if self.changes_cell and self.specimen is None:
            try:
                usual = read_noting(self.file, None, self.core, self.format, converts=False)[0].cell
            except ValueError:  # such as files with different cells; other faults come up again
                usual = None
            cell = self._cell(usual, *(usual.sides() if usual else (None, None)))
        system, notes = read_noting(self.file, cell, self.core, self.format)
        print_notes(notes)
        system = self.with_material(system)
        if self.specimen is None:
            return system
        return system.replace(cell=self._specimen(system.material))._with(_origin=system._origin)

    def _specimen(self, material: Any) -> Any:
        from jaxdd.cli.specimens import specimen_of

        for name in ("cell", "lx", "ly", *_OF_BODIES, *_CELL_OPTIONS):
            if getattr(self, name) is not None:
                raise ValueError(f"--{name} does not go with --specimen, which is the cell.")
        assert self.specimen is not None
        return specimen_of(self.specimen, material)

    @property
    def changes_cell(self) -> bool:
        return any(
            getattr(self, name) is not None
            for name in ("cell", "lx", "ly", *_OF_BODIES, *_CELL_OPTIONS)
        )

    def _sides(self, lx: Any, ly: Any) -> dict[str, Any]:
        """Return the cell's sides: --lx and --ly, with the arguments as defaults.

        One side alone makes a square, unless the defaults are an oblong rectangle.
        """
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

    def _body_lengths(self, kind: Any, usual: Any) -> dict[str, Any]:
        """Return the lengths for a body of class `kind`, from the options or else the cell `usual`.

        A half-space is periodic if it is given a period, or if the file has one.
        """
        import numpy as np

        from jaxdd.elasticity.cells.names import may_lack

        for name in {"lx", "ly"} - set(kind._leaves):
            if getattr(self, name) is not None and (
                usual is not None or "thickness" in kind._leaves or name == "lx"
            ):
                raise ValueError(
                    f"A {kind.__name__} takes --{' and --'.join(kind._leaves)}, not --{name}."
                )
        lengths = {name: getattr(self, name) for name in kind._leaves}
        lengths = {n: getattr(usual, n, None) if v is None else v for n, v in lengths.items()}
        lengths |= {
            n: float(np.min(v)) for n, v in lengths.items() if v is not None and not np.ptp(v)
        }
        return {name: v for name, v in lengths.items() if v is not None or may_lack(kind, name)}

    def _cell(self, usual: Any, lx: Any, ly: Any) -> Any:
        from jaxdd.base.checks import one_of
        from jaxdd.elasticity.cells.body import Body
        from jaxdd.elasticity.cells.cell import Infinite
        from jaxdd.elasticity.cells.names import CELLS, options_of
        from jaxdd.elasticity.cells.periodic import PeriodicXY

        if usual is not None and usual._state and self.cell is None:
            raise ValueError(
                "The file has a specimen. Give another by --specimen, or name a --cell."
            )
        kind = PeriodicXY if usual is None or isinstance(usual, Infinite) else type(usual)
        kind = kind if self.cell is None else CELLS[one_of("cell", self.cell, CELLS)]
        for name, owner in _OF_BODIES.items():
            if getattr(self, name) is not None and name not in kind._leaves:
                raise ValueError(f"--{name} goes with --cell {owner}.")
        sides = self._body_lengths(kind, usual) if issubclass(kind, Body) else self._sides(lx, ly)
        for name in [name for name in kind._leaves if name not in sides][:1]:
            wanted = name if name in _OF_BODIES else "lx"
            raise ValueError(f"{self.file} does not give the size of the cell; add --{wanted}.")
        arguments = {name: sides[name] for name in kind._leaves}
        if type(usual) is kind:
            arguments |= {name: getattr(usual, name) for name in options_of(kind)}
        for name, owner in _CELL_OPTIONS.items():
            if getattr(self, name) is not None:
                if name not in options_of(kind):
                    raise ValueError(f"--{name} goes with --cell {owner}.")
                arguments[name] = getattr(self, name)
        return kind(**arguments)


@dataclass(frozen=True)
class Start(CrystalOptions, Source):
    """The options that choose the initial state: a file, a random system or a crystal."""

    random: options.Random = None
    members: options.Members = None
    seed: options.Seed = None
    slip: options.Slip = None
    character: options.Character = None
    continues: options.Continues = None

    @property
    def is_only_a_system(self) -> bool:
        return not self.is_crystal and not self.continues

    @property
    def is_crystal(self) -> bool:
        is_alone = self.file is None and self.random is None
        return self.crystal is not None or (self.specimen is not None and is_alone)

    @cached_property
    def system(self) -> "System":
        return getattr(self.content, "system", self.content)

    @cached_property
    def content(self) -> Any:
        """The initial state: a system, a crystal, or a result to continue from."""
        if (self.file is not None) + (self.random is not None) + self.is_crystal != 1:
            raise ValueError("Give either a file to start from or --random N, or a --crystal.")
        if self.continues and self.file is None:
            raise ValueError("--continue needs the file or the folder of a result.")
        if self.is_crystal:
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
        from jaxdd.results.evolution import Evolution

        if self.changes_cell or any(k is not None for k in (self.core, self.medium, self.specimen)):
            raise ValueError("With --continue, the cell, the core and the medium stay as they are.")
        assert self.file is not None
        if not isinstance(result := read_result(self.file), Evolution):
            raise ValueError(f"{self.file} holds a relaxation, which has no load to --continue.")
        return self.with_material(result)

    def _crystal(self) -> Any:
        from jaxdd.api.crystal.builder import Crystal
        from jaxdd.cli.parsing import amounts, numbers, parse_material, parse_medium

        for name in ("format", "cell", "lx", "radius", *_CELL_OPTIONS):
            if getattr(self, name) is not None:
                raise ValueError(f"--{name} does not go with --crystal, whose cell is its --body.")
        if self.thickness is not None and (
            self.ly is not None or self.body not in ("film", "coating")
        ):
            raise ValueError("--thickness goes with --body film or coating, in place of --ly.")
        if (material := parse_material(self.material)) is None:
            start = "--specimen" if self.crystal is None else "--crystal"
            raise ValueError(f"{start} needs a --material, such as {options.METALS}.")
        given = {name: getattr(self, name) for name in ("core", "seed", "members")}
        given["slip_degrees"] = None if self.slip is None else numbers("--slip", self.slip)
        given["character_degrees"] = self._characters()
        arguments = {name: value for name, value in given.items() if value is not None}
        arguments |= self.crystal_arguments()
        if self.annihilation == 0:
            arguments["annihilation"] = None
        if self.grain_degrees is not None:
            arguments["grain_degrees"] = numbers("--grain-degrees", self.grain_degrees)
        height = self.ly if self.thickness is None else self.thickness
        size = self.crystal if height is None else [self.crystal, height]
        if self.specimen is not None:
            if self.crystal is not None:
                raise ValueError("--specimen gives the size of its crystal; leave out --crystal.")
            size = self._specimen(material)
        for name in arguments.keys() & {"planes_avoid", "passivated"}:
            arguments[name] = [each.strip() for each in arguments[name].split(",")]
        if self.source_region is not None:
            corners = amounts("--source-region", self.source_region, "b", material)
            arguments["source_region"] = [corners[:2], corners[2:]]
        return Crystal(material, size, medium=parse_medium(self.medium), **arguments)

    def _characters(self) -> list[float] | None:
        from jaxdd.cli.parsing import numbers

        return None if self.character is None else numbers("--character", self.character)

    def in_full(self) -> "Start":
        """Return the options of a random start with their defaults filled in."""
        from jaxdd.base.checks import whole_number
        from jaxdd.cli.parsing import parse_material
        from jaxdd.model.random import default_side
        from jaxdd.model.system import DEFAULT_CORE

        side = default_side(whole_number("--random", self.random, least=0))
        defaults = {"cell": "periodic-xy", "seed": 0, "slip": "0", "core": DEFAULT_CORE}
        if self.specimen is not None:
            del defaults["cell"]
        missing: Any = {
            name: usual for name, usual in defaults.items() if getattr(self, name) is None
        }
        start = self._in_plain_numbers(parse_material(self.material))
        return replace(start, **missing, **start._lengths_in_full(side))

    def _lengths_in_full(self, side: float) -> dict[str, Any]:
        from jaxdd.base.checks import positive

        if self.specimen is not None:
            return {}
        if self.cell == "disk":
            return {"radius": side / math.sqrt(math.pi) if self.radius is None else self.radius}
        if self.cell in ("film", "coating"):
            if self.thickness is None:
                return dict.fromkeys(("lx", "thickness"), self._sides(side, side)["lx"])
            lx = side**2 / positive("--thickness", self.thickness)
            return {"lx": lx if self.lx is None else self.lx}
        sides = self._sides(side, side)
        return {"ly": sides["ly"]} if self.cell == "half-space" else sides

    def _random(self) -> "System":
        from jaxdd.cli.parsing import numbers, parse_material
        from jaxdd.model.random import random_ensemble, random_system

        if self.format is not None:
            raise ValueError("--format goes with a file, not with --random.")
        material = parse_material(self.material)
        cell = self._cell(None, None, None) if self.specimen is None else self._specimen(material)
        arguments: Any = self.random, cell, self.seed
        more: Any = {"core": self.core, "box": self.ly and (self.lx or self.ly, self.ly)}
        more["slip_degrees"] = numbers("--slip", str(self.slip))
        more["character_degrees"] = self._characters()
        if self.members is None:
            return random_system(*arguments, **more)
        return random_ensemble(self.members, *arguments, **more)

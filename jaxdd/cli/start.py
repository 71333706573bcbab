"""The system that a command starts from."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from typing import Any

from jaxdd.base.checks import one_of, positive, whole_number
from jaxdd.cli import options
from jaxdd.io.files import read
from jaxdd.model.cells import CELLS, ImageSum
from jaxdd.model.random import default_side, random_ensemble, random_system
from jaxdd.model.system import DEFAULT_CORE, System


@dataclass(frozen=True)
class Start:
    """The options as they were given; None for those that were not."""

    file: options.File = None
    random: options.Random = None
    members: options.Members = None
    seed: options.Seed = None
    cell: options.CellName = None
    lx: options.Lx = None
    ly: options.Ly = None
    images: options.Images = None
    slip: options.Slip = None
    core: options.Core = None

    def build(self) -> System:
        if (self.file is None) == (self.random is None):
            raise ValueError("Give either a file to start from or --random N.")
        if self.file is None:
            return self._random()
        for name, value in vars(self).items():
            if value is not None and name not in ("file", "core"):
                raise ValueError(f"--{name} goes with --random, not with a file.")
        return read(self.file, core=self.core)

    def _random(self) -> System:
        n = whole_number("--random", self.random, least=0)
        given = {
            k: positive(f"--{k}", v) for k, v in (("lx", self.lx), ("ly", self.ly)) if v is not None
        }
        sides = {"lx": default_side(n), "ly": default_side(n)}
        if given:
            sides = dict.fromkeys(sides, next(iter(given.values()))) | given
        kind = CELLS[one_of("cell", "periodic-xy" if self.cell is None else self.cell, CELLS)]
        arguments = {name: sides[name] for name in kind._leaves}
        if self.images is not None:
            if kind is not ImageSum:
                raise ValueError("--images goes with --cell image-sum.")
            arguments["images"] = self.images
        cell, seed = kind(**arguments), self.seed or 0
        degrees = [0.0] if self.slip is None else options.numbers("--slip", self.slip)
        core, box = DEFAULT_CORE if self.core is None else self.core, (sides["lx"], sides["ly"])
        if self.members is None:
            return random_system(n, cell, seed, slip_degrees=degrees, core=core, box=box)
        return random_ensemble(
            self.members, n, cell, seed, slip_degrees=degrees, core=core, box=box
        )


def with_start(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command, whose first parameter is a `Start`, all the options of one."""

    @wraps(command)
    def with_options(**given: Any) -> None:
        command(Start(**{field.name: given.pop(field.name) for field in fields(Start)}), **given)

    own = list(inspect.signature(command).parameters.values())[1:]
    parameters = [*inspect.signature(Start).parameters.values(), *own]
    vars(with_options)["__signature__"] = inspect.Signature(parameters)
    with_options.__annotations__ = {
        parameter.name: parameter.annotation for parameter in parameters
    }
    return with_options

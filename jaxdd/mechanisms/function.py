"""A user's function from a system to an energy."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
from jax import Array

from jaxdd.base.closures import Hoisted, hoist
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.model.system import System


class EnergyFunction(Mechanism):
    """An energy function, traced for the shapes and the precision of one system."""

    constants: list[Array]
    function: Hoisted
    _drives_sources: bool
    options: ClassVar = ("function", "_drives_sources")

    def __init__(self, function: Any, system: System) -> None:
        members = system.positions.shape[:-2]
        like = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[len(members) :], leaf.dtype), system
        )
        self.function, self.constants = hoist(function, like, members)
        self._drives_sources = bool(getattr(function, "drives_sources", True))

    @property
    def drives_sources(self) -> bool:  # type: ignore[override]
        return self._drives_sources

    def energy(self, system: System) -> Array:
        return self.function(self.constants, system)

    def __repr__(self) -> str:
        return repr(self.function)


class FunctionName(Mechanism, kind="function"):
    """All that a result keeps of a function, since a file must hold no code."""

    name: str
    options: ClassVar = ("name",)

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        raise ValueError(
            f"A result keeps only the name of the energy function {self.name}; pass the function."
        )

    def __repr__(self) -> str:
        return f"<function {self.name}>"

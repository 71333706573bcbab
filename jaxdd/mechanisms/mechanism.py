"""What a run can take besides elasticity, and the energy terms among that."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import conformed
from jaxdd.base.closures import Program, hoist
from jaxdd.base.control import map_rows
from jaxdd.base.trees import Frozen
from jaxdd.elasticity.cells import describe
from jaxdd.elasticity.system import System

Kind = TypeVar("Kind", bound="Mechanism")


class Mechanism(Frozen):
    """Its numbers are leaves. They may be traced, and may have a leading member axis."""

    # The axes of each leaf, for one member.
    _axes: ClassVar[dict[str, tuple[str, ...]]] = {}
    _whole: ClassVar[tuple[str, ...]] = ()  # the leaves that are whole numbers
    # Why a run without time cannot have it, unless it is an energy term.
    _needs_time: ClassVar[str] = ""
    _without_derivative: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        cls._leaves = vars(cls).get("_leaves", tuple(cls._axes))
        super().__init_subclass__()

    def _bound_to(self, system: System) -> Self:
        """With the system's precision and member axis in every leaf."""
        members, changes = system.positions.shape[:-2], {}
        for name, axes in self._axes.items():
            value = getattr(self, name)
            shape = np.shape(value)
            given, own = shape[: len(shape) - len(axes)], shape[len(shape) - len(axes) :]
            if given not in ((), members):
                has = f"{members[0]}" if members else "none"
                raise ValueError(
                    f"The {name} of {type(self).__name__} is given for {given[0]} members, but "
                    f"the system has {has}."
                )
            dtype = np.uint32 if name in self._whole else system.positions.dtype
            changes[name] = conformed(value, dtype, members + own)
        return self._with(**changes)

    def _recorded(self) -> "Mechanism":
        """What a result keeps of it."""
        return self

    def __repr__(self) -> str:
        def shown(name: str) -> str:
            value = getattr(self, name)
            if name == "positions" and np.ndim(value) >= 2:
                return f"{np.shape(value)[-2]} positions"
            return f"{name}={value if name in self._static else describe(value)}"

        names = [
            name for name in self._leaves + self._static if name[0] != "_" and name != "burgers"
        ]
        return f"{type(self).__name__}({', '.join(map(shown, names))})"


class Term(Mechanism):
    """A part of the energy, so it works with every method and derivative."""

    def _energy(self, system: System) -> Array:
        raise NotImplementedError


class SiteTerm(Term):
    """A sum of one energy for each dislocation and each of some fixed sites."""

    positions: Array
    width: Array

    def _clearance(self, system: System, *, blind: bool = False) -> Array:
        """How far each dislocation can move in a step; a `blind` one has no error control."""
        return clearance(system, self.positions, self.width)


def clearance(system: System, sites: Array, widths: Array) -> Array:
    """Half the way from each dislocation to the nearest site, and half its width at least."""

    def of_dislocation(position: Array) -> Array:
        x, y = system.cell._nearest(*(position[None] - sites).T)
        return jnp.maximum(x * x + y * y, widths**2).min()

    return jnp.sqrt(map_rows(of_dislocation, system.positions, len(widths))) / 2


class GlideLaw(Mechanism):
    """A change to the linear mobility."""

    _needs_time = "it is a mobility"
    _rank: ClassVar[int]  # the order in which several apply

    def _driving(self, resolved: Array) -> Array:
        """The stress under which the linear mobility would give the same speed."""
        raise NotImplementedError


class UserTerm(Term):
    """A user's function from a system to an energy."""

    program: Program
    constants: list[Array]
    _leaves = ("constants",)
    _static = ("program",)

    def __init__(self, function: Any, system: System) -> None:
        members = system.positions.shape[:-2]
        like = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[len(members) :], leaf.dtype), system
        )
        program, constants = hoist(function, like, members)
        vars(self).update(program=program, constants=constants)

    def _energy(self, system: System) -> Array:
        return self.program(self.constants, system).astype(system.positions.dtype)

    def _recorded(self) -> Mechanism:
        return FunctionName._of(name=self.program.name)


class FunctionName(Mechanism):
    """All that a result keeps of a user's function, since a file must hold no code."""

    name: str
    _static = ("name",)

    def _bound_to(self, system: System) -> Self:
        raise ValueError(
            f"A result keeps only the name of the energy function {self.name}; pass the function."
        )

    def __repr__(self) -> str:
        return f"<function {self.name}>"


def listed(mechanisms: Any) -> list[Any]:
    """A user's `mechanisms`, checked to be mechanisms and functions."""
    given = [] if mechanisms is None else mechanisms
    given = list(given) if isinstance(given, list | tuple) else [given]
    for item in given:
        if isinstance(item, type) or not (isinstance(item, Mechanism) or callable(item)):
            raise TypeError(
                "mechanisms must hold objects such as Annihilation(2.0), or functions from a "
                f"system to an energy, but holds {item!r:.60}."
            )
    return given


def bind(mechanisms: Any, system: System) -> tuple[Mechanism, ...]:
    """A user's `mechanisms`, ready to go with the system into compiled code."""
    system.cell._check_summable()
    return tuple(
        item._bound_to(system) if isinstance(item, Mechanism) else UserTerm(item, system)
        for item in listed(mechanisms)
    )


def of_kind(kind: type[Kind], mechanisms: Sequence[Mechanism]) -> tuple[Kind, ...]:
    return tuple(mechanism for mechanism in mechanisms if isinstance(mechanism, kind))


def one_of_kind(kind: type[Kind], mechanisms: Sequence[Mechanism]) -> Kind | None:
    return next(iter(of_kind(kind, mechanisms)), None)


def bind_terms(mechanisms: Any, system: System) -> tuple[Term, ...]:
    """The energy terms among a user's `mechanisms`; the others change no force."""
    return of_kind(Term, bind(mechanisms, system))


def energy_of(terms: Sequence[Term], system: System) -> Array:
    return sum((term._energy(system) for term in terms), jnp.zeros_like(system.core))

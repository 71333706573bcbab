"""The grips, platens and tractions of a run, as one load."""

import json
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.parts import bound, describe
from jaxdd.base.trees import is_traced, numpy_for, values_of
from jaxdd.elasticity.cells.specimen.cell import Specimen
from jaxdd.elasticity.cells.specimen.geometry import area_of
from jaxdd.elasticity.cells.specimen.tractions import Face, Tractions, smallest_solution
from jaxdd.elasticity.media.isotropic import known_ratio
from jaxdd.mechanisms.boundary_load import BoundaryLoad, Conjugates, Held, Solution, statics_of
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.tools import FREEDOMS, TOOLS, Tool
from jaxdd.model.system import System

_dot = partial(jnp.dot, precision="highest")
_MOTIONS = ("move", "turn", "stretch", "stress")


class FaceLoads(BoundaryLoad, kind="face-loads"):
    """Grips, platens and tractions. Each field has a row for each, with zeros where none was given.

    Under a grip or a platen, the tractions are those that give its face the prescribed
    displacement, whatever the dislocations have slipped.
    """

    move: Array
    turn: Array
    stretch: Array
    stress: Array
    tools: str  # as JSON: the kind, the face, the freedoms and the names of the numbers of each
    options = ("tools",)
    axes: ClassVar = BoundaryLoad.axes | {
        **dict.fromkeys(("move", "stress"), ("face", "axis")),
        **dict.fromkeys(("turn", "stretch"), ("face",)),
    }
    units: ClassVar = BoundaryLoad.units | {"move": "b", "turn": "1", "stretch": "1", "stress": "D"}

    @classmethod
    def _unit_of(cls, name: str) -> str | None:
        return None  # its tools have converted their quantities

    def _as_read(self) -> Self:
        try:
            is_sound = len(self.faces) == self.turn.shape[-1] and self.motions is not None
            is_sound &= all(
                isinstance(f.name, str) and set(f.free) <= set(FREEDOMS) for f in self.faces
            )
        except (KeyError, TypeError, ValueError, RecursionError):
            is_sound = False
        if not is_sound:
            raise ValueError("the description of its grips is damaged")
        return self

    @property
    def faces(self) -> list[Face]:
        return [
            Face(face, TOOLS[kind].holds, free) for kind, face, free, _ in json.loads(self.tools)
        ]

    @property
    def motions(self) -> list[str]:
        """Those of move, turn, stretch and stress that any tool was given."""
        return [
            name for name in _MOTIONS if any(name in each[3] for each in json.loads(self.tools))
        ]

    @property
    def conjugates(self) -> Conjugates:
        if self.motions == ["turn"]:
            return Conjugates(("moment", "D b^2"), ("rotation", "1"))
        return Conjugates(is_stretch=self.motions == ["stretch"])

    def __repr__(self) -> str:
        told = [
            f"{kind.capitalize()}({', '.join([repr(face), *(f'{n}=…' for n in numbers)])})"
            for kind, face, _, numbers in json.loads(self.tools)
        ]
        factor = "" if self._load_factor is None else f" × {describe(self._load_factor)}"
        return f"[{', '.join(told)}]{factor}"

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        super().prepared(system, others)
        cell, names = cast(Specimen, system.cell), [face.name for face in self.faces]
        for name in names:
            if name not in cell.faces:
                known = f"its faces are {', '.join(cell.faces)}" if cell.faces else "it has none"
                raise ValueError(f"{cell} has no face {name!r}; {known}. Name more by its `faces`.")
        sides = [side for name in names for side in cell.faces[name]]
        if len(set(sides)) < len(sides):
            raise ValueError(f"In {self}, a side of the outline has two loads.")
        if system.medium._is_isotropic and any(face.holds != "none" for face in self.faces):
            known_ratio(system.poisson_ratio, "The force of a grip or a platen")
        if cell.periods()[0] is not None:
            self._check_for_a_layer()
        if self._reference is not None and len(self.motions) != 1:
            raise ValueError(
                f"As a direction, {self} needs one kind of motion: a move, a turn, a stretch or "
                f"a Traction. It has {' and '.join(self.motions) or 'none'}."
            )
        self._check_balance(system)
        return self

    def _check_for_a_layer(self) -> None:
        stretches = values_of(self.stretch)[..., np.array([f.holds == "all" for f in self.faces])]
        differ = not is_traced(stretches) and np.any(stretches != stretches[..., :1])
        if "turn" in self.motions or differ:
            raise ValueError(
                "The faces of a periodic layer cannot turn, and its grips must all stretch alike."
            )

    def _check_balance(self, system: System) -> None:
        given = values_of((bound(self, system.core.shape, system.core.dtype), system.cell))
        if is_traced(given):
            return
        with jax.ensure_compile_time_eval():
            residuals = np.atleast_1d(
                (jax.vmap(_residual) if system.members else _residual)(*given)
            )
        if not (bad := np.flatnonzero(~(residuals < 1e-4))).size:
            return
        told = f"{self} in member {bad[0]}" if 0 < len(bad) < len(residuals) else str(self)
        if "stress" in self.motions:
            raise ValueError(
                f"The tractions of {told} do not balance, or are zero. Oppose them, or hold a face "
                "with a Grip."
            )
        raise ValueError(
            f"Nothing resists the motion of {told}: it is zero, or the specimen would follow it "
            "freely. Hold another face, or move a platen across its face."
        )

    def _conditions(
        self, tractions: Tractions, cell: Specimen
    ) -> tuple[Array, Array, Array, Array]:
        """Return the linear conditions on the modes' amplitudes, as a matrix and its right side.

        Also return the prescribed work of each mode, and the conjugate force at τ = 1.
        """
        rows = tractions.balance()
        work, size = tractions.work(self.move, self.turn, self.stretch), jnp.ones_like(rows[0, 0])
        given = tractions.given[None] if "stress" in self.motions else rows[:0]
        amplitude = jnp.ones_like(given[:, 0])
        if self._reference is not None:
            size, extent = self._size_and_extent(tractions.lengths, cell)
            if "stress" in self.motions:
                amplitude /= extent
            else:
                norm = jnp.linalg.norm(work)
                given, amplitude = work[None] / norm, (size * extent / norm)[None]
            work = jnp.zeros_like(work)
        return jnp.vstack([rows, given]), jnp.append(0 * rows[:, 0], amplitude), work, size

    def _size_and_extent(self, lengths: Array, cell: Specimen) -> tuple[Array, Array]:
        """Return the conjugate force at τ = 1, and the size of the given motion or traction."""
        (motion,) = self.motions
        values = jnp.asarray(getattr(self, motion)).reshape(len(lengths), -1)
        first = jnp.argmax(jnp.sum(values**2, axis=1))
        if motion in ("stress", "stretch"):
            extent = jnp.linalg.norm(values[first])
            if motion == "stress":
                return lengths[first], extent
            return area_of(cell) / lengths[first], extent * lengths[first]
        is_held = np.array([face.holds != "none" for face in self.faces])
        relative = jnp.sum((values[:, None] - values[None]) ** 2, axis=2)
        extent = jnp.sqrt(jnp.max(relative * np.outer(is_held, is_held).astype(values.dtype)))
        return lengths[first] if motion == "move" else lengths[first] ** 2 / 6, extent

    def solved(self, system: System) -> Solution:
        cell, statics = cast(Specimen, system.cell), statics_of(system, is_flat=True)
        tractions = Tractions(statics.boundary, self.faces, self.stress)
        conditions, right, work, size = self._conditions(tractions, cell)
        applied, free = smallest_solution(conditions, right)
        weights = statics.weights(tractions.modes)
        compliance = statics.compliance(tractions.modes, area_of(cell))
        stiffness = jnp.zeros_like(compliance)
        if any(face.holds != "none" for face in self.faces):
            # The inverse of the compliance, among the amplitudes that the conditions leave free.
            stiffness = (
                _dot(free, _dot(compliance, free)) + jnp.eye(len(free), dtype=free.dtype) - free
            )
            stiffness = _dot(free, jnp.linalg.solve(stiffness, free))
            applied -= _dot(stiffness, _dot(compliance, applied))
        held = Held(weights, stiffness, work, applied, tractions.resultants)
        elastic = _dot(applied, _dot(compliance, applied))
        return Solution(_dot(applied, weights), elastic, size, held, statics.bending)


@jax.jit
def _residual(load: FaceLoads, cell: Specimen) -> Array:
    """Return by how much no tractions at all can meet the conditions, relative to those."""
    tractions = Tractions(cell._boundary(), load.faces, load.stress)
    conditions, right, *_ = load._conditions(tractions, cell)
    missed = _dot(conditions, smallest_solution(conditions, right)[0]) - right
    is_loaded = right.any() | (load._reference is not None)
    return jnp.where(is_loaded, jnp.abs(missed).max() / jnp.abs(right).max(), 0)


def with_tools_joined(given: Sequence[Any]) -> list[Any]:
    """Replace the grips, platens and tractions in a list by one load, at its end."""
    tools = [each for each in given if isinstance(each, Tool)]
    if not tools:
        return list(given)
    kinds = {kind: name for name, kind in TOOLS.items()}
    words = [
        (kinds[type(each)], each.face, [k for k in FREEDOMS if k in each.free], list(each.numbers))
        for each in tools
    ]

    def stacked(name: str, shape: tuple[int, ...]) -> Any:
        rows = [each.numbers.get(name, np.zeros(shape)) for each in tools]
        xp = numpy_for(rows)
        return xp.stack(xp.broadcast_arrays(*rows), axis=-1 - len(shape)).astype(float)

    numbers = {name: stacked(name, (2,) if name in ("move", "stress") else ()) for name in _MOTIONS}
    joined = FaceLoads._of(**numbers, tools=json.dumps(words))
    return [*(each for each in given if not isinstance(each, Tool)), joined]

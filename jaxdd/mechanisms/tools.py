"""The loads on a specimen as users write them: `Grip`, `Platen`, `Traction` and `KField`."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jaxdd.base.checks import finite, one_of, real_array
from jaxdd.base.parts import describe
from jaxdd.base.quantities import TakesQuantities
from jaxdd.base.trees import is_traced
from jaxdd.base.types import Quantities

K_UNIT = "D b^0.5"
FREEDOMS = ("x", "y", "turn")
_UNITS = {"move": "b", "turn": "1", "stretch": "1", "stress": "D"}


class Tool(TakesQuantities):
    """The base of those three. A run joins all that it is given into one load."""

    face: str
    free: tuple[str, ...] = ()
    numbers: dict[str, Any]  # those that were given, by name
    # Which tractions it exerts to hold its face: "all", "normal" or "none".
    holds: ClassVar[str]

    def _set(self, face: Any, free: Any = (), **numbers: Any) -> None:
        name = type(self).__name__
        if not isinstance(face, str):
            raise TypeError(f'The face of a {name} must be a name such as "top", not {face!r:.60}.')
        listed = [free] if isinstance(free, str) else free
        self.face, self.free = face, tuple(one_of("freedom", each, FREEDOMS) for each in listed)
        self.numbers = {
            key: _vector(f"The {key} of a {name}", value)
            if key in ("move", "stress")
            else finite(f"The {key} of a {name}", value, per_member=True)
            for key, value in numbers.items()
            if value is not None
        }

    @classmethod
    def _unit_of(cls, name: str) -> str | None:
        return _UNITS.get(name)

    def _given_numbers(self) -> dict[str, Any]:
        return {}  # as a direction only their ratios count, so no size is absurd

    def __repr__(self) -> str:
        numbers = {
            k: "…" if is_traced(v) else np.asarray(v).tolist() for k, v in self.numbers.items()
        }
        told = [f"{key}={value}" for key, value in numbers.items()]
        told += [f"free={self.free}"] if self.free else []
        return f"{type(self).__name__}({', '.join([repr(self.face), *told])})"


def _vector(name: str, value: Any) -> Any:
    vector = real_array(name, value)
    is_finite = is_traced(vector) or np.isfinite(vector).all()
    if vector.ndim not in (1, 2) or vector.shape[-1] != 2 or not is_finite:
        raise ValueError(f"{name} must be two finite numbers (x, y), but is {value!r:.60}.")
    return vector


class Grip(Tool):
    """A rigid grip, bonded to a face of a `Specimen`. Without a motion, it holds the face still.

    A list of grips, platens and tractions is the `direction` of `deform`; only the ratios of their
    motions then count. Among a run's `mechanisms`, they move by just as much as they say.

    Args:
        face: its name.
        move: (2,), in b; also one for each member.
        turn: anticlockwise about the middle of the face, in radians.
        stretch: a strain along the face, as a substrate imposes it.
        free: those of "x", "y" and "turn" in which it gives way, and so exerts nothing.

    Examples:
        >>> bar = dd.Specimen([(0, 0), (60, 0), (60, 120), (0, 120)], elements=96)
        >>> empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), bar, poisson_ratio=0.3)
        >>> grips = [dd.Grip("bottom"), dd.Grip("top", move=(0, 0.1))]
        >>> print(f"{dd.face_forces(empty, mechanisms=grips)['top'][1]:.2f}")
        0.64
    """

    holds = "all"

    def __init__(
        self,
        face: str,
        move: Quantities | None = None,
        turn: Quantities | None = None,
        *,
        stretch: Quantities | None = None,
        free: str | Sequence[str] = (),
    ) -> None:
        self._set(face, free, move=move, turn=turn, stretch=stretch)


class Platen(Tool):
    """A rigid platen without friction, or on a short face a flat punch. It never lifts off.

    The face slides along it. See `Grip` for how to use it.

    Args:
        face: its name.
        move: (2,), in b; also one for each member.
        turn: anticlockwise about the middle of the face, in radians.
        free: those of "x", "y" and "turn" in which it gives way, and so exerts nothing.

    Examples:
        >>> beam = dd.Specimen([(0, 0), (120, 0), (120, 30), (0, 30)], elements=96)
        >>> empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), beam, poisson_ratio=0.3)
        >>> ends = [dd.Platen("left", free="x"), dd.Platen("right", turn=0.001, free="x")]
        >>> print(f"{dd.face_forces(empty, mechanisms=ends)['right'][2]:.2f}")  # E′Iθ/L
        0.24
    """

    holds = "normal"

    def __init__(
        self,
        face: str,
        move: Quantities | None = None,
        turn: Quantities | None = None,
        *,
        free: str | Sequence[str] = (),
    ) -> None:
        self._set(face, free, move=move, turn=turn)


class Traction(Tool):
    """A force that is spread evenly over a face of a `Specimen`. See `Grip` for how to use it.

    Without a grip or a platen, the tractions must balance.

    Args:
        face: its name.
        stress: (2,), the force per area, in D; also one for each member.

    Examples:
        >>> bar = dd.Specimen([(0, 0), (60, 0), (60, 120), (0, 120)], elements=96)
        >>> empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), bar)
        >>> pull = [dd.Traction("bottom", (0, -0.01)), dd.Traction("top", (0, 0.01))]
        >>> print(f"{dd.stress_field(empty, (30, 60), mechanisms=pull)[1, 1]:.4f}")
        0.0100
    """

    holds = "none"

    def __init__(self, face: str, stress: Quantities) -> None:
        self._set(face, stress=stress)


class KField(TakesQuantities):
    """The tractions of a crack tip's elastic field, on the outline of a `Specimen` around the tip.

    That is small-scale yielding, if the slip stays well inside. The specimen needs one straight
    crack from its outline, and an isotropic medium. As the `direction` of `deform`, only the ratio
    of the two factors counts, and the run's `force` is the applied K.

    Args:
        opening: K_I, in D√b, or such as "0.5 MPa√m"; also one for each member.
        sliding: K_II, likewise.

    Examples:
        >>> square = [(-50, -50), (50, -50), (50, 50), (-50, 50)]
        >>> cracked = dd.Specimen(square, cracks=[[(-50, 0), (0, 0)]])
        >>> empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), cracked)
        >>> print(dd.stress_intensity(empty, mechanisms=[dd.KField(0.3, 0.1)]).round(3))
        [[0.3 0.1]]
    """

    def __init__(self, opening: Quantities = 1.0, sliding: Quantities = 0.0) -> None:
        self.opening = finite("opening", opening, per_member=True)
        self.sliding = finite("sliding", sliding, per_member=True)

    @classmethod
    def _unit_of(cls, name: str) -> str | None:
        return K_UNIT

    def _given_numbers(self) -> dict[str, Any]:
        return {}  # as a direction only their ratio counts, so no size is absurd

    def __repr__(self) -> str:
        return f"KField(opening={describe(self.opening)}, sliding={describe(self.sliding)})"


TOOLS: dict[str, type[Tool]] = {"grip": Grip, "platen": Platen, "traction": Traction}

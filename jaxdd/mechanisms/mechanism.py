"""The base class of all that a run can take besides elasticity."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, cast

import numpy as np
from jax import Array

from jaxdd.base.parts import Part, describe, public_fields
from jaxdd.base.quantities import TakesQuantities, powers_of
from jaxdd.base.room import Room
from jaxdd.elasticity.system import System
from jaxdd.mechanisms.event import Event, Snapshot

# The built-in mechanisms, by the names that files and the command line use.
KINDS: dict[str, type["Mechanism"]] = {}


class Mechanism(Part, TakesQuantities):
    """The base class of mechanisms. docs/extending.md has examples.

    A subclass overrides the methods for what it adds. They are traced by JAX and see one member.
    Its state is in its own fields: `begin`, `update` and events return changed copies, and a
    result keeps the last. Fields that begin with an underscore and start as None are not kept.

    A field whose `units` are made of b, D and B, such as "D b/B", also takes physical quantities.

    A field `positions`, with the axes ("site", "axis"), marks fixed sites. They are drawn, and in
    an open cell they count towards the system's size, as does their `width` if there is one.

    Attributes:
        is_local: its energy is a sum of one for each dislocation, which makes the Hessian cheap.
        ignores_empty_slots: no result depends on how many there are, so runs may add and drop
            some to share compiled code.
        rank: the order in which several `effective_stress` apply, lowest first.
        extra_slots: empty slots that a run adds to the system for it. Unless this is set, a run
            whose mechanisms all ignore empty slots adds more as they are needed.
        max_events: a run stops rather than have more of its events. Unless this is set, that is
            so only inside `jit`, at 1000. None allows one for each pair of slots and each other
            event.
        label, marker: of its sites in a figure.
    """

    is_local: ClassVar[bool] = False
    ignores_empty_slots: ClassVar[bool] = False
    rank: ClassVar[int] = 0
    label: ClassVar[str] = ""
    marker: ClassVar[str] = "+"
    extra_slots = cast(int, Room(0))
    max_events = cast(Any, Room(1000))
    # Options that only size a run's arrays, and so are hidden from its compiled code.
    _sizing: ClassVar[tuple[str, ...]] = ("extra_slots", "max_events")
    # Fields that a run fills in, and which so do not tell one run from another.
    _filled_in: ClassVar[tuple[str, ...]] = ()
    _removed_by_event: ClassVar[int] = 2  # dislocations, if `max_events` is None
    _needs_no_path: ClassVar[bool] = False  # its events follow from the positions alone
    _events_have_derivative: ClassVar[bool] = False

    def __init_subclass__(cls, kind: str = "") -> None:
        super().__init_subclass__()
        if kind:
            KINDS[kind] = cls

    @classmethod
    def _label_of(cls, name: str) -> str | None:
        label = cls.units.get(name)
        return label if isinstance(label, str) and powers_of(label) else None

    @classmethod
    def _argument_names(cls) -> list[str]:
        return public_fields(cls) if cls.__init__ is Part.__init__ else super()._argument_names()

    def _does_without(self, method: str) -> bool:
        """Whether its options turn off a method that its class has."""
        return False

    def _room(self, system: System) -> Array:
        """(2, N): the way of each to a wall of it, along its Burgers vector and against that."""
        raise NotImplementedError

    def _contact(self, system: System) -> Any:
        """In time, in place of its energy: the `Contact` for a step from here."""
        raise NotImplementedError

    def _outline(self) -> np.ndarray:
        """The (M, 2) corners of the lines that it draws, which every map of the cell shows."""
        raise NotImplementedError

    def prepared(self, system: System, others: Sequence["Mechanism"]) -> Self:
        """Itself, for a run of this whole ensemble. Raise a ValueError if it does not suit."""
        return self

    def energy(self, system: System) -> Array:
        """What it adds to the energy. Forces and Hessians follow by differentiation."""
        raise NotImplementedError

    def longest_move(self, system: System, retries: bool) -> Array:
        """How far each dislocation, or any, may move in a step without missing a narrow feature.

        With `retries`, error control will shorten a step that sees one.
        """
        raise NotImplementedError

    def allowed_moves(self, system: System, moves: Array, resolved: Array) -> Array:
        """Under `FixedStep`, in place of its energy: the (N,) glide distances of a step, shortened.

        They are along each Burgers vector. `resolved` is the shear stress on each dislocation.
        """
        raise NotImplementedError

    def effective_stress(self, resolved: Array) -> Array:
        """For each resolved shear stress, that at which the linear mobility is as fast."""
        raise NotImplementedError

    def climb_mobility(self) -> Array:
        """The speed across the slip plane per climb force. It is read once, at the start."""
        raise NotImplementedError

    def thermal_noise(self) -> tuple[Array, Array]:
        """The thermal energy kT, and a JAX key for the random forces."""
        raise NotImplementedError

    def longest_step(self, now: Snapshot) -> Array:
        """The longest time step from now."""
        raise NotImplementedError

    def allowed_part(self, along: Callable[[Any], Snapshot]) -> Array:
        """1 to accept a step, or the part of it to try instead.

        `along(0)` is its start and `along(1)` its end, with a straight line between them.
        """
        raise NotImplementedError

    def begin(self, now: Snapshot) -> Self:
        """Itself, with the state that a run starts from."""
        return self

    def update(self, before: Snapshot, now: Snapshot) -> Self:
        """Itself after a step. It is also called with `before` as `now`, as after each event."""
        return self

    def next_event(self, now: Snapshot) -> Event:
        """Its most urgent event, due or not. It is asked after each step and each event."""
        raise NotImplementedError

    def new_burgers(self) -> Any:
        """The (..., K, 2) Burgers vectors that its events can bring in, up to sign; None for any.

        Saying so keeps single slip on its faster path.
        """
        return None

    def draw(self, ax: Any, wrap: Callable[[Any], np.ndarray]) -> None:
        """Add it to a figure's matplotlib Axes. `wrap` brings (M, 2) points into the cell."""
        if has_sites(self):
            x, y = wrap(np.asarray(cast(Any, self).positions)).T
            label = self.label or type(self).__name__
            ax.plot(x, y, self.marker, color="#777777", markersize=4, label=label, zorder=1)

    def updated(self, **changes: Any) -> Self:
        """A copy with new values in some fields, for use in its methods. They are not checked."""
        for name in changes.keys() - set(self._leaves):
            raise TypeError(f"{type(self).__name__} has no number {name} that could change.")
        return self._with(**changes)

    def __repr__(self) -> str:
        def shown(name: str) -> str:
            value = getattr(self, name)
            if name == "positions" and np.ndim(value) >= 2:
                return f"{np.shape(value)[-2]} positions"
            return f"{name}={value if name in self._static else describe(value)}"

        hidden = ("burgers", *self._filled_in)
        names = [n for n in self._leaves + self._static if n[0] != "_" and n not in hidden]
        return f"{type(self).__name__}({', '.join(map(shown, names))})"


def has_sites(mechanism: Mechanism) -> bool:
    return len(mechanism.axes.get("positions", ())) == 2

"""The base class of all that a run can take besides elasticity."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
from jax import Array
from typing_extensions import TypeAliasType

from jaxdd.base.capacity import DefaultCapacity
from jaxdd.base.parts import Part, describe, public_fields
from jaxdd.base.quantities import TakesQuantities, powers_of
from jaxdd.base.types import Number, Numbers
from jaxdd.mechanisms.event import Event
from jaxdd.mechanisms.snapshot import Snapshot
from jaxdd.mechanisms.tools import KField, Tool
from jaxdd.model.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The built-in mechanisms, by the names that files and the command line use.
KINDS: dict[str, type["Mechanism"]] = {}


class Mechanism(Part, TakesQuantities):
    """The base class of mechanisms. Subclass it, and write the methods for what yours adds.

    Annotated fields are the arguments of the class: numbers, arrays, or pytrees such as a network.
    Its methods are traced by JAX and see one member. Its state is in its own fields: `begin`,
    `update` and events return changed copies, and a result keeps the last. Fields that begin with
    an underscore and start as None are not kept.

    `HardStop`, `MobilityLaw`, `Noise` and `StressField` are subclasses for the commonest roles.

    A field `positions`, with the axes ("site", "axis"), marks fixed sites. They are drawn, and in
    an open cell they count towards the system's size, as does their `width` if there is one.

    Attributes:
        axes: for each field that is an array, the names of its axes for one member, such as
            ("site", "axis").
        options: the fields that shape the compiled code, such as a count or a word.
        integers: the numbers that stay whole. All others but booleans become floats.
        units: of each field. One that is made of b, D and B, such as "D b/B", lets it take physical
            quantities.
        is_local: its energy is a sum of one for each dislocation, which makes the Hessian cheap.
        ignores_empty_slots: no result depends on how many there are, so runs may add and drop some
            to share compiled code.
        drives_sources: its energy counts as a stress at sources and in stress maps. That stress is
            the part of its force on a test dislocation that changes sign with the Burgers vector.
        has_long_waits: a run with it may last for hours, so sources are to stop firing in vain.
        per_dislocation: the names of the numbers that it keeps for each dislocation in
            `system.values`, each with the number that a dislocation begins with.
        rank: the order in which several `effective_stress` apply, lowest first.
        extra_slots: empty slots that a run adds to the system for it. Unless this is set, a run
            whose mechanisms all ignore empty slots adds more as they are needed.
        max_events: a run stops rather than have more of its events. By default there is no limit,
            except 1000 inside `jit`. None sizes the log for half of all dislocations, which is
            enough if each event removes two.
        label: of its sites in a figure's legend.
        marker: matplotlib's, for those sites.

    Examples:
        >>> class Peierls(dd.Mechanism):
        ...     stress: float
        ...
        ...     def energy(self, system):
        ...         waves = jnp.sin(2 * jnp.pi * system.positions[:, 0]) / (2 * jnp.pi)
        ...         return self.stress * jnp.sum(waves * jnp.abs(system.burgers[:, 0]))
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> print(dd.glide_forces(single, mechanisms=[Peierls(stress=0.01)]))
        [-0.01]
    """

    is_local: ClassVar[bool] = False
    ignores_empty_slots: ClassVar[bool] = False
    drives_sources: ClassVar[bool] = True
    has_long_waits: ClassVar[bool] = False
    per_dislocation: ClassVar[dict[str, float]] = {}
    rank: ClassVar[int] = 0
    label: ClassVar[str] = ""
    marker: ClassVar[str] = "+"
    extra_slots = cast(int, DefaultCapacity(0))
    max_events = cast(Any, DefaultCapacity(1000))
    # Options that only size a run's arrays, and so are hidden from its compiled code.
    _sizing: ClassVar[tuple[str, ...]] = ("extra_slots", "max_events")
    # Fields that a run fills in, and which so do not tell one run from another.
    _filled_in: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, kind: str = "") -> None:
        super().__init_subclass__()
        if kind:
            KINDS[kind] = cls

    @classmethod
    def _unit_of(cls, name: str) -> str | None:
        label = cls.units.get(name)
        return label if isinstance(label, str) and powers_of(label) else None

    def _given_numbers(self) -> dict[str, Any]:
        names = [name for name in self._leaves if name[0] != "_" and name not in self._filled_in]
        return {name: vars(self).get(name) for name in names}

    @classmethod
    def _argument_names(cls) -> list[str]:
        return public_fields(cls) if cls.__init__ is Part.__init__ else super()._argument_names()

    def _as_read(self) -> Self:
        """Return itself, or raise a ValueError if what a file gave as its options is damaged."""
        return self

    def prepared(self, system: System, others: Sequence["Mechanism"]) -> Self:
        """Check its input, and work out what it needs, before a run.

        Args:
            system: the whole ensemble. Raise a ValueError if it does not suit.
            others: the mechanisms of the run.

        Returns:
            Itself, or a changed copy.
        """
        return self

    def energy(self, system: System) -> Array:
        """What it adds to the energy. Forces and Hessians follow by differentiation.

        Args:
            system: one member, with unwrapped positions. Empty slots have a zero Burgers vector.

        Returns:
            One number, in Db².
        """
        raise NotImplementedError

    def longest_move(self, system: System, retries: bool) -> Array:
        """How far a dislocation may move in a step without missing a narrow feature.

        Args:
            system: one member.
            retries: whether error control will shorten a step that sees one.

        Returns:
            A distance in b: one for all, or (N,).
        """
        raise NotImplementedError

    def allowed_moves(self, system: System, moves: Array, resolved: Array) -> Array:
        """Under `FixedStep`, in place of its energy: shorten the moves of a step.

        Args:
            system: one member, before the step.
            moves: (N,), the glide distances along each glide direction, in b.
            resolved: (N,), the shear stress on each dislocation, in D.

        Returns:
            (N,), the glide distances that it allows.
        """
        raise NotImplementedError

    def effective_stress(self, resolved: Array) -> Array:
        """A law of glide.

        Args:
            resolved: (N,), the shear stress on each dislocation, in D.

        Returns:
            (N,), the stress at which the linear mobility is as fast.
        """
        raise NotImplementedError

    def local_effective_stress(self, resolved: Array, now: Snapshot) -> Array:
        """A law of glide that also depends on where a dislocation is, and what it feels there.

        Args:
            resolved: (N,), the shear stress on each dislocation, in D.
            now: the run at that instant, but without velocities. `now.system` has the positions,
                the Burgers vectors and the values; `now.stress_at(now.system.positions)` is the
                whole stress on each.

        Returns:
            (N,), the stress at which the linear mobility is as fast.
        """
        return self.effective_stress(resolved)

    def climb_mobility(self) -> Array:
        """Let dislocations climb. It is read once, at the start.

        Returns:
            The speed across the slip plane per climb force, in 1/B.
        """
        raise NotImplementedError

    def thermal_noise(self) -> tuple[Array, Array]:
        """Add random forces.

        Returns:
            The thermal energy kT, in Db², and a JAX key.
        """
        raise NotImplementedError

    def longest_step(self, now: Snapshot) -> Array:
        """Limit the next time step.

        Args:
            now: the run before that step.

        Returns:
            A time, in B/D.
        """
        raise NotImplementedError

    def allowed_part(self, along: Callable[[Number], Snapshot]) -> Array:
        """Judge a step that was tried. This replaces the locating of its events' `condition`.

        Args:
            along: `along(0)` is its start and `along(1)` its end, with a straight line between
                them.

        Returns:
            1 to accept it, or the part of it to try instead.
        """
        raise NotImplementedError

    def begin(self, now: Snapshot) -> Self:
        """Set up its state.

        Args:
            now: the run at its start.

        Returns:
            Itself, with the state that the run starts from.
        """
        return self

    def update(self, before: Snapshot, now: Snapshot) -> Self:
        """Carry its state across a step.

        Args:
            before: the run before the step. After each event, it is the same as `now`.
            now: the run after it.

        Returns:
            Itself, with the new state.
        """
        return self

    def update_values(self, before: Snapshot, now: Snapshot) -> dict[str, Array]:
        """Carry the numbers that `per_dislocation` names across a step.

        Args:
            before: the run before the step. After each event, it is the same as `now`.
            now: the run after it, whose `system.values` are still the old ones.

        Returns:
            The new (N,) values, by name. Those that are left out stay as they are.
        """
        return {}

    def values_of_new(self, new: System, slots: Array) -> dict[str, Array]:
        """Give the dislocations that any event has `added` other values than their first ones.

        Args:
            new: those K dislocations, at the event's position.
            slots: (K,), the slots that they take.

        Returns:
            (K,) numbers for some of the names in `per_dislocation`.
        """
        return {}

    def next_event(self, now: Snapshot) -> Event:
        """Say which of its events comes next. The run asks after each step and each event.

        Args:
            now: the run at that moment.

        Returns:
            Its most urgent event, due or not.
        """
        raise NotImplementedError

    def new_burgers(self) -> Numbers | None:
        """Say what its events can bring in, which keeps single slip on its faster path.

        Returns:
            (..., K, 2) Burgers vectors, up to sign. Return `np.zeros((0, 2))` if its events only
            move or remove dislocations, or set values. The default, None, allows any, and so takes
            the slower sums of multiple slip.
        """
        return None

    def draw(self, ax: "Axes", wrap: Callable[[np.ndarray], np.ndarray]) -> None:
        """Add it to a figure. By default, its sites are marked.

        Args:
            ax: matplotlib's Axes, with coordinates in b.
            wrap: brings (M, 2) points into the cell.
        """
        if has_sites(self):
            x, y = wrap(np.asarray(cast(Any, self).positions)).T
            label = self.label or type(self).__name__
            # Small and pale, so that hundreds of them do not hide the dislocations.
            size = float(np.clip(25 / np.sqrt(len(x)), 1.2, 5))
            style: Any = {"markersize": size, "markeredgewidth": size / 5, "fillstyle": "none"}
            ax.plot(x, y, self.marker, color="#999999", label=label, zorder=1, **style)

    def marked(self, system: System) -> dict[str, Array]:
        """Pick dislocations for figures to ring, and for a result's summary to count.

        Args:
            system: one member, with its values.

        Returns:
            (N,) flags for each kind, by words that follow "dislocations", such as "in a junction".
        """
        return {}

    def updated(self, **changes: object) -> Self:
        """A copy with new values in some fields, for use in its methods.

        Args:
            **changes: the new values. They are not checked.

        Returns:
            The copy.
        """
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


_Term = Mechanism | Tool | KField | Callable[[System], Array]
MechanismList = TypeAliasType("MechanismList", _Term | Sequence[_Term] | None)
"""Mechanisms, grips, and functions from a system to an energy: a list of those, or one."""


def has_sites(mechanism: Mechanism) -> bool:
    """Return whether a mechanism has a field `positions` that marks fixed sites."""
    return len(mechanism.axes.get("positions", ())) == 2


def check_only_one(mechanism: Mechanism, others: Sequence[Mechanism], hint: str = "") -> None:
    """Raise if a run has another mechanism of the same class."""
    if any(type(other) is type(mechanism) for other in others):
        raise ValueError(f"mechanisms holds {type(mechanism).__name__} twice{hint}.")
